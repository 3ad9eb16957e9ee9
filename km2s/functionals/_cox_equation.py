"""Cox's equation for two arms, with Breslow's ties, which both hazard ratios solve.

    U(r) = Σ (R₀·D₁ − r·R₁·D₀) / (R₀ + r·R₁) = 0

At each time, R is what an arm has at risk and D is its events, so that D / R is its hazard.
"""

import math

import numpy as np
from attrs import frozen

from km2s.core import Distribution, FloatArray, tail_sums

_FURTHEST = 25.0  # A log ratio. No root is looked for beyond it.
_PRECISION = 1e-13  # Of the log ratio.


@frozen(eq=False)
class Equation:
    """R and D, each with a row for the treated and one for the controls, and a column a time."""

    at_risk: FloatArray
    events: FloatArray

    def root(self) -> float:
        """The ratio. It is NaN if an arm has no event, or if there is no root.

        If one arm's events all come when the other has nobody left, the ratio is 0 or infinite.
        """
        from scipy.optimize import brentq  # Slow to import.

        if not self.events.any(axis=1).all():
            return math.nan
        # Whether some of an arm's events come while the other arm has anyone at risk.
        treated_meet, controls_meet = map(np.any, self.events * self.at_risk[::-1])
        if treated_meet != controls_meet:
            return math.inf if treated_meet else 0.0

        def total(log_ratio: float) -> float:
            return float(self._terms(math.exp(log_ratio)).sum())

        # Signed masses can give the sum further roots far out, so the search widens from 1.
        for reach in (1.0, 3.0, _FURTHEST):
            if total(-reach) > 0 > total(reach):
                return math.exp(brentq(total, -reach, reach, xtol=_PRECISION))
        return math.nan

    def slopes(self) -> tuple[FloatArray, FloatArray]:
        """The root's derivatives in R and in D. It moves by −dU / (∂U/∂r)."""
        r = self.root()
        if not 0 < r < math.inf:
            return np.zeros(self.at_risk.shape), np.zeros(self.events.shape)
        (r1, r0), (d1, d0) = self.at_risk, self.events
        terms, total = self._terms(r), self._total(r)
        fall = (r1 * (d0 + terms) / total).sum()
        in_at_risk = np.array([-r * (d0 + terms), d1 - terms]) / total
        in_events = np.array([r0, -r * r1]) / total
        return in_at_risk / fall, in_events / fall

    def _terms(self, r: float) -> FloatArray:
        (r1, r0), (d1, d0) = self.at_risk, self.events
        terms: FloatArray = (r0 * d1 - r * r1 * d0) / self._total(r)
        return terms

    def _total(self, r: float) -> FloatArray:
        """The denominator. A time at which nobody is at risk has no say."""
        total = self.at_risk[1] + r * self.at_risk[0]
        return np.where(total > 0, total, np.inf)


@frozen(eq=False)
class Curves:
    """Two `laws` at common `times`: a row each of the mass `ending` then, and `lasting` to then."""

    laws: tuple[Distribution, ...]
    times: FloatArray
    ending: FloatArray
    lasting: FloatArray

    @staticmethod
    def of(laws: tuple[Distribution, ...], until: float) -> "Curves":
        """At the atoms of either law, up to and including a time."""
        times = np.union1d(*(f.support[: f.count(until)] for f in laws))
        ending, lasting = np.zeros((2, 2, len(times)))
        for arm, f in enumerate(laws):
            count = f.count(until)
            ending[arm, times.searchsorted(f.support[:count])] = f.mass[:count]
            left = 1 - ending[arm].cumsum() + ending[arm]
            # A complier's curve can dip below 0, and weights can leave mass after the last spell.
            lasting[arm] = np.where((left > f.tolerance) & (times <= _last_spell(f)), left, 0.0)
        return Curves(laws, times, ending, lasting)

    def pullback(self, in_lasting: FloatArray, in_ending: FloatArray) -> list[FloatArray]:
        """From gradients in the two arrays to the gradient in each law's masses.

        An atom's mass ends at its own time, and is missing from those who last to any later one.
        """
        from_here_on = tail_sums(in_lasting * (self.lasting > 0))
        slopes = []
        for f, own, later in zip(self.laws, in_ending, from_here_on, strict=True):
            at, after = (self.times.searchsorted(f.support, side) for side in ("left", "right"))
            direct = np.where(after > at, np.append(own, 0.0)[at], 0.0)
            slopes.append(direct - np.append(later, 0.0)[after])
        return slopes


def _last_spell(f: Distribution) -> float:
    """The time by which all of an arm's spells are seen to have ended, if there is one."""
    lasting = any(tail.horizon < math.inf or tail.competing for tail in f.tails)
    if lasting or not f.tails:
        return math.inf
    return float(f.support.max(initial=-math.inf))
