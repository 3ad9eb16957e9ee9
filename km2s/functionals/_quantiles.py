"""Quantiles, and the smoothing that their derivative needs."""

from collections.abc import Sequence
from typing import overload

import numpy as np

from km2s.core import (
    Batched,
    Composable,
    Curve,
    DataError,
    Distribution,
    FloatArray,
    Pullback,
    Shape,
    Term,
    at_or_above,
    name_of,
    silenced,
    sparsity,
)
from km2s.functionals._pointwise import Points, Pointwise, V_co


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

    kind, monotone = "quantile", "increasing"
    _term = Term("quantile", at_half="median", compounds=True)
    _axis, _style = "quantile", "quantile"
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

    def value_shape(self, f: Distribution, /, *_: bool) -> Shape:
        return Shape("quantile", points=self._points(f))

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
        with silenced():
            quantiles = np.nan_to_num(f.quantile(points))
        slope = sparsity(f, points, self._bandwidth)
        return Batched(lambda gradient: at_or_above(f, quantiles, -slope * gradient))


def InterquantileRange(lower: float = 0.25, upper: float = 0.75) -> Composable[Distribution, float]:
    """Q(upper) − Q(lower), by default the interquartile range.

    Examples
    --------
    >>> InterquantileRange()(Distribution(range(1, 13), [1 / 12] * 12))
    6.0
    """
    if not lower < upper:
        raise DataError(f"lower must be below upper; got {lower!r} and {upper!r}.")
    width = Quantile(upper) - Quantile(lower)
    if (lower, upper) != (0.25, 0.75):
        return width
    return width.called(Term(name_of(width), "interquartile range", compounds=True))


def check_bandwidth(bandwidth: float | None) -> float | None:
    """A bandwidth on the scale of levels, or None for the default."""
    if bandwidth is not None and not 0 < bandwidth < 1:
        raise DataError(f"bandwidth is on the scale of levels, in (0, 1); got {bandwidth!r}.")
    return bandwidth
