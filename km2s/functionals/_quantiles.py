"""Quantiles, and the smoothing that their derivative needs."""

from collections.abc import Sequence
from typing import overload

import numpy as np
from scipy import special

from km2s.core import Composable, Curve, DataError, Distribution, FloatArray, Pullback, silenced
from km2s.functionals._pointwise import Points, Pointwise, V_co, at_or_above


class Quantile(Pointwise[V_co]):
    """Q(τ) = inf{y: F(y) ≥ τ}, with F rearranged if it is not monotone. Its effect is the QTE.

    A level that F does not reach by the horizon gives NaN, with a warning.

    Parameters
    ----------
    levels : float or sequence, optional
        In (0, 1). By default 0.05, 0.10, ... up to 0.9 of the highest level that all arms
        identify, in finer steps if that is low.
    bandwidth : float, optional
        For `Analytic` inference only, which takes 1 / density to be the slope of Q over τ ± this.
        The default is Hall and Sheather's rule, described under "Densities" in the manual.

    Examples
    --------
    >>> Quantile(0.5)(Distribution(range(1, 13), [1 / 12] * 12))
    6.0
    """

    kind = "quantile"
    _noun, _axis, _style = "quantile", "quantile", "quantile"
    _bandwidth: float | None

    @overload
    def __init__(
        self: "Quantile[float]", levels: float, *, bandwidth: float | None = None
    ) -> None: ...
    @overload
    def __init__(
        self: "Quantile[Curve]", levels: Points | None = None, *, bandwidth: float | None = None
    ) -> None: ...
    def __init__(
        self, levels: float | Points | None = None, *, bandwidth: float | None = None
    ) -> None:
        self._start(levels, _bandwidth=check_bandwidth(bandwidth))

    def _check(self, points: FloatArray) -> None:
        if (wrong := points[(points <= 0) | (points >= 1)]).size:
            raise DataError(
                f"Quantile levels lie strictly between 0 and 1, as 0.5 for the median; "
                f"got {wrong[:3].tolist()}."
            )

    def _default(self, distributions: Sequence[Distribution]) -> FloatArray:
        top = 0.9 * min(1.0, 0.01 + min(f.reach for f in distributions))
        top = min(top, *(f.reach for f in distributions))
        steps = next((n for n in (20, 100, 1000) if top * n >= 5), 10_000)
        return np.arange(1.0, int(top * steps + 1e-9) + 1) / steps

    def _values(self, f: Distribution, points: FloatArray) -> FloatArray:
        return f.quantile(points)

    def _pullback(self, f: Distribution, points: FloatArray) -> Pullback:
        # The last atom may be a heap, as after Restrict. Q is flat there, so slopes stop short.
        steps = f.mass[f.support <= f.horizon].cumsum()
        below_last = steps[:-1].max(initial=0.0)
        top = np.where(points <= below_last, below_last, f.reach)
        reach = self._bandwidth or hall_sheather(f, points)
        low, high = np.maximum(points - reach, 0.0), np.minimum(points + reach, top)
        with silenced():
            quantiles, lows, highs = f.quantile(np.array([points, low, high]))
        known = np.isfinite(quantiles)
        slope = (highs - lows)[known] / (high - low)[known]
        return lambda gradient: at_or_above(f, quantiles[known], -slope * gradient[known])


def InterquantileRange(lower: float = 0.25, upper: float = 0.75) -> Composable[Distribution, float]:
    """Q(upper) − Q(lower), by default the interquartile range.

    Examples
    --------
    >>> InterquantileRange()(Distribution(range(1, 13), [1 / 12] * 12))
    6.0
    """
    if not lower < upper:
        raise DataError(f"lower must be below upper; got {lower!r} and {upper!r}.")
    return Quantile(upper) - Quantile(lower)


def hall_sheather(f: Distribution, levels: FloatArray) -> FloatArray:
    """Hall and Sheather's (1988) bandwidth for 95% intervals, on the scale of levels.

    The sample size is read off the distribution, as the number of typical atoms that would make
    it up. Tied or signed masses lower it, and so widen the bandwidth.
    """
    sizes = np.abs(f.mass[f.mass != 0])
    n = 1 / (np.median(sizes) * max(sizes.sum(), 1.0)) if sizes.size else 1.0
    z = special.ndtri(levels.clip(0.01, 0.99))
    shape = 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1)
    bandwidth: FloatArray = (1.96**2 * shape / n) ** (1 / 3)
    return bandwidth


def check_bandwidth(bandwidth: float | None) -> float | None:
    """A bandwidth on the scale of levels, or None for the default."""
    if bandwidth is not None and not 0 < bandwidth < 1:
        raise DataError(f"bandwidth is on the scale of levels, in (0, 1); got {bandwidth!r}.")
    return bandwidth
