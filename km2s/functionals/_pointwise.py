"""What the functionals with an index share: a number for one point, a curve for several."""

from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar, Literal, Self, TypeAlias, TypeVar, cast

import numpy as np
from attrs import frozen

from km2s.core import (
    Composable,
    Curve,
    DataError,
    Distribution,
    FloatArray,
    IdentificationError,
    IntArray,
    Pullback,
    Term,
)
from km2s.functionals._grids import default_times

V_co = TypeVar("V_co", bound=float | Curve, covariant=True)
Points: TypeAlias = Sequence[float] | FloatArray | IntArray


@frozen(eq=False, repr=False, slots=False)
class Pointwise(Composable[Distribution, V_co]):
    """A functional of a distribution at some points, which it chooses if given none.

    A subclass says how to find the values, their derivative and a grid.
    """

    _grid: Curve | None
    _scalar: bool

    takes: ClassVar = Distribution
    gives: ClassVar = (float, Curve)
    _term: ClassVar[Term]
    _axis: ClassVar[str]
    _style: ClassVar[Literal["line", "step", "quantile", "lorenz"]]

    def __call__(self, f: Distribution, /) -> V_co:
        if self._grid is None:
            return self.settle([f])(f)
        values = self._values(f, self._grid.index)
        # The overloads of each subclass's __init__ tie the type to `_scalar`.
        return cast(V_co, float(values[0]) if self._scalar else self._grid.with_values(values))

    def __repr__(self) -> str:
        return self.label

    @property
    def label(self) -> str:
        return self.term.label

    @cached_property
    def term(self) -> Term:
        if self._grid is None or not self._scalar:
            return self._term
        point = float(self._grid.index[0])
        term = self._term.at(point)
        return term.up_to(point) if self._axis in ("time", "horizon") else term

    def pullback(self, f: Distribution, /) -> Pullback:
        if self._grid is None:
            return self.settle([f]).pullback(f)
        back = self._pullback(f, self._grid.index)
        return (lambda gradient: back(np.atleast_1d(gradient))) if self._scalar else back

    def settle(self, distributions: Sequence[Distribution], /) -> Self:
        """The same functional, on a grid that all these distributions identify."""
        if self._grid is not None:
            return self
        points = self._default(distributions)
        if not points.size:
            raise IdentificationError(
                "No spell ends inside the range that all arms identify, so there is no grid for "
                f"the {self._term.label}.",
                "See study.diagnose().",
            )
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, _grid=self._template(points))
        return twin

    def _points(self, f: Distribution) -> FloatArray:
        grid = self.settle([f])._grid
        assert grid is not None
        return grid.index

    def _start(self, points: float | Points | None, **options: object) -> None:
        """The body of a subclass's __init__."""
        grid = None if points is None else self._template(points)
        scalar = points is not None and np.ndim(points) == 0
        self.__dict__.update(options, _grid=grid, _scalar=scalar)

    def _template(self, points: float | Points) -> Curve:
        index = np.atleast_1d(points)
        if index.dtype.kind not in "fiu" or index.ndim != 1 or not index.size:
            raise DataError(
                f"{type(self).__name__} takes a number or a sequence of numbers; got {points!r}. "
                "Times are in the units of the time column, and timedeltas in days."
            )
        index = index.astype(np.float64)
        if not np.isfinite(index).all():
            raise DataError(f"{type(self).__name__} takes finite numbers; got {points!r}.")
        self._check(index)
        return Curve(index, index, axis=self._axis, style=self._style)

    def _check(self, points: FloatArray) -> None:
        """Refuse points at which the functional is not defined."""

    def _values(self, f: Distribution, points: FloatArray) -> FloatArray:
        raise NotImplementedError

    def _pullback(self, f: Distribution, points: FloatArray) -> Pullback:
        raise NotImplementedError

    def _default(self, distributions: Sequence[Distribution]) -> FloatArray:
        return default_times(distributions)
