"""Weights that change with time: a row for each stretch of a subject's time, with one weight.

Weights matter only at events, so a new stretch is needed only where somebody has left since the
last event. If that makes too many, events are grouped. A group takes the weights of its middle
event, and a subject that is gone by then keeps its last covariates. The error of that falls as the
square of the number of groups, so with the fourth root of the subjects it stays a small part of a
standard error.
"""

import numpy as np
from attrs import frozen

from km2s.core import Cell, FloatArray, IntArray, Sample, split
from km2s.estimators._waits import Lasting, Waits

# Events are not grouped if there are at most so many stretches, or so many a subject.
_FEW_STRETCHES, _FEW_A_SUBJECT = 30_000, 48
# Groups end at so many equal steps of events at least, and at as many of the hazard of leaving.
_LEAST_STEPS = 16


@frozen(eq=False)
class Stretches:
    """One cell's stretches, as `rows` that enter late, with the `subject` of each in the sample.

    They are in the order of their groups. `ending` are those that end in an event, and `reach` is
    how many there are up to the end of each one's group. `lasting` gives each its weight.
    """

    rows: Sample
    subject: IntArray
    ending: IntArray
    reach: IntArray
    lasting: Lasting

    @staticmethod
    def of(sample: Sample, cell: Cell, waits: Waits) -> "Stretches":
        """For a cell that has events."""
        events = sample.time[cell.rows[cell.events]]
        passed = waits.times.searchsorted(events)
        firsts = _first_of_each_group(passed, len(cell.rows), waits)
        lasts = np.append(firsts[1:], len(events)) - 1
        ends = events[lasts]
        subjects = np.sort(cell.rows)
        start = sample.time.min() - 1 - abs(sample.time.min())
        entry, time = np.maximum(sample.late_entry[subjects], start), sample.time[subjects]
        low = ends.searchsorted(entry, "right")
        counts = np.minimum(ends.searchsorted(time), len(ends) - 1) - low + 1
        own = np.arange(len(subjects)).repeat(counts)
        group = np.arange(len(own)) + (low - (counts.cumsum() - counts)).repeat(counts)
        order = group.astype(np.uint16).argsort(kind="stable")
        own, group = own[order], group[order]
        exits = np.minimum(time[own], ends[group])
        event = (exits == time[own]) * sample.event[subjects[own]]
        rows = Sample(exits, event, entry=np.maximum(entry[own], np.append(start, ends)[group]))
        numbers = waits.subjects.searchsorted(subjects)[own]
        lasting = waits.at(numbers, passed[(firsts + lasts) // 2][group])
        ending = np.flatnonzero(event)
        reach = group.searchsorted(group[ending], "right")
        return Stretches(rows, subjects[own], ending, reach, lasting)

    @property
    def cells(self) -> tuple[Cell, ...]:
        return split(self.rows, [])


def _first_of_each_group(passed: IntArray, subjects: int, waits: Waits) -> IntArray:
    """Places among a cell's events, each of which has `passed` so many times of leaving."""
    exact = np.flatnonzero(np.diff(passed, prepend=-1))
    if len(exact) <= _FEW_A_SUBJECT or len(exact) * subjects <= _FEW_STRETCHES:
        return exact
    (cell,) = split(waits.rows, [])
    crude = np.append(0.0, np.cumsum(1 / cell.tail.at_risk.before(cell.events).counts))
    hazard: FloatArray = crude[np.append(0, cell.tail.ended.searchsorted(waits.times, "right"))]
    steps = max(_LEAST_STEPS, round(subjects**0.25))
    levels = np.linspace(hazard[passed[0]], hazard[passed[-1]], steps, endpoint=False)
    wanted = np.append(hazard[passed].searchsorted(levels), np.arange(steps) * len(passed) // steps)
    return np.unique(exact[exact.searchsorted(wanted, "right") - 1])
