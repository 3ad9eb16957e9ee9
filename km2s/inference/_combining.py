"""The limits of a value that is made of parts, from theirs.

Each function takes the value's slot, its own uncertainty, and the limits of its parts. A
`correlation` is that of p parts at each of k points, with the shape (p, p, k).
"""

import itertools
from collections.abc import Sequence

import numpy as np
from attrs import evolve

from km2s.core import BoolArray, FloatArray
from km2s.core.engine import Slot
from km2s.inference._confidence import (
    Confidence,
    combination,
    degrees_of_freedom,
    with_unseen_events,
)
from km2s.inference._direct import confidence_of
from km2s.inference._ellipse import Ellipsoid, Function
from km2s.inference._joint_rules import Fieller, Quotient, Sum
from km2s.inference._rules import Rule
from km2s.inference._uncertainty import Uncertainty


def narrowed(inner: Confidence, low: FloatArray, high: FloatArray) -> Confidence:
    """The same limits, kept inside this range too."""
    return evolve(inner, low=np.maximum(low, inner.low), high=np.minimum(high, inner.high))


def of_sum(
    slot: Slot, own: Uncertainty, parts: Sequence[Confidence], slopes: tuple[FloatArray, ...]
) -> Confidence:
    """The limits of a constant plus one or two parts times their slopes."""
    pivot = own.linearised([part.pivot for part in parts], slopes)
    found = Confidence.summed(pivot, parts, slopes, slot.range)
    first, last = parts[0], parts[-1]
    if len(parts) == 2 and np.array_equal(own.estimate, first.pivot.estimate - last.pivot.estimate):
        return narrowed(found, first.low - last.high, first.high - last.low)
    return found


def of_quotient(
    slot: Slot,
    own: Uncertainty,
    parts: Sequence[Confidence],
    correlation: FloatArray,
    slope: FloatArray,
) -> Confidence:
    """The limits of a constant plus slope × the first part / the second."""
    (top, bottom), (low, high) = parts, slot.range
    ratio, slopes = _ratio(top, bottom, slope)
    pivot = own.linearised([top.pivot, bottom.pivot], slopes)
    is_ratio = np.all(
        (ratio == own.estimate) & np.isclose(slope, 1), where=np.isfinite(own.estimate)
    )
    rule: Rule
    if any(((part.rule.centre < 0) | ((part.low < 0) & (low < 0))).any() for part in parts):
        if not is_ratio:
            low, high = np.full(low.shape, -np.inf), np.full(low.shape, np.inf)
        correlation = with_unseen_events(correlation[0, 1], top, bottom)
        rule = Fieller(ratio.clip(low, high), top.rule, bottom.rule, correlation, low, high)
    else:
        correlation = combination(parts, slopes, pivot)[0]
        rule = Quotient(ratio.clip(0.0), top.rule, bottom.rule, correlation)
    if not is_ratio:
        rule = Sum(own.estimate + slope * (rule.centre - ratio), (rule,), (slope,), 0 * correlation)
    # A bottom below its own range has turned the ratio's sign, and no limit would be near it.
    df = np.where(bottom.pivot.estimate < bottom.low, 0.0, degrees_of_freedom(parts, slopes))
    return confidence_of(slot, rule, pivot, df)


def of_diluted(
    slot: Slot, own: Uncertainty, parts: Sequence[Confidence], correlation: FloatArray
) -> Confidence:
    """The limits of an effect on a part, from the effect on the whole and the part's share of it.

    They are Anderson and Rubin's. That ratio need not be quite the estimate, so they are stretched
    to hold it. The effect on the part has the range of that on the whole.
    """
    whole, share = parts
    slopes = _ratio(whole, share, np.ones(len(whole.df)))[1]
    ends = whole.low, whole.high
    rule = Fieller(own.estimate.clip(*ends), whole.rule, share.rule, correlation[0, 1], *ends)
    pivot = own.linearised([whole.pivot, share.pivot], slopes)
    return narrowed(confidence_of(slot, rule, pivot, degrees_of_freedom(parts, slopes)), *ends)


def of_formula(
    slot: Slot,
    own: Uncertainty,
    parts: Sequence[Confidence],
    correlation: FloatArray,
    formula: Function,
) -> Confidence:
    """The limits of any formula in numbers, such as an odds ratio. It may have poles."""
    for i, j in itertools.permutations(range(len(parts)), 2):
        correlation[i, j] = with_unseen_events(correlation[i, j], parts[i], parts[j])
    ellipsoid = Ellipsoid.of(formula, parts, correlation)
    rule, slopes = ellipsoid.rule(own.estimate.clip(*slot.range), poles=True), ellipsoid.tangent
    pivot = own.linearised([part.pivot for part in parts], slopes)
    return confidence_of(slot, rule, pivot, degrees_of_freedom(parts, slopes))


def of_laws(
    slot: Slot,
    own: Uncertainty,
    parts: Sequence[Confidence],
    correlation: FloatArray,
    formula: Function,
    same_rows: BoolArray,
) -> Confidence:
    """The limits of a formula in several laws' CDFs.

    Laws that weight the `same_rows` move as one where they have had no event to show it.
    """
    still = np.array(np.broadcast_arrays(*(part.pivot.se == 0 for part in parts)))
    correlation = np.where(same_rows[..., None] & still & still[:, None], 1.0, correlation)
    ellipsoid = Ellipsoid.of(formula, parts, correlation)
    rule = ellipsoid.rule(own.estimate.clip(*slot.range), poles=False)
    return confidence_of(slot, rule, own, degrees_of_freedom(parts, ellipsoid.tangent))


def _ratio(
    top: Confidence, bottom: Confidence, slope: FloatArray
) -> tuple[FloatArray, tuple[FloatArray, FloatArray]]:
    """The ratio of two estimates, and the slopes in them of `slope` times it."""
    ratio = top.pivot.estimate / bottom.pivot.estimate
    return ratio, (slope / bottom.pivot.estimate, -slope * ratio / bottom.pivot.estimate)
