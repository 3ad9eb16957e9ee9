"""Estimands: pure recipes from a sample to a value."""

from typing import Generic, TypeVar, overload

from attrs import frozen

from km2s.core.caveats import silenced
from km2s.core.postmap import operate, require_meeting
from km2s.core.program import Chain, Compound, Fork
from km2s.core.protocols import Nuisance, PostMap
from km2s.core.sample import Sample
from km2s.core.trace import Trace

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

    wiring: Chain | Fork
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

    def __rshift__(self, postmap: PostMap[A_co, B]) -> "Estimand[B]":
        return self.map(postmap)

    def __add__(self, other: "Estimand[A_co] | Estimand[float] | float") -> "Estimand[A_co]":
        return Estimand(operate(self, "+", other))

    def __sub__(self, other: "Estimand[A_co] | Estimand[float] | float") -> "Estimand[A_co]":
        return Estimand(operate(self, "-", other))

    def __mul__(self, other: "Estimand[A_co] | Estimand[float] | float") -> "Estimand[A_co]":
        return Estimand(operate(self, "*", other))

    def __truediv__(self, other: "Estimand[A_co] | Estimand[float] | float") -> "Estimand[A_co]":
        return Estimand(operate(self, "/", other))

    def __radd__(self, other: float) -> "Estimand[A_co]":
        return self + other

    def __rsub__(self, other: float) -> "Estimand[A_co]":
        return Estimand(operate(other, "-", self))

    def __rmul__(self, other: float) -> "Estimand[A_co]":
        return self * other

    def __rtruediv__(self, other: float) -> "Estimand[A_co]":
        return Estimand(operate(other, "/", self))

    def __neg__(self) -> "Estimand[A_co]":
        return self * -1.0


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
