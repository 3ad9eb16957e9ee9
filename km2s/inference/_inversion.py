"""Quantile bands by inverting a joint band for two CDFs.

The method is that of Chernozhukov, Fernández-Val, Melly and Wüthrich, "Generic inference on
quantile and quantile effect functions for discrete outcomes". It needs no density.
"""

import numpy as np
from attrs import frozen

from km2s.core import Curve, Distribution, FloatArray, Pullback, at_or_above
from km2s.inference._uncertainty import Limits, Uncertainty, band, where_identified

_MAX_POINTS = 250


@frozen(eq=False)
class JointCDF:
    """(treated, control) → both CDFs end to end, each at its own atoms inside its horizon.

    Attributes
    ----------
    times : pair of arrays
        Each arm's grid: all its atoms, or 250 of them.
    floors : pair of arrays
        The arm's first atom, and then the first atom after each time of its grid.
    """

    times: tuple[FloatArray, FloatArray]
    floors: tuple[FloatArray, FloatArray]

    @classmethod
    def of(cls, treated: Distribution, control: Distribution) -> "JointCDF":
        (t1, f1), (t0, f0) = _grid(treated), _grid(control)
        return cls((t1, t0), (f1, f0))

    def __call__(self, arms: tuple[Distribution, Distribution], /) -> Curve:
        values = np.concatenate([f.cdf(times) for f, times in zip(arms, self.times, strict=True)])
        return Curve(np.arange(len(values)), values)

    def pullback(self, arms: tuple[Distribution, Distribution], /) -> Pullback:
        def back(gradient: FloatArray) -> tuple[FloatArray | None, ...]:
            parts = zip(arms, self.times, np.split(gradient, [len(self.times[0])]), strict=True)
            return tuple(at_or_above(f, t, part) if part.any() else None for f, t, part in parts)

        return back


def _grid(f: Distribution) -> tuple[FloatArray, FloatArray]:
    atoms = f.support[f.support <= f.horizon]
    if not atoms.size:
        return atoms, atoms
    chosen = np.unique(np.linspace(0, len(atoms) - 1, min(len(atoms), _MAX_POINTS)).astype(int))
    return atoms[chosen], np.append(atoms, atoms[-1])[np.append(0, chosen + 1)]


@frozen(eq=False)
class Inverted:
    """Bands for the quantiles of arm 0 (treated), of arm 1, or of their difference (None)."""

    estimate: FloatArray
    joint: Uncertainty
    times: tuple[FloatArray, FloatArray]
    floors: tuple[FloatArray, FloatArray]
    levels: FloatArray
    arm: int | None

    def band(self, level: float, studentize: bool) -> Limits:
        cut = [len(self.times[0])]
        lows, highs = (np.split(limit, cut) for limit in band(self.joint, level, studentize))
        arms = [self._invert(arm, lows[arm], highs[arm]) for arm in (0, 1)]
        if self.arm is None:
            lower, upper = arms[0][0] - arms[1][1], arms[0][1] - arms[1][0]
        else:
            lower, upper = arms[self.arm]
        return where_identified(self.estimate, lower, upper)

    def _invert(self, arm: int, low: FloatArray, high: FloatArray) -> Limits:
        """Sorting a band keeps every monotone curve that was in it. Then read it sideways."""
        if not len(low):
            return np.full_like(self.levels, -np.inf), np.full_like(self.levels, np.inf)
        needed = self.levels - 1e-10
        # An unbounded point says nothing, and its neighbours still bound a monotone curve there.
        low = np.where(np.isinf(low), np.maximum.accumulate(low), low)
        high = np.where(np.isinf(high), np.minimum.accumulate(high[::-1])[::-1], high)
        return (
            self.floors[arm][np.sort(high).searchsorted(needed)],
            np.append(self.times[arm], np.inf)[np.sort(low).searchsorted(needed)],
        )
