"""Limits that are symmetric about the estimate, on the plain, the log or the logit scale.

They serve the paper's band of constant width, and results stored in formats 1 and 2, which keep
the limits and p-values that they had. So nothing here may change a number.
"""

import numpy as np
from attrs import evolve, frozen
from scipy import special

from km2s.core import BoolArray, FloatArray, IntArray
from km2s.inference._hypotheses import (
    Hypothesis,
    TestResult,
    borrowing,
    require_peers,
    warn_if_undefined,
)
from km2s.inference._uncertainty import Gaussian, Limits, Replicates, Uncertainty, band

_SPARSE = 5.0  # Standard errors from a bound. That is about 25 events.


@frozen(eq=False)
class Wald:
    """The limits and tests of estimates with this uncertainty, and these fields of a `Scale`."""

    uncertainty: Uncertainty
    low: FloatArray
    high: FloatArray
    least: FloatArray

    def interval(self, level: float) -> Limits:
        """Normal limits on the working scale, or percentiles, which need none.

        Near a bound the draws are too coarse, and the limits are the wider of the two.
        """
        plain, transformed = self._plain(), self._transformed(logit=True)
        working = self._working(transformed)
        margin, centre = special.ndtri((1 + level) / 2) * working.se, working.estimate
        lower, upper = (
            self._back(centre - margin, transformed),
            self._back(centre + margin, transformed),
        )
        if isinstance(plain, Replicates):
            room = np.minimum(plain.estimate - self.low, self.high - plain.estimate)
            sparse, (low, high) = transformed & (room < _SPARSE * plain.se), plain.interval(level)
            lower = np.where(sparse, np.fmin(lower, low), low)
            upper = np.where(sparse, np.fmax(upper, high), high)
        return self._kept_inside(lower, upper)

    def band(self, level: float, studentize: bool) -> Limits:
        """A band on the working scale, which contains the interval if it is studentised."""
        known = np.count_nonzero(~np.isnan(self.uncertainty.estimate))
        if known <= 1 and (studentize or isinstance(self.uncertainty, Gaussian)):
            return self.interval(level)
        transformed = self._transformed(logit=studentize)
        working = self._working(transformed)
        lower, upper = (
            self._back(limit, transformed) for limit in band(working, level, studentize)
        )
        if studentize:
            low, high = self.interval(level)
            lower, upper = np.minimum(lower, low), np.maximum(upper, high)
        return self._kept_inside(lower, upper)

    def test(self, hypothesis: Hypothesis, null: float, claim: str, peers: IntArray) -> TestResult:
        """Compare the largest studentised departure from `null` with its law if that holds."""
        rounding = 1e-12 * np.abs(self.uncertainty.estimate)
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
            size = borrowing(np.where(spread > 1e-6 * size, spread, 0.0))
        departure[np.abs(departure) < rounding[used]] = 0.0
        exact = (
            isinstance(uncertainty, Gaussian) and used.sum() == 1 and uncertainty.se[used][0] > 0
        )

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
            pvalue = float(1 + np.count_nonzero(~(draws < statistic - 1e-9))) / (1 + len(draws))
        warn_if_undefined(draws)
        return TestResult(claim, statistic, pvalue, int(used.sum()))

    def pvalues(self, null: float) -> FloatArray:
        """What the test of "zero" gives at each point by itself."""
        tested = self._tested(null, together=False)
        distance = np.abs(tested.estimate)
        distance[distance < 1e-12 * np.abs(self.uncertainty.estimate)] = 0.0
        if isinstance(tested, Gaussian):
            with np.errstate(all="ignore"):
                found = np.where(distance == 0, 1.0, 2 * special.ndtr(-distance / tested.se))
        else:
            further = ~(np.abs(tested.deviations) < distance * (1 - 1e-9))
            found = (1 + further.sum(axis=0)) / (1 + len(further))
        return np.where(np.isnan(distance), np.nan, found)

    def _tested(self, null: float, together: bool = True) -> Uncertainty:
        """The departures from a null value, on the working scale, at the points that can speak."""
        transformed = self._transformed(logit=True) & (self.low < null) & (null < self.high)
        working = self._working(transformed)
        shift = self._to(np.full(len(transformed), null), transformed)
        if isinstance(working, Gaussian):
            return evolve(working, estimate=working.estimate - shift)
        # A ratio that is often 0 or undefined would count against every other point.
        thin = transformed & (
            np.isnan(working.draws).mean(axis=0) > 0.002 + working.failed / len(working.draws)
        )
        thin &= together and not (thin | np.isnan(working.estimate)).all()
        estimate = np.where(thin, np.nan, working.estimate - shift)
        return Replicates(estimate, working.draws - shift, working.failed)

    def _transformed(self, logit: bool) -> BoolArray:
        """The points that are on the log or the logit scale."""
        inside = (self.uncertainty.estimate > 0) & (self.uncertainty.estimate < self.high)
        transformed: BoolArray = inside & (self.low == 0) & (logit | (self.high == np.inf))
        return transformed

    def _plain(self) -> Uncertainty:
        """On the scale of the values: about the nearest possible one, and with the least errors."""
        estimate = np.where(
            np.isinf(self.least), np.nan, self.uncertainty.estimate.clip(self.low, self.high)
        )
        least = np.where(np.isinf(self.least), 0.0, self.least)
        if isinstance(self.uncertainty, Gaussian):
            covariance = self.uncertainty.covariance + np.outer(least, least)
            return evolve(self.uncertainty, estimate=estimate, covariance=covariance)
        draws, count = self.uncertainty.draws, len(self.uncertainty.draws)
        if least.any() or not np.array_equal(estimate, self.uncertainty.estimate, equal_nan=True):
            normal = np.random.default_rng(0).permutation(
                special.ndtri((np.arange(count) + 0.5) / count)
            )
            draws = draws + (estimate - self.uncertainty.estimate) + np.outer(normal, least)
        return Replicates(estimate, draws, self.uncertainty.failed)

    def _working(self, transformed: BoolArray) -> Uncertainty:
        plain = self._plain()
        if not transformed.any():
            return plain
        estimate, slope = (
            self._to(plain.estimate, transformed),
            self._slope(plain.estimate, transformed),
        )
        if isinstance(plain, Gaussian):
            return evolve(
                plain, estimate=estimate, covariance=plain.covariance * np.outer(slope, slope)
            )
        # A probability's draws often touch a bound, so they are carried over along the tangent.
        logs = transformed & (self.high == np.inf)
        draws = np.where(logs, self._to(plain.draws, logs), estimate + plain.deviations * slope)
        return Replicates(estimate, np.where(np.isinf(draws), np.nan, draws), plain.failed)

    def _to(self, values: FloatArray, transformed: BoolArray) -> FloatArray:
        with np.errstate(all="ignore"):
            return np.where(transformed, np.log(values) - np.log1p(-values / self.high), values)

    def _back(self, values: FloatArray, transformed: BoolArray) -> FloatArray:
        with np.errstate(all="ignore"):
            return np.where(transformed, 1 / (np.exp(-values) + 1 / self.high), values)

    def _slope(self, values: FloatArray, transformed: BoolArray) -> FloatArray:
        with np.errstate(all="ignore"):
            return np.where(transformed, 1 / values + 1 / (self.high - values), 1.0)

    def _kept_inside(self, lower: FloatArray, upper: FloatArray) -> Limits:
        silent = np.isinf(self.least)
        return (
            np.where(silent, self.low, lower.clip(self.low, self.high)),
            np.where(silent, self.high, upper.clip(self.low, self.high)),
        )
