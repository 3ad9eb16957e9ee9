"""Means and the variance."""

import math
from typing import Any, overload

import numpy as np
from attrs import evolve, frozen

from km2s.core import (
    Batched,
    Composable,
    Curve,
    Distribution,
    FloatArray,
    Pullback,
    Range,
    Shape,
    Term,
    at_or_above,
    functional,
)
from km2s.functionals._curves import CDF
from km2s.functionals._pointwise import Points, Pointwise, V_co

_TIME_WITHOUT = Term("restricted mean time without the event", preposition="to", compounds=True)


@frozen
class Mean(Composable[Distribution, float]):
    """Σ y·mass(y), the paper's mean. Its effect is the ATE.

    When follow-up is short this is a truncated moment (the paper's Remark 1), and it warns if a
    cell leaves over 1% of its mass unplaced. `RestrictedMean` is then what the data identify.

    Examples
    --------
    >>> Mean()(Distribution([1, 3], [0.5, 0.5]))
    2.0
    """

    label = kind = "mean"
    term = Term(label, compounds=True)
    value_shape = Shape("average")
    monotone = "increasing"
    takes, gives = Distribution, float

    def __call__(self, f: Distribution, /) -> float:
        return f.integrate(lambda y: y)

    def pullback(self, f: Distribution, /) -> Pullback:
        return lambda gradient: gradient * f.support


@frozen
class Variance(Composable[Distribution, float]):
    """Σ (y − c)²·mass(y), about the centre c of the mass that is placed.

    It warns as `Mean` does. ``Restrict(h) >> Variance()`` is the identified version.

    Examples
    --------
    >>> Variance()(Distribution([1, 3], [0.5, 0.5]))
    1.0
    """

    label = "variance"
    term = Term(label, compounds=True)
    value_shape = Shape("other")
    value_range = (0.0, math.inf)
    takes, gives = Distribution, float

    def __call__(self, f: Distribution, /) -> float:
        f.require_law()
        return f.integrate(lambda y: (y - _centre(f)) ** 2)

    def pullback(self, f: Distribution, /) -> Pullback:
        squares = (f.support - _centre(f)) ** 2
        return lambda gradient: gradient * squares


def _centre(f: Distribution) -> float:
    total = float(f.mass.sum())
    return float(f.support.dot(f.mass)) / total if total else math.nan


class RestrictedMean(Pointwise[V_co]):
    """E[min(Y, h)] = h − Σ (h − y)⁺·mass(y): the time spent in the spell up to h.

    At each h it is ``Restrict(h) >> Mean()``, found for all of them by one cumulative sum. An h
    past the horizon raises `IdentificationError`.

    Parameters
    ----------
    horizons : float or sequence, optional
        By default the grid of `CDF`.

    Examples
    --------
    >>> RestrictedMean(10)(Distribution([1, 2, 3], [0.25, 0.25, 0.25], horizon=10))
    4.0
    """

    kind, monotone = "mean", "increasing"
    _term = Term("restricted mean", preposition="to", compounds=True, competing=_TIME_WITHOUT)
    _axis, _style = "horizon", "line"

    @overload
    def __init__(self: "RestrictedMean[float]", horizons: float) -> None: ...
    @overload
    def __init__(self: "RestrictedMean[Curve]", horizons: Points | None = None) -> None: ...
    def __init__(self, horizons: float | Points | None = None) -> None:
        self._start(horizons)

    def value_range(self, f: Distribution, /, *_: Range) -> Range:
        return -math.inf, self._points(f)

    def value_shape(self, f: Distribution, /, *_: bool) -> Shape:
        """Until the first event every row is at the horizon, as it is at one end of a share."""
        return Shape("average" if (f.support[:1] < self._points(f).max()).any() else "share")

    def _values(self, f: Distribution, points: FloatArray) -> FloatArray:
        f.require(float(points.max()))
        before = f.support.searchsorted(points)
        mass = np.append(0.0, f.mass.cumsum())[before]
        moment = np.append(0.0, (f.support * f.mass).cumsum())[before]
        means: FloatArray = points * (1 - mass) + moment
        return means

    def _pullback(self, f: Distribution, points: FloatArray) -> Pullback:
        def back(gradient: FloatArray) -> FloatArray:
            count = at_or_above(f, points, gradient)
            return f.support * count - at_or_above(f, points, gradient * points)

        return Batched(back)


class _TimeAtRisk(RestrictedMean[V_co]):
    """The restricted mean, less the time that every spell is known to outlast."""

    def _values(self, f: Distribution, points: FloatArray) -> FloatArray:
        return super()._values(f, points) - (f.since or 0.0)


@overload
def AverageHazard(horizons: float) -> Composable[Distribution, float]: ...
@overload
def AverageHazard(horizons: Points) -> Composable[Distribution, Curve]: ...
def AverageHazard(horizons: Any) -> Composable[Distribution, object]:  # Either of the above.
    """F(h) / E[min(Y, h)]: events per unit of time at risk, up to h (Uno and Horiguchi 2023).

    With `Ratio` it stands in for a hazard ratio, and needs no proportional hazards. After a
    competing event a row still counts as at risk, as it does in a subdistribution hazard. With
    `entry=` or `since=`, time at risk begins where the curve does.

    Examples
    --------
    >>> AverageHazard(10)(Distribution([1, 2, 3], [0.25, 0.25, 0.25], horizon=10))
    0.1875
    """
    rate = functional(
        1 / _TimeAtRisk(horizons) * CDF(horizons),
        value_range=(0.0, math.inf),
        monotone="decreasing",
    )
    end = "" if np.ndim(horizons) else f" to {horizons:g}"
    term = Term(f"average hazard{end}", competing=Term(f"average subdistribution hazard{end}"))
    term = term if np.ndim(horizons) else term.up_to(float(horizons))
    return evolve(rate, label=term.label, term=term, value_shape=Shape("other"))
