"""What censoring hides at the end of a cell, and what must then be said about a result."""

import math
from collections.abc import Sequence

import numpy as np
from attrs import evolve, field, frozen

from km2s.core.arrays import FloatArray
from km2s.core.caveats import Caveat, advise, note, report, warn
from km2s.core.errors import IdentificationError, IdentificationWarning, Km2sWarning
from km2s.core.risk import RiskSet
from km2s.core.wording import rounded_down

# These are shares of a cell's mass.
UNPLACED_TOLERATED = 0.01  # That lies past the horizon, before a mean is called truncated.
_INHERITED_NOTED, _INHERITED_WARNED = 0.05, 0.25  # That the longest spell stands in for.
_LEFTOVER_TOLERATED = 0.02  # By which weighted masses miss 1.
_HEAVY_ATOM = 0.02  # That a typical atom holds.
_HEAVY_JUMP = 0.14  # Over √rows. It is about a quarter of the CDF's error at the median.
_HEAP_ERRORS = 3.0  # A heap within so many errors of an estimated time is in its reach.
FEW_AT_RISK = 10
_NO_ROWS: FloatArray = np.empty(0)


@frozen
class Tail:
    """What censoring hides in one cell: all past `horizon`, the share `unplaced` of its mass.

    If the longest spell happens to end, nothing is unplaced. But that spell, at the time `longest`,
    has then `inherited` the mass of all the censored ones that might have lasted longer.

    `times` are those of all the cell's rows in order, and `ended` those of its events. If some
    spells end in a `competing` event, their mass lies at infinity. It is not unplaced.

    A `doubt` is a time, and a caveat for whatever is read from the distribution at or after it,
    unless that is also read at `doubt_ends` or later.

    If some rows enter late, `entering` is the risk set that knows when. `since` is the sample's.
    """

    cell: str
    horizon: float
    unplaced: float
    longest: float = field(default=math.inf, kw_only=True)
    inherited: float = field(default=0.0, kw_only=True)
    competing: bool = field(default=False, kw_only=True)
    times: FloatArray = field(default=_NO_ROWS, kw_only=True, eq=False, repr=False)
    ended: FloatArray = field(default=_NO_ROWS, kw_only=True, eq=False, repr=False)
    doubt: tuple[float, Caveat] | None = field(default=None, kw_only=True)
    doubt_ends: float | None = field(default=None, kw_only=True)
    entering: RiskSet | None = field(default=None, kw_only=True, eq=False, repr=False)
    since: float | None = field(default=None, kw_only=True)

    @property
    def at_risk(self) -> RiskSet:
        """The cell's rows, in order."""
        return RiskSet(self.times) if self.entering is None else self.entering

    @property
    def thins_out(self) -> float:
        """The last time with ten rows at risk. A cell that is tiny from the start has none."""
        return (
            self.at_risk.last_with(FEW_AT_RISK) if len(self.times) > 3 * FEW_AT_RISK else math.inf
        )

    def closed(self) -> "Tail":
        """The same rows, for a distribution from which nothing is hidden any longer."""
        tail = Tail(self.cell, math.inf, 0.0, times=self.times, ended=self.ended)
        return evolve(tail, entering=self.entering, since=self.since)

    def __str__(self) -> str:
        return (
            f"In the group {self.cell}, follow-up ends at {rounded_down(self.horizon)}. An "
            f"estimated {self.unplaced:.1%} of spells last longer, and are unplaced: their ends "
            "are unknown."
        )


def caution_about_whole(tails: Sequence[Tail], total: float) -> None:
    """Speak up if a distribution of this total mass is not fit to be integrated to its end."""
    if any(tail.competing for tail in tails):
        raise IdentificationError(
            "After a competing event the event in question never comes, so its mean time is "
            "infinite, and so is whatever needs the whole distribution.",
            "Use CDF for the cumulative incidence, RestrictedMean(h), or Restrict(h) >> your "
            "functional.",
        )
    worst = max(tails, key=lambda tail: tail.unplaced, default=None)
    if worst is not None and worst.unplaced > UNPLACED_TOLERATED:
        warn(
            f"{worst} So a mean, or whatever needs the whole distribution, is not identified, and "
            "this is a truncated version.",
            IdentificationWarning,
            remedy="Use RestrictedMean(h), or Restrict(h) >> your functional, with h inside "
            "follow-up.",
            kind="truncated",
        )
    elif abs(total - 1) > _LEFTOVER_TOLERATED:
        note(
            f"An arm's estimated probabilities add up to {total:.3f}, not 1, by chance or because "
            "censoring depends on covariates. A mean treats the difference as spells of length 0, "
            "and a restricted mean as spells that reach its horizon, so the two can differ much.",
            kind="out of range",
        )
    caution_at(tails, math.inf)


