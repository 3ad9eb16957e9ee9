"""Array types, and the few helpers that every layer needs."""

import numpy as np
from numpy import typing
from typing_extensions import TypeAliasType

# Aliases of this kind keep their short names in what help() prints.
FloatArray = TypeAliasType("FloatArray", typing.NDArray[np.float64])
"""An array of float64, which is what pieces pass to one another."""

IntArray = TypeAliasType("IntArray", typing.NDArray[np.intp])
BoolArray = TypeAliasType("BoolArray", typing.NDArray[np.bool_])
ArrayLike = TypeAliasType("ArrayLike", typing.ArrayLike)
"""Whatever numpy makes an array of."""

NEAR = 1e-9
"""Times that differ by less than this share of their size are one time."""


def read_only(values: ArrayLike) -> FloatArray:
    """The values as floats that nobody can change. An array that already is so is not copied."""
    array = np.asarray(values, dtype=np.float64)
    if array.flags.writeable or array.base is not None:
        array = array.copy(order="F")
        array.flags.writeable = False
    return array


def guarded(values: FloatArray) -> FloatArray:
    """A view through which one piece cannot change what another has yet to read."""
    view = values.view()
    view.setflags(write=False)
    return view


def tail_sums(values: FloatArray) -> FloatArray:
    """The sum of the values from each position to the end, along the last axis."""
    return np.add.accumulate(values[..., ::-1], axis=-1)[..., ::-1]


def in_order(rows: IntArray, times: FloatArray, turns: IntArray | None = None) -> IntArray:
    """Some rows of a column of `times`, in order. At a tie they take `turns`, which are 0, 1 or 2.

    What is still tied goes by row, so that a column is then read in runs, which is quicker than at
    random. A stable sort would take several times as long.
    """
    rows = rows[times[rows].argsort()]
    times = times[rows]
    later = times[1:] > times[:-1]
    if later.all():
        return rows
    rank = 3 * np.append(0, later.cumsum())
    if turns is not None:
        rank += turns[rows]
    span = int(rows.max()) + 1
    ordered: IntArray = np.sort(rank * span + rows) % span
    return ordered


def padded(values: FloatArray, before: int = 0, after: int = 0) -> FloatArray:
    """The values with zeros at the ends of the last axis, several times as fast as `np.pad`."""
    count = values.shape[-1]
    longer = np.zeros((*values.shape[:-1], before + count + after))
    longer[..., before : before + count] = values
    return longer
