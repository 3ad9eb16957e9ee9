"""Uncertainty as the draws of a bootstrap."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from attrs import evolve, frozen
from scipy import sparse, special

from km2s.core import BoolArray, FloatArray, IntArray
from km2s.inference._rules import Percentiles, Rule, Symmetric
from km2s.inference._sparse import Matrix
from km2s.inference._uncertainty import Interval, Uncertainty, tail_count, where_identified

# So many fix a critical value to about 1%, and so many replicates a correlation to 0.02.
_NORMAL_DRAWS = 1_999
_MANY_POINTS = 2_000  # With more, a covariance matrix takes minutes to draw from.
_TIE = 1e-9  # A draw within this share of a distance is as far out, as on tied data many are.


@frozen(eq=False, slots=False)
class Replicates(Uncertainty):
    """Bootstrap draws, shape (B, k). A draw is NaN where it `failed` or was undefined."""

    estimate: FloatArray
    draws: FloatArray
    failed: int
    influence, exact = None, False

    @cached_property
    def se(self) -> FloatArray:
        """The standard deviation of the draws that are defined."""
        deviations = self.deviations
        enough = (~np.isnan(deviations)).sum(axis=0) > 1
        se = np.full(len(self.estimate), np.nan)
        se[enough] = np.nanstd(deviations[:, enough], axis=0, ddof=1)
        return self._without_rounding(se)

    @property
    def count(self) -> int:
        return len(self.draws)

    @property
    def deviations(self) -> FloatArray:
        return self.draws - self.estimate

    @cached_property
    def normal_deviations(self) -> FloatArray:
        """Sums of the deviations with normal multipliers.

        Limits allow for skewness at each point, so a critical value from the skewed draws
        themselves would allow for it twice.
        """
        deviations, count = self.deviations, np.clip(self.count, _NORMAL_DRAWS, 5 * _NORMAL_DRAWS)
        undefined = np.resize(np.isnan(deviations), (count, len(self.se)))
        basis = self._as_long_as_se(np.nan_to_num(deviations[:_NORMAL_DRAWS]))
        multipliers = np.random.default_rng(0).standard_normal((count, len(basis)))
        return np.where(undefined, np.nan, multipliers @ basis)

    @property
    def covariance_in_parts(self) -> tuple[Matrix, FloatArray]:
        """An undefined draw takes no part, and the diagonal is that of `se`."""
        defined = ~np.isnan(deviations := self.deviations)
        mean = np.nansum(deviations, axis=0) / defined.sum(axis=0).clip(1)
        centred = self._as_long_as_se(np.where(defined, deviations - mean, 0.0))
        points = len(self.estimate)
        if points > max(self.count, _MANY_POINTS):
            return sparse.csr_array((points, points)), centred
        return centred.T @ centred, centred[:0]

    @property
    def undefined(self) -> IntArray:
        missing = np.isnan(self.draws).sum(axis=0) - self.failed
        return np.where(np.isnan(self.estimate), 0, missing)

    @property
    def undefined_share(self) -> FloatArray:
        share: FloatArray = np.isnan(self.draws).sum(axis=0) / (self.count + 1)
        return share

    @property
    def remark(self) -> str:
        return f", {self.failed:,} failed"

    def interval(self, level: float) -> Interval:
        """Percentile limits, with each undefined draw counted against the limit in question."""
        rank, undefined = tail_count((1 - level) / 2, self.count) - 1, np.isnan(self.draws)
        lower = np.sort(np.where(undefined, -np.inf, self.draws), axis=0)[rank]
        upper = np.sort(np.where(undefined, np.inf, self.draws), axis=0)[-1 - rank]
        return where_identified(self.estimate, lower, upper)

    def pvalues(self, distance: FloatArray) -> FloatArray:
        further = ~(np.abs(self.deviations) < distance * (1 - _TIE))
        pvalues: FloatArray = (1 + further.sum(axis=0)) / (1 + self.count)
        return pvalues

    def rule(self, centre: FloatArray, stretch: float, least: FloatArray) -> Rule:
        """Percentiles, unless an error is to be added."""
        if least.any():
            return Symmetric(centre, np.hypot(stretch * self.se, least))
        return Percentiles(centre, self.deviations, self.se, stretch)

    def joined(self, others: Sequence[Self]) -> Self:
        estimate = np.concatenate([part.estimate for part in (self, *others)])
        return type(self)(estimate, np.hstack([part.draws for part in (self, *others)]), 0)

    def minus(self, other: Self) -> Self:
        estimate, draws = self.estimate - other.estimate, self.draws - other.draws
        failed = np.isnan(draws[:, ~np.isnan(estimate)]).all(axis=1)
        return type(self)(estimate, draws, int(failed.sum()))

    def blank(self) -> Self:
        return type(self)(self.estimate * np.nan, self.draws * np.nan, 0)

    def recentred(self, estimate: FloatArray, extra: FloatArray) -> Self:
        draws = self.draws + (estimate - self.estimate)
        if extra.any():  # Evenly spaced normal quantiles add no simulation error of their own.
            normal = special.ndtri((np.arange(self.count) + 0.5) / self.count)
            draws += np.outer(np.random.default_rng(0).permutation(normal), extra)
        return evolve(self, estimate=estimate, draws=draws)

    def transformed(
        self, function: Callable[[FloatArray], FloatArray], slope: FloatArray, whole: BoolArray
    ) -> Self:
        estimate = function(self.estimate)
        draws = np.where(whole, function(self.draws), estimate + self.deviations * slope)
        return evolve(self, estimate=estimate, draws=np.where(np.isinf(draws), np.nan, draws))

    def linearised(self, parts: Sequence[Self], slopes: Sequence[FloatArray]) -> Self:
        moves = [part.deviations * slope for part, slope in zip(parts, slopes, strict=True)]
        return evolve(self, draws=self.estimate + np.sum(moves, axis=0))

    def on_log_scale(self) -> Self:
        with np.errstate(all="ignore"):
            draws = self.estimate * (1 + np.log(self.draws / self.estimate))
        positive = ~(self.draws <= 0).any(axis=0) & (self.estimate > 0)
        return evolve(self, draws=np.where(positive, draws, self.draws))

    def _as_long_as_se(self, columns: FloatArray) -> FloatArray:
        """Each point's column, scaled so that its length is that point's standard error."""
        length = np.linalg.norm(columns, axis=0)
        scaled: FloatArray = columns * (self.se / np.where(length > 0, length, np.inf))
        return scaled
