"""A gradient that is 0 nearly everywhere, as the step between two points of a curve is."""

import numpy as np
from attrs import evolve, frozen

from km2s.core.arrays import FloatArray, IntArray


@frozen(eq=False)
class Sparse:
    """An array of one axis that has `values` at the distinct positions `at`, and 0 elsewhere.

    It supports just what `Batched` promises to a pullback that is marked ``sparse``.
    """

    at: IntArray
    values: FloatArray
    shape: tuple[int, ...]
    __array_ufunc__ = None  # numpy then refuses it, and does not take it for a single object.

    def __mul__(self, factor: FloatArray | float) -> "Sparse":
        return evolve(self, values=self.values * np.broadcast_to(factor, self.shape)[self.at])

    __rmul__ = __mul__

    def __truediv__(self, divisor: FloatArray | float) -> "Sparse":
        return evolve(self, values=self.values / np.broadcast_to(divisor, self.shape)[self.at])

    def __matmul__(self, matrix: FloatArray) -> FloatArray:
        return self.values @ matrix[self.at]

    def dense(self) -> FloatArray:
        """The whole array."""
        whole = np.zeros(self.shape)
        whole[self.at] = self.values
        return whole
