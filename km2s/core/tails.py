"""What censoring hides at the end of a cell, and what must then be said about a result."""

import math
from collections.abc import Sequence

import numpy as np
from attrs import field, frozen

from km2s.core.arrays import FloatArray, exact
from km2s.core.caveats import advise, note, warn
from km2s.core.errors import IdentificationError, IdentificationWarning, Km2sWarning

UNPLACED_TOLERATED = 0.01
_INHERITED_NOTED, _INHERITED_WARNED = 0.05, 0.25
_LEFTOVER_TOLERATED = 0.02
_FEW = 10
_NO_ROWS: FloatArray = np.empty(0)


@frozen
class Tail:
    """What censoring hides in one cell: all past `horizon`, the share `unplaced` of its mass.

    If the longest spell happens to end, nothing is unplaced. But that spell, at the time `longest`,
    has then `inherited` the mass of all the censored ones that might have lasted longer.

    `times` are those of all the cell's rows in order, and `ended` those of its events. If some
    spells end in a `competing` event, their mass lies at infinity. It is not unplaced.
    """

    cell: str
    horizon: float
    unplaced: float
    longest: float = field(default=math.inf, kw_only=True)
    inherited: float = field(default=0.0, kw_only=True)
    competing: bool = field(default=False, kw_only=True)
    times: FloatArray = field(default=_NO_ROWS, kw_only=True, eq=False, repr=False)
    ended: FloatArray = field(default=_NO_ROWS, kw_only=True, eq=False, repr=False)

    @property
    def thins_out(self) -> float:
        """The last time with ten rows at risk. A cell that is tiny from the start has none."""
        return float(self.times[-_FEW]) if len(self.times) > 3 * _FEW else math.inf

    def closed(self) -> "Tail":
        """The same rows, for a distribution from which nothing is hidden any longer."""
        return Tail(self.cell, math.inf, 0.0, times=self.times, ended=self.ended)

    def __str__(self) -> str:
        return (
            f"Censoring leaves {self.unplaced:.1%} of the mass unplaced in the cell {self.cell}, "
            f"past {exact(self.horizon)}"
        )


def caution_about_whole(tails: Sequence[Tail], total: float) -> None:
    """Speak up if a distribution of this total mass is not fit to be integrated to its end."""
    if any(tail.competing for tail in tails):
        raise IdentificationError(
            "After a competing event the event in question never comes, so its mean time is "
            "infinite, and so is whatever needs the whole distribution. Use CDF for the cumulative "
            "incidence, RestrictedMean(h), or Restrict(h) >> your functional."
        )
    worst = max(tails, key=lambda tail: tail.unplaced, default=None)
    if worst is not None and worst.unplaced > UNPLACED_TOLERATED:
        warn(
            f"{worst}. What needs the whole distribution, as a mean does, is not identified, and "
            "this is a truncated version. Use RestrictedMean(h), or Restrict(h) >> your "
            "functional, with h inside the horizon.",
            IdentificationWarning,
        )
    elif abs(total - 1) > _LEFTOVER_TOLERATED:
        note(
            f"An arm's weighted masses add up to {total:.3f}, not 1. The mean counts the "
            "difference as if at zero, and a restricted mean as if at h, so the two can differ "
            "much. That is noise in the weights, or censoring that depends on covariates."
        )
    caution_at(tails, math.inf)


def caution_at(tails: Sequence[Tail], time: float) -> None:
    """Speak up if a value at `time` rests on one spell that stands in for many."""
    for tail in tails:
        if tail.inherited > _INHERITED_NOTED and time >= tail.longest:
            message = (
                f"In the cell {tail.cell}, the longest spell stands in for censored ones that "
                f"hold {tail.inherited:.0%} of the mass. A mean, and any value from time "
                f"{tail.longest:.4g} on, assumes that none of them lasts longer. Restrict to an "
                "earlier time."
            )
            if tail.inherited > _INHERITED_WARNED:
                warn(message, IdentificationWarning)
            else:
                note(message)


def advise_on_few_at_risk(tails: Sequence[Tail], time: float) -> None:
    """Point out that few rows stand behind the CDF at `time`."""
    first = min(tails, key=lambda tail: tail.thins_out, default=None)
    if first is not None and time > first.thins_out:
        advise(
            f"Past time {first.thins_out:.4g}, fewer than {_FEW} rows are at risk in the cell "
            f"{first.cell}. Errors there may be too small, and with them a band or a p-value."
        )


def advise_on_no_events(tails: Sequence[Tail], time: float) -> None:
    """Point out that the CDF is 0 up to `time` for want of any event."""
    if (
        time > 0
        and tails
        and all(tail.times.size and not (tail.ended[:1] <= time).any() for tail in tails)
    ):
        advise(
            f"No spell has ended by time {time:.4g} in the cell {tails[0].cell}, so its error is "
            "0, which is little information. Limits allow for that if the functional has a range."
        )


def advise_on_ties(tails: Sequence[Tail], mass: FloatArray) -> None:
    """Warn that a quantile has no normal limit, if a typical jump of the CDF rivals its error."""
    events = sum(len(tail.ended) for tail in tails)
    distinct = sum(np.count_nonzero(np.diff(tail.ended)) + 1 for tail in tails)
    heavy = not events and mass.dot(mass) > 0.02  # Without its rows, by its atoms alone.
    if 0 < 2 * distinct <= events:
        counts = np.unique(np.concatenate([tail.ended for tail in tails]), return_counts=True)[1]
        rows = sum(len(tail.times) for tail in tails)
        heavy = (counts / events).dot(counts) / rows > 0.14 / math.sqrt(rows)
    if heavy:
        advise(
            "The durations are heavily tied, so a quantile's standard error, interval and band "
            "need not hold, and can even be zero. study.inverted_quantiles(levels) gives a band "
            "that does.",
            Km2sWarning,
        )
