"""Post-maps that compose with ``>>`` and combine by arithmetic."""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar, overload

import numpy as np
from attrs import frozen

from km2s.core.arrays import FloatArray
from km2s.core.caveats import report
from km2s.core.curve import Curve
from km2s.core.distribution import Distribution
from km2s.core.engine.arithmetic import Constant, Operation
from km2s.core.engine.calls import require_meeting
from km2s.core.engine.program import Chain, Compound, Fork, Offered, Wiring
from km2s.core.engine.trace import Trace
from km2s.core.errors import PluginError
from km2s.core.parts import Monotone, Parts, term_of
from km2s.core.protocols import PostMap, Pullback
from km2s.core.terms import Term, chained, of_both, operated

A = TypeVar("A")
C = TypeVar("C")
A_contra = TypeVar("A_contra", contravariant=True)
B_co = TypeVar("B_co", covariant=True)
Numbers: TypeAlias = float | Curve | FloatArray
Several = TypeVar("Several", bound=Curve | FloatArray)
Scalable = TypeVar("Scalable", bound=Curve | FloatArray | Distribution)


class Composable(Generic[A_contra, B_co]):
    """The operators of a post-map: ``>>``, ``+``, ``-``, ``*``, ``/`` and ``**``.

    Every built-in functional has them, and `functional` gives them to a plain function. A plugin
    that is a class may inherit them, but need not: one composable side is enough for ``>>``.

    Examples
    --------
    >>> from km2s import Distribution
    >>> from km2s.functionals import Mean, Restrict, Variance
    >>> variation = Restrict(3) >> Variance() ** 0.5 / Mean()
    >>> variation(Distribution([1, 9], [0.5, 0.5]))
    0.5
    """

    __slots__ = ()
    __array_ufunc__ = None  # So that a numpy number on the left defers to these operators.

    def __call__(self, value: A_contra, /) -> B_co:
        raise NotImplementedError

    def called(self, name: str | Term) -> "Composable[A_contra, B_co]":
        """The same post-map under a name of your own, for titles and tables."""
        parts, term = Parts.of(self), Term(name) if isinstance(name, str) else name
        return Composite(Chain((self,)), term, parts.takes, parts.gives, parts.monotone)

    def __rshift__(self, after: PostMap[B_co, C]) -> "Composable[A_contra, C]":
        return _compose(self, after)

    def __rrshift__(self, before: PostMap[C, A_contra]) -> "Composable[C, B_co]":
        return _compose(before, self)

    # The types are those of `Operation`: distributions only add, subtract and scale.
    @overload
    def __add__(
        self: "Composable[A_contra, float]", other: "PostMap[A_contra, Several]"
    ) -> "Composable[A_contra, Several]": ...
    @overload
    def __add__(
        self: "Composable[A_contra, Distribution]", other: "PostMap[A_contra, Distribution]"
    ) -> "Composable[A_contra, Distribution]": ...
    @overload
    def __add__(
        self: "Composable[A_contra, Numbers]", other: "PostMap[A_contra, Numbers] | float"
    ) -> "Composable[A_contra, B_co]": ...
    def __add__(self, other: object) -> object:
        return _combine(self, "+", other)

    @overload
    def __mul__(
        self: "Composable[A_contra, float]", other: "PostMap[A_contra, Scalable]"
    ) -> "Composable[A_contra, Scalable]": ...
    @overload
    def __mul__(
        self: "Composable[A_contra, Distribution]", other: "PostMap[A_contra, float] | float"
    ) -> "Composable[A_contra, Distribution]": ...
    @overload
    def __mul__(
        self: "Composable[A_contra, Numbers]", other: "PostMap[A_contra, Numbers] | float"
    ) -> "Composable[A_contra, B_co]": ...
    def __mul__(self, other: object) -> object:
        return _combine(self, "*", other)

    @overload
    def __truediv__(
        self: "Composable[A_contra, float]", other: "PostMap[A_contra, Several]"
    ) -> "Composable[A_contra, Several]": ...
    @overload
    def __truediv__(
        self: "Composable[A_contra, Distribution]", other: "PostMap[A_contra, float] | float"
    ) -> "Composable[A_contra, Distribution]": ...
    @overload
    def __truediv__(
        self: "Composable[A_contra, Numbers]", other: "PostMap[A_contra, Numbers] | float"
    ) -> "Composable[A_contra, B_co]": ...
    def __truediv__(self, other: object) -> object:
        return _combine(self, "/", other)

    if TYPE_CHECKING:
        __sub__ = __add__
    else:

        def __sub__(self, other):
            return _combine(self, "-", other)

    def __pow__(
        self: "Composable[A_contra, Numbers]", exponent: float
    ) -> "Composable[A_contra, B_co]":
        return _combine(self, "**", exponent)

    def __radd__(
        self: "Composable[A_contra, Numbers]", other: float
    ) -> "Composable[A_contra, B_co]":
        return _combine(other, "+", self)

    def __rsub__(
        self: "Composable[A_contra, Numbers]", other: float
    ) -> "Composable[A_contra, B_co]":
        return _combine(other, "-", self)

    def __rmul__(self, other: float) -> "Composable[A_contra, B_co]":
        return _combine(other, "*", self)

    def __rtruediv__(
        self: "Composable[A_contra, Numbers]", other: float
    ) -> "Composable[A_contra, B_co]":
        return _combine(other, "/", self)

    def __neg__(self) -> "Composable[A_contra, B_co]":
        return _combine(-1.0, "*", self)


