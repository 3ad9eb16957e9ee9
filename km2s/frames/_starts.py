"""The time at which a treatment starts. It is missing where none was seen, which is ordinary."""

import numpy as np

from km2s.core import BoolArray, DataError, FloatArray, warn
from km2s.core.engine import NEAR, counted
from km2s.frames._columns import Column
from km2s.frames._times import durations


def starts(column: Column, time: FloatArray) -> tuple[BoolArray, FloatArray]:
    """Whether each row started, and if so when. A start within rounding of the end is at it."""
    started, start = ~column.missing, np.zeros(len(time))
    if started.any():
        start[started] = durations(column.take(started), "start")
    start = np.where(started & (np.abs(start - time) <= NEAR * np.abs(time)), time, start)
    for wrong, where, remedy in (
        (start < 0, "before time 0", "If that is a code for no start, make it null."),
        (start > time, "after the spell's end", "If no start was seen in the spell, make it null."),
    ):
        if (wrong := wrong & started).any():
            raise DataError(
                f"In {counted(wrong.sum(), 'row')} the start, {column.name!r}, is {where}, as with "
                f"a start of {start[wrong][0]:g} and a time of {time[wrong][0]:g}. Both are "
                f"counted from the beginning of the spell, in the same units. {remedy}"
            )
    for coded, what in ((start == 0, "0"), (start == time, "the spell's end")):
        if started.all() and coded.sum() > max(2, len(time) / 20):
            warn(
                f"No start is missing, and in {counted(coded.sum(), 'row')} it is {what}. Those "
                "are taken as real starts.",
                remedy="If they stand for no start, make them null.",
                kind="coding",
            )
    return started, start
