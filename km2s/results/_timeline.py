"""An arm through time: its whole curve and its numbers at risk, kept for figures."""

import math
from collections.abc import Sequence

import numpy as np
from attrs import evolve, frozen

from km2s.core import Curve, DataError, Distribution, FloatArray, IntArray, silenced
from km2s.core.engine import NEAR, Slot

_EXACT_UP_TO = 20_000  # Distinct times. More would swell a pickle, and no figure could show them.
_HELD = 0.05  # Of a curve's range.
_ROUND_TIMES = 4_000  # The most that stand in for them, up to the end of the curve.


@frozen(eq=False)
class Timeline:
    """At each of `times`, the arm's value and its rows at risk, where it has either.

    If it is `exact`, those are all the times at which anything changes. Otherwise they are round
    ones, some thousands at most.
    """

    times: FloatArray
    values: FloatArray | None
    at_risk: IntArray | None
    exact: bool

    @staticmethod
    def of(output: Slot, by_row: bool) -> "Timeline | None":
        """The timeline, if this is a curve in time. Unless `by_row`, no row's time is kept."""
        value, history = output.value, output.history()
        readers = [slot for slot in history if isinstance(slot.given, Distribution)]
        if not (isinstance(value, Curve) and value.axis in ("time", "horizon") and readers):
            return None
        f: Distribution = readers[-1].inputs[0].value
        at_risk = f.at_risk
        rows = at_risk.changes
        start = min(0.0, rows.min(initial=0.0), f.support.min(initial=0.0))
        start = start if f.since is None else f.since
        exact = by_row and len(rows) <= _EXACT_UP_TO
        if exact:
            times = np.unique(np.concatenate([[start], rows, f.support]))
        else:
            end = max(value.index.max(), start + 1e-9)
            step = 10.0 ** math.ceil(math.log10((end - start) / _ROUND_TIMES))
            round_ = step * np.arange(math.floor(start / step), math.ceil(1.2 * end / step) + 1)
            times = np.union1d(round_.clip(start), value.index)
        whole = readers[-1].parts.curve_at if readers[-1] is output.inputs[0] else None
        with silenced():
            values = None if whole is None else whole(f, times)
        observed = rows.size and all(map(_keeps_its_rows, history))
        counts = at_risk.at(times).counts if observed else None
        return Timeline(times, values, counts, bool(exact))

    def averaged(self, others: Sequence["Timeline"]) -> "Timeline | None":
        """The mean curve of this one and those of other imputations, if all have the same rows."""
        if not all(np.array_equal(other.times, self.times) for other in others):
            return None
        curves = [part.values for part in (self, *others) if part.values is not None]
        return evolve(self, values=np.mean(curves, axis=0) if curves else None)

    def counts(self, times: FloatArray) -> IntArray:
        """The rows at risk at each of these times."""
        assert self.at_risk is not None
        place = self.times.searchsorted(times - NEAR * np.abs(times))
        if not (self.exact or np.allclose(np.append(self.times, np.inf)[place], times, 1e-8, 0)):
            raise DataError(
                "This result has the numbers at risk only at round times and at those of its own "
                "grid.",
                "Choose among those, or put these times in the functional.",
            )
        return np.append(self.at_risk, 0)[place]

    def is_held_by(self, index: FloatArray, values: FloatArray) -> bool:
        """Whether steps through these points, in order, stay close to the whole curve."""
        assert self.values is not None
        inside = (self.times >= index[0]) & (self.times <= index[-1])
        held = values[index.searchsorted(self.times[inside], side="right") - 1]
        return bool(np.all(np.abs(held - self.values[inside]) <= _HELD * np.ptp(values) + NEAR))


def _keeps_its_rows(slot: Slot) -> bool:
    """Whether the rows behind a piece's input are still the rows at risk in its output.

    They are, unless it makes one distribution out of several cells' by anything but mixing them.
    A counterfactual is the curve of nobody who was observed, and so is a difference of two laws.
    """
    if not isinstance(f := slot.value, Distribution):
        return True
    given = (operand.value for operand in slot.operands)
    parts = [g for g in given if isinstance(g, Distribution) and g.tails]
    if len({g.tails for g in parts}) < 2:
        return True
    *columns, mixed = (np.append(0.0, g.mass.cumsum())[g.count(f.support)] for g in (*parts, f))
    shares = np.linalg.lstsq(np.transpose(columns), mixed, None)[0]
    adding = all(
        share * g.mass.sum() > -f.tolerance for share, g in zip(shares, parts, strict=True)
    )
    return adding and np.allclose(shares @ columns, mixed)
