"""Limits that are symmetric about the estimate, on the plain, the log or the logit scale.

They serve the paper's band of constant width, and results stored in formats 1 and 2, which keep
the limits and p-values that they had. So nothing here may change a number.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
from attrs import evolve, frozen
from scipy import special

from km2s.core import BoolArray, FloatArray, IntArray
from km2s.inference._confidence import Confidence
from km2s.inference._hypotheses import (
    Hypothesis,
    TestResult,
    borrowing,
    claim_of,
    require_peers,
    warn_if_undefined,
)
from km2s.inference._limits import Limits
from km2s.inference._uncertainty import Interval, Uncertainty

_SPARSE = 5.0  # Standard errors from a bound. That is about 25 events.
_ROUNDING, _TIE, _NO_SPREAD = 1e-12, 1e-9, 1e-6  # Of an estimate, a statistic and an error.
_OFTEN_UNDEFINED = 0.002  # Of the replicates.


@frozen(eq=False, kw_only=True)
class Wald(Limits):
    """The limits and tests that follow from the estimates' uncertainty and scale alone."""

    uncertainty: Uncertainty
    has_band = True

    @property
    def testable(self) -> BoolArray:
        return ~np.isnan(self.uncertainty.estimate)

    def minus(self, other: Self, remains: Sequence[Confidence] | None = None) -> Self:
        return evolve(super().minus(other), uncertainty=self.uncertainty.minus(other.uncertainty))

    def joined(self, others: Sequence[Self]) -> Self:
        uncertainty = self.uncertainty.joined([other.uncertainty for other in others])
        return evolve(super().joined(others), uncertainty=uncertainty)

    def interval(self, level: float) -> Interval:
        """Normal limits on the working scale, or percentiles, which need none.

        Near a bound the draws are too coarse, and the limits are the wider of the two.
        """
        plain, transformed = self._plain(), self._transformed(logit=True)
        working = self._working(transformed)
        margin, centre = special.ndtri((1 + level) / 2) * working.se, working.estimate
        lower = self._back(centre - margin, transformed)
        upper = self._back(centre + margin, transformed)
        if not plain.exact:
            room = np.minimum(plain.estimate - self.scale.low, self.scale.high - plain.estimate)
            sparse, (low, high) = transformed & (room < _SPARSE * plain.se), plain.interval(level)
            lower = np.where(sparse, np.fmin(lower, low), low)
            upper = np.where(sparse, np.fmax(upper, high), high)
        return self._kept_inside(lower, upper)

    def band(self, level: float, studentize: bool = True) -> Interval:
        """A band on the working scale, which contains the interval if it is studentised."""
        known = np.count_nonzero(~np.isnan(self.uncertainty.estimate))
        if known <= 1 and (studentize or self.uncertainty.exact):
            return self.interval(level)
        transformed = self._transformed(logit=studentize)
        working = self._working(transformed)
        lower, upper = (self._back(limit, transformed) for limit in working.band(level, studentize))
        if studentize:
            low, high = self.interval(level)
            lower, upper = np.minimum(lower, low), np.maximum(upper, high)
        return self._kept_inside(lower, upper)

    def test(
        self, hypothesis: Hypothesis, null: float | FloatArray, name: str, peers: IntArray
    ) -> TestResult:
        """Compare the largest studentised departure from `null` with its law if that holds."""
        claim = claim_of(hypothesis, null, name, self.uncertainty.estimate)
        rounding = _ROUNDING * np.abs(self.uncertainty.estimate)
        uncertainty = self._tested(null)
        used = ~np.isnan(uncertainty.estimate)
        if not used.any():
            return TestResult(claim, 0.0, 1.0, 0)
        if hypothesis == "constant":
            used &= np.bincount(peers, used)[peers] > 1
            require_peers(used)
        departure, deviations = uncertainty.estimate[used], uncertainty.deviations[:, used]
        size = borrowing(uncertainty.se[used])
        if hypothesis == "constant":
            for peer in np.unique(peers[used]):
                own = peers[used] == peer
                weights = size[own] ** -2 / (size[own] ** -2).sum()
                departure[own] -= departure[own] @ weights
                deviations[:, own] -= (deviations[:, own] @ weights)[:, None]
            spread = np.sqrt((np.nan_to_num(deviations) ** 2).mean(axis=0))
            size = borrowing(np.where(spread > _NO_SPREAD * size, spread, 0.0))
        departure[np.abs(departure) < rounding[used]] = 0.0
        exact = uncertainty.exact and used.sum() == 1 and uncertainty.se[used][0] > 0

        def sup(values: FloatArray) -> FloatArray:
            against = {"nonnegative": -values, "nonpositive": values}.get(
                hypothesis, np.abs(values)
            )
            largest: FloatArray = (against / size).max(axis=-1)
            return largest

        statistic, draws = float(sup(departure)), sup(deviations)
        if exact:
            pvalue = float(special.ndtr(-statistic)) * (2 if hypothesis == "zero" else 1)
        else:
            pvalue = float(1 + np.count_nonzero(~(draws < statistic - _TIE))) / (1 + len(draws))
        warn_if_undefined(draws)
        return TestResult(claim, statistic, pvalue, int(used.sum()))

    def pvalues(self, null: float) -> FloatArray:
        """What the test of "zero" gives at each point by itself."""
        tested = self._tested(null, together=False)
        distance = np.abs(tested.estimate)
        distance[distance < _ROUNDING * np.abs(self.uncertainty.estimate)] = 0.0
        return np.where(np.isnan(distance), np.nan, tested.pvalues(distance))

    def _tested(self, null: float | FloatArray, together: bool = True) -> Uncertainty:
        """The departures from a null value, on the working scale, at the points that can speak."""
        inside = (self.scale.low < null) & (null < self.scale.high)
        transformed = self._transformed(logit=True) & inside
        working = self._working(transformed)
        shift = self._to(np.full(len(transformed), null), transformed)
        # A ratio that is often 0 or undefined would count against every other point.
        thin = transformed & (working.undefined > _OFTEN_UNDEFINED * working.count)
        thin &= together and not (thin | np.isnan(working.estimate)).all()
        departure = np.where(thin, np.nan, working.estimate - shift)
        return working.recentred(departure, np.zeros(len(departure)))

    def _transformed(self, logit: bool) -> BoolArray:
        """The points that are on the log or the logit scale."""
        inside = (self.uncertainty.estimate > 0) & (self.uncertainty.estimate < self.scale.high)
        transformed: BoolArray = (
            inside & (self.scale.low == 0) & (logit | (self.scale.high == np.inf))
        )
        return transformed

    def _plain(self) -> Uncertainty:
        """On the scale of the values: about the nearest possible one, and with the least errors."""
        estimate = np.where(
            np.isinf(self.scale.least),
            np.nan,
            self.uncertainty.estimate.clip(self.scale.low, self.scale.high),
        )
        return self.uncertainty.recentred(
            estimate, np.where(np.isinf(self.scale.least), 0.0, self.scale.least)
        )

    def _working(self, transformed: BoolArray) -> Uncertainty:
        plain = self._plain()
        if not transformed.any():
            return plain
        # A probability's draws often touch a bound, so they are carried over along the tangent.
        slope = self._slope(plain.estimate, transformed)
        logs = transformed & (self.scale.high == np.inf)
        return plain.transformed(lambda values: self._to(values, transformed), slope, logs)

    def _to(self, values: FloatArray, transformed: BoolArray) -> FloatArray:
        with np.errstate(all="ignore"):
            return np.where(
                transformed, np.log(values) - np.log1p(-values / self.scale.high), values
            )

    def _back(self, values: FloatArray, transformed: BoolArray) -> FloatArray:
        with np.errstate(all="ignore"):
            return np.where(transformed, 1 / (np.exp(-values) + 1 / self.scale.high), values)

    def _slope(self, values: FloatArray, transformed: BoolArray) -> FloatArray:
        with np.errstate(all="ignore"):
            return np.where(transformed, 1 / values + 1 / (self.scale.high - values), 1.0)

    def _kept_inside(self, lower: FloatArray, upper: FloatArray) -> Interval:
        silent = np.isinf(self.scale.least)
        return (
            np.where(silent, self.scale.low, lower.clip(self.scale.low, self.scale.high)),
            np.where(silent, self.scale.high, upper.clip(self.scale.low, self.scale.high)),
        )
