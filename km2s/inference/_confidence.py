"""Intervals, bands and p-values, from a rule for limits and the law of the estimates' errors."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from attrs import evolve, frozen
from scipy import special

from km2s.core import BoolArray, FloatArray
from km2s.inference._joint_rules import EndToEnd, Sum
from km2s.inference._rules import Jeffreys, Rule
from km2s.inference._uncertainty import (
    Interval,
    Uncertainty,
    boundable,
    tail_count,
    where_identified,
)

# A deviate is searched for as sinh(u), by halving u's range from 0 to 10. That reaches 11,000 and
# ends within 1e-11 of the root. Halving needs no smoothness, which a quantile's limits lack.
_SEARCHED, _HALVINGS = 10.0, 40
# Up to this many points, a limit costs little more at 31 deviates than at one. So five halvings are
# made at once.
_FEW_POINTS = 10
_ROUNDING = 1e-12  # An estimate this close to its null value, relatively, is at it.
# Up to this correlation two arms may share only a first step, and not their events.
_WITHOUT_COMMON_ROWS = 0.5


@frozen(eq=False, slots=False)
class Confidence:
    """All that the limits and tests of k estimates need.

    Attributes
    ----------
    rule : Rule
        The limit of each at a deviate.
    pivot : Uncertainty
        The estimates' errors to first order. It gives their correlations, and so the critical
        value of a band. For a ratio or a quantile, the draws of this are defined even in a
        replicate where the estimate is not.
    df : array
        Normal deviates are moved to Student's t with these degrees of freedom. Where they are 0
        the data support no claim: the limits are the ends of the range, and tests leave it out.
    units : int
        The rows or clusters in the whole sample.
    low, high : array
        The range of possible values.
    sources : tuple of int
        The weighted sets of rows that they are read from, by their numbers in the run. Estimates
        that have none in common are of different arms.
    """

    rule: Rule
    pivot: Uncertainty
    df: FloatArray
    units: int
    low: FloatArray
    high: FloatArray
    sources: tuple[int, ...] = ()

    @staticmethod
    def joined(parts: Sequence["Confidence"], pivot: Uncertainty | None = None) -> "Confidence":
        """Several that share their replicates or their normal limit, end to end, as `pivot` is."""
        df, low, high = np.hstack([(part.df, part.low, part.high) for part in parts])
        rule = EndToEnd(tuple(part.rule for part in parts))
        pivot = pivot or parts[0].pivot.joined([part.pivot for part in parts[1:]])
        return Confidence(rule, pivot, df, parts[0].units, low, high)

    @staticmethod
    def summed(
        pivot: Uncertainty,
        parts: Sequence["Confidence"],
        slopes: tuple[FloatArray, ...],
        ends: Interval,
    ) -> "Confidence":
        """The limits of estimates that move as one or two parts do, times their slopes."""
        correlation, df = combination(parts, slopes, pivot)
        rules = tuple(part.rule for part in parts)
        rule = Sum(pivot.estimate.clip(*ends), rules, slopes, correlation)
        sources = tuple({source for part in parts for source in part.sources})
        return Confidence(rule, pivot, df, parts[0].units, *ends, sources)

    def minus(
        self, other: "Confidence", remains: Sequence["Confidence"] | None = None
    ) -> "Confidence":
        """The limits of the difference between two results, point by point.

        If they share a part that cancels, as two effects do their control, the limits come from
        what `remains` of each.
        """
        left, right = remains or (self, other)
        pivot, ones = self.pivot.minus(other.pivot), np.ones(len(self.df))
        ends = left.low - right.high, left.high - right.low
        return Confidence.summed(pivot, (left, right), (ones, -ones), ends)

    def blank(self) -> "Confidence":
        """The same for as many estimates, of which none is identified."""
        return evolve(self, pivot=self.pivot.blank())

    @property
    def silent(self) -> BoolArray:
        """The points that have an estimate, but too few rows behind it to support any claim."""
        return ~np.isnan(self.pivot.estimate) & ~self.speaking

    @property
    def speaking(self) -> BoolArray:
        """The other points that have an estimate."""
        return ~np.isnan(self.pivot.estimate) & (self.df > 0)

    @property
    def testable(self) -> BoolArray:
        """The points that speak, less any whose draws are too often undefined for a 95% band."""
        usable = self.speaking & ~np.isnan(self.pivot.se)
        if usable.sum() > 1 and (bounded := self.bounded(0.95) & usable).any():
            return bounded
        return usable

    @cached_property
    def scores(self) -> FloatArray:
        """Normal draws of each point's error over its standard error, and 0 where that is 0."""
        return self.pivot.normal_deviations / np.where(self.pivot.se > 0, self.pivot.se, np.inf)

    def interval(self, level: float | FloatArray) -> Interval:
        """Limits that hold at each point by itself. Each point may have a level of its own."""
        return self._limits(self._pointwise(level))

    def band(self, level: float) -> Interval:
        """Limits that hold at all points at once: those at the quantile of the largest score."""
        if self.speaking.sum() <= 1:
            return self.interval(level)
        bounded = self.bounded(level)
        largest = np.abs(self.scores.T[bounded]).max(axis=0, initial=0.0)
        critical = np.sort(largest)[-tail_count(1 - level, len(largest))]  # NaN sorts last.
        return self._limits(np.where(bounded, np.maximum(critical, self._pointwise(level)), np.inf))

    def bounded(self, level: float) -> BoolArray:
        """The points that a band at this level can bound, given the draws that are undefined."""
        if not (self.pivot.undefined_share.any() or np.isnan(self.pivot.se[self.speaking]).any()):
            return self.speaking
        undefined = np.isnan(self.scores)
        return boundable(undefined, self.speaking, tail_count(1 - level, len(undefined)))

    def limit(self, z: FloatArray) -> FloatArray:
        """The limit at each point's normal deviate, before it is kept inside the range."""
        tail = special.ndtr(-np.abs(z))
        with np.errstate(all="ignore"):
            return self.rule.limit(-np.sign(z) * special.stdtrit(self._df, tail))

    def deviates(self, null: float | FloatArray) -> FloatArray:
        """How far each estimate lies above `null`: the deviate at which a limit reaches it."""
        key = np.float64(null).tobytes()
        if key not in self._deviates:
            self._deviates[key] = self._search(null)
        return self._deviates[key]

    def pvalues(self, null: float) -> FloatArray:
        """For each point by itself, 1 less the level at which its interval reaches `null`."""
        return np.where(self.silent, np.nan, self.tail_beyond(np.abs(self.deviates(null)), sides=2))

    def tail_beyond(self, deviates: FloatArray, sides: int) -> FloatArray:
        """The pointwise p-values of these deviates, with undefined draws counted as beyond them."""
        tail = sides * (special.ndtr(-deviates) + self.pivot.undefined_share)
        return tail.clip(self.pivot.least_pvalue, 1.0)

    @property
    def _df(self) -> FloatArray:
        return np.where(self.df > 0, self.df, np.nan)

    @cached_property
    def _deviates(self) -> dict[bytes, FloatArray]:
        return {}

    def _pointwise(self, level: float | FloatArray) -> FloatArray:
        """The deviate of an interval. An undefined draw is taken to lie beyond either limit."""
        return -special.ndtri(np.maximum((1 - level) / 2 - self.pivot.undefined_share, 0.0))

    def _limits(self, z: FloatArray) -> Interval:
        finite = np.isfinite(z) & (self.df > 0)
        z = np.where(finite, z, 1.0)
        lower, upper = (
            np.where(finite, self.limit(sign * z).clip(self.low, self.high), end)
            for sign, end in ((-1, self.low), (1, self.high))
        )
        return where_identified(self.pivot.estimate, lower, upper)

    def _search(self, null: float | FloatArray) -> FloatArray:
        centre = self.rule.centre
        side = np.sign(centre - null) * (np.abs(centre - null) > _ROUNDING * np.abs(centre))
        at_once = 5 if len(centre) <= _FEW_POINTS else 1
        inner, step = np.zeros(len(centre)), _SEARCHED
        with np.errstate(all="ignore"):
            for _ in range(_HALVINGS // at_once):
                step /= 2**at_once
                tried = inner + step * np.arange(1, 2**at_once)[:, None]
                excluded = side * (self.rule.limit(-side * np.sinh(tried)) - null) > 0
                inner = inner + step * excluded.cumprod(axis=0).sum(axis=0)
        t = np.sinh(inner)
        # So far out that the tail's probability is 0 in floating point, t stands for the deviate.
        z = np.minimum(-special.ndtri(special.stdtr(self._df, -t)), t)
        found = np.where(self.df > 0, side * z, 0.0) + 0.0
        unknown = np.isnan(self.pivot.estimate) | (np.isnan(self.pivot.se) & (self.df > 0))
        return np.where(unknown, np.nan, found)


def combination(
    parts: Sequence[Confidence], slopes: Sequence[FloatArray], pivot: Uncertainty
) -> tuple[FloatArray, FloatArray]:
    """The correlation of one or two parts, and the degrees of freedom of what they make.

    The `pivot` varies as the parts times their slopes do, so its variance tells their covariance.
    """
    if len(parts) == 1:
        return np.zeros(len(parts[0].df)), parts[0].df
    first, second = (slope * part.pivot.se for part, slope in zip(parts, slopes, strict=True))
    with np.errstate(all="ignore"):
        correlation = (pivot.se**2 - (first**2 + second**2)) / (2 * first * second)
        correlation = with_unseen_events(correlation, *parts)
    varying = (first**2 > 0) & (second**2 > 0)
    correlation = np.where(varying, np.nan_to_num(correlation).clip(-1.0, 1.0), 0.0)
    return correlation, degrees_of_freedom(parts, slopes)


def degrees_of_freedom(parts: Sequence[Confidence], slopes: Iterable[FloatArray]) -> FloatArray:
    """Welch's, but no more than the sample has, since the same clusters can be in several parts."""
    variances = np.square(
        [slope * part.pivot.se for part, slope in zip(parts, slopes, strict=True)]
    )
    dfs = np.array(np.broadcast_arrays(*(part.df for part in parts)))
    with np.errstate(all="ignore"):
        welch = variances.sum(axis=0) ** 2 / (variances**2 / dfs).sum(axis=0)
    # A part that shows no variation has errors all the same, from its own few rows.
    varying = (variances > 0).all(axis=0)
    df: FloatArray = np.where(varying, np.minimum(welch, parts[0].units - 1), dfs.min(axis=0))
    return df


def with_unseen_events(
    correlation: FloatArray, first: Confidence, second: Confidence
) -> FloatArray:
    """The correlation of two parts, lowered if they are arms that may have rows in common.

    Strategies for starting a treatment do. If their first events are all common ones, they seem to
    move as one. But what each arm's rule adds for events that it has not seen is its own. That
    leaves the covariance, and so lowers the correlation.
    """
    if not (first.sources and second.sources) or set(first.sources) & set(second.sources):
        return correlation
    lowered: FloatArray = correlation * _seen_share(first) * _seen_share(second)
    return lowered.clip(_WITHOUT_COMMON_ROWS).clip(max=correlation)


def _seen_share(part: Confidence) -> FloatArray | float:
    """The standard error over the error that the limits imply, if they allow for unseen events."""
    rule = part.rule
    while isinstance(rule, Sum) and len(rule.parts) == 1:  # As a percentage is.
        (rule,) = rule.parts
    if not isinstance(rule, Jeffreys):
        return 1.0
    one = np.ones(len(part.df))
    return np.fmin(2 * part.pivot.se / (part.rule.limit(one) - part.rule.limit(-one)), 1.0)
