"""Limits for an effect that is only known to lie between two estimated bounds."""

from functools import cached_property, reduce

import numpy as np
from attrs import evolve, frozen
from scipy import special

from km2s.core import BoolArray, FloatArray
from km2s.inference._confidence import Confidence
from km2s.inference._joint_rules import Quotient, Sum, Tabled
from km2s.inference._rules import Crossings
from km2s.inference._uncertainty import Interval, tail_count

_ROUNDS = 8  # Of Newton's method, which starts near the root and doubles its digits in each.


@frozen(eq=False, slots=False)
class Between:
    """The lower limits of the `lower` bound and the upper limits of the `upper`, from one run.

    A bound that is NaN, as a quantile is that the data do not reach, leaves its side open.

    Each side has the usual two-sided deviate (as in Zhao, Small and Bhattacharya 2019), and reaches
    at least as far as the limits of the `plain` estimate. Bounds that were stored in format 3 have
    none of those, and keep the smaller deviate of Imbens and Manski (2004).
    """

    lower: Confidence
    upper: Confidence
    plain: Confidence | None = None

    @staticmethod
    def about(plain: Confidence, lower: Confidence, upper: Confidence) -> "Between":
        """Limits that never narrow as the bounds part, where the arms' limits do not."""
        return Between(_joined_as(plain, lower), _joined_as(plain, upper), plain)

    def interval(self, level: float) -> Interval:
        """Limits that cover the effect, wherever it lies between the bounds.

        Imbens and Manski's deviate z solves Φ(z + width) − Φ(−z) = level. For 95% it runs from
        1.96, where the bounds meet, to 1.645.
        """
        z = np.full(len(self._width), -special.ndtri((1 - level) / 2))
        for _ in range(_ROUNDS):
            excess = special.ndtr(-z) + special.ndtr(-z - self._width) - (1 - level)
            slope = np.exp(-(z**2) / 2) + np.exp(-((z + self._width) ** 2) / 2)
            z = np.maximum(z + excess / slope * np.sqrt(2 * np.pi), 0.0)
        own = self._limits(*[special.erf(z / np.sqrt(2))] * 2)
        return _hull(own, self.plain.interval(level)) if self.plain else own

    def band(self, level: float) -> Interval:
        """Limits that hold both bounds at all points at once, and so the effect too."""
        if len(self._width) == 1:
            return self.interval(level)
        both = Confidence.joined([self.lower, self.upper])
        bounded = both.bounded(level)
        outward = (both.scores * np.repeat([1.0, -1.0], len(self._width)))[:, bounded]
        critical = np.sort(outward.max(axis=1, initial=0.0))[-tail_count(1 - level, len(outward))]
        levels = np.where(bounded, special.erf(critical / np.sqrt(2)), 1.0)
        own = _hull(self._limits(*np.split(levels, 2)), self.interval(level))
        return _hull(own, self.plain.band(level)) if self.plain else own

    def pvalues(self, null: float) -> FloatArray:
        """For each point, 1 less the level at which its interval reaches `null`."""
        found = np.ones(len(self._width))
        for bound, sign in ((self.lower, 1), (self.upper, -1)):
            z = sign * bound.deviates(null)
            tails = bound.tail_beyond(z, sides=1) + special.ndtr(-z - self._width)
            found = np.where(z > 0, tails.clip(max=1.0), found)
        if self.plain:
            found = np.fmax(found, np.where(self.plain.silent, 1.0, self.plain.pvalues(null)))
        return np.where(self._unknown, np.nan, found)

    @cached_property
    def _width(self) -> FloatArray:
        """How far apart the bounds are, in units of the larger error, if that is to count."""
        lower, upper = self.lower.pivot, self.upper.pivot
        if self.plain:
            return np.zeros(len(lower.estimate))
        with np.errstate(all="ignore"):
            width = (upper.estimate - lower.estimate) / np.maximum(lower.se, upper.se)
        return np.nan_to_num(width, posinf=0.0).clip(0.0)

    @property
    def _unknown(self) -> BoolArray:
        """The points at which there is neither bound, nor the plain estimate between them."""
        estimates = (one.pivot.estimate for one in (self.lower, self.upper, self.plain) if one)
        return reduce(np.logical_and, map(np.isnan, estimates))

    def _limits(self, below: FloatArray, above: FloatArray) -> Interval:
        """The limits that two-sided intervals of the bounds have at these levels."""
        low, high = self.lower.interval(below)[0], self.upper.interval(above)[1]
        low, high = np.fmax(low, self.lower.low), np.fmin(high, self.upper.high)
        return np.where(self._unknown, np.nan, low), np.where(self._unknown, np.nan, high)


def _hull(own: Interval, other: Interval) -> Interval:
    """The limits, moved out to any of the others that lie further."""
    low = np.where(other[0] < own[0], other[0], own[0])
    high = np.where(other[1] > own[1], other[1], own[1])
    return low, high


def _joined_as(plain: Confidence, bound: Confidence) -> Confidence:
    """A bound's limits, with the plain estimate's degrees of freedom and correlation of the arms.

    That is if an arm's limits went through a formula. Its own two would follow the formula's slope,
    which jumps as the odds take a CDF past a kink.
    """
    own, rule = bound.rule, plain.rule
    if not (isinstance(own, Sum | Quotient) and isinstance(rule, Sum | Quotient)):
        return bound
    arms = own.parts if isinstance(own, Sum) else (own.top, own.bottom)
    if not any(isinstance(arm, Tabled | Crossings) for arm in arms):
        return bound
    return evolve(bound, rule=evolve(own, correlation=rule.correlation), df=plain.df)
