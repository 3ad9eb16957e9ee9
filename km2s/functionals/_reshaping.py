"""Post-maps from one distribution to another."""

import math
from numbers import Real

import numpy as np
from attrs import evolve, field, frozen

from km2s.core import (
    Composable,
    DataError,
    Distribution,
    FloatArray,
    IntArray,
    Pullback,
    Shape,
    Term,
    note,
    tail_sums,
)


@frozen
class Restrict(Composable[Distribution, Distribution]):
    """The distribution of min(Y, h): all mass that is not placed before h is put at h.

    The result is whole, so every functional of it is identified. An h past the horizon raises
    `IdentificationError`, which names the cell and the largest h that will do.

    Examples
    --------
    >>> f = Restrict(10)(Distribution([1, 2, 3], [0.25, 0.25, 0.25], horizon=10))
    >>> f.support, f.mass
    (array([ 1.,  2.,  3., 10.]), array([0.25, 0.25, 0.25, 0.25]))
    """

    horizon: float = field()
    takes = gives = Distribution
    monotone = "increasing"

    @horizon.validator
    def _check(self, _: object, horizon: object) -> None:
        if not (isinstance(horizon, Real) and math.isfinite(horizon)):
            raise DataError(f"Restrict takes one finite number; got {horizon!r}.")

    @property
    def label(self) -> str:
        return f"Restrict({self.horizon:g})"

    @property
    def term(self) -> Term:
        return Term(self.label, "", restricted=float(self.horizon))

    def __call__(self, f: Distribution, /) -> Distribution:
        f.require(self.horizon)
        before = f.count(self.horizon, before=True)
        mass = f.mass[:before]
        return Distribution(
            np.append(f.support[:before], self.horizon),
            np.append(mass, 1 - mass.sum()),
            tails=tuple(tail.closed() for tail in f.tails),
            total=None if f.total is None else 1.0,
        )

    def pullback(self, f: Distribution, /) -> Pullback:
        later = np.zeros(len(f.mass) - f.count(self.horizon, before=True))
        return lambda gradient: np.append(gradient[:-1] - gradient[-1], later)


@frozen
class LiftHorizon(Composable[Distribution, Distribution]):
    """Carry the distribution past its horizon, as if no spell ended unseen.

    That is an assumption, not something that the data show, and the result says so.

    Examples
    --------
    >>> LiftHorizon()(Distribution([1], [0.4], horizon=2)).cdf(5)
    0.4
    """

    takes = gives = Distribution
    monotone = "increasing"
    value_shape = Shape("same")

    def __call__(self, f: Distribution, /) -> Distribution:
        if f.horizon < math.inf:
            note(
                f"The horizon {f.horizon:g} is lifted: values past it are assumed, not identified.",
                kind="not identified",
            )
        return evolve(f, horizon=math.inf)

    def pullback(self, f: Distribution, /) -> Pullback:
        return lambda gradient: gradient


@frozen
class Rearrange(Composable[Distribution, Distribution]):
    """Make the CDF monotone by sorting its stretches, each keeping its length.

    This is the rearrangement of Chernozhukov, Fernández-Val and Galichon (2010), between the
    first atom and the last one inside the horizon. `Quantile` does it without being asked. A
    monotone CDF is left alone.

    Examples
    --------
    >>> Rearrange()(Distribution([1, 2, 4, 10], [0.5, -0.3, 0.6, 0.2])).cdf([1, 3, 4, 10])
    array([0.2, 0.5, 0.8, 1. ])
    """

    takes = gives = Distribution
    monotone = "increasing"

    def __call__(self, f: Distribution, /) -> Distribution:
        if (plan := _sorted_steps(f)) is None:
            return f
        support, source = plan
        return evolve(f, support=support, mass=np.diff(f.mass.cumsum()[source], prepend=0.0))

    def pullback(self, f: Distribution, /) -> Pullback:
        if (plan := _sorted_steps(f)) is None:
            return lambda gradient: gradient
        source = plan[1]

        def back(gradient: FloatArray) -> FloatArray:
            in_steps = np.bincount(source, -np.diff(gradient, append=0.0), len(f.mass))
            return tail_sums(in_steps.astype(np.float64))

        return back

    def value_shape(self, f: Distribution, /, *_: bool) -> Shape:
        return Shape("same" if _sorted_steps(f) is None else "other")


def _sorted_steps(f: Distribution) -> tuple[FloatArray, IntArray] | None:
    """The new atoms and, for each, the old atom whose value of the CDF it takes."""
    inside = f.support <= f.horizon
    atoms, beyond = np.flatnonzero(inside & (f.mass != 0)), np.flatnonzero(~inside)
    if not (f.mass[atoms] < 0).any():
        return None
    steps, times = f.mass.cumsum()[atoms], f.support[atoms]
    order = steps[:-1].argsort(kind="stable")
    # Adding only what has moved keeps an atom exact when the stretches before it stay before it.
    moved = (np.diff(times)[order] - np.diff(times)).cumsum()
    moved[np.maximum.accumulate(order) == np.arange(len(order))] = 0.0
    support = np.concatenate((times + np.append(0.0, moved), f.support[beyond]))
    source = np.concatenate((atoms[order], atoms[[steps.argmax()]], beyond))
    distinct = np.diff(support, append=np.inf) > 0
    return support[distinct], source[distinct]
