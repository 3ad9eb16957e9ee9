"""Waiting for a treatment to start: who follows which strategy, and what each row then weighs.

The sample has the role "started", and for those rows the time of starting in the extra "start".
"""

import math
from functools import cached_property

import numpy as np
from attrs import evolve, frozen

from km2s.core import (
    BoolArray,
    Cell,
    FloatArray,
    IdentificationError,
    IntArray,
    Pullback,
    RiskSet,
    Sample,
    split,
)
from km2s.nuisance import Hazards

_NEAR = 1e-9  # A start within this share of the window's end is at it.
_LARGEST = 300.0  # A cumulative hazard whose exponential is still a number.


@frozen
class Window:
    """The strategies "start `within` this time" and either "not by then" or, if `never`, never."""

    within: float
    never: bool

    @property
    def labels(self) -> tuple[str, str]:
        """The two strategies, in the order of their codes."""
        other = "never start" if self.never else f"no start within {self.within:g}"
        return other, f"start within {self.within:g}"

    def waits(self, sample: Sample) -> "Waits":
        """What the sample's rows did."""
        return sample.once(Waits.of, self)

    def waiting(self, sample: Sample) -> Sample:
        """The sample whose spells are the waits, for as long as the strategies differ."""
        waits = self.waits(sample)
        time = waits.wait if self.never else np.minimum(waits.wait, waits.end)
        return evolve(sample, time=time, event=waits.departing, competing=None)

    def with_strategy(self, sample: Sample) -> Sample:
        """The sample with the role "strategy": whether a row was seen to start in the window."""
        roles, labels = {"strategy": self.waits(sample).early}, {"strategy": self.labels}
        return evolve(sample, roles={**sample.roles, **roles}, labels={**sample.labels, **labels})

    def share(self, sample: Sample) -> float:
        """The share of all rows that start in the window."""
        return sample.mean(self.waits(sample).early.astype(np.float64))


@frozen(eq=False, slots=False)
class Waits:
    """Each row's `wait`, which ends when it has `started` or with its spell.

    Attributes
    ----------
    window : float
        The end of the window. The rows that start by then are `early`.
    departing : array of bool
        The rows whose start breaks with the control strategy.
    end : float
        The time until which the control strategy forbids a start. For "never" that is the last time
        of a row that never started. No later start has anyone left to stand in for it.
    """

    time: FloatArray
    wait: FloatArray
    started: BoolArray
    departing: BoolArray
    window: float
    end: float

    @staticmethod
    def of(sample: Sample, window: Window) -> "Waits":
        started, within = sample["started"] == 1, window.within * (1 + _NEAR)
        wait = np.where(started, sample.extras["start"], sample.time)
        end = wait[~started].max(initial=-math.inf) if window.never else within
        departing = started & (window.never | (wait <= within))
        waits = Waits(sample.time, wait, started, departing, within, float(end))
        if not waits.early.any():
            first = f"The first start is at {wait[started].min():g}." if started.any() else ""
            raise IdentificationError(
                f"Nobody starts within {window.within:g}, so there is nobody to compare. {first}",
                "Check the units of start, or take a longer window.",
            )
        if not (wait[~waits.early] >= (last := wait[waits.early].max())).any():
            raise IdentificationError(
                f"Everybody who is still waiting has started by time {last:g}, so nobody is seen "
                f"to go without a start for {window.within:g}.",
                "Take a shorter window, and leave start missing where none was seen.",
            )
        if end == -math.inf:
            raise IdentificationError(
                'Every row starts in the end, so none can stand for "never".',
                'Use versus="later", and leave start missing where none was seen.',
            )
        return waits

    @cached_property
    def early(self) -> BoolArray:
        return self.started & (self.wait <= self.window)

    @cached_property
    def abstaining(self) -> BoolArray:
        """The rows that follow the control strategy until its `end`, or until their own."""
        return ~(self.started & (self.wait <= self.end))

    @cached_property
    def passed(self) -> tuple[int, IntArray, IntArray]:
        """How many distinct times of starting are in the window, and how many each row waits for.

        The second counts those in the window, and the third those up to the `end`.
        """
        starts = np.unique(self.wait[self.started])
        window, end = starts.searchsorted([self.window, self.end], "right").tolist()
        own = starts[: max(window, end)].searchsorted(self.wait, "right")
        return window, np.minimum(own, window), np.minimum(own, end)

    def following(self, code: int) -> RiskSet:
        """The rows that follow a strategy, each until it departs from it or its spell ends."""
        if code:
            exits = np.where(self.early, self.time, np.minimum(self.time, self.window))
        else:
            exits = np.where(self.departing, self.wait, self.time)
        return RiskSet(np.sort(exits))