@frozen(eq=False, repr=False)
class Composite(Composable[A_contra, B_co], Compound):
    """A post-map made of others. Its derivative is theirs, by the chain rule."""

    wiring: Chain | Fork
    term: Term
    takes: type | tuple[type, ...] = object
    gives: type | tuple[type, ...] = object
    monotone: Monotone | None = None

    def __call__(self, value: A_contra, /) -> B_co:
        result: B_co = Trace([self], value).outputs[0]
        return result

    def __repr__(self) -> str:
        return self.label

    @property
    def label(self) -> str:
        return self.term.label

    def pullback(self, value: A_contra, /) -> Pullback:
        trace = Trace([self], value)

        def back(gradient: object) -> object:
            pulled = trace.pull(0, gradient)
            report(trace.caveats(0))
            return pulled

        return back


def identity() -> Composable[A, A]:
    """The post-map that changes nothing: the unit of ``>>``."""
    return Composite(Chain(()), Term(""), monotone="increasing")


def with_offers(*names: str) -> Composable[object, Any]:  # The offers are of any types.
    """The post-map from a value to the tuple of it and what is offered under each name.

    A piece declares its `offered_values`. The nearest piece behind the value counts, and the offer
    is None unless there is just one. Of a pair of arms, each offer is a pair. An offer is computed
    only if it is asked for, and has a derivative like any other value.

    Examples
    --------
    >>> from km2s import Sample, kaplan_meier
    >>> treated = kaplan_meier({"arm": 1}) >> with_offers("rows")
    >>> f, (sample, weights) = treated(Sample([1, 2, 3], [1, 1, 1], roles={"arm": [1, 0, 1]}))
    >>> weights
    array([1., 0., 1.])
    """
    return Composite(Fork((Chain(()), *map(Offered, names))), Term(""))


def operate(left: object, symbol: str, right: object) -> Chain:
    """The wiring of ``left symbol right``, each side being a piece or a number."""
    return Chain((Fork((_operand(left), _operand(right))), Operation(symbol)))


def _operand(side: object) -> Wiring:
    if isinstance(side, Real | np.number):
        return Constant(float(side))
    if isinstance(side, type) or not callable(side):
        raise PluginError(f"Arithmetic needs post-maps, estimands or numbers, but got {side!r}.")
    return side


def _compose(before: Callable[..., object], after: Callable[..., object]) -> Composite[A, C]:
    require_meeting(before, after)
    return Composite(
        Chain((before, after)),
        of_both(chained, term_of(before), term_of(after)),
        Parts.of(before).takes,
        Parts.of(after).gives,
        _direction(_slope(before) * _slope(after)),
    )


def _combine(left: object, symbol: str, right: object) -> Composite[A, C]:
    terms = [term_of(_operand(side)) for side in (left, right)]
    return Composite(
        operate(left, symbol, right),
        of_both(partial(operated, symbol), *terms),
        Parts.of(left if callable(left) else right).takes,
        monotone=_direction(_combined_slope(left, symbol, right)),
    )


def _slope(side: object) -> float:
    """1 for a piece that rises with the duration, −1 for one that falls, and 0 for a number.

    It is NaN if the piece declares neither, and so then is whatever is computed from it.
    """
    if not callable(side):
        return 0.0
    return {"increasing": 1.0, "decreasing": -1.0}.get(Parts.of(side).monotone or "", np.nan)


def _combined_slope(left: object, symbol: str, right: object) -> float:
    """Sums of pieces that move alike are monotone, and so are multiples.

    Of a product, a quotient or a power of pieces nothing is known, since that depends on signs.
    """
    if symbol in "+-":
        return _slope(left) + _slope(right) * (1 if symbol == "+" else -1)
    if symbol == "*" and isinstance(left, Real):
        return float(left) * _slope(right)
    return _slope(left) * float(right) if symbol != "**" and isinstance(right, Real) else np.nan


def _direction(slope: float) -> Monotone | None:
    return "increasing" if slope > 0 else "decreasing" if slope < 0 else None
