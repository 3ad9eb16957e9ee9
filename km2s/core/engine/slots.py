"""One value that a trace computed, with where it came from."""

from collections.abc import Callable, Hashable, Mapping
from functools import cache
from numbers import Real
from operator import attrgetter
from typing import Any, TypeVar, TypeVarTuple, cast

import numpy as np
from attrs import field, frozen

from km2s.core.arrays import FloatArray
from km2s.core.curve import Curve
from km2s.core.distribution import Distribution
from km2s.core.engine.arithmetic import Constant, Operation
from km2s.core.engine.program import Chain, Compound, Fork, Piece, Wiring
from km2s.core.parts import Parts, Range
from km2s.core.sample import Sample
from km2s.core.shapes import Shape

T = TypeVar("T")
Ts = TypeVarTuple("Ts")
# A total mass this far from 1 is nearer to that of a difference or a sum of two laws.
_NO_LAW = 0.5


@frozen(eq=False, repr=False)
class Slot:
    """A value, the piece that made it, and the slots that it was made from.

    Slot 0 holds the input of the trace. It has no piece, and nor has a slot that holds a tuple of
    its inputs. `sample` is the one that the piece worked on, which in a subgroup is that subgroup.
    """

    number: int
    value: Any  # Of whatever type the piece returns.
    sample: Sample
    piece: Piece | None = None
    inputs: tuple["Slot", ...] = ()
    parts: Parts = field(init=False)
    _memo: dict[Hashable, object] = field(factory=dict, init=False)

    @parts.default
    def _declared_parts(self) -> Parts:
        return Parts.of(self.piece)

    @property
    def given(self) -> object:
        """The value that the piece was applied to."""
        return self.inputs[0].value

    @property
    def operands(self) -> tuple["Slot", ...]:
        """The parts of the piece's input if that is a tuple, and otherwise the input itself."""
        if self.piece is None:
            return self.inputs
        source = self.inputs[0]
        return source.inputs if source.number and source.piece is None else (source,)

    @property
    def estimated(self) -> list["Slot"]:
        """The operands that are not constants."""
        return [part for part in self.operands if not isinstance(part.piece, Constant)]

    @property
    def law(self) -> "Slot | None":
        """The distribution of which this value is a function, if it is of one and nothing else."""
        return self.once(Slot._law)

    @property
    def laws(self) -> tuple["Slot", ...]:
        """The distributions that this value compares or combines: for an effect, its two arms."""
        return self.once(Slot._laws)

    @property
    def is_contrast(self) -> bool:
        """Whether its piece takes a pair, of which each part is read from a law of its own."""
        laws = [part.law for part in self.operands]
        return len(laws) == 2 and None not in laws and laws[0] is not laws[1]

    @property
    def declared_shape(self) -> Shape | None:
        """What its piece says that it computes."""
        declared = self.parts.value_shape
        if not callable(declared):
            return declared
        return declared(self.given, *(part in self.estimated for part in self.operands))

    @property
    def numbers(self) -> FloatArray:
        """The value as an array, which is empty for anything but a number, an array or a curve."""
        if isinstance(self.value, Curve):
            return self.value.values
        numeric = isinstance(self.value, (float, np.ndarray, list, Real))
        return np.atleast_1d(np.asarray(self.value, np.float64)) if numeric else np.empty(0)

    @property
    def range(self) -> tuple[FloatArray, FloatArray]:
        """The least and the greatest value that each of its numbers can have."""
        zeros, (low, high) = np.zeros(self.numbers.shape), self.once(Slot._declared_range)
        return zeros + low, zeros + high

    def history(self) -> list["Slot"]:
        """The slots of all the pieces that this value rests on, in order, with its own last."""
        before = self.once(Slot._before)
        return [*before] if self.piece is None else [*before, self]

    def once(self, compute: Callable[["Slot", *Ts], T], *args: *Ts) -> T:
        """As `Sample.once`. A study's effects share the slots of its arms, and so their checks."""
        key = (compute, args)
        if key not in self._memo:
            self._memo[key] = compute(self, *args)
        return cast(T, self._memo[key])  # The key holds the function that made the value.

    def _before(self) -> list["Slot"]:
        operands = self.operands
        if len(operands) == 1:
            return operands[0].history()
        found = {slot for operand in operands for slot in operand.history()}
        return sorted(found, key=attrgetter("number"))

    def wiring(self, instead: Mapping["Slot", Wiring]) -> Chain:
        """The pieces that made this value, as they were settled, with others for some slots."""

        @cache
        def behind(slot: Slot) -> Wiring:
            if slot in instead:
                return instead[slot]
            inputs = tuple(map(behind, slot.inputs))
            if slot.piece is None and slot.number:
                return _Shared(Fork(inputs))
            return _Shared(Chain((*inputs, slot.piece) if slot.piece is not None else ()))

        return Chain((behind(self),))

    def _law(self) -> "Slot | None":
        behind = {part.law for part in self.estimated}
        if len(behind) == 1 and None not in behind:
            return behind.pop()
        return self if _is_law(self.value) else None

    def _laws(self) -> tuple["Slot", ...]:
        if self.law is not None:
            return (self.law,)
        return tuple(dict.fromkeys(law for part in self.estimated for law in part.laws))

    def _declared_range(self) -> Range:
        """A piece that has a method for its range is shown the ranges of its operands."""
        if self.piece is None or isinstance(self.value, Distribution):
            return -np.inf, np.inf
        if isinstance(self.given, Distribution) and not _is_law(self.given):
            return -np.inf, np.inf  # The CDF of a difference of two laws is no probability.
        if isinstance(self.piece, Operation) and self.piece.label == "/" and self.is_contrast:
            treated, control = (arm.numbers for arm in self.operands)
            return np.where(treated * control < 0, -np.inf, 0.0), np.inf  # As for `Ratio`.
        if not callable(declared := self.parts.value_range):
            return declared
        return declared(self.given, *(one.once(Slot._declared_range) for one in self.operands))


def _is_law(f: object) -> bool:
    return isinstance(f, Distribution) and (f.total is None or abs(f.total - 1) <= _NO_LAW)


@frozen(eq=False)
class _Shared(Compound):
    """A part of a wiring that is flattened once, however many later steps use it."""

    wiring: Chain | Fork