def start_times(waiting: Sample) -> list[tuple[Cell, FloatArray]]:
    """Where the model of waiting is wanted: for all rows together, at every time of starting."""
    (cell,) = split(waiting, [], strata=False)
    return [(cell, np.unique(waiting.time[waiting.event == 1]))]


@frozen
class Weights:
    """(sample, hazards of starting) → each row's weight under each strategy, shape (n, 2).

    With W(t) the row's chance of not having started by t, g the window and u = min(time, g):

        control:  1 / W(min(time, end))  if it abstains, and otherwise 0
        treated:  1 / (1 − W(g))  if it starts early, and otherwise (1 − W(g) / W(u)) / (1 − W(g))

    The last is for a spell that ended while it waited. Its numerator is the chance that the start
    would still have come in the window, and is 0 for a row that waited the window out.
    """

    window: Window
    label = "the weight of a strategy"

    def __call__(self, given: tuple[Sample, Hazards], /) -> FloatArray:
        waits = self.window.waits(given[0])
        whole, waited, abstained = _hazards(waits, given[1])
        if not whole.any():
            raise IdentificationError(f"Nobody starts within {self.window.within:g}.")
        due = np.where(waits.early, 1.0, np.abs(np.expm1(waited - whole)))
        return np.array([waits.abstaining * np.exp(abstained), due / -np.expm1(-whole)]).T

    def pullback(self, given: tuple[Sample, Hazards], /) -> Pullback:
        waits, hazards = self.window.waits(given[0]), given[1]
        (whole, waited, abstained), (control, treated) = _hazards(waits, hazards), self(given).T
        chance, baseline = -np.expm1(-whole), hazards.baselines[0]
        in_waited = -np.where(waits.early, 0.0, np.exp(waited - whole)) / chance
        in_whole = -in_waited - treated * np.exp(-whole) / chance

        def back(gradient: FloatArray) -> object:
            # Each hazard is the baseline at one time, times the row's ratio.
            parts = gradient[:, 1] * in_whole, gradient[:, 1] * in_waited, gradient[:, 0] * control
            in_baseline = np.zeros(len(baseline) + 1)
            in_baseline[waits.passed[0]] = parts[0] @ hazards.ratio
            for passed, part in zip(waits.passed[1:], parts[1:], strict=True):
                in_baseline += np.bincount(passed, part * hazards.ratio, len(in_baseline))
            in_ratio = (parts[0] * whole + parts[1] * waited + parts[2] * abstained) / hazards.ratio
            return None, ((in_baseline[1:, None],), in_ratio, None)

        return back

    def chance(self, given: tuple[Sample, Hazards], /) -> FloatArray:
        """1 − W(g): each row's chance of starting in the window, if its spell lasts."""
        return -np.expm1(-_hazards(self.window.waits(given[0]), given[1])[0])


def _hazards(waits: Waits, hazards: Hazards) -> list[FloatArray]:
    """−log W at the end of the window, and at the end of each row's wait in it and up to `end`."""
    baseline = np.append(0.0, hazards.baselines[0])
    return [np.minimum(baseline[passed] * hazards.ratio, _LARGEST) for passed in waits.passed]


def effective_at_risk(time: FloatArray, weight: FloatArray, times: FloatArray) -> FloatArray:
    """What the rows whose spells last until each of `times` are worth: (Σw)² / Σw²."""
    order = time.argsort()
    at_risk = RiskSet(time[order]).at(times)
    total, squares = at_risk.sums(weight[order]), at_risk.sums(weight[order] ** 2)
    worth: FloatArray = total**2 / np.maximum(squares, 1e-300)
    return worth
