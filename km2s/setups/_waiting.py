"""Waiting for a treatment to start: who follows which strategy, and what each row then weighs.

The sample has the role "started", and for those rows the time of starting in the extra "start".
"""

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
from km2s.nuisance import Hazards, check_overlap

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
        time = waits.wait if self.never else np.minimum(waits.wait, waits.window)
        return evolve(sample, time=time, event=waits.departing, competing=None)

    def never_started(self, sample: Sample) -> Sample:
        """The sample with each row censored for leaving when it starts, before any event then."""
        waits = self.waits(sample)
        return evolve(
            sample,
            time=np.where(waits.started, np.nextafter(waits.wait, -np.inf), sample.time),
            event=sample.event * ~waits.started,
            competing=None if sample.competing is None else sample.competing * ~waits.started,
            roles={**sample.roles, "left the protocol": waits.started},
        )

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
    """

    time: FloatArray
    wait: FloatArray
    started: BoolArray
    departing: BoolArray
    window: float

    @staticmethod
    def of(sample: Sample, window: Window) -> "Waits":
        started, within = sample["started"] == 1, window.within * (1 + _NEAR)
        wait = np.where(started, sample.extras["start"], sample.time)
        departing = started & (window.never | (wait <= within))
        waits = Waits(sample.time, wait, started, departing, within)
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
        if window.never and started.all():
            raise IdentificationError(
                'Every row starts in the end, so none can stand for "never".',
                'Use versus="later", and leave start missing where none was seen.',
            )
        return waits

    @cached_property
    def early(self) -> BoolArray:
        return self.started & (self.wait <= self.window)

    @cached_property
    def passed(self) -> tuple[int, IntArray]:
        """How many distinct starts the window has, and how many of them each row waits for."""
        starts = np.unique(self.wait[self.early])
        return len(starts), starts.searchsorted(self.wait, "right")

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

        control:  0 if it starts early, and otherwise 1 / W(u)
        treated:  1 / (1 − W(g))  if it starts early, and otherwise (1 − W(g) / W(u)) / (1 − W(g))

    The last is for a spell that ended while it waited. Its numerator is the chance that the start
    would still have come in the window, and is 0 for a row that waited the window out.

    Under "never" the control's is 1, since that arm's weights change with time from there.
    """

    window: Window
    label = "the weight of a strategy"

    def __call__(self, given: tuple[Sample, Hazards], /) -> FloatArray:
        waits = self.window.waits(given[0])
        whole, waited = _hazards(waits, given[1])
        if not whole.any():
            raise IdentificationError(f"Nobody starts within {self.window.within:g}.")
        if given[0].is_observed:
            self._check_overlap(given[0], -np.expm1(-whole))
        due = np.where(waits.early, 1.0, np.abs(np.expm1(waited - whole)))
        control = np.ones(len(due)) if self.window.never else ~waits.early * np.exp(waited)
        return np.array([control, due / -np.expm1(-whole)], dtype=np.float64).T

    def pullback(self, given: tuple[Sample, Hazards], /) -> Pullback:
        waits, hazards = self.window.waits(given[0]), given[1]
        (whole, waited), (control, treated) = _hazards(waits, hazards), self(given).T
        chance, baseline = -np.expm1(-whole), hazards.baselines[0]
        in_waited = -np.where(waits.early, 0.0, np.exp(waited - whole)) / chance
        in_whole = -in_waited - treated * np.exp(-whole) / chance

        control = 0.0 if self.window.never else control

        def back(gradient: FloatArray) -> object:
            # Each hazard is the baseline at one time, times the row's ratio.
            to_whole = gradient[:, 1] * in_whole
            to_waited = gradient[:, 1] * in_waited + gradient[:, 0] * control
            in_baseline = np.bincount(waits.passed[1], to_waited * hazards.ratio, len(baseline) + 1)
            in_baseline[waits.passed[0]] += to_whole @ hazards.ratio
            in_ratio = (to_whole * whole + to_waited * waited) / hazards.ratio
            return None, ((in_baseline[1:, None],), in_ratio, None)

        return back

    def _check_overlap(self, sample: Sample, chance: FloatArray) -> None:
        arms = tuple(f'under "{label}"' for label in self.window.labels)
        sample = evolve(self.window.with_strategy(sample), labels={"strategy": arms})
        ways_out = "leave out the kinds of row that could not follow both strategies"
        check_overlap(sample, chance, "strategy", ways_out)

    def chance(self, given: tuple[Sample, Hazards], /) -> FloatArray:
        """1 − W(g): each row's chance of starting in the window, if its spell lasts."""
        return -np.expm1(-_hazards(self.window.waits(given[0]), given[1])[0])


def _hazards(waits: Waits, hazards: Hazards) -> list[FloatArray]:
    """−log W at the end of the window, and at the end of each row's wait in it."""
    baseline = np.append(0.0, hazards.baselines[0])
    return [np.minimum(baseline[passed] * hazards.ratio, _LARGEST) for passed in waits.passed]


def effective_at_risk(time: FloatArray, weight: FloatArray, times: FloatArray) -> FloatArray:
    """What the rows whose spells last until each of `times` are worth: (Σw)² / Σw²."""
    order = time.argsort()
    at_risk = RiskSet(time[order]).at(times)
    total, squares = at_risk.sums(weight[order]), at_risk.sums(weight[order] ** 2)
    worth: FloatArray = total**2 / np.maximum(squares, 1e-300)
    return worth
