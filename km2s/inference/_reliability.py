"""Where a sample is known to make the usual standard errors unreliable."""

import numpy as np

from km2s.core import (
    Curve,
    IdentificationWarning,
    Sample,
    name_of,
    note,
    split,
    warn,
)
from km2s.core.engine import Caveat, Masses, Slot
from km2s.inference._confidence import Confidence
from km2s.inference._scale import Scale
from km2s.inference._uncertainty import Uncertainty
from km2s.inference._units import sampled_units

_FEW_ROWS, _FEW_CLUSTERS, _FEW_CLUSTERS_A_CELL = 30, 20, 10
_DRAWS_FOR_95 = 39  # The fewest whose extremes cut off 2.5% on each side.
_MANY_UNDEFINED = 0.025  # A whole tail of the 95% interval.


def advise_on_size(sample: Sample, measure: Masses | None) -> None:
    """Point out small arms, and warn of few clusters, in all or in one cell of the setup."""
    cells = () if measure is None else split(sample, measure.by, strata=False)
    for cell in cells:  # One of several cells in an arm counts only if it has some of its weight.
        if len(cell.rows) <= _FEW_ROWS and (
            len(cell.codes) < 2 or len(cell.rows) > len(sample) / 10
        ):
            note(
                f"With only {len(cell.rows)} rows in the cell {cell.name}, standard errors are "
                "likely to be too small. Limits and p-values allow for that."
            )
    unit, count = sample.once(sampled_units)
    if unit is None:
        return
    found = [f"{count} clusters"] if count < _FEW_CLUSTERS else []
    for cell in cells:
        if (own := len(np.unique(unit[cell.rows]))) < min(_FEW_CLUSTERS_A_CELL, len(cell.rows)):
            found.append(f"{own} clusters in the cell {cell.name}")
    if found:
        warn(
            f"With only {found[0]}, standard errors may be far too small. Limits allow for that, "
            "but only roughly."
        )


def gaps_in(
    value: float | Curve,
    uncertainty: Uncertainty | None,
    confidence: Confidence | None,
    explained: bool,
) -> list[Caveat]:
    """Caveats about values that are missing from the estimate or from its replicates."""
    found, caveats = [], []
    if not explained and not np.isfinite(np.asarray(value)).all():
        found.append("The estimate is NaN or infinite. Check for a log of zero or the like.")
    if (
        uncertainty
        and uncertainty.exact
        and np.isnan(uncertainty.se[~np.isnan(uncertainty.estimate)]).any()
    ):
        found.append(
            "A variance is NaN: the method of inference met weights that identify nothing."
        )
    if uncertainty and (undefined := uncertainty.undefined).any():
        places = np.flatnonzero(undefined)
        places = places[np.argsort(-undefined[places], kind="stable")[:4]]
        counts = ", ".join(
            f"{undefined[i]:,}" + (f" at {value.index[i]:g}" if isinstance(value, Curve) else "")
            for i in places
        )
        lead = (
            f"Of {uncertainty.count:,} replicates, some leave the result undefined: {counts}"
            f"{', ...' if np.count_nonzero(undefined) > 4 else ''}. The standard error is of the "
            "others"
        )
        if confidence and confidence.pivot.undefined.any():
            found.append(
                f"{lead}, and they count against the limits, which too many make infinite."
            )
        else:
            many = undefined.max() > _MANY_UNDEFINED * uncertainty.count
            message = f"{lead}, and so is too small. The limits do not depend on it."
            caveats.append(Caveat(message, IdentificationWarning if many else None))
    return [Caveat(message, IdentificationWarning) for message in found] + caveats


def beyond_range(output: Slot) -> list[Caveat]:
    """Caveats for values on the way to an output that are impossible. Within 1% they are notes."""
    found = []
    for slot in output.history():
        bounds = slot.parts.value_range
        if callable(bounds) or all(np.isinf(bound).all() for bound in bounds):
            continue
        values, (low, high) = slot.numbers, slot.range
        excess = np.nan_to_num(np.maximum(low - values, values - high))
        if excess[i := int(excess.argmax())] > 1e-9:
            message = (
                f"An estimate of the {name_of(slot.piece)} is {values[i]:.3g}, outside its range "
                f"from {low[i]:g} to {high[i]:g}. It is not clipped, though its limits are. "
                "Weighted masses need not make a proper distribution: without an instrument, "
                "those of estimator=WeightedKaplanMeier() do."
            )
            slight = excess[i] < 0.01 * (high[i] - low[i]) < np.inf
            found.append(Caveat(message, None if slight else IdentificationWarning))
    return found


def weak_limits(uncertainty: Uncertainty, confidence: Confidence, scale: Scale) -> list[Caveat]:
    """Warnings where the limits say nothing, or miss the estimate."""
    found, estimate = [], uncertainty.estimate
    if np.isinf(scale.least).any():
        found.append(
            "The estimate is 0 where its range only begins, as a ratio is when an arm has no event "
            "yet. That is little information, and its standard error is infinite."
        )
    if confidence.silent.any():
        found.append(
            "The data cannot show how this estimate varies: an arm has under two rows' or "
            "clusters' worth of weight, or nothing in it varies. Its limits are the ends of its "
            "range, whatever its standard error, and tests leave it out."
        )
    if uncertainty.count >= _DRAWS_FOR_95:
        (lower, upper), slack = (
            uncertainty.interval(0.95),
            1e-6 * uncertainty.se + 1e-9 * abs(estimate),
        )
        if ((estimate < lower - slack) | (estimate > upper + slack)).any():
            found.append(
                "The estimate lies outside its own 95% interval of percentiles, so the replicates "
                "do not mimic the sample and the limits do not hold. A learner that overfits does "
                "that, and so does a maximum or a distance."
            )
    return [Caveat(message, IdentificationWarning) for message in found]
