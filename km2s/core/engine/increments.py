"""Pulling a curve back by the step from each point to the next, which is quick on large data.

In a distribution's masses, the gradients of F(s) and F(t) differ only at the atoms between s and t.
So do those of two quantiles, once one is scaled. A pullback is linear, so a point's influence is a
multiple of the last point's plus the pullback of that difference, which touches few rows for most
of its way.
"""

import numpy as np
from attrs import define, field

from km2s.core.arrays import FloatArray
from km2s.core.distribution import Distribution
from km2s.core.engine.gradients import compared
from km2s.core.engine.slots import Slot
from km2s.core.engine.trace import Trace
from km2s.core.sparse import Sparse

_WIDEST_STEP = 0.25  # As a share of the atoms. A wider one is no quicker than the whole gradient.


@define(eq=False)
class Increments:
    """A `shortcut` for `Trace.pull`, to be shared by the points of one curve, taken one by one.

    It remembers the last gradient in the curve's distribution, and the influence that it came to.
    """

    _trace: Trace
    _last: dict[Slot, tuple[FloatArray, FloatArray]] = field(factory=dict, init=False)
    _numbers: dict[int, tuple[float, FloatArray]] = field(factory=dict, init=False)

    def __call__(self, slot: Slot, gradient: FloatArray, /) -> FloatArray | None:
        # In a small subgroup, adding up influence over all rows would cost more than is saved.
        large = 2 * len(slot.sample) > len(self._trace.slots[0].sample)
        if not (large and isinstance(slot.value, Distribution) and self._trace.takes_sparse(slot)):
            return None
        influence = self._by_step(slot, gradient) if slot in self._last else None
        if influence is None:
            influence = self._pulled(slot, gradient)
        self._last[slot] = gradient, influence
        return influence

    def _by_step(self, slot: Slot, gradient: FloatArray) -> FloatArray | None:
        """The influence from that of the last point, or None if the step between them is wide."""
        before, influence = self._last[slot]
        factors, agrees = compared(gradient[None], before[None])
        at, factor = np.flatnonzero(~agrees), factors.item()
        if not at.size:
            return factor * influence
        if at[-1] - at[0] > _WIDEST_STEP * len(gradient):
            return None
        # A number that scales the distribution, such as an arm's total weight, rests on every row.
        # Its influence is the same at each point up to a factor, so it is found once.
        for number in slot.operands:
            if isinstance(number.value, float) and number.number not in self._numbers:
                self._numbers[number.number] = 1.0, self._pulled(number, 1.0)
        step = Sparse(at, gradient[at] - factor * before[at], gradient.shape)
        pulled = self._trace.pull(slot, step, known=dict(self._numbers))
        influence = factor * influence  # Only now, since memory is at its peak during the pull.
        if pulled is not None:
            influence += pulled
        return influence

    def _pulled(self, slot: Slot, gradient: FloatArray | float) -> FloatArray:
        pulled: FloatArray | None = self._trace.pull(slot, gradient)
        return np.zeros(len(self._trace.slots[0].sample)) if pulled is None else pulled
