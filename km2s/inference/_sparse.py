"""Matrices that are mostly zeros, as the covariance of many subgroups that share no rows is."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from scipy import sparse

from km2s.core import FloatArray, IntArray

Matrix: TypeAlias = FloatArray | sparse.csr_array


def dense(matrix: Matrix) -> FloatArray:
    """The matrix as a plain array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def identity(size: int) -> sparse.csr_array:
    """The sparse identity matrix."""
    return sparse.csr_array((np.ones(size), np.arange(size), np.arange(size + 1)), (size, size))


def scaled(covariance: Matrix, slopes: FloatArray) -> Matrix:
    """The covariance of the points times these slopes, with 0 for any entry that is NaN."""
    if isinstance(covariance, np.ndarray):
        return np.nan_to_num(covariance) * np.outer(slopes, slopes)
    rows = np.repeat(np.arange(len(slopes)), np.diff(covariance.indptr))
    entries = np.nan_to_num(covariance.data) * slopes[rows] * slopes[covariance.indices]
    return sparse.csr_array((entries, covariance.indices, covariance.indptr), covariance.shape)


def independent_blocks(covariance: Matrix) -> Iterator[tuple[IntArray | slice, FloatArray]]:
    """The sets of points that have no covariance with any other, each with its own matrix."""
    if isinstance(covariance, np.ndarray):
        yield slice(None), covariance
        return
    from scipy.sparse.csgraph import connected_components  # Slow to import, and seldom needed.

    labels = connected_components(covariance, directed=False)[1]
    for own in np.split(labels.argsort(kind="stable"), np.bincount(labels).cumsum()[:-1]):
        yield own, covariance[own][:, own].toarray()
