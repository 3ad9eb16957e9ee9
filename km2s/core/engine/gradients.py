"""Gradients on their way back through a program, one at a time or in batches.

A batch is several gradients in the same value. It has the nesting of one gradient, and each array
or float in it has a new first axis.
"""

import numpy as np

from km2s.core.arrays import BoolArray, FloatArray
from km2s.core.engine.calls import mirror
from km2s.core.engine.leaves import tuple_like
from km2s.core.protocols import Batched, Gradient, Pullback
from km2s.core.sparse import Sparse

_ROUNDING = 1e-14  # Relative to each entry: a few units in its last place.
_COLUMNS_A_BLOCK = 32_768  # A quarter of a megabyte for each row.


def added(left: Gradient, right: Gradient) -> Gradient:
    """The sum of two gradients, or of two batches."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, tuple):
        return tuple(map(added, left, right))
    return dense(left) + dense(right)


def add_multiple(total: FloatArray, factor: FloatArray | float, values: FloatArray) -> None:
    """Add factor × values to `total`, in place."""
    for block in _blocks(total):
        total[..., block] += factor * values[..., block]


def dense(gradient: Gradient) -> Gradient:
    """The gradient with an array in place of whatever is `Sparse`."""
    if isinstance(gradient, tuple):
        return tuple_like(gradient, [dense(part) for part in gradient])
    return gradient.dense() if isinstance(gradient, Sparse) else gradient


def takes_sparse(pullback: Pullback) -> bool:
    """Whether a pullback may be given a `Sparse` gradient."""
    return isinstance(pullback, Batched) and pullback.sparse


def pulled_back(
    pullback: Pullback, gradient: Gradient, batch: int | None, value: object, piece: object
) -> Gradient:
    """The gradient in the input `value` of a piece, for one gradient or a `batch` of so many."""
    if batch is None:
        given = gradient if takes_sparse(pullback) else dense(gradient)
        return mirror(pullback(given), value, piece)
    if isinstance(pullback, Batched):
        pulled = pullback(gradient)
        mirror(_member(pulled, 0), value, piece)
        return pulled
    members = (_member(gradient, i) for i in range(batch))
    return _stacked([None if _is_zero(g) else mirror(pullback(g), value, piece) for g in members])


def multiple_of(gradient: Gradient, known: Gradient, batch: int | None) -> FloatArray | None:
    """The factor for each member that makes `known` into `gradient`, if there is one.

    Both are floats or arrays. The factors are a column for a batch, and one number otherwise.
    """
    if isinstance(gradient, Sparse) or np.shape(gradient) != np.shape(known):
        return None
    factors, agrees = compared(*(np.reshape(g, (batch or 1, -1)) for g in (gradient, known)))
    if not agrees.all():
        return None
    return factors if batch else factors.ravel()


def compared(new: FloatArray, old: FloatArray) -> tuple[FloatArray, BoolArray]:
    """For each row, the factor that takes old's largest entry to new's, and where else it holds."""
    largest = np.abs(old).argmax(axis=1, keepdims=True)
    top, bottom = (np.take_along_axis(g, largest, axis=1) for g in (new, old))
    factors: FloatArray = top / np.where(bottom == 0, np.inf, bottom)
    agrees = [
        np.abs(new[:, block] - factors * old[:, block]) <= _ROUNDING * np.abs(new[:, block])
        for block in _blocks(new)
    ]
    return factors, np.hstack(agrees)


def _blocks(values: FloatArray) -> list[slice]:
    """Stretches of the last axis, so short that what is computed on the way stays in the cache."""
    starts = range(0, values.shape[-1], _COLUMNS_A_BLOCK)
    return [slice(start, start + _COLUMNS_A_BLOCK) for start in starts]


def _member(batch: Gradient, i: int) -> Gradient:
    if isinstance(batch, tuple):
        return tuple_like(batch, [_member(part, i) for part in batch])
    return None if batch is None else batch[i]


def _is_zero(gradient: Gradient) -> bool:
    return all(map(_is_zero, gradient)) if isinstance(gradient, tuple) else not np.any(gradient)


def _stacked(members: list[Gradient]) -> Gradient:
    first = next((member for member in members if member is not None), None)
    if isinstance(first, tuple):
        columns = ([None if m is None else m[j] for m in members] for j in range(len(first)))
        return tuple_like(first, [_stacked(column) for column in columns])
    if first is None:
        return None
    return np.array([np.zeros_like(first) if member is None else member for member in members])
