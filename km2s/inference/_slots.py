"""One value in a trace, with what inference asks about it."""

from numbers import Real

import numpy as np
from attrs import frozen

from km2s.core import Curve, Distribution, FloatArray, Parts, Range
from km2s.core.engine import Constant, Piece, Trace
from km2s.inference._protocol import points

# A total mass this far from 1 is nearer to that of a difference or a sum of two laws.
_NO_LAW = 0.5


@frozen
class Slot:
    """The slot of this `number`. Slot 0 holds the sample, and has neither a piece nor inputs."""

    trace: Trace
    number: int

    @property
    def piece(self) -> Piece | None:
        """What made the value. A tuple has none."""
        return self.trace.program.steps[self.number - 1].piece if self.number else None

    @property
    def inputs(self) -> list["Slot"]:
        numbers = self.trace.program.steps[self.number - 1].inputs if self.number else ()
        return [Slot(self.trace, number) for number in numbers]

    @property
    def operands(self) -> list["Slot"]:
        """The parts of the piece's input if that is a tuple, and otherwise the input itself."""
        source = self.inputs[0]
        return source.inputs if source.number and source.piece is None else [source]

    @property
    def value(self) -> object:
        return self.trace.values[self.number]

    @property
    def given(self) -> object:
        """The value that the piece was applied to."""
        return self.inputs[0].value

    @property
    def numbers(self) -> FloatArray:
        """The value as an array, which is empty for anything but a number, an array or a curve."""
        numeric = isinstance(self.value, Real | Curve | np.ndarray | list)
        return np.atleast_1d(points(self.value)) if numeric else np.empty(0)

    @property
    def is_constant(self) -> bool:
        return isinstance(self.piece, Constant)

    @property
    def range(self) -> tuple[FloatArray, FloatArray]:
        """The least and the greatest value that each of its numbers can have."""
        zeros, (low, high) = np.zeros(self.numbers.shape), self._declared()
        return zeros + low, zeros + high

    def _declared(self) -> Range:
        """A piece that has a method for its range is shown the ranges of its operands."""
        if self.piece is None or isinstance(self.value, Distribution):
            return -np.inf, np.inf
        f = self.given
        if isinstance(f, Distribution) and f.total is not None and abs(f.total - 1) > _NO_LAW:
            return -np.inf, np.inf  # The CDF of a difference of two laws is no probability.
        if not callable(declared := Parts.of(self.piece).value_range):
            return declared
        return declared(self.given, *(operand._declared() for operand in self.operands))
