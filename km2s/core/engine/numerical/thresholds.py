"""Where a function of time jumps, as y·1{y ≤ q} does at q. It is found by calling the function."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from attrs import evolve, frozen

from km2s.core.arrays import FloatArray, IntArray, padded
from km2s.core.distribution import Distribution

# The search finds one threshold between each two of so many atoms. One that it misses is left as a
# step, for which the checks on smoothness then refuse the function if it moves.
_NODES = 256
_MARGIN = 0.01  # Of their range. It is searched beyond each end, for a threshold at an end atom.
_LEAST_DROP = 1e-6  # Of the function's range.
_SLOPE_STEP = 1e-6  # Of the range of the atoms.
# Each round cuts a stretch into 15 parts or more, so that 16 end on two neighbouring floats.
_ROUNDS, _TIMES_A_ROUND = 16, 4096


@frozen(eq=False)
class Thresholds:
    """The function `drops` by so much from each time on the `left` to the next on the `right`.

    They were searched for between the `nodes`, and a drop of under `least` is not counted.
    """

    nodes: FloatArray
    least: float
    left: FloatArray
    right: FloatArray
    drops: FloatArray

    @staticmethod
    def of(
        function: Callable[[FloatArray], FloatArray], values: FloatArray, atoms: FloatArray
    ) -> "Thresholds":
        """Search among some atoms, at which the function has these values.

        Nothing is found in a function that works only on all the atoms at once, as one does that
        holds an array of their length.
        """
        none = Thresholds(atoms[:0], 0.0, atoms[:0], atoms[:0], atoms[:0])
        with suppress(Exception):
            places = np.unique(np.linspace(0, len(atoms) - 1, _NODES).astype(np.intp))
            if np.allclose(function(atoms[places[::-2]]), values[places[::-2]], equal_nan=True):
                least = _LEAST_DROP * float(np.ptp(values[np.isfinite(values)]))
                margin = _MARGIN * np.ptp(atoms)
                nodes = np.hstack([atoms[0] - margin, atoms[places], atoms[-1] + margin])
                return evolve(none, nodes=nodes, least=least)._searched(function)
        return none

    def followed(self, function: Callable[[FloatArray], FloatArray]) -> "Thresholds":
        """The thresholds of the same function, once what it depends on has moved."""
        drops = np.subtract(function(self.left), function(self.right), dtype=np.float64)
        stayed = (np.abs(drops) > self.least).all()
        return evolve(self, drops=drops) if stayed else self._searched(function)

    def counts(self, f: Distribution) -> IntArray:
        """The number of f's atoms on the left of each, exactly as the function has it."""
        counts: IntArray = f.support.searchsorted(self.left, side="right")
        return counts

    def crossed(
        self, function: Callable[[FloatArray], FloatArray], f: Distribution, before: IntArray
    ) -> float:
        """What the integral has gained from atoms that changed sides, since it had these counts.

        Such an atom gains the gap between the function's two branches. That is carried from the
        threshold to the atom along their slopes, or each atom would leave a kink in the integral.
        """
        if np.array_equal(now := self.counts(f), before):
            return 0.0
        step = _SLOPE_STEP * float(np.ptp(self.nodes))
        below, above = (
            np.subtract(function(at + side * step), function(at), dtype=np.float64) * side / step
            for at, side in ((self.left, -1), (self.right, 1))
        )
        sums = padded(np.array([f.mass, f.mass * f.support]).cumsum(axis=1), before=1)
        mass, moment = sums[:, now] - sums[:, before]
        return float(self.drops @ mass + (below - above) @ (moment - self.left * mass))

    def _searched(self, function: Callable[[FloatArray], FloatArray]) -> "Thresholds":
        """Cut each stretch up, and keep the part that changes most. A smooth change dwindles."""
        left, right = self.nodes[:-1], self.nodes[1:]
        for _ in range(_ROUNDS):
            times = np.linspace(left, right, _TIMES_A_ROUND // len(left) + 1, axis=1)
            values = np.asarray(function(times.ravel()), dtype=np.float64).reshape(times.shape)
            changes = -np.nan_to_num(np.diff(values), posinf=0.0, neginf=0.0)
            rows = np.flatnonzero(np.abs(changes).max(axis=1) > self.least)
            part = np.abs(changes[rows]).argmax(axis=1)
            left, right, drops = times[rows, part], times[rows, part + 1], changes[rows, part]
            if (np.nextafter(left, np.inf) >= right).all():
                break
        return evolve(self, left=left, right=right, drops=drops)
