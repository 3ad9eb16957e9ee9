"""Lorenz curves and the Gini coefficient.

Both integrate the rearranged quantile function, Q(τ) = y₀ + Σ widthⱼ·1{Fⱼ < τ}, exactly. The sum
runs over the stretches between atoms, so any leftover mass sits at the last atom.
"""

from collections.abc import Sequence
from typing import overload

import numpy as np
from attrs import frozen

from km2s.core import (
    Composable,
    Curve,
    DataError,
    Distribution,
    FloatArray,
    IdentificationError,
    Pullback,
    Shape,
    Term,
    tail_sums,
)
from km2s.functionals._pointwise import Points, Pointwise, V_co


@frozen(eq=False)
class _Stretches:
    """From each atom to the next: its `width`, the clipped CDF `level`, and whether it `moves`."""

    start: float
    width: FloatArray
    level: FloatArray
    moves: FloatArray

    @classmethod
    def of(cls, f: Distribution, name: str) -> "_Stretches":
        f.require_law()
        f.warn_if_incomplete()
        atoms = np.flatnonzero(f.mass)
        if not atoms.size:
            raise IdentificationError(f"The {name} needs a spell that ends, and an arm has none.")
        if (start := float(f.support[atoms[0]])) < 0:
            raise DataError(
                f"The {name} is not defined for negative outcomes, and the least is {start:g}.",
                "Use durations, not their logs.",
            )
        width = np.diff(f.support, append=f.support[-1])
        width[: atoms[0]] = width[atoms[-1] :] = 0.0
        steps = f.mass.cumsum()
        moves = _below(steps, 1.0, f.tolerance) - _below(steps, 0.0, f.tolerance)
        return cls(start, width, steps.clip(0.0, 1.0), moves)

    def mean(self, name: str) -> float:
        mean = self.start + float(self.width.dot(1 - self.level))
        if mean <= 0:
            raise IdentificationError(f"The {name} is not defined: every duration is zero.")
        return mean

    def areas(self, shares: FloatArray) -> FloatArray:
        """∫ Q from 0 to each share."""
        order = self.level.argsort(kind="stable")
        level, width = self.level[order], self.width[order]
        below = level.searchsorted(shares)
        length: FloatArray = np.append(0.0, width.cumsum())[below]
        excess: FloatArray = np.append(0.0, (width * level).cumsum())[below]
        return shares * (self.start + length) - excess


def _below(values: FloatArray, limit: float, tolerance: float) -> FloatArray:
    """1{values < limit}. At the limit, where a derivative has two sides, it is their mean."""
    return np.where(np.abs(values - limit) <= tolerance, 0.5, values < limit)


class Lorenz(Pointwise[V_co]):
    """L(p) = ∫₀ᵖ Q / ∫₀¹ Q: the share of all time that the shortest p of the spells make up.

    Any mass left over sits at the last atom, and it warns as `Mean` does: ``Restrict(h) >>
    Lorenz()`` is the identified version. Negative outcomes are refused.

    Parameters
    ----------
    shares : float or sequence, optional
        In [0, 1]. By default 0, 0.05, ..., 1.
    generalized : bool
        Leave out the division, so that the curve ends at the mean.

    Examples
    --------
    >>> Lorenz(0.5)(Distribution([1, 3], [0.5, 0.5]))
    0.25
    """

    _term, _axis, _style = Term("Lorenz curve", compounds=True), "share", "lorenz"
    _generalized: bool
    kind = "inequality"
    value_shape = Shape("other")
    value_range = (0.0, 1.0)

    @overload
    def __init__(self: "Lorenz[float]", shares: float, *, generalized: bool = False) -> None: ...
    @overload
    def __init__(
        self: "Lorenz[Curve]", shares: Points | None = None, *, generalized: bool = False
    ) -> None: ...
    def __init__(self, shares: float | Points | None = None, *, generalized: bool = False) -> None:
        if generalized:
            self.__dict__.update(_term=Term("generalized Lorenz curve"), _style="line")
            self.__dict__.update(value_range=None, monotone="increasing")
        self._start(shares, _generalized=generalized)

    def _check(self, points: FloatArray) -> None:
        if (wrong := points[(points < 0) | (points > 1)]).size:
            raise DataError(f"Lorenz takes shares from 0 to 1; got {wrong[:3].tolist()}.")

    def _default(self, distributions: Sequence[Distribution]) -> FloatArray:
        return np.arange(21.0) / 20

    def _values(self, f: Distribution, points: FloatArray) -> FloatArray:
        stretches = _Stretches.of(f, self._term.label)
        areas = stretches.areas(points)
        if self._generalized:
            return areas
        return np.where(points == 1, 1.0, areas / stretches.mean(self._term.label))

    def _pullback(self, f: Distribution, points: FloatArray) -> Pullback:
        stretches, values = _Stretches.of(f, self._term.label), self._values(f, points)
        scale = 1.0 if self._generalized else stretches.mean(self._term.label)

        def back(gradient: FloatArray) -> FloatArray:
            slope = np.full(f.shape, 0.0 if self._generalized else gradient.dot(values))
            for share, part in zip(points[gradient != 0], gradient[gradient != 0], strict=True):
                inside = 0 < share < 1
                slope -= part * (_below(stretches.level, share, f.tolerance) if inside else share)
            return tail_sums(slope * stretches.width * stretches.moves) / scale

        return back


@frozen
class Gini(Composable[Distribution, float]):
    """1 − 2∫L, which is ∫F(1 − F) over the mean. In all else it is as `Lorenz`.

    Examples
    --------
    >>> Gini()(Distribution([1, 3], [0.5, 0.5]))
    0.25
    """

    label = "Gini"
    term = Term(label, "Gini coefficient", compounds=True)
    kind = "inequality"
    value_shape = Shape("other")
    value_range = (0.0, 1.0)
    takes, gives = Distribution, float

    def __call__(self, f: Distribution, /) -> float:
        s = _Stretches.of(f, self.label)
        return float(s.width.dot(s.level * (1 - s.level))) / s.mean(self.label)

    def pullback(self, f: Distribution, /) -> Pullback:
        s = _Stretches.of(f, self.label)
        slope = tail_sums((1 - 2 * s.level + self(f)) * s.width * s.moves) / s.mean(self.label)
        return lambda gradient: gradient * slope
