"""How k estimates vary from sample to sample: what both kinds of inference have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, Self, TypeAlias

import numpy as np

from km2s.core import BoolArray, FloatArray, IntArray
from km2s.inference._rules import Rule
from km2s.inference._sparse import Matrix

Interval: TypeAlias = tuple[FloatArray, FloatArray]

# A standard error below this share of its estimate is what rounding leaves of an error of 0.
_ROUNDING = 1e-12


class Uncertainty(ABC):
    """The sampling distribution of k estimates, as `Replicates` or as a `Gaussian`.

    Attributes
    ----------
    estimate : array, shape (k,)
        NaN marks a point that is not identified.
    influence : array, shape (k, n), or None
        The derivative of each estimate in each row's case weight, if that was kept.
    exact : bool
        Whether the law of a single point is known, so that its limits and p-value need no draws.
    """

    estimate: FloatArray
    influence: Matrix | None
    exact: ClassVar[bool]

    @property
    @abstractmethod
    def se(self) -> FloatArray:
        """The standard error of each estimate."""

    @property
    @abstractmethod
    def count(self) -> int:
        """B, the number of draws."""

    @property
    @abstractmethod
    def deviations(self) -> FloatArray:
        """Draws of the estimates' errors, shape (B, k), with NaN where one is undefined."""

    @property
    @abstractmethod
    def covariance_in_parts(self) -> tuple[Matrix, FloatArray]:
        """C, shape (k, k), and F, shape (r, k), such that the estimates' covariance is C + FᵀF.

        With many points C is sparse, so that the two take far less room than their sum.
        """

    @property
    def normal_deviations(self) -> FloatArray:
        """Normal draws with the covariance of the deviations, and undefined just as often."""
        return self.deviations

    @property
    def undefined(self) -> IntArray:
        """At each identified point, the number of replicates that ran but gave it no value."""
        return np.zeros(len(self.estimate), dtype=np.intp)

    @property
    def undefined_share(self) -> FloatArray:
        """At each point, the share of draws that failed or are undefined."""
        return np.zeros(len(self.estimate))

    @property
    def least_pvalue(self) -> float:
        """The smallest p-value that can be shown for a single point."""
        return 0.0 if self.exact else 1 / (self.count + 1)

    @property
    def keeps_rows(self) -> bool:
        """False if the user has asked that nothing about single rows be kept."""
        return True

    @property
    def remark(self) -> str:
        """What a result's header adds to the name of the method."""
        return ""

    @abstractmethod
    def interval(self, level: float) -> Interval:
        """The textbook limits: percentiles, or the estimate ± z standard errors."""

    @abstractmethod
    def pvalues(self, distance: FloatArray) -> FloatArray:
        """The chance that each point's error is at least this distance, in either direction."""

    @abstractmethod
    def rule(self, centre: FloatArray, stretch: float, least: FloatArray) -> Rule:
        """The limits of a quantity of unknown kind. Errors are stretched, and `least` is added."""

    @abstractmethod
    def joined(self, others: Sequence[Self]) -> Self:
        """These estimates and then others from the same run, end to end."""

    @abstractmethod
    def minus(self, other: Self) -> Self:
        """These estimates less others from the same run, point by point."""

    @abstractmethod
    def blank(self) -> Self:
        """The uncertainty of as many estimates, of which none is identified."""

    @abstractmethod
    def recentred(self, estimate: FloatArray, extra: FloatArray) -> Self:
        """The same errors about another estimate, with a normal one of size `extra` added."""

    @abstractmethod
    def transformed(
        self, function: Callable[[FloatArray], FloatArray], slope: FloatArray, whole: BoolArray
    ) -> Self:
        """The uncertainty of a function of each estimate, by its slope: the delta method.

        At the points marked `whole`, a replicate is put through the function itself.
        """

    def linearised(self, parts: Sequence[Self], slopes: Sequence[FloatArray]) -> Self:
        """The same estimates, as if each moved only by these parts times their slopes.

        A normal limit is linear in its parts already.
        """
        return self

    def on_log_scale(self) -> Self:
        """The same, with estimate·log(draw / estimate) as the deviation where all are positive.

        To first order, which is all that a normal limit has, that changes nothing.
        """
        return self

    def band(self, level: float, studentize: bool) -> Interval:
        """The textbook band, which holds at all identified points at once: estimate ± c·se, or ± c.

        A draw that is undefined at a point counts as infinitely far off. If too many are for c to
        be finite, the worst points get infinite limits and the band is found on the others. A point
        with no variance takes no part in a studentised c.
        """
        identified = ~np.isnan(self.estimate)
        if identified.sum() <= 1 and (studentize or self.exact):
            return self.interval(level)
        distance, tail = np.abs(self.deviations), tail_count(1 - level, self.count)
        bounded = boundable(np.isnan(distance), identified, tail)
        scale = self.se if studentize else np.ones(len(identified))
        scaled = distance[:, bounded] / np.where(scale > 0, scale, np.inf)[bounded]
        critical = np.sort(scaled.max(axis=1, initial=0.0))[-tail]  # NaN sorts last.
        margin = np.where(bounded, critical * np.nan_to_num(scale), np.inf)
        lower, upper = self.estimate - margin, self.estimate + margin
        if studentize:  # Skewed draws can carry a percentile interval past a symmetric band.
            low, high = self.interval(level)
            lower, upper = np.minimum(lower, low), np.maximum(upper, high)
        return lower, upper

    def _without_rounding(self, se: FloatArray) -> FloatArray:
        """The errors, with 0 for mere rounding. An estimate of 0 is judged by the largest error."""
        estimate = self.estimate
        size = np.where(estimate == 0, np.nan_to_num(se).max(initial=1.0), np.abs(estimate))
        return np.where(np.isnan(estimate), np.nan, np.where(se <= _ROUNDING * size, 0.0, se))


def boundable(undefined: BoolArray, identified: BoolArray, tail: int) -> BoolArray:
    """The points, most often defined first, at which fewer than `tail` draws in all are not."""
    if not undefined.any():
        return identified
    order = np.flatnonzero(identified)
    order = order[undefined[:, order].sum(axis=0).argsort(kind="stable")]
    spoilt = np.logical_or.accumulate(undefined[:, order], axis=1).sum(axis=0)
    bounded = np.zeros(len(identified), dtype=bool)
    bounded[order[spoilt < tail]] = True
    return bounded


def tail_count(probability: float, draws: int) -> int:
    """Which draw from the extreme cuts off this probability: the 25th of 999 for 2.5%."""
    return max(1, math.floor(probability * (draws + 1) + 1e-9))  # In case 25 comes out as 24.99…


def where_identified(estimate: FloatArray, lower: FloatArray, upper: FloatArray) -> Interval:
    """The limits, with NaN wherever the estimate is."""
    unknown = np.isnan(estimate)
    return np.where(unknown, np.nan, lower), np.where(unknown, np.nan, upper)
