"""The risk set: who is at risk when, and sums over those rows."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from attrs import field, frozen
from numpy.typing import ArrayLike

from km2s.core.arrays import NEAR, FloatArray, IntArray


@frozen(eq=False, slots=False)
class RiskSet:
    """Which of m rows are at risk at each of k moments. It is all that knows when a row is.

    `at`, `before` and `after` choose the moments. A row is at risk up to and including its exit.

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
    """

    exits: FloatArray
    gone: IntArray = field(factory=lambda: np.empty(0, dtype=np.intp))

    @staticmethod
    def joined(parts: Iterable["RiskSet"]) -> "RiskSet":
        """The rows of several, such as the cells of one arm."""
        exits = np.concatenate([np.empty(0), *(part.exits for part in parts)])
        return RiskSet(np.sort(exits, kind="stable"))

    def __len__(self) -> int:
        return len(self.exits)

    def at(self, times: ArrayLike) -> "RiskSet":
        """The same rows at these times. An exit within rounding of a time is at it."""
        times = np.asarray(times, dtype=np.float64)
        return RiskSet(self.exits, self.exits.searchsorted(times * (1 - np.copysign(NEAR, times))))

    def before(self, places: IntArray) -> "RiskSet":
        """The same rows just before each of those at these places leaves, which orders ties."""
        return RiskSet(self.exits, places)

    def after(self, places: IntArray) -> "RiskSet":
        """The same rows just after each of those at these places has left."""
        return RiskSet(self.exits, places + 1)

    def last_with(self, count: int) -> float:
        """The last time at which so many rows are at risk."""
        return float(self.exits[-count])

    @cached_property
    def counts(self) -> IntArray:
        """The number of rows at risk at each moment."""
        return len(self.exits) - self.gone

    def sums(self, weights: FloatArray) -> FloatArray:
        """Σ weightᵢ over the rows at risk at each moment: from shape (..., m) to (..., k)."""
        return _leading_sums(weights[..., ::-1], self.counts)

    def spread(self, values: FloatArray) -> FloatArray:
        """Σ valueⱼ over the moments at which each row is at risk: from shape (..., k) to (..., m).

        This is the transpose of `sums`, and so its pullback. It makes hazards cumulative.
        """
        order, met = self._moments
        return _leading_sums(values.take(order, axis=-1), met)

    @cached_property
    def _moments(self) -> tuple[IntArray, IntArray]:
        """The order of the moments, and how many of them come before each row has left."""
        met = np.bincount(self.gone, minlength=len(self) + 1)[:-1].cumsum()
        return self.gone.argsort(kind="stable"), met


def _leading_sums(values: FloatArray, counts: IntArray) -> FloatArray:
    """For each count, the sum of the first so many values along the last axis."""
    sums = np.empty((*values.shape[:-1], values.shape[-1] + 1))
    sums[..., 0] = 0.0
    np.add.accumulate(values, axis=-1, out=sums[..., 1:])
    return sums.take(counts, axis=-1)
