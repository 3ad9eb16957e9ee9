"""The waits until subjects leave a protocol, and the cumulative hazard of leaving along them."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from attrs import evolve, frozen

from km2s.core import Cell, FloatArray, History, IntArray, Sample, allowing_entry, split
from km2s.nuisance import Hazards

LEFT = "left the protocol"
"""The role of a row that is censored for leaving: 1, or 2 if its follow-up ended then anyway."""

_LARGEST = 300.0  # A cumulative hazard whose exponential is still a number.


@frozen(eq=False, slots=False)
class Waits:
    """The intervals in which one arm's subjects could leave, for a Cox model to be fitted to.

    Attributes
    ----------
    subjects : array of int
        The arm's rows in the sample. `history` numbers them in this order.
    rows : Sample
        A row for each interval of `history`, whose event is leaving.
    """

    subjects: IntArray
    history: History
    rows: Sample

    @staticmethod
    def of(sample: Sample, subjects: IntArray, names: tuple[str, ...]) -> "Waits":
        """Leaving at t answers to the interval that holds t in [entry, time).

        A risk set takes (entry, time], so both ends move down to the next float. A spell that ends
        at t is then not at risk of leaving at t. Nor is one that is censored at t, unless the data
        have some that leave just as follow-up ends, and so show that it could have been seen to.
        """
        time, left = sample.time[subjects], sample[LEFT][subjects] > 0
        whole = sample.intervals.take(subjects)
        history = whole.until(np.where(left, np.nextafter(time, np.inf), time)).of_changes(names)
        to_the_end = left | ((sample.event[subjects] == 0) & (sample[LEFT] == 2).any())
        exits, leaves = np.nextafter(history.time, -np.inf), np.zeros(len(history))
        exits[history.last[to_the_end]] = time[to_the_end]
        leaves[history.last] = left
        staggered = len(history) > len(subjects) or sample.entry is not None
        rows = Sample(
            exits,
            leaves,
            entry=np.nextafter(history.entry, -np.inf) if staggered else None,
            weight=sample.weight[subjects][history.subject],
            covariates=history.variables,
        )
        return Waits(subjects, history, rows)

    @cached_property
    def times(self) -> FloatArray:
        """The distinct times at which any subject leaves."""
        return leaving_times(self.rows)[0][1]

    @cached_property
    def passed(self) -> tuple[IntArray, IntArray]:
        """How many of those times come before each interval, and before the subject's next one."""
        before = self.times.searchsorted(self.history.entry)
        before_next = np.roll(before, -1)
        before_next[self.history.last] = before[self.history.last]
        return before, before_next

    def at(self, subjects: IntArray, passed: IntArray) -> "Lasting":
        """Some of the subjects, each once it has `passed` so many times of leaving."""
        # One sorted key finds each subject's last interval that began before those times were over.
        span = len(self.times) + 1
        keys = self.history.subject * span + self.passed[0]
        interval = keys.searchsorted(subjects * span + passed) - 1
        interval = np.maximum(interval, self.history.first[subjects])
        return Lasting(self, interval, passed)


def leaving_times(rows: Sample) -> list[tuple[Cell, FloatArray]]:
    """Where the model of leaving is wanted: for all its rows, at every time at which any leaves."""
    (cell,) = split(rows, [])
    return [(cell, np.unique(cell.tail.ended))]


@frozen(eq=False, slots=False)
class Lasting:
    """Moments of subjects' waits: each is in an `interval`, and has `passed` so many times."""

    waits: Waits
    interval: IntArray
    passed: IntArray

    def weights(self, hazards: Hazards) -> FloatArray:
        """1 / W, where −log W adds up ratio × the baseline's rise over a subject's intervals."""
        (before, before_next), history = self.waits.passed, self.waits.history
        baseline = np.append(0.0, hazards.baselines[0])
        whole = baseline.take(before_next)
        whole -= baseline.take(before)
        whole *= hazards.ratio
        np.minimum(whole, _LARGEST, out=whole)
        earlier = whole.cumsum()
        earlier -= whole
        earlier -= earlier.take(history.first).take(history.subject)
        hazard: FloatArray = baseline.take(self.passed)
        hazard -= baseline.take(self._passed_at_entry)
        hazard *= hazards.ratio.take(self.interval)
        hazard += earlier.take(self.interval)
        np.exp(hazard.clip(-_LARGEST, _LARGEST, out=hazard), out=hazard)
        return hazard

    def pullback(self, hazards: Hazards) -> Callable[[FloatArray], object]:
        """From a gradient in the logs of the weights to that in the hazards.

        The gradient may stop short, and is then 0 for the rest.
        """
        (before, before_next), history = self.waits.passed, self.waits.history
        baseline, ratio = np.append(0.0, hazards.baselines[0]), hazards.ratio
        whole_rise, last = baseline[before_next] - baseline[before], history.last[history.subject]
        own_rise = baseline[self.passed] - baseline[self._passed_at_entry]
        own_ratio, size = ratio[self.interval], len(baseline)
        # Neighbours have mostly passed the same times, and are quicker to add up as a block.
        blocks = np.flatnonzero(np.diff(self.passed, prepend=-1))

        def back(gradient: FloatArray) -> object:
            used = slice(len(gradient))
            own = np.bincount(self.interval[used], gradient, len(ratio))
            running = own.cumsum()
            later = running.take(last) - running  # On the subject's later intervals.
            in_ratio = np.bincount(self.interval[used], gradient * own_rise[used], len(ratio))
            in_ratio = in_ratio + later * whole_rise
            # Where one interval ends the next begins, so the baseline there is in both.
            at_entry = -(own + later) * ratio
            at_entry[1:] += later[:-1] * ratio[:-1]
            starts = blocks[blocks < len(gradient)]
            by_block = np.add.reduceat(gradient * own_ratio[used], starts)
            in_baseline = np.bincount(self.passed[starts], by_block, size)
            in_baseline = in_baseline + np.bincount(before, at_entry, size)
            return (in_baseline[1:, None],), in_ratio, None

        return back

    @cached_property
    def _passed_at_entry(self) -> IntArray:
        return self.waits.passed[0][self.interval]


@allowing_entry
def for_dropout(sample: Sample) -> Sample:
    """The sample as a model of censoring must see it: leaving ends a spell, and is no dropout.

    As in `Waits`, censoring at t comes before leaving at t, unless some leave as follow-up ends.
    """
    if LEFT not in sample.roles:
        return sample
    left = sample[LEFT] > 0
    later = left & ~(sample[LEFT] == 2).any()
    time = np.where(later, np.nextafter(sample.time, np.inf), sample.time)
    history = None if sample.history is None else sample.history.until(sample.time)
    roles = {role: codes for role, codes in sample.roles.items() if role != LEFT}
    return evolve(sample, time=time, event=sample.event + left, roles=roles, history=history)
