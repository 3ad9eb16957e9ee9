"""The time at which a treatment starts. It is missing where none was seen, which is ordinary."""

import numpy as np

from km2s.core import BoolArray, DataError, FloatArray, warn
from km2s.core.engine import NEAR, counted
from km2s.frames._columns import Column
from km2s.frames._times import durations

_SINGLE_PRECISION = 1e-6  # A start that is later than the end by this share is at it.
_FEW = 0.05  # Of the rows.


def starts(column: Column, time: FloatArray) -> tuple[BoolArray, FloatArray]:
    """Whether each row started, and if so when. A start within rounding of the end is at it."""
    started, start = ~column.missing, np.zeros(len(time))
    if started.any():
        start[started] = durations(column.take(started), "start")
    at_end = (start >= time * (1 - NEAR)) & (start <= time * (1 + _SINGLE_PRECISION))
    start = np.where(started & at_end, time, start)
    for wrong, where, remedy in (
        (start < 0, "before time 0", "If that is a code for no start, make it null."),
        (start > time, "after the spell's end", "If no start was seen in the spell, make it null."),
    ):
        if (wrong := wrong & started).any():
            raise DataError(
                f"In {counted(wrong.sum(), 'row')} the start, {column.name!r}, is {where}, as with "
                f"a start of {start[wrong][0]:g} and a time of {time[wrong][0]:g}. Both are "
                "counted from the beginning of the spell, in the same units.",
                remedy,
            )
    for coded, what in ((start == 0, "0"), (start == time, "the spell's end")):
        if (~started).mean() < _FEW and (coded := coded & started).sum() > max(2, _FEW * len(time)):
            warn(
                f"Hardly any start is missing, and in {counted(coded.sum(), 'row')} it is {what}. "
                "Those are taken as real starts.",
                remedy="If they stand for no start, make them null.",
                kind="coding",
            )
    return started, start
