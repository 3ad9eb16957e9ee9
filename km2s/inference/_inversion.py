"""Quantile bands by inverting a joint band for two CDFs.

The method is that of Chernozhukov, Fernández-Val, Melly and Wüthrich, "Generic inference on
quantile and quantile effect functions for discrete outcomes". It needs no density.
"""

import numpy as np
from attrs import frozen

from km2s.core import Distribution, FloatArray, Km2sError
from km2s.inference._confidence import Confidence
from km2s.inference._limits import Limits
from km2s.inference._uncertainty import Interval, Uncertainty, where_identified

_MAX_POINTS = 250  # For each arm. More would narrow the band little.
_ROUNDING = 1e-10  # A limit this near to a level has reached it.


def inversion_grid(f: Distribution) -> tuple[FloatArray, FloatArray]:
    """An arm's `times` and `floors`, as `Inverted` describes them."""
    atoms = f.support[f.support <= f.horizon]
    if not atoms.size:
        return atoms, atoms
    chosen = np.unique(np.linspace(0, len(atoms) - 1, min(len(atoms), _MAX_POINTS)).astype(int))
    return atoms[chosen], np.append(atoms, atoms[-1])[np.append(0, chosen + 1)]


@frozen(eq=False)
class Inverted(Limits):
    """Bands for the quantiles of arm 0 (treated), of arm 1, or of their difference (None).

    Attributes
    ----------
    joint, ruled
        Of both CDFs, end to end. Results stored in formats 1 and 2 have only the first.
    times : pair of arrays
        Each arm's grid: all its atoms inside its horizon, or 250 of them.
    floors : pair of arrays
        The arm's first atom, and then the first atom after each time of its grid.
    """

    estimate: FloatArray
    joint: Uncertainty
    times: tuple[FloatArray, FloatArray]
    floors: tuple[FloatArray, FloatArray]
    levels: FloatArray
    arm: int | None
    ruled: Confidence | None = None
    has_band = True

    def lacking(self, what: str) -> Km2sError:
        return Km2sError(
            f"An inverted band gives no {what}.",
            "Use band(), or for a test study.effect(CDF()): equal CDFs are equal quantiles.",
        )

    def band(self, level: float, studentize: bool = True) -> Interval:
        cut = [len(self.times[0])]
        if studentize and self.ruled is not None:
            limits = self.ruled.band(level)
        else:
            limits = self.joint.band(level, studentize)
        lows, highs = (np.split(limit, cut) for limit in limits)
        arms = [self._invert(arm, lows[arm], highs[arm]) for arm in (0, 1)]
        if self.arm is None:
            lower, upper = arms[0][0] - arms[1][1], arms[0][1] - arms[1][0]
        else:
            lower, upper = arms[self.arm]
        return where_identified(self.estimate, lower, upper)

    def _invert(self, arm: int, low: FloatArray, high: FloatArray) -> Interval:
        """Sorting a band keeps every monotone curve that was in it. Then read it sideways."""
        if not len(low):
            return np.full_like(self.levels, -np.inf), np.full_like(self.levels, np.inf)
        needed = self.levels - _ROUNDING
        # An unbounded point says nothing, and its neighbours still bound a monotone curve there.
        low = np.where(np.isinf(low), np.maximum.accumulate(low), low)
        high = np.where(np.isinf(high), np.minimum.accumulate(high[::-1])[::-1], high)
        return (
            self.floors[arm][np.sort(high).searchsorted(needed)],
            np.append(self.times[arm], np.inf)[np.sort(low).searchsorted(needed)],
        )
