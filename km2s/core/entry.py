"""Under delayed entry: when a cell has too few rows at risk to carry its curve."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from attrs import evolve, frozen

from km2s.core.arrays import NEAR, FloatArray, IntArray
from km2s.core.caveats import Caveat, report
from km2s.core.errors import IdentificationWarning
from km2s.core.tails import FEW_AT_RISK, Tail
from km2s.core.wording import counted, rounded_down, rounded_up

# The share of spells that may end unseen while a cell has few rows at risk. The cell's own later
# hazard is the rougher guide, since hazards often rise.
_UNSEEN, _UNSEEN_BY_ITS_OWN = 0.1, 0.25


def with_doubts(tails: Sequence[Tail], endings: Sequence[FloatArray], since: float) -> list[Tail]:
    """The tails of a sample's cells, each with a doubt if it has too few rows at risk on its way.

    `endings` are the times of each cell's events, competing ones included. A thin start is a doubt
    from −∞, since it bears on all that is made of the curve. One `since=` is named for all the
    cells, so that it serves every arm.
    """
    cells = [_Cell(tail, own, since) for tail, own in zip(tails, endings, strict=True)]
    start = max(cell.filled for cell in cells)
    remedy = f"Pass since={rounded_up(start)}, to ask about the spells that last that long."
    if start >= min(tail.times[-1] for tail in tails):
        remedy = "No since= serves every group. Merge some, or leave some out."
    found = []
    for cell in cells:
        tail = cell.tail
        if finding := cell.thin_start() or cell.missed(cells):
            caveat = _warning(finding, remedy)
            tail = evolve(tail, doubt=(-math.inf, caveat))
        elif cell.gaps.size:
            caveat = _warning(cell.first_gap(), "Read the curve no further than that.")
            tail = evolve(tail, doubt=(cell.gaps[0] + 2 * NEAR * abs(cell.gaps[0]), caveat))
        found.append(tail)
    return found


def warn_of_thin_starts(tails: Iterable[Tail]) -> None:
    """Report the doubts of `with_doubts` that hold at whatever time a curve is read."""
    report(tail.doubt[1] for tail in tails if tail.doubt and tail.doubt[0] == -math.inf)


@frozen(eq=False, slots=False)
class _Cell:
    tail: Tail
    endings: FloatArray
    since: float

    @cached_property
    def entries(self) -> FloatArray:
        return np.sort(self.tail.at_risk.entries).clip(self.since)

    @cached_property
    def _emptied(self) -> IntArray:
        """The places among the entries after which as many leave as have entered."""
        return np.flatnonzero(self.tail.times[:-1] < self.entries[1:])

    @property
    def gaps(self) -> FloatArray:
        """The times after which nobody is at risk for a while."""
        return self.tail.times[self._emptied]

    @cached_property
    def filled(self) -> float:
        """When it has ten rows at risk, or half of the most that it ever has, and stays filled."""
        entries = self.entries
        counts = np.arange(1, len(entries) + 1) - self.tail.times.searchsorted(entries, "right")
        enough = np.flatnonzero(counts >= min(FEW_AT_RISK, math.ceil(counts.max() / 2)))
        # A gap after the last well-filled time is one among the last rows, which no start mends.
        last_gap = self._emptied[self._emptied < enough[-1]].max(initial=-1)
        return float(entries[enough[enough > last_gap][0]])

    def thin_start(self) -> str:
        """What to say if a spell ends, or the risk set empties, before it has filled."""
        early, counts = self._events(self.since, self.filled)
        if counts.min(initial=FEW_AT_RISK) < FEW_AT_RISK:
            worst = counts.argmin()
            outcome = "is 0" if counts[worst] == 1 else "rests on those few"
            return (
                f"In the group {self.tail.cell}, a spell ends at {early[worst]:g} with only "
                f"{counted(counts[worst], 'row')} at risk, so its survival {outcome} from then on, "
                "however many enter later."
            )
        return self.first_gap() if self.gaps.size and self.gaps[0] < self.filled else ""

    def missed(self, cells: Sequence["_Cell"]) -> str:
        """What to say if many spells may have ended unseen before the risk set had filled.

        That is judged by the other cells in that time, and by this one in as long a time after it.
        """
        lead = (
            f"The group {self.tail.cell} has few rows at risk, or none, from {self.since:g} until "
            f"{rounded_up(self.filled)}, so its curve cannot show how many spells end in that time."
        )
        for other in cells:
            if other is not self and (lost := other._lost(self.since, self.filled)) > _UNSEEN:
                return f"{lead} In the group {other.tail.cell}, {lost:.0%} do."
        if (lost := self._lost(self.filled, 2 * self.filled - self.since)) > _UNSEEN_BY_ITS_OWN:
            return f"{lead} In as long a time after it, {lost:.0%} do."
        return ""

    def first_gap(self) -> str:
        return (
            f"In the group {self.tail.cell}, nobody is at risk just after "
            f"{rounded_down(self.gaps[0])}, though more enter later. The data cannot carry the "
            "curve across that gap."
        )

    def _events(self, start: float, end: float) -> tuple[FloatArray, IntArray]:
        """Those after one time and up to another, and the rows at risk at each."""
        times = self.endings[slice(*self.endings.searchsorted([start, end], "right"))]
        return times, self.tail.at_risk.at(times).counts

    def _lost(self, start: float, end: float) -> float:
        """The share of spells that end between two times, where enough rows are at risk."""
        counts = self._events(start, end)[1]
        return -math.expm1(-np.sum(1 / counts[counts >= FEW_AT_RISK]))


def _warning(finding: str, remedy: str) -> Caveat:
    return Caveat(finding, remedy, kind="few at risk", category=IdentificationWarning)
