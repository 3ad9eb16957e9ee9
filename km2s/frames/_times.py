"""The time column: numbers, with those that differ only by rounding made one."""

import numpy as np

from km2s.core import DataError, FloatArray
from km2s.core.engine import NEAR
from km2s.frames._coding import numbers
from km2s.frames._columns import Column

# Decimals; days in a week, a month and a year; and months and weeks in a year.
_PARTS_OF_A_UNIT = (*(10**places for places in range(7)), 7, 30, 30.4375, 365, 365.25, 12, 52)


def durations(column: Column, role: str = "time") -> FloatArray:
    """As `decimals`, with times that differ only by rounding made one."""
    return tied(decimals(column, role))


def decimals(column: Column, role: str) -> FloatArray:
    """As `numbers`, but a decimal stored in single precision is read as that decimal.

    Otherwise a time of 2.3 from a Stata file would lie just past 2.3, and miss ``CDF(2.3)``. A
    count of smaller units, such as months over 12, is read exactly for the same reason.
    """
    if column.values.dtype == bool:
        raise DataError(f"Column {column.name!r}, given for {role}, holds True and False.")
    values = numbers(column)
    if column.values.dtype == np.float32:
        # Decimals so fine that single precision hardly parts them would fit any column.
        resolution = 16 * float(np.spacing(np.abs(column.values).max()))
        for parts in _PARTS_OF_A_UNIT:
            rounded = (values * parts).round() / parts
            if 1 / parts > resolution and (rounded.astype(np.float32) == column.values).all():
                return rounded
    return values


def tied(values: FloatArray) -> FloatArray:
    """Each run of times with gaps of mere rounding becomes its least, as 70.4 − 70.1 and 0.3 do."""
    order = np.sort(values)
    # A time near 0 that is a difference of dates has their rounding, so it is judged by a floor.
    floor = 1e-3 * np.median(np.abs(order[:: 1 + len(order) // 1000]))
    gaps = np.diff(order)
    near = np.flatnonzero((gaps > 0) & (gaps <= NEAR * np.maximum(np.abs(order[1:]), floor)))
    if not near.size:
        return values
    lower, upper = order[near], order[near + 1]
    starts = np.append(True, lower[1:] != upper[:-1])
    least = lower[starts][starts.cumsum() - 1]
    place = upper[:-1].searchsorted(values)
    return np.where(upper[place] == values, least[place], values)
