"""The rows and the events that an arm stands on, for its facts and for tables."""

import math
from collections.abc import Sequence

import numpy as np

from km2s.core import Distribution, FloatArray, Tail
from km2s.core.engine import NEAR, Slot
from km2s.inference import sources_of
from km2s.results import Description


def counts_of(arm: Slot) -> dict[str, int]:
    """Its rows, and their events over all follow-up, if it stands on any rows."""
    tails = _tails(arm)
    if not tails:
        return {}
    return {
        "rows": sum(len(tail.times) for tail in tails),
        "events": sum(len(tail.ended) for tail in tails),
    }


def events_so_far(
    arms: Sequence[Slot], about: Description, index: FloatArray | None
) -> tuple[tuple[int, ...], ...]:
    """For each point of an effect, each arm's events up to the time at which it is read.

    It is empty if the effect names no time, or if the durations may be in other units by then.
    """
    ends = (about.term.until, about.term.restricted)
    times = np.array([min((end for end in ends if end is not None), default=math.inf)])
    if index is not None:
        in_time = about.axis in ("time", "horizon")
        times = np.minimum(times, index) if in_time else times.repeat(len(index))
    if np.isinf(times).all() or not all(map(_keeps_the_clock, arms)):
        return ()
    times = times + NEAR * np.abs(times)
    events = [sum(t.ended.searchsorted(times, "right") for t in _tails(arm)) for arm in arms]
    return tuple(map(tuple, np.transpose(events).tolist()))


def _tails(arm: Slot) -> list[Tail]:
    """One for each cell of rows."""
    laws = (slot.value for slot in sources_of(arm) or arm.history())
    tails = (tail for f in laws if isinstance(f, Distribution) for tail in f.tails)
    return list({tail.cell: tail for tail in tails if tail.times.size}.values())


def _keeps_the_clock(arm: Slot) -> bool:
    """Whether the last distribution behind it still has rows, as one of new durations has not."""
    laws = [slot.value for slot in arm.history() if isinstance(slot.value, Distribution)]
    return any(tail.times.size for tail in laws[-1].tails)
