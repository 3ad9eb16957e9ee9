"""Where a result's numbers are missing or impossible, or its limits are not to be trusted."""

from collections.abc import Iterator

import numpy as np

from km2s.core import (
    Caveat,
    Curve,
    IdentificationWarning,
    Km2sWarning,
    Parts,
    Sample,
    name_of,
    split,
)
from km2s.core.engine import Masses, Slot, counted, listed, told_apart
from km2s.inference import Confidence, Scale, Uncertainty, sampled_units

_FEW_ROWS, _FEW_CLUSTERS, _FEW_CLUSTERS_A_CELL = 30, 20, 10
_SIZEABLE_CELL = 0.1  # Of all rows. One of several cells in an arm counts only if it has so many.
_DRAWS_FOR_95 = 39  # The fewest whose extremes cut off 2.5% on each side.
_MANY_UNDEFINED = 0.025  # A whole tail of the 95% interval.
_SLIGHT = 0.01  # Of its range. An estimate that is no further outside gets only a note.
_ROUNDING = 1e-9
_NO_RANGE = Parts().value_range


def small_samples(sample: Sample, measure: Masses | None) -> list[Caveat]:
    """A note on small arms, and a warning of few clusters, in all or in one cell of the setup."""
    return [*_small_samples(sample, measure)]


def _small_samples(sample: Sample, measure: Masses | None) -> Iterator[Caveat]:
    cells = () if measure is None else split(sample, measure.by, strata=False)
    if small := [
        f"{counted(len(cell.rows), 'row')} in the group {cell.name}"
        for cell in cells
        if len(cell.rows) <= _FEW_ROWS
        and (len(cell.codes) < 2 or len(cell.rows) > _SIZEABLE_CELL * len(sample))
    ]:
        yield Caveat(
            f"With only {listed(small, 4, ' and ')}, standard errors are likely to be too small. "
            "Limits and p-values allow for that.",
            kind="few rows",
        )
    unit, count = sample.once(sampled_units)
    if unit is None:
        return
    found = [counted(count, "cluster")] if count < _FEW_CLUSTERS else []
    for cell in cells:
        if (own := len(np.unique(unit[cell.rows]))) < min(_FEW_CLUSTERS_A_CELL, len(cell.rows)):
            found.append(f"{counted(own, 'cluster')} in the group {cell.name}")
    if found:
        yield Caveat(
            f"With only {found[0]}, standard errors may be far too small. Limits allow for that, "
            "but only roughly.",
            kind="few clusters",
            category=Km2sWarning,
        )


def unexplained_gaps(output: Slot) -> Iterator[Caveat]:
    """A warning of an estimate that is no number, for when no piece has said why."""
    if not np.isfinite(output.numbers).all():
        remedy = "Check for a log of zero or the like."
        yield _doubt("The estimate is NaN or infinite.", "not identified", remedy)


def beyond_range(output: Slot) -> Iterator[Caveat]:
    """Caveats for values on the way to an output that are impossible."""
    for slot in output.history():
        if callable(bounds := slot.parts.value_range) or bounds is _NO_RANGE:
            continue
        values, (low, high) = slot.numbers, slot.range
        with np.errstate(invalid="ignore"):  # An infinite value may be at an infinite end.
            excess = np.nan_to_num(np.maximum(low - values, values - high))
        if excess[i := int(excess.argmax())] > _ROUNDING:
            shown = told_apart(values[i], values[i].clip(low[i], high[i]))
            slight = excess[i] < _SLIGHT * (high[i] - low[i]) < np.inf
            yield Caveat(
                f"An estimate of the {name_of(slot.piece)} is {shown}, outside its range from "
                f"{low[i]:g} to {high[i]:g}, as weighting or subtracting can make it. It is not "
                "clipped, though its limits are.",
                "In km2s.unconfounded, estimator=WeightedKaplanMeier() stays inside.",
                kind="out of range",
                category=None if slight else IdentificationWarning,
            )


def undefined_draws(
    output: Slot, uncertainty: Uncertainty, confidence: Confidence
) -> Iterator[Caveat]:
    """Caveats about values that are missing from the variance or from the replicates."""
    if uncertainty.exact and np.isnan(uncertainty.se[~np.isnan(uncertainty.estimate)]).any():
        finding = "A variance is NaN: the method of inference met weights that identify nothing."
        yield _doubt(finding, "no limits")
    if not (undefined := uncertainty.undefined).any():
        return
    places = np.argsort(-undefined, kind="stable")[: np.count_nonzero(undefined)]
    value = output.value
    counts = (
        f"{undefined[i]:,}" + (f" at {value.index[i]:g}" if isinstance(value, Curve) else "")
        for i in places
    )
    lead = (
        f"Of {uncertainty.count:,} replicates, some leave the result undefined: "
        f"{listed(counts, 4)}. The standard error is of the others"
    )
    if confidence.pivot.undefined.any():
        finding = f"{lead}, and they count against the limits, which too many make infinite."
        yield _doubt(finding, "replicates")
    else:
        many = undefined.max() > _MANY_UNDEFINED * uncertainty.count
        yield Caveat(
            f"{lead}, and so is too small. The limits do not depend on it.",
            kind="replicates",
            category=IdentificationWarning if many else None,
        )


def weak_limits(output: Slot, uncertainty: Uncertainty, confidence: Confidence) -> Iterator[Caveat]:
    """Warnings where the limits say nothing, or miss the estimate."""
    if np.isinf(output.numbers).all():
        return  # That has been warned of, and its limits are the ends of its range.
    if np.isinf(Scale.of(output).least[output.numbers == 0]).any():
        yield _doubt(
            "The estimate is 0 where its range only begins, as a ratio is when an arm has no event "
            "yet. That is little information, and its standard error is infinite.",
            "no events",
        )
    if confidence.silent.any():
        yield _doubt(
            "The data cannot show how this estimate varies: an arm has under two rows' or "
            "clusters' worth of weight, nothing in it varies, or it divides by an estimate that "
            "lies below its range. Its limits are the ends of its range, whatever its standard "
            "error, and tests leave it out.",
            "no limits",
        )
    if uncertainty.count >= _DRAWS_FOR_95:
        (lower, upper), estimate = uncertainty.interval(0.95), uncertainty.estimate
        slack = 1000 * _ROUNDING * uncertainty.se + _ROUNDING * abs(estimate)
        if ((estimate < lower - slack) | (estimate > upper + slack)).any():
            yield _doubt(
                "The estimate lies outside its own 95% interval of percentiles, so the replicates "
                "do not mimic the sample and the limits do not hold. A learner that overfits does "
                "that, and so does a maximum or a distance.",
                "no limits",
            )


def _doubt(finding: str, kind: str, remedy: str = "") -> Caveat:
    return Caveat(finding, remedy, kind=kind, category=IdentificationWarning)
