"""The hazard ratio, as a contrast of two distributions."""

import math

import numpy as np
from attrs import frozen

from km2s.core import (
    Distribution,
    FloatArray,
    IdentificationWarning,
    PluginError,
    Pullback,
    Shape,
    Term,
    tail_sums,
    warn,
)

_FURTHEST = 25.0  # A log ratio. If the root is not within this, an arm has had no event.
_PRECISION = 1e-13  # Of the log ratio.


@frozen
class HazardRatio:
    """The marginal hazard ratio up to a horizon, as in ``effect(Restrict(h), contrast=...)``.

    It is the r that solves Cox's equation with the arms' curves in place of their rows at risk
    (after Xu and O'Quigley 2000). Over the times before the horizon,

        Σ [S₀(t−)·dF₁(t) − r·S₁(t−)·dF₀(t)] / [S₀(t−) + r·S₁(t−)] = 0

    With arms of equal size and no censoring before h, that is Cox's estimate with Breslow's ties.
    Where hazards are not proportional it is an average of their ratio, and unlike Cox's it does not
    depend on the censoring. Under competing events it is Fine and Gray's subdistribution ratio. It
    is NaN, with a warning, if an arm has no event.

    Examples
    --------
    >>> treated, control = Distribution([1, 9], [0.2, 0.8]), Distribution([1, 9], [0.4, 0.6])
    >>> round(HazardRatio()((treated, control)), 6)
    0.5
    """

    label = "hazard ratio"
    term = Term(label, competing=Term("subdistribution hazard ratio"))
    null = 1.0
    value_range = (0.0, math.inf)
    value_shape = Shape("other")

    def __call__(self, arms: tuple[Distribution, Distribution], /) -> float:
        for f in arms if isinstance(arms, tuple) else [None]:
            if not isinstance(f, Distribution):
                raise PluginError(
                    "HazardRatio is no functional, but a contrast of the arms' distributions.",
                    "Write effect(Restrict(h), contrast=HazardRatio()), with h the horizon.",
                )
            f.require_law()
        if math.isnan(ratio := _Score.of(arms).root()):
            warn(
                "An arm has no event before the horizon, so there is no hazard ratio.",
                IdentificationWarning,
                remedy="Take a later horizon, or compare risks with CDF.",
                kind="not identified",
            )
        return ratio

    def pullback(self, arms: tuple[Distribution, Distribution], /) -> Pullback:
        """By the implicit function theorem r moves by −dU / (∂U/∂r), where U is the sum above."""
        score = _Score.of(arms)
        r, (d1, d0), (s1, s0) = score.root(), score.ending, score.lasting
        terms, total = score.terms(r), s0 + r * s1
        in_ratio = -(s1 * (d0 + terms) / total).sum()
        in_ending = np.array([s0, -r * s1]) / total
        in_lasting = np.array([-r * (d0 + terms), d1 - terms]) / total * (score.lasting > 0)
        # An atom's mass ends at its own time, and is missing from the survivors at every later one.
        slopes = []
        for f, own, later in zip(arms, in_ending, tail_sums(in_lasting), strict=True):
            at, after = (score.times.searchsorted(f.support, side) for side in ("left", "right"))
            direct = np.where(after > at, np.append(own, 0.0)[at], 0.0)
            slopes.append((np.append(later, 0.0)[after] - direct) / in_ratio)
        return lambda gradient: (gradient * slopes[0], gradient * slopes[1])


@frozen(eq=False)
class _Score:
    """Each arm's row of the mass `ending` at each of the `times`, and of that `lasting` to it."""

    times: FloatArray
    ending: FloatArray
    lasting: FloatArray

    @staticmethod
    def of(arms: tuple[Distribution, Distribution]) -> "_Score":
        times = np.union1d(arms[0].support, arms[1].support)
        ending = np.zeros((2, len(times)))
        for row, f in zip(ending, arms, strict=True):
            row[times.searchsorted(f.support)] = f.mass
        left = 1 - ending.cumsum(axis=1)
        lasting = (left + ending).clip(0.0)  # A complier's curve can dip below 0.
        used = (times <= min(f.horizon for f in arms)) & (lasting > arms[0].tolerance).any(axis=0)
        # A last time that takes all who are left is the horizon's heap, and holds no events.
        used[-1:] &= (np.abs(left[:, -1:]) > arms[0].tolerance + arms[1].tolerance).any(axis=0)
        return _Score(times[used], ending[:, used], lasting[:, used])

    def terms(self, r: float) -> FloatArray:
        (d1, d0), (s1, s0) = self.ending, self.lasting
        terms: FloatArray = (s0 * d1 - r * s1 * d0) / (s0 + r * s1)
        return terms

    def root(self) -> float:
        from scipy.optimize import brentq  # Slow to import.

        def total(log_ratio: float) -> float:
            return float(self.terms(math.exp(log_ratio)).sum())

        # Signed masses can give the sum further roots far out, so the search widens from 1.
        for reach in (1.0, 3.0, _FURTHEST):
            if total(-reach) > 0 > total(reach):
                return math.exp(brentq(total, -reach, reach, xtol=_PRECISION))
        return math.nan
