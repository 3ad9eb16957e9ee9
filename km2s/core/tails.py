"""What censoring hides at the end of a cell, and what must then be said about a result."""

import math
from collections.abc import Sequence

from attrs import field, frozen

from km2s.core.arrays import exact
from km2s.core.caveats import note, warn
from km2s.core.errors import IdentificationWarning

UNPLACED_TOLERATED = 0.01
_INHERITED_NOTED, _INHERITED_WARNED = 0.05, 0.25
_LEFTOVER_TOLERATED = 0.02


@frozen
class Tail:
    """What censoring hides in one cell: all past `horizon`, the share `unplaced` of its mass.

    If the longest spell happens to end, nothing is unplaced. But that spell, at the time `longest`,
    has then `inherited` the mass of all the censored ones that might have lasted longer.
    """

    cell: str
    horizon: float
    unplaced: float
    longest: float = field(default=math.inf, kw_only=True)
    inherited: float = field(default=0.0, kw_only=True)

    def __str__(self) -> str:
        return (
            f"Censoring leaves {self.unplaced:.1%} of the mass unplaced in the cell {self.cell}, "
            f"past {exact(self.horizon)}"
        )


def caution_about_whole(tails: Sequence[Tail], total: float) -> None:
    """Speak up if a distribution of this total mass is not fit to be integrated to its end."""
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
