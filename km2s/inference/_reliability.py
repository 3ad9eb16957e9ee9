"""Where a sample is known to make the usual standard errors unreliable."""

import numpy as np

from km2s.core import Curve, IdentificationWarning, IntArray, Sample, split, warn
from km2s.core.engine import Caveat, Masses
from km2s.inference._uncertainty import Gaussian, Replicates
from km2s.inference._units import sampled_units

_FEW_CLUSTERS, _FEW_CLUSTERS_A_CELL = 20, 10


def advise_on_clusters(sample: Sample, measure: Masses | None) -> None:
    """Warn of few clusters, in all or in one cell of the setup."""
    unit, count = sample.once(sampled_units)
    if unit is None:
        return
    by, cells = ((), ()) if measure is None else (measure.by, split(sample, measure.by))
    members: dict[tuple[int, ...], list[IntArray]] = {}
    for cell in cells:
        members.setdefault(cell.codes[: len(by)], []).append(unit[cell.rows])
    found = [f"{count} clusters"] if count < _FEW_CLUSTERS else []
    for codes, strata in members.items():
        rows = np.concatenate(strata)
        if (own := len(np.unique(rows))) < min(_FEW_CLUSTERS_A_CELL, len(rows)):
            found.append(f"{own} clusters in the cell {', '.join(map(sample.label, by, codes))}")
    if found:
        warn(f"With only {found[0]}, standard errors and bands may be far too small.")


def gaps_in(value: float | Curve, uncertainty: object, explained: bool) -> list[Caveat]:
    """Caveats about values that are missing from the estimate or from its replicates."""
    found = []
    if not explained and not np.isfinite(np.asarray(value)).all():
        found.append("The estimate is NaN or infinite. Check for a log of zero or the like.")
    if (
        isinstance(uncertainty, Gaussian)
        and np.isnan(uncertainty.se[~np.isnan(uncertainty.estimate)]).any()
    ):
        found.append(
            "A variance is NaN: the method of inference met weights that identify nothing."
        )
    if isinstance(uncertainty, Replicates) and (undefined := uncertainty.undefined).any():
        places = np.flatnonzero(undefined)
        places = places[np.argsort(-undefined[places], kind="stable")[:4]]
        counts = ", ".join(
            f"{undefined[i]:,}" + (f" at {value.index[i]:g}" if isinstance(value, Curve) else "")
            for i in places
        )
        found.append(
            f"Of {len(uncertainty.draws):,} replicates, some leave the result undefined: {counts}"
            f"{', ...' if np.count_nonzero(undefined) > 4 else ''}. They count against its "
            "limits, which are infinite if they are too many for the level, and the standard "
            "error is of the others."
        )
    return [Caveat(message, IdentificationWarning) for message in found]
