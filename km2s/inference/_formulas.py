"""The CDF of a distribution that is made of others, as a formula in theirs."""

from collections.abc import Callable, Hashable, Mapping
from operator import itemgetter

import numpy as np
from attrs import frozen

from km2s.core import Distribution, FloatArray, Operation
from km2s.core.engine import Slot

_WHOLE = 0.25  # How far from 1 the total mass of a law may be, if its weights are not normalised.


@frozen(eq=False)
class Formula:
    """A `function` of some values by their keys. Each is a number, or a CDF that it `reads`.

    It is `linear` if it only adds and scales them.
    """

    reads: Mapping[Hashable, tuple[Slot, FloatArray]]
    function: Callable[[Mapping[Hashable, FloatArray]], FloatArray]
    linear: bool = True

    @property
    def laws(self) -> list[Slot]:
        """The distributions that it reads."""
        return [slot for slot, _ in self.reads.values() if isinstance(slot.value, Distribution)]


def formula_of(law: Slot, times: FloatArray) -> Formula | None:
    """The formula for a law's CDF at these times, if it is made of other laws and of numbers."""
    formula = _expanded(law, times)
    return formula if formula.laws != [law] and all(map(_is_whole, formula.laws)) else None


def is_made_of_others(law: Slot) -> bool:
    """Whether its CDF has such a formula."""
    return formula_of(law, np.zeros(1)) is not None


def _expanded(slot: Slot, times: FloatArray) -> Formula:
    if not isinstance(slot.value, Distribution):
        return _itself(slot, times[:0])
    shape = slot.declared_shape
    laws = [part for part in slot.operands if isinstance(part.value, Distribution)]
    if shape and shape.form == "same" and laws:
        found = _expanded(laws[0], times)
    elif shape and shape.cdf and laws:
        wanted, function = shape.cdf(times)
        read = [(slot.operands[number], own) for number, own in wanted]
        parts = [
            _expanded(part, own) if part in slot.estimated else _constant(part)
            for part, own in read
        ]
        found = Formula(
            {key: read for part in parts for key, read in part.reads.items()},
            lambda values: function(*(part.function(values) for part in parts)),
            isinstance(slot.piece, Operation) and all(part.linear for part in parts),
        )
    else:
        return _itself(slot, times)
    # One set of rows that is only scaled to a total of 1 is an arm, and has limits of its own.
    only_scaled = found.linear and len(found.laws) == 1 and _is_whole(slot)
    return _itself(slot, times) if only_scaled else found


def _itself(slot: Slot, times: FloatArray) -> Formula:
    key = slot, times.tobytes()
    return Formula({key: (slot, times)}, itemgetter(key))


def _constant(slot: Slot) -> Formula:
    return Formula({}, lambda _: slot.numbers)


def _is_whole(law: Slot) -> bool:
    return law.value.total is None or abs(law.value.total - 1) <= _WHOLE
