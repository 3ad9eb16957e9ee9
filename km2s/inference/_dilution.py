"""An effect on a part of a population, as compliers are, as a ratio of two better estimates."""

from collections.abc import Sequence

import numpy as np

from km2s.core import Estimand, FloatArray, identity
from km2s.core.engine import Slot, Trace
from km2s.inference._probing import is_average


def as_a_ratio(
    trace: Trace, slot: Slot, arms: Sequence[Slot], slopes: Sequence[FloatArray]
) -> list[Slot] | None:
    """The effect on the whole population and the part's share, which it adds to the trace.

    That is if the slot is the difference in one average between two arms that are `diluted` alike.
    """
    declared = {arm.law: arm.law.parts.diluted for arm in arms if arm.law and arm.law.parts.diluted}
    if len(declared) != 2 or not np.allclose(slopes[0], -slopes[1], atol=0):
        return None
    (first, (one, share)), (second, (other, same)) = declared.items()
    if share is not same or first.sample is not second.sample or not is_average(arms[0], first):
        return None
    crossed = trace.add_step(arms[0].wiring({first: identity()}), second)
    difference = slopes[0] * (arms[0].numbers - arms[1].numbers)
    same_average = np.array_equal(crossed.numbers, arms[1].numbers, equal_nan=True)
    if not (same_average and np.allclose(difference, slot.numbers, equal_nan=True)):
        return None
    effect = slot.wiring({first: Estimand.of(one), second: Estimand.of(other)})
    return [trace.add_beside(wiring, first) for wiring in (effect, share)]
