"""Tests about a whole curve, by the largest deviate among its points."""

from typing import Literal, TypeAlias, get_args

import numpy as np
from attrs import field, frozen

from km2s.core import (
    BoolArray,
    DataError,
    FloatArray,
    IdentificationError,
    IdentificationWarning,
    IntArray,
    warn,
)
from km2s.inference._confidence import Confidence

Hypothesis: TypeAlias = Literal["zero", "constant", "nonnegative", "nonpositive"]

# Errors for a comparison are read at the statistic's own value, found in a few rounds. Nearer than
# 1 a quantile's limits are too coarse, and further than 5 the answer is plain already.
_ROUNDS, _NEAREST, _FURTHEST = 4, 1.0, 5.0
_ROUNDING = 1e-9


@frozen
class TestResult:
    """The outcome of `Result.test`.

    Attributes
    ----------
    hypothesis : str
        The null hypothesis, in words.
    statistic : float
        The largest studentised departure from it.
    pvalue : float
        Small values speak against the hypothesis.
    points : int
        The identified points that the test covers.
    at_most : bool
        Whether no draw was as far out, so that the p-value is only the least that they can show.
    """

    __test__ = False  # Not for pytest to collect.

    hypothesis: str
    statistic: float
    pvalue: float
    points: int
    at_most: bool = field(default=False, kw_only=True)

    def __str__(self) -> str:
        return (
            f"H0: {self.hypothesis} ({self.points} identified). "
            f"sup t = {self.statistic:.3g}, p {'<=' if self.at_most else '='} {self.pvalue:.3g}"
        )


def claim_of(
    hypothesis: Hypothesis, null: float | FloatArray, name: str, estimate: FloatArray
) -> str:
    """The hypothesis in words, once it is known to be one that can be tested."""
    if hypothesis not in get_args(Hypothesis):
        raise DataError(f"The hypothesis is one of {get_args(Hypothesis)}; got {hypothesis!r}.")
    if np.isnan(estimate).all():
        raise IdentificationError("No point is identified, so there is nothing to test.")
    relation = {"zero": "=", "nonnegative": ">=", "nonpositive": "<="}.get(hypothesis)
    if relation is None:
        return f"{name} is the same at every point"
    values = " or ".join(f"{value:g}" for value in np.unique(null))
    return f"{name} {relation} {values} at every point"


def sup_test(
    confidence: Confidence,
    hypothesis: Hypothesis,
    null: float | FloatArray,
    claim: str,
    peers: IntArray,
) -> TestResult:
    """Compare the largest deviate from `null` with its law where equality holds.

    The test of "zero" rejects just when the band excludes `null`. That of "constant" compares the
    points that have the same number in `peers`.
    """
    used = confidence.testable
    if lost := np.count_nonzero(confidence.speaking & ~used):
        warn(
            f"The test leaves out {lost} of {confidence.speaking.sum()} points, where too many "
            "replicates failed or are undefined for a band to have limits.",
            IdentificationWarning,
        )
    if hypothesis == "constant":
        used = used & (np.bincount(peers, used)[peers] > 1)
        require_peers(used)
        deviates, scores = _from_common_value(confidence, used, peers[used])
        statistic = float(np.abs(deviates).max())
        pvalue = _pvalue(statistic, np.abs(scores))
        at_most = pvalue <= 1 / (1 + len(scores))
        return TestResult(claim, statistic, pvalue, int(used.sum()), at_most=at_most)
    if not used.any():
        return TestResult(claim, 0.0, 1.0, 0)
    deviates = confidence.deviates(null)
    against = {"nonnegative": -deviates, "nonpositive": deviates}.get(hypothesis, np.abs(deviates))
    statistic = float(against[used].max())
    pvalue = float(confidence.tail_beyond(against, 2 if hypothesis == "zero" else 1)[used].min())
    least = confidence.pivot.least_pvalue
    if used.sum() > 1:
        # The deviates allow for skewness already, so one side's draws are those of both.
        scores = confidence.scores[:, used]
        draws = [np.abs(scores)] if hypothesis == "zero" else [scores, -scores]
        pvalue = max(pvalue, float(np.mean([_pvalue(statistic, side) for side in draws])))
        least = max(least, 1 / (1 + len(scores)))
    return TestResult(claim, statistic + 0.0, pvalue, int(used.sum()), at_most=0 < pvalue <= least)


def _from_common_value(
    confidence: Confidence, used: BoolArray, peers: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Each point's studentised distance from the weighted mean of its peers, and draws of that.

    As in a difference, a point's error is the distance to its limit on the side of that mean.
    """
    centre, scores = confidence.rule.centre, confidence.scores[:, used]
    # A point whose draws do not vary has an error all the same, which is its own alone.
    flat = confidence.pivot.se[used] == 0
    scores[:, flat] = np.random.default_rng(0).standard_normal((len(scores), flat.sum()))
    order, starts = peers.argsort(kind="stable"), np.unique(np.sort(peers), return_index=True)[1]
    group = np.unique(peers, return_inverse=True)[1]

    def totals(values: FloatArray) -> FloatArray:
        return np.add.reduceat(values[..., order], starts, axis=-1)[..., group]

    z, departure = 2.0, np.zeros(len(peers))
    for _ in range(_ROUNDS):
        down, up = (
            np.abs(confidence.limit(np.full(len(centre), side * z)) - centre)[used] / z
            for side in (-1, 1)
        )
        error = np.select([departure > 0, departure < 0], [down, up], np.minimum(down, up))
        bounded = np.isfinite(error)  # One with no limit on that side can be anywhere there.
        error = borrowing(np.where(bounded, error, 0.0))
        weights = bounded / error**2
        weights /= np.maximum(totals(weights), np.finfo(float).tiny)
        departure = centre[used] - totals(weights * centre[used])
        departure[np.abs(departure) < _ROUNDING * np.abs(centre[used])] = 0.0
        draws = (scores * error - totals(scores * error * weights)) * bounded
        spread = np.sqrt((np.nan_to_num(draws) ** 2).mean(axis=0))
        spread = borrowing(np.where(spread > np.sqrt(_ROUNDING) * error, spread, 0.0))
        deviates = departure * bounded / spread
        z = float(np.abs(deviates).max().clip(_NEAREST, _FURTHEST))
    return deviates, draws / spread


def _pvalue(statistic: float, draws: FloatArray) -> float:
    largest = draws.max(axis=1)
    warn_if_undefined(largest)
    return float(1 + np.count_nonzero(~(largest < statistic - _ROUNDING))) / (1 + len(largest))


def require_peers(used: BoolArray) -> None:
    """Refuse a comparison in which no point has another to be compared with."""
    if not used.any():
        raise DataError(
            "This test compares the points of a curve, or several results, and only one is "
            "identified and has limits."
        )


def warn_if_undefined(draws: FloatArray) -> None:
    """Say how many draws of a test's statistic are NaN."""
    if undefined := np.isnan(draws).sum():
        warn(
            f"{undefined} of {len(draws)} replicates are undefined at some point and count in "
            "favour of the hypothesis, so the p-value is an upper bound. A shorter grid helps.",
            IdentificationWarning,
        )


def borrowing(se: FloatArray) -> FloatArray:
    """A point with no variance borrows the largest, so that it cannot decide a test alone."""
    return np.where(se > 0, se, np.nan_to_num(se).max() or 1.0)
