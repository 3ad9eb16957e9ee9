"""Limits for an effect that is only known to lie between two estimated bounds."""

from functools import cached_property

import numpy as np
from attrs import frozen
from scipy import special

from km2s.core import BoolArray, FloatArray
from km2s.inference._confidence import Confidence
from km2s.inference._uncertainty import Interval, tail_count

_ROUNDS = 8  # Of Newton's method, which starts near the root and doubles its digits in each.


@frozen(eq=False, slots=False)
class Between:
    """The lower limits of the `lower` bound and the upper limits of the `upper`, from one run.

    A bound that is NaN, as a quantile is that the data do not reach, leaves its side open.
    """

    lower: Confidence
    upper: Confidence

    def interval(self, level: float) -> Interval:
        """Imbens and Manski's (2004) limits, which cover the effect and not both bounds at once.

        An effect can be near only one of two bounds that lie far apart, so each side may then take
        all the risk. Their deviate z solves Φ(z + width) − Φ(−z) = level, with the width in
        standard errors. For 95% it runs from 1.96, where the bounds meet, to 1.645.
        """
        z = np.full(len(self._width), -special.ndtri((1 - level) / 2))
        for _ in range(_ROUNDS):
            excess = special.ndtr(-z) + special.ndtr(-z - self._width) - (1 - level)
            slope = np.exp(-(z**2) / 2) + np.exp(-((z + self._width) ** 2) / 2)
            z = np.maximum(z + excess / slope * np.sqrt(2 * np.pi), 0.0)
        return self._limits(*[special.erf(z / np.sqrt(2))] * 2)

    def band(self, level: float) -> Interval:
        """Limits that hold both bounds at all points at once, and so the effect too."""
        if len(self._width) == 1:
            return self.interval(level)
        both = Confidence.joined([self.lower, self.upper])
        bounded = both.bounded(level)
        outward = (both.scores * np.repeat([1.0, -1.0], len(self._width)))[:, bounded]
        critical = np.sort(outward.max(axis=1, initial=0.0))[-tail_count(1 - level, len(outward))]
        levels = np.where(bounded, special.erf(critical / np.sqrt(2)), 1.0)
        low, high = self._limits(*np.split(levels, 2))
        inner_low, inner_high = self.interval(level)
        return np.minimum(low, inner_low), np.maximum(high, inner_high)

    def pvalues(self, null: float) -> FloatArray:
        """For each point, 1 less the level at which its interval reaches `null`."""
        found = np.ones(len(self._width))
        for bound, sign in ((self.lower, 1), (self.upper, -1)):
            z = sign * bound.deviates(null)
            tails = bound.tail_beyond(z, sides=1) + special.ndtr(-z - self._width)
            found = np.where(z > 0, tails.clip(max=1.0), found)
        return np.where(self._unknown, np.nan, found)

    @cached_property
    def _width(self) -> FloatArray:
        """How far apart the bounds are, in units of the larger error. It is 0 if not known."""
        lower, upper = self.lower.pivot, self.upper.pivot
        with np.errstate(all="ignore"):
            width = (upper.estimate - lower.estimate) / np.maximum(lower.se, upper.se)
        return np.nan_to_num(width, posinf=0.0).clip(0.0)

    @property
    def _unknown(self) -> BoolArray:
        return np.isnan(self.lower.pivot.estimate) & np.isnan(self.upper.pivot.estimate)

    def _limits(self, below: FloatArray, above: FloatArray) -> Interval:
        """The limits that two-sided intervals of the bounds have at these levels."""
        low, high = self.lower.interval(below)[0], self.upper.interval(above)[1]
        low, high = np.fmax(low, self.lower.low), np.fmin(high, self.upper.high)
        return np.where(self._unknown, np.nan, low), np.where(self._unknown, np.nan, high)
