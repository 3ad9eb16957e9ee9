"""The time at which a treatment starts. It is missing where none was seen, which is ordinary."""

import numpy as np

from km2s.core import BoolArray, DataError, FloatArray, warn
from km2s.core.engine import NEAR, counted
from km2s.frames._columns import Column
from km2s.frames._times import durations

SINGLE_PRECISION = 1e-6  # Times that differ by this share may be one time, stored so.
_FEW = 0.05  # Of the rows.
_HEAP = 3  # Times as many rows as any other start has.


def starts(column: Column, time: FloatArray) -> tuple[BoolArray, FloatArray]:
    """Whether each row started, and if so when. A start within rounding of the end is at it."""
    started, start = ~column.missing, np.zeros(len(time))
    if started.any():
        start[started] = durations(column.take(started), "start")
    at_end = (start >= time * (1 - NEAR)) & (start <= time * (1 + SINGLE_PRECISION))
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
    check_codes("start", start[started], time[started], len(time))
    return started, start


def check_codes(noun: str, start: FloatArray, time: FloatArray, rows: int) -> None:
    """Warn of many starts, or deviations, at 0 or at the end, if they may stand for none.

    That is if hardly any is blank, or if they outnumber the blanks and dwarf every other start.
    """
    blank = rows - len(start)
    for coded, what in ((start == 0, "0"), (start == time, "the spell's end")):
        count = int(coded.sum())
        if count <= max(2, _FEW * rows):
            continue
        commonest = np.unique(start[~coded], return_counts=True)[1].max(initial=0)
        if blank < _FEW * rows or count > max(blank, _HEAP * commonest):
            warn(
                f"The {noun} is missing in only {counted(blank, 'row')}, and in {count:,} it is "
                f"{what}. Those are taken as real {noun}s.",
                remedy=f"If they stand for no {noun}, make them null.",
                kind="coding",
            )
