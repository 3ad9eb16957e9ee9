"""What one more event would weigh, when rows enter late.

Limits allow for half an event that an arm has not had by chance. One at time s moves the curve at
any later t by S(t) / R(s), with R the rows at risk. Without late entry R is least at t itself, and
that is 1 / (n·G(t)), with G the chance of escaping censoring. With it R can be least at the start.
"""

from collections.abc import Sequence

import numpy as np
from attrs import frozen

from km2s.core import BoolArray, Distribution, FloatArray, Sample

_STEPS = 200  # The share is kept at no more times than twice this.
_EARLY = 50  # The times before the first event at which it is found.


@frozen(eq=False)
class Seen:
    """The `share` that takes the place of G in an arm, from `since` to each of some `times`."""

    since: float
    times: FloatArray
    share: FloatArray

    @staticmethod
    def of(sample: Sample, inside: BoolArray) -> "Seen":
        """That is the least R so far, over n·S(t), for the rows `inside`.

        R is read at each event. Before the first it starts from 1, but an event is unlikely to be
        missed there unless that lasts. So it is taken as the R that gives the right variance to one
        which falls anywhere in the time that rows have been at risk: √(mean of R / mean of 1/R).
        """
        assert sample.entry is not None and sample.since is not None
        exits, entries = np.sort(sample.time[inside]), np.sort(sample.entry[inside])
        ended = np.append(sample.time[inside & (sample.event == 1)], exits[-1])
        events, deaths = np.unique(ended, return_counts=True)
        early = np.linspace(sample.since, events[0], _EARLY + 2)[1:-1]
        times = np.append(early, events)
        at_risk = np.maximum(entries.searchsorted(times) - exits.searchsorted(times), 1)
        before, later = np.split(at_risk, [_EARLY])
        typical = np.sqrt(before.cumsum() / (1 / before).cumsum())
        fewest = np.append(typical, np.minimum.accumulate(later).clip(max=typical[-1]))
        lasting = np.append(np.ones(_EARLY + 1), np.cumprod(1 - deaths / np.maximum(later, deaths)))
        share = fewest / np.maximum(len(exits) * lasting[:-1], fewest)
        kept = np.union1d(
            np.linspace(0, len(times) - 1, _STEPS).astype(np.intp),
            times.searchsorted(np.linspace(times[0], times[-1], _STEPS)),
        )
        return Seen(sample.since, times[kept], share[kept])

    @staticmethod
    def least_of(arms: Sequence["Seen"]) -> Distribution:
        """The signed law whose survival is the least of the arms' shares."""
        times = np.unique(np.concatenate([arm.times for arm in arms]))
        shares = [arm.share.take(arm.times.searchsorted(times), mode="clip") for arm in arms]
        atoms = np.hstack([min(arm.since for arm in arms), times[:-1], 2 * np.abs(times).max() + 1])
        return Distribution(atoms, -np.diff(np.min(shares, axis=0), prepend=1.0, append=0.0))
