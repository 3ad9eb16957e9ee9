"""The distribution function and the survival function."""

from typing import ClassVar, overload

import numpy as np

from km2s.core import Batched, Curve, Distribution, FloatArray, Pullback, Shape, Term, at_or_above
from km2s.functionals._pointwise import Points, Pointwise, V_co

_INCIDENCE = Term("cumulative incidence", compounds=True)


class _Probability(Pointwise[V_co]):
    value_range = (0.0, 1.0)
    _axis, _style = "time", "step"
    _slope: ClassVar[float]

    def value_shape(self, f: Distribution, /, *_: bool) -> Shape:
        return Shape("share", (self._slope,), points=self._points(f))

    def curve_at(self, f: Distribution, times: FloatArray, /) -> FloatArray:
        """The values at any times."""
        return self._values(f, times)

    def least_error(self, f: Distribution, /) -> FloatArray:
        """What gives the exact binomial limit, before any event or once all of a few have ended.

        The limits of km2s do not use it. It is for a plugin that has no range to declare.
        """
        times, rows = self._points(f), len(f.at_risk)
        at_risk = f.at_risk.at(times).counts
        share = np.append(0.0, np.abs(f.mass).cumsum())[f.count(times)]
        none, every = (times > 0) & (share == 0), (np.abs(share - 1) < f.tolerance) & (rows <= 30)
        limit = 1 - 0.025 ** (1 / np.maximum(np.where(every, rows, at_risk), 1))
        return np.where((none | every) & (rows > 0), limit / 1.96, 0.0)

    def _pullback(self, f: Distribution, points: FloatArray) -> Pullback:
        return Batched(lambda gradient: at_or_above(f, points, self._slope * gradient))


class CDF(_Probability[V_co]):
    """F(y), the share of spells that have ended by time y. Its effect is the DTE.

    This is the paper's raw curve: it may end a little above or below 1 and, for compliers, may
    fall (see `Rearrange`). Past the horizon it is NaN, with a warning.

    Parameters
    ----------
    times : float or sequence, optional
        By default the times at which spells end, for as long as each arm of over 30 rows has ten
        at risk. Over 100 are thinned, and start when the first arm has had ten events.

    Examples
    --------
    >>> CDF(2)(Distribution([1, 2, 3], [0.25, 0.25, 0.5]))
    0.5
    """

    kind, monotone = "distribution", "decreasing"
    _slope = 1.0
    _term = Term("CDF", "risk", compounds=True, competing=_INCIDENCE)

    @overload
    def __init__(self: "CDF[float]", times: float) -> None: ...
    @overload
    def __init__(self: "CDF[Curve]", times: Points | None = None) -> None: ...
    def __init__(self, times: float | Points | None = None) -> None:
        self._start(times)

    def _values(self, f: Distribution, points: FloatArray) -> FloatArray:
        return f.cdf(points)


class Survival(_Probability[V_co]):
    """1 − F(y), the share of spells that last beyond time y. In all else it is as `CDF`.

    Examples
    --------
    >>> Survival([1, 2])(Distribution([1, 2, 3], [0.25, 0.25, 0.5])).values
    array([0.75, 0.5 ])
    """

    monotone = "increasing"
    _slope = -1.0
    _term = Term("survival", compounds=True, competing=Term(f"1 − {_INCIDENCE.label}"))

    @overload
    def __init__(self: "Survival[float]", times: float) -> None: ...
    @overload
    def __init__(self: "Survival[Curve]", times: Points | None = None) -> None: ...
    def __init__(self, times: float | Points | None = None) -> None:
        self._start(times)

    def _values(self, f: Distribution, points: FloatArray) -> FloatArray:
        f.require_law()
        return 1 - f.cdf(points)
