"""The values that an estimate can take, from what the pieces behind it declare."""

from collections.abc import Sequence

import numpy as np
from attrs import frozen

from km2s.core import FloatArray
from km2s.core.engine import Slot


@frozen(eq=False)
class Scale:
    """For each point the range of its values, and the `least` error that it can have.

    That is infinite for a positive quantity that is estimated as 0 or as infinite, since its log
    has no error. It is otherwise 0, except in stored results of format 2, whose limits add it to
    the estimated one.
    """

    low: FloatArray
    high: FloatArray
    least: FloatArray

    @staticmethod
    def open(size: int) -> "Scale":
        """The scale of numbers about which nothing is declared."""
        return Scale(np.full(size, -np.inf), np.full(size, np.inf), np.zeros(size))

    @staticmethod
    def of(slot: Slot) -> "Scale":
        """What the pieces at the end of an output declare."""
        low, high = slot.range
        least = np.zeros(len(low))
        if not low.all():
            values = slot.numbers
            at_an_end = (values == 0) | (values == np.inf)
            least[at_an_end & (low == 0) & (high == np.inf)] = np.inf
        return Scale(low, high, least)

    @staticmethod
    def joined(scales: Sequence["Scale"]) -> "Scale":
        """The scales of several results, end to end."""
        return Scale(*np.hstack([(scale.low, scale.high, scale.least) for scale in scales]))

    @property
    def is_positive(self) -> bool:
        """Whether the range of every point is from 0 to infinity."""
        return bool(((self.low == 0) & (self.high == np.inf)).all())

    def minus(self, other: "Scale") -> "Scale":
        """The scale of these values less the other's."""
        return Scale(
            self.low - other.high, self.high - other.low, np.hypot(self.least, other.least)
        )
