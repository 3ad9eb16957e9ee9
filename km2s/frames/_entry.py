"""When each row is at risk: after its entry and after `since`, up to and including its time."""

import math
from datetime import timedelta
from numbers import Real

import numpy as np
from attrs import frozen

from km2s.core import BoolArray, DataError, FloatArray, IntArray, note, warn
from km2s.core.engine import NEAR, counted, listed
from km2s.frames._columns import Column, days_in
from km2s.frames._times import decimals, durations, tied

_MANY_EVENTS = 0.05  # The share of all events that rows which were never at risk may have.


@frozen(eq=False)
class Spans:
    """The `entry` and the `time` of some rows, and the `since` that was asked for, if any."""

    entry: FloatArray | None
    time: FloatArray
    since: float | None

    @staticmethod
    def of(time: Column, entry: Column | None, since: object, rows: IntArray) -> "Spans":
        """Read them. `rows` are the rows' places in the frame, for messages."""
        landmark = None if since is None else on_the_clock("since", since, time.kind == "days")
        if entry is None:
            return Spans(None, durations(time), landmark)
        entries, exits = decimals(entry, "entry"), decimals(time, "time")
        if entry.kind != time.kind and entries.any():
            raise DataError(
                f"One of {entry.name!r} and {time.name!r} holds timedeltas, and the other plain "
                "numbers, whose unit is unknown.",
                "Give both in the same way.",
            )
        entries, exits = np.split(tied(np.concatenate([entries, exits])), 2)
        if (wrong := entries > exits).any():
            raise DataError(
                f"The entry, {entry.name!r}, is after the time, {time.name!r}, in "
                f"{counted(wrong.sum(), 'row')}: {listed(np.unique(rows[wrong]))}, counting from "
                f"0. The first enters at {entries[wrong][0]:g} and ends at {exits[wrong][0]:g}.",
                "Count both from the beginning of the spell, in the same units. If the time is the "
                "length of follow-up, add the entry to it.",
            )
        return Spans(entries, exits, landmark)

    def at_risk(self, ended: BoolArray, last: IntArray | None) -> BoolArray:
        """The rows that are ever at risk. A note counts the others, of which some have `ended`.

        If the rows are histories, `last` is each subject's last one.
        """
        kept = np.ones(len(self.time), dtype=bool)
        if self.since is not None:
            kept = self.time > self.since + NEAR * abs(self.since)
            _report_landmark(self.since, kept, self.time, last)
        if self.entry is not None:
            instant = kept & (self.entry == self.time)
            _report_instant(instant, kept, ended)
            kept &= ~instant
        return kept

    def take(self, rows: BoolArray | IntArray) -> "Spans":
        """These rows only, none of them entering before `since`."""
        entry = None if self.entry is None else self.entry[rows]
        if entry is not None and self.since is not None:
            entry = np.maximum(entry, self.since)
        return Spans(entry, self.time[rows], self.since)

    @property
    def start(self) -> float | None:
        """The time that every spell is known to outlast."""
        return self.since if self.entry is None else float(self.entry.min())

    @property
    def late(self) -> bool:
        """Whether entry matters, as it does unless every row is in before the first one leaves."""
        return self.entry is not None and bool(self.entry.max() >= self.time.min())


def on_the_clock(name: str, value: object, in_days: bool) -> float:
    """An argument that is a time. It may be a timedelta if the times are, which are `in_days`."""
    if isinstance(value, timedelta | np.timedelta64):
        days = float(days_in(name, np.timedelta64(value)))
        if not in_days:
            raise DataError(
                f"{name} is a timedelta of {days:g} days, but the times are plain numbers, whose "
                "unit is unknown.",
                f"Give {name} as a number in that unit.",
            )
        return days
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise DataError(
            f"{name} is one number, on the clock of the times; got {value!r}.",
            "A column of times at which rows come under observation goes in entry=.",
        )
    return float(value)


def _report_landmark(
    since: float, kept: BoolArray, time: FloatArray, last: IntArray | None
) -> None:
    if not kept.any():
        raise DataError(
            f"No spell lasts past since={since:g}. The longest time is {time.max():g}.",
            "Give since in the units of the times.",
        )
    if last is not None and not kept.all():
        note(
            f"Each subject's group and covariates are those that it has just after {since:g}.",
            kind="method",
        )
    lasting, units = (kept, "rows") if last is None else (kept[last], "subjects")
    if not lasting.all():
        note(
            f"since={since:g} leaves out {(~lasting).sum():,} of {len(lasting):,} {units}, which "
            "end by then. The result is about the spells that last longer.",
            kind="rows left out",
        )


def _report_instant(instant: BoolArray, kept: BoolArray, ended: BoolArray) -> None:
    """Rows that leave as they enter. If they hold many of the events, times are too coarse."""
    if not instant.any():
        return
    if instant.sum() == kept.sum():
        raise DataError(
            "Every row leaves as it enters, so none is ever at risk.",
            "entry is when a row comes under observation, and time is when it ends.",
        )
    events = int(ended[instant].sum())
    speak = warn if events > max(1, _MANY_EVENTS * ended[kept].sum()) else note
    speak(
        f"The entry equals the time in {counted(instant.sum(), 'row')}, with "
        f"{counted(events, 'event')}. Such a row was never at risk, and takes no part.",
        remedy="If times are whole periods and a row is at risk in its first, subtract 1 from "
        "each entry.",
        kind="rows left out",
    )
