"""Whether an assumption that visibly fails moves a result by more than its error."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from attrs import frozen

from km2s.core import (
    Curve,
    FloatArray,
    IdentificationError,
    IdentificationWarning,
    PluginError,
    silenced,
)
from km2s.core.engine import Caveat, Slot, Trace, heard
from km2s.inference._protocol import points, statistic_of


@frozen(eq=False)
class RivalEstimates:
    """The outputs of a trace, if each piece whose assumption is in doubt gave way to its `rival`.

    `reasons` say, for each such piece, what the data hold against it.
    """

    trace: Trace
    reasons: dict[Slot, str]
    outputs: Sequence[object]

    @classmethod
    def of(cls, trace: Trace) -> "RivalEstimates":
        reasons, changed = {}, {}
        if not heard():
            return cls(trace, {}, trace.outputs)
        with silenced():
            for slot in trace.slots:
                rival, sample = slot.parts.rival, slot.sample
                if rival is not None and (doubt := rival(sample)) is not None:
                    reasons[slot] = doubt[0]
                    with suppress(IdentificationError):
                        changed[slot] = doubt[1](sample)
            if len(changed) < len(reasons):
                return cls(trace, reasons, [None] * len(trace.outputs))
            return cls(trace, reasons, trace.with_values(changed))

    def caveats(self, output: int, se: FloatArray | None) -> list[Caveat]:
        """A warning with the other figure, where the two are furthest apart."""
        doubted = [slot for slot in self.trace.slot_of(output).history() if slot in self.reasons]
        if not doubted or not points(self.trace.outputs[output]).size:
            return []
        reason, value = self.reasons[doubted[0]], self.trace.outputs[output]
        if self.outputs[output] is None:
            return [Caveat(f"{reason} But it gives no figure to compare with on these data.")]
        ours, theirs = np.atleast_1d(points(value), points(self.outputs[output]))
        move = np.nan_to_num(np.abs(ours - theirs))
        if not move.any():
            return []
        se = self._error(output, int(move.argmax())) if se is None else se
        apart = np.divide(move, se, out=np.zeros_like(move), where=se > 0)
        if apart[i := int(apart.argmax())] <= 1:
            return []
        where = f"At {value.axis} {value.index[i]:.4g} it" if isinstance(value, Curve) else "It"
        message = (
            f"{reason} {where} gives {theirs[i]:.3g} in place of {ours[i]:.3g}, which is "
            f"{apart[i]:.1f} standard errors away."
        )
        return [Caveat(message, IdentificationWarning)]

    def _error(self, output: int, point: int) -> FloatArray:
        """For a result with no inference: the analytic error at one point, if there is one."""
        shape = np.shape(self.trace.outputs[output])
        chosen: FloatArray = 1.0 * (np.arange(shape[0] if shape else 1) == point)
        with suppress(PluginError), silenced():
            pulled = self.trace.pull(output, chosen if shape else 1.0)
            if pulled is not None:
                totals = statistic_of(self.trace, []).totals(pulled)
                return chosen * float(np.sqrt(len(totals)) * totals.std())
        return 0 * chosen