def caution_at(tails: Sequence[Tail], time: float) -> None:
    """Speak up if a value at `time` is in doubt, or rests on one spell that stands in for many."""
    for tail in tails:
        lifted = tail.doubt_ends is not None and time >= tail.doubt_ends
        if tail.doubt is not None and time >= tail.doubt[0] and not lifted:
            report([tail.doubt[1]])
        if tail.inherited > _INHERITED_NOTED and time >= tail.longest:
            finding = (
                f"In the group {tail.cell}, the longest spell stands in for censored ones that "
                f"make up {tail.inherited:.0%} of it. A mean, and any value from time "
                f"{rounded_down(tail.longest)} on, assumes that none of them lasts longer."
            )
            category = IdentificationWarning if tail.inherited > _INHERITED_WARNED else None
            remedy = "Restrict to an earlier time."
            report([Caveat(finding, remedy, kind="longest spell", category=category)])


def note_competing(tails: Sequence[Tail]) -> None:
    """Say what becomes of competing events, where all that has not happened is put at a horizon."""
    if any(tail.competing for tail in tails):
        note(
            "Time after a competing event, such as death, counts here as time without the event in "
            "question. So this is not time spent free of both, and a rate is not one per time at "
            "risk.",
            remedy="For event-free time, name both causes in ended=. The manual's page on "
            "competing events shows the cause-specific rate.",
            kind="competing events",
        )


def advise_on_few_at_risk(tails: Sequence[Tail], time: float) -> None:
    """Point out that few rows stand behind the CDF at `time`."""
    first = min(tails, key=lambda tail: tail.thins_out, default=None)
    if first is not None and time > first.thins_out:
        advise(
            f"Past time {rounded_down(first.thins_out)}, fewer than {FEW_AT_RISK} rows are at "
            f"risk in the group {first.cell}, so its errors there may be too small.",
            kind="few rows",
        )


def warn_of_time_before_start(tails: Sequence[Tail], time: float) -> None:
    """Warn if the latest time that is read comes before any row is at risk."""
    since = min((tail.since for tail in tails if tail.since is not None), default=0.0)
    if 0 < time < since:
        warn(
            f"The time {time:g} is before {since:g}, which every spell here is known to outlast, "
            "so the data say nothing of it.",
            remedy=f"Times keep their clock. For so long after that, ask for {since + time:g}.",
            kind="coding",
        )


def advise_on_no_events(tails: Sequence[Tail], time: float) -> None:
    """Point out that the CDF is 0 up to `time` for want of any event."""
    if (
        time > 0
        and tails
        and all(tail.times.size and not (tail.ended[:1] <= time).any() for tail in tails)
    ):
        advise(
            f"No spell has ended by time {rounded_down(time)} in the group {tails[0].cell}, so its "
            "standard error is 0. That is little information, and no certainty.",
            kind="no events",
        )


def advise_on_ties(tails: Sequence[Tail], mass: FloatArray) -> None:
    """Warn that a quantile has no normal limit, if a typical jump of the CDF rivals its error."""
    events = sum(len(tail.ended) for tail in tails)
    distinct = sum(np.count_nonzero(tail.ended[1:] > tail.ended[:-1]) + 1 for tail in tails)
    # Without its rows, go by its atoms. A few heavy ones may be the last steps of a censored curve.
    heavy = not events and mass.dot(mass) > _HEAVY_ATOM and np.median(mass) > _HEAVY_ATOM / 4
    if 0 < 2 * distinct <= events:
        counts = np.unique(np.concatenate([tail.ended for tail in tails]), return_counts=True)[1]
        rows = sum(len(tail.times) for tail in tails)
        heavy = (counts / events).dot(counts) / rows > _HEAVY_JUMP / math.sqrt(rows)
    if heavy:
        advise(
            "The durations are heavily tied, so a quantile moves in steps. Its standard error need "
            "not hold and can even be zero, and limits are rough.",
            Km2sWarning,
            remedy="study.inverted_quantiles(levels) gives a band that is sure to hold.",
            kind="ties",
        )


def advise_on_heaps(atoms: FloatArray, mass: FloatArray, times: FloatArray) -> None:
    """Warn of an estimated time that could well land on a heap, such as that at a horizon.

    A function of such a time then has a kink or a jump within its error, which no derivative shows.
    """
    if not mass.any():
        return
    steps, one_row = mass.cumsum(), float(np.median(np.abs(mass[mass != 0])))
    levels = np.append(0.0, steps)[atoms.searchsorted(times, "right")]
    # The CDF's error is about ½·√(the mass of one row). A heap holds more than that, and many rows.
    for heap in np.flatnonzero(mass > max(math.sqrt(one_row), FEW_AT_RISK * one_row)):
        distance = np.maximum(steps[heap] - mass[heap] - levels, levels - steps[heap])
        if (distance < _HEAP_ERRORS * math.sqrt(one_row) / 2).any():
            advise(
                f"A quantile or another estimated time lies at or near {atoms[heap]:.4g}, where "
                f"{mass[heap]:.0%} of spells are heaped. A threshold there takes in all of them or "
                "none, and analytic errors may be far too small.",
                Km2sWarning,
                remedy="Use a later horizon or a lower level, or else km2s.Bootstrap().",
                kind="ties",
            )
