"""Estimands: pure recipes from a sample to a value."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Generic, TypeVar, overload

from attrs import frozen

from km2s.core.arrays import FloatArray
from km2s.core.caveats import silenced
from km2s.core.distribution import Distribution
from km2s.core.engine.calls import require_meeting
from km2s.core.engine.program import Chain, Compound, Fork, Scope
from km2s.core.engine.subsamples import Reweight, Subset
from km2s.core.engine.trace import Trace
from km2s.core.postmap import Numbers, Scalable, Several, operate
from km2s.core.protocols import Nuisance, PostMap
from km2s.core.sample import Sample

A_co = TypeVar("A_co", covariant=True)
A = TypeVar("A")
B = TypeVar("B")
C = TypeVar("C")


@frozen(eq=False, repr=False)
class Estimand(Generic[A_co], Compound):
    """A recipe that turns a `Sample` into an A. It holds no data.

    Estimands come from `two_step`, `sample_mean` and `Estimand.of`. They map through post-maps
    (``>>``), pair up, add, subtract and scale. A part that is used twice is computed once. An
    estimand is itself a `Nuisance`, so one can be the first step of another.

    Examples
    --------
    >>> from km2s.core import kaplan_meier
    >>> from km2s.functionals import RestrictedMean
    >>> months = kaplan_meier() >> RestrictedMean(10)
    >>> (months * 30)(Sample([1, 2, 3, 10], [1, 1, 1, 0]))
    120.0
    """

    wiring: Chain | Fork | Scope
    _starts_from_the_sample = True
    __array_ufunc__ = None  # So that a numpy number on the left defers to these operators.

    @staticmethod
    def of(nuisance: Nuisance[B]) -> "Estimand[B]":
        """Any function of the weighted sample, as an estimand."""
        require_meeting(nuisance, id)
        return Estimand(Chain((nuisance,)))

    def __call__(self, sample: Sample, /) -> A_co:
        value: A_co
        if sample.is_observed:
            (value,) = Trace([self], sample).outputs
        else:
            with silenced():
                program = Trace([self], sample.observed).program
            (value,) = program(sample)
        return value

    def map(self, postmap: PostMap[A_co, B]) -> "Estimand[B]":
        """This recipe followed by a post-map. ``estimand >> postmap`` is the same."""
        require_meeting(self, postmap)
        return Estimand(Chain((self, postmap)))

    def pair(self, other: Nuisance[B]) -> "Estimand[tuple[A_co, B]]":
        """Both values, from the same sample."""
        return gather(self, other)

    def within(self, role: str, level: Hashable) -> "Estimand[A_co]":
        """This recipe on the rows at one level of a role, given as it is in the data.

        Everything is fitted again on those rows, which have horizons and grids of their own.
        """
        return Estimand(Scope(Subset(role, level), self))

    def reweighted(self, weights: Nuisance[FloatArray]) -> "Estimand[A_co]":
        """This recipe with each case weight multiplied by an estimated weight, 0 or more.

        The weights enter every step, the correction for censoring too. Rows with weight 0 take
        no part. Inference allows for the weights' being estimated.
        """
        return Estimand(Scope(SAMPLE.pair(weights) >> Reweight(weights), self))

    def __rshift__(self, postmap: PostMap[A_co, B]) -> "Estimand[B]":
        return self.map(postmap)

    # The types are those of `Operation`: distributions only add, subtract and scale.
    @overload
    def __add__(self: "Estimand[float]", other: "Estimand[Several]") -> "Estimand[Several]": ...
    @overload
    def __add__(
        self: "Estimand[Distribution]", other: "Estimand[Distribution]"
    ) -> "Estimand[Distribution]": ...
    @overload
    def __add__(
        self: "Estimand[Numbers]", other: "Estimand[Numbers] | float"
    ) -> "Estimand[A_co]": ...
    def __add__(self, other: object) -> object:
        return Estimand(operate(self, "+", other))

    @overload
    def __mul__(self: "Estimand[float]", other: "Estimand[Scalable]") -> "Estimand[Scalable]": ...
    @overload
    def __mul__(
        self: "Estimand[Distribution]", other: "Estimand[float] | float"
    ) -> "Estimand[Distribution]": ...
    @overload
    def __mul__(
        self: "Estimand[Numbers]", other: "Estimand[Numbers] | float"
    ) -> "Estimand[A_co]": ...
    def __mul__(self, other: object) -> object:
        return Estimand(operate(self, "*", other))

    @overload
    def __truediv__(self: "Estimand[float]", other: "Estimand[Several]") -> "Estimand[Several]": ...
    @overload
    def __truediv__(
        self: "Estimand[Distribution]", other: "Estimand[float] | float"
    ) -> "Estimand[Distribution]": ...
    @overload
    def __truediv__(
        self: "Estimand[Numbers]", other: "Estimand[Numbers] | float"
    ) -> "Estimand[A_co]": ...
    def __truediv__(self, other: object) -> object:
        return Estimand(operate(self, "/", other))

    if TYPE_CHECKING:
        __sub__ = __add__
    else:

        def __sub__(self, other):
            return Estimand(operate(self, "-", other))

    def __pow__(self: "Estimand[Numbers]", exponent: float) -> "Estimand[A_co]":
        return Estimand(operate(self, "**", exponent))

    @overload
    def __radd__(self: "Estimand[Numbers]", other: float) -> "Estimand[A_co]": ...
    @overload
    def __radd__(self, other: int) -> "Estimand[A_co]": ...
    def __radd__(self, other: float) -> object:
        """0 is where `sum` starts, so it adds to anything, a distribution too."""
        return self if isinstance(other, int) and not other else Estimand(operate(other, "+", self))

    def __rsub__(self: "Estimand[Numbers]", other: float) -> "Estimand[A_co]":
        return Estimand(operate(other, "-", self))

    def __rmul__(self, other: float) -> "Estimand[A_co]":
        return Estimand(operate(other, "*", self))

    def __rtruediv__(self: "Estimand[Numbers]", other: float) -> "Estimand[A_co]":
        return Estimand(operate(other, "/", self))

    def __neg__(self) -> "Estimand[A_co]":
        return -1.0 * self


@overload
def gather(a: Nuisance[A], b: Nuisance[B], /) -> Estimand[tuple[A, B]]: ...
@overload
def gather(a: Nuisance[A], b: Nuisance[B], c: Nuisance[C], /) -> Estimand[tuple[A, B, C]]: ...
@overload
def gather(*parts: Nuisance[A]) -> Estimand[tuple[A, ...]]: ...
def gather(*parts: Nuisance[object]) -> Estimand[tuple[object, ...]]:
    """The tuple of several estimands' values, for a post-map that takes them all."""
    return Estimand(Fork(parts))


SAMPLE: Estimand[Sample] = Estimand(Chain(()))
"""The sample itself, for a post-map that needs it beside other values."""
