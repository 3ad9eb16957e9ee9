"""Post-maps from one distribution to another."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import ClassVar

import numpy as np
from attrs import evolve, field, frozen

from km2s.core import (
    Composable,
    DataError,
    Distribution,
    FloatArray,
    IdentificationError,
    IntArray,
    PostMap,
    Pullback,
    Shape,
    Term,
    identity,
    note,
    tail_sums,
)


@frozen
class Restrict(Composable[Distribution, Distribution]):
    """The distribution of min(Y, h): all mass that is not placed before h is put at h.

    The result is whole, so every functional of it is identified. An h past the horizon raises
    `IdentificationError`, which names the cell and the largest h that will do.

    Parameters
    ----------
    horizon : float, optional
        By default the last time to which every arm is followed, which the result notes. A hazard
        ratio then goes as far as its own two arms are followed, so each subgroup has all its time.

    Examples
    --------
    >>> f = Restrict(10)(Distribution([1, 2, 3], [0.25, 0.25, 0.25], horizon=10))
    >>> f.support, f.mass
    (array([ 1.,  2.,  3., 10.]), array([0.25, 0.25, 0.25, 0.25]))
    """

    horizon: float | None = field(default=None)

    takes = gives = Distribution
    monotone = "increasing"
    offered_values: ClassVar[Mapping[str, PostMap[Distribution, Distribution]]] = {
        "unrestricted": identity()
    }

    @horizon.validator
    def _check(self, _: object, horizon: object) -> None:
        if horizon is not None and not (isinstance(horizon, Real) and math.isfinite(horizon)):
            raise DataError(f"Restrict takes one finite number; got {horizon!r}.")

    @property
    def label(self) -> str:
        return "Restrict()" if self.horizon is None else f"Restrict({self.horizon:g})"

    @property
    def term(self) -> Term:
        end = math.inf if self.horizon is None else float(self.horizon)
        return Term(self.label, "", restricted=end)

    @property
    def settle(self) -> "Callable[[Sequence[Distribution]], Restrict] | None":
        """The choice of a horizon, if none was given."""
        return _ToFollowUp.of if self.horizon is None else None

    def __call__(self, f: Distribution, /) -> Distribution:
        if self.horizon is None:
            return _ToFollowUp.of([f])(f)
        f.require(self.horizon)
        before = f.count(self.horizon, before=True)
        mass = f.mass[:before]
        restricted = Distribution(
            np.append(f.support[:before], self.horizon),
            np.append(mass, 1 - mass.sum()),
            tails=tuple(tail.closed() for tail in f.tails),
            total=None if f.total is None else 1.0,
        )
        whole, until = f.restriction or (f, math.inf)
        return restricted.with_restriction(whole, min(until, self._until(f, self.horizon)))

    def pullback(self, f: Distribution, /) -> Pullback:
        horizon = _followed(f) if self.horizon is None else self.horizon
        later = np.zeros(len(f.mass) - f.count(horizon, before=True))
        return lambda gradient: np.append(gradient[:-1] - gradient[-1], later)

    def _until(self, f: Distribution, horizon: float) -> float:
        """How far a hazard ratio may count this arm's events."""
        return horizon


@frozen
class _ToFollowUp(Restrict):
    """``Restrict()``, once it has seen the arms."""

    @staticmethod
    def of(arms: Sequence[Distribution]) -> "_ToFollowUp":
        horizon = min(map(_followed, arms))
        finding = f"Restrict() ends at {horizon:g}, the last time to which every arm is followed."
        if len(arms) > 2:
            finding += " A hazard ratio goes on for as long as its own two arms are followed."
        note(finding, kind="method")
        return _ToFollowUp(horizon)

    def _until(self, f: Distribution, horizon: float) -> float:
        return _followed(f)


def _followed(f: Distribution) -> float:
    """The horizon or, if the longest spell has ended, the last time at which any does."""
    if f.horizon < math.inf:
        return f.horizon
    # The last spell may end in a competing event, which is no atom.
    lasts = [tail.at_risk.last_with(1) for tail in f.tails if tail.competing and tail.times.size]
    if not (lasts or f.support.size):
        raise IdentificationError("An arm has no spells, so Restrict() has no horizon to choose.")
    return float(max([*lasts, *f.support[-1:]]))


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
