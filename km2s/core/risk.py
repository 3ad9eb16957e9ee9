"""The risk set: who is at risk when, and sums over those rows."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from attrs import field, frozen

from km2s.core.arrays import NEAR, ArrayLike, FloatArray, IntArray, in_order

_CANCELLED = 1e-11  # A difference of two sums that is below this share of them is rounding.
_SMALL_TABLE = 50_000
_FEW_MOMENTS = 100  # Rows for each.


@frozen(eq=False)
class Arrivals:
    """The rows that enter late: their `places` among the exits, in the order of their `times`.

    `by_exit` is how many of them have entered before each row leaves.
    """

    places: IntArray
    times: FloatArray
    by_exit: IntArray


@frozen(eq=False, slots=False)
class RiskSet:
    """Which of m rows are at risk at each of k moments. It is all that knows when a row is.

    `at`, `before` and `after` choose the moments. A row is at risk up to and including its exit.
    That is from the start, unless `entering` says otherwise.

    Parameters
    ----------
    exits : array, shape (m,)
        The time at which each row leaves, in rising order. Weights are given in the same order.
    gone : array of int, shape (k,)
        How many rows have left at each moment.

    Examples
    --------
    >>> risk = RiskSet(np.array([1.0, 2.0, 2.0, 5.0])).at([2, 3])
    >>> risk.counts, risk.sums(np.array([1.0, 1.0, 2.0, 4.0]))
    (array([3, 1]), array([7., 4.]))
    >>> risk.spread(np.array([0.5, 0.25]))
    array([0.  , 0.5 , 0.5 , 0.75])
    >>> risk.entering(np.array([0.0, 0.0, 1.0, 2.0])).at([1, 2, 3]).counts
    array([2, 2, 1])
    """

    exits: FloatArray
    gone: IntArray = field(factory=lambda: np.empty(0, dtype=np.intp))
    _arrivals: Arrivals | None = field(default=None, kw_only=True)
    _arrived: IntArray = field(factory=lambda: np.empty(0, dtype=np.intp), kw_only=True)

    @staticmethod
    def joined(parts: Iterable["RiskSet"]) -> "RiskSet":
        """The rows of several, such as the cells of one arm."""
        sets = [part for part in parts if len(part)]
        if len(sets) == 1:
            return sets[0].at([])
        exits = np.concatenate([np.empty(0), *(part.exits for part in sets)])
        if all(part._arrivals is None for part in sets):
            return RiskSet(np.sort(exits, kind="stable"))
        order = exits.argsort(kind="stable")
        entries = np.concatenate([part.entries for part in sets])
        return RiskSet(exits[order]).entering(entries[order])

    def __len__(self) -> int:
        return len(self.exits)

    def entering(self, entries: FloatArray) -> "RiskSet":
        """The same rows, each at risk only after its entry. That is −∞ if it is there all along."""
        late = np.flatnonzero(entries > -np.inf)
        if not late.size:
            return RiskSet(self.exits)
        late = in_order(late, entries)
        times = entries[late]
        return RiskSet(self.exits, arrivals=Arrivals(late, times, times.searchsorted(self.exits)))

    @property
    def entries(self) -> FloatArray:
        """Each row's entry, as `entering` takes them."""
        entries = np.full(len(self), -np.inf)
        if self._arrivals is not None:
            entries[self._arrivals.places] = self._arrivals.times
        return entries

    @property
    def changes(self) -> FloatArray:
        """The distinct times just after which the rows at risk change."""
        if self._arrivals is None:
            return np.unique(self.exits)
        return np.union1d(self.exits, self._arrivals.times)

    def at(self, times: ArrayLike) -> "RiskSet":
        """The same rows at these times. An exit or an entry within rounding of a time is at it."""
        times = np.asarray(times, dtype=np.float64)
        times = times * (1 - np.copysign(NEAR, times))
        gone, arrivals = self.exits.searchsorted(times), self._arrivals
        if arrivals is None:
            return RiskSet(self.exits, gone)
        arrived = arrivals.times.searchsorted(times)
        return RiskSet(self.exits, gone, arrivals=arrivals, arrived=arrived)

    def before(self, places: IntArray) -> "RiskSet":
        """The same rows just before each of those at these places leaves, which orders ties."""
        return self._at_exits(places, places)

    def after(self, places: IntArray) -> "RiskSet":
        """The same rows just after each of those at these places has left.

        Those that enter at that very time are not yet among them.
        """
        return self._at_exits(places, places + 1)

    def last_with(self, count: int) -> float:
        """The last time at which so many rows are at risk or, if they never are, the most."""
        if self._arrivals is None:
            return float(self.exits[-count])
        counts = self.before(np.arange(len(self))).counts
        return float(self.exits[counts >= min(count, counts.max())][-1])

    @cached_property
    def counts(self) -> IntArray:
        """The number of rows at risk at each moment."""
        return len(self.exits) - self.gone - self._waiting

    def sums(self, weights: FloatArray) -> FloatArray:
        """Σ weightᵢ over the rows at risk at each moment: from shape (..., m) to (..., k)."""
        if self._arrivals is None:
            return _leading_sums(weights[..., ::-1]).take(self.counts, axis=-1)
        if self._table is not None:
            return weights @ self._table.T
        sums = _sums_from(weights, self.gone)
        still_to_enter = _sums_from(weights.take(self._arrivals.places, axis=-1), self._arrived)
        sums = sums - still_to_enter
        return sums * (np.abs(sums) > _CANCELLED * np.abs(still_to_enter))

    def spread(self, values: FloatArray) -> FloatArray:
        """Σ valueⱼ over the moments at which each row is at risk: from shape (..., k) to (..., m).

        This is the transpose of `sums`, and so its pullback. It makes hazards cumulative.
        """
        if self._table is not None:
            return values @ self._table
        order, until_exit, until_entry = self._moments
        running = _leading_sums(values if order is None else values.take(order, axis=-1))
        spread = running.take(until_exit, axis=-1)
        if until_entry is not None:
            spread -= running.take(until_entry, axis=-1)
        return spread

    def _at_exits(self, places: IntArray, gone: IntArray) -> "RiskSet":
        if self._arrivals is None:
            return RiskSet(self.exits, gone)
        arrived = self._arrivals.by_exit.take(places, mode="clip")
        return RiskSet(self.exits, gone, arrivals=self._arrivals, arrived=arrived)

    @cached_property
    def _waiting(self) -> IntArray | int:
        """How many rows have yet to enter at each moment."""
        return 0 if self._arrivals is None else len(self._arrivals.times) - self._arrived

    @cached_property
    def _table(self) -> FloatArray | None:
        """1 where a row is at risk at a moment, if rows enter late and that is few numbers.

        It needs no subtraction. That would lose all but the heaviest rows where a few events
        separate the covariates of a Cox model, whose ratios then span dozens of powers of ten.
        """
        if self._arrivals is None or len(self) * len(self.gone) > _SMALL_TABLE:
            return None
        turn = np.full(len(self), -1)
        turn[self._arrivals.places] = np.arange(len(self._arrivals.places))
        there = (np.arange(len(self)) >= self.gone[:, None]) & (turn < self._arrived[:, None])
        return np.asarray(there, dtype=np.float64)

    @cached_property
    def _moments(self) -> tuple[IntArray | None, IntArray, IntArray | None]:
        """The order of the moments, and how many come before each row has left and has entered.

        The first is None if they are in order, and the last if no row enters late.
        """
        until_exit = np.bincount(self.gone, minlength=len(self) + 1)[:-1].cumsum()
        progress, until_entry = self.gone, None
        if self._arrivals is not None:
            late, progress = self._arrivals.places, self.gone + self._arrived
            until_entry = np.zeros(len(self), dtype=np.intp)
            until_entry[late] = np.bincount(self._arrived, minlength=len(late) + 1)[:-1].cumsum()
        rising = (np.diff(progress) >= 0).all()
        return None if rising else progress.argsort(kind="stable"), until_exit, until_entry


def _leading_sums(values: FloatArray) -> FloatArray:
    """The sum of the first 0, 1, 2, ... values along the last axis."""
    sums = np.empty((*values.shape[:-1], values.shape[-1] + 1))
    sums[..., 0] = 0.0
    np.add.accumulate(values, axis=-1, out=sums[..., 1:])
    return sums


def _sums_from(values: FloatArray, starts: IntArray) -> FloatArray:
    """The sum of the values from each start on. A few are quicker to find without a running sum."""
    count = values.shape[-1]
    if len(starts) * _FEW_MOMENTS > count:
        following: IntArray = count - starts
        return _leading_sums(values[..., ::-1]).take(following, axis=-1)
    edges = np.union1d(0, starts[starts < count])
    blocks = np.add.reduceat(values, edges, axis=-1)
    remaining: IntArray = len(edges) - edges.searchsorted(starts)
    return _leading_sums(blocks[..., ::-1]).take(remaining, axis=-1)
