"""Where a sample is known to make the usual standard errors unreliable."""

from collections.abc import Collection

import numpy as np

from km2s.core import Curve, IdentificationWarning, IntArray, Sample, note, split, warn
from km2s.core.caveats import Caveat
from km2s.core.integrals import Masses
from km2s.core.trace import Trace
from km2s.inference._uncertainty import Replicates
from km2s.inference._units import units
from km2s.study._describing import measure_of

_FEW_AT_RISK = 10
_FEW_CLUSTERS, _FEW_CLUSTERS_A_CELL = 20, 10


def advise(sample: Sample, trace: Trace, output: int, kinds: Collection[str]) -> None:
    """Speak up about quantiles of tied times, and about times that few rows reach."""
    if "quantile" in kinds and (distinct := sample.once(_heavy_ties)):
        warn(
            f"The durations are heavily tied ({int(sample.event.sum()):,} events at {distinct:,} "
            "times), so a quantile's standard error, interval and band need not hold, and can "
            "even be zero. study.inverted_quantiles(levels) gives a band that does."
        )
    value, measure = trace.outputs[output], measure_of(trace.program)
    if measure is None or not isinstance(value, Curve) or value.axis != "time":
        return
    # A cell that is tiny from the start has little weight, and the counts above the table show it.
    cells = [cell for cell in split(sample, measure.by) if len(cell.rows) > 3 * _FEW_AT_RISK]
    ends = [(sample.time[cell.rows[-_FEW_AT_RISK]], cell.name) for cell in cells]
    if ends and (value.index[~np.isnan(value.values)] > min(ends)[0]).any():
        note(
            f"Past time {min(ends)[0]:.4g}, fewer than {_FEW_AT_RISK} rows are at risk in the cell "
            f"{min(ends)[1]}. Errors there may be too small, and with them a band or a p-value."
        )


def advise_on_clusters(sample: Sample, measure: Masses | None) -> None:
    """Warn of few clusters, in all or in one cell of the setup."""
    unit, count = sample.once(units)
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


def _heavy_ties(sample: Sample) -> int:
    """The number of distinct event times if a typical jump rivals a CDF's error, and else 0."""
    counts = np.unique(sample.time[sample.event == 1], return_counts=True)[1]
    typical = (counts / max(int(counts.sum()), 1)).dot(counts) / len(sample)
    heavy = 2 * len(counts) <= counts.sum() and typical > 0.2 / np.sqrt(len(sample))
    return len(counts) if heavy else 0
