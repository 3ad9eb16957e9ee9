"""When each subject leaves the protocol, and the sample in which it is censored there."""

import numpy as np
from attrs import evolve

from km2s.core import DataError, FloatArray, Sample, note, warn
from km2s.core.engine import NEAR, counted
from km2s.estimators import LEFT
from km2s.frames._layout import Layout
from km2s.frames._starts import SINGLE_PRECISION, check_codes
from km2s.frames._times import decimals
from km2s.frames._used import Used


def on_protocol(sample: Sample, used: Used, layout: Layout) -> Sample:
    """The sample with each subject censored where it leaves. An event at that very time counts."""
    spans = used.one_a_subject().spans
    entry = (
        np.full(len(sample), min(0.0, sample.time.min())) if spans.entry is None else spans.entry
    )
    leaving = _first_changes(sample)
    if layout.deviation is not None:
        leaving = np.minimum(leaving, _deviations(used, entry, sample))
    left = (leaving < sample.time) | ((leaving == sample.time) & (sample.event == 0))
    time = np.where(left, leaving, sample.time)
    # One that leaves as it enters is in the sample for an instant, for the model of leaving.
    spans = evolve(spans, time=np.where(left & (time == entry), np.nextafter(time, np.inf), time))
    competing = None if sample.competing is None else sample.competing * ~left
    return evolve(
        sample,
        time=spans.time,
        event=sample.event * ~left,
        entry=spans.entry if spans.late else None,
        competing=competing if competing is not None and competing.any() else None,
        roles={**sample.roles, LEFT: left * (1 + (leaving == sample.time))},
    )


def _first_changes(sample: Sample) -> FloatArray:
    """The time at which each subject's treatment first changes, or infinity."""
    leaving = np.full(len(sample), np.inf)
    if sample.history is not None:
        spells = sample.history.of_changes(["treatment"])
        changed = spells.last > spells.first
        leaving[changed] = spells.time[spells.first[changed]]
    return leaving


def _deviations(used: Used, entry: FloatArray, sample: Sample) -> FloatArray:
    """Each subject's earliest deviation, or infinity. None may be before its `entry`."""
    column, subjects = used.columns.roles["deviation"], used.subjects
    given, times = ~column.missing, np.full(len(sample), np.inf)
    if given.any():
        owner = np.arange(len(sample)) if subjects is None else subjects.number
        np.minimum.at(times, owner[given], decimals(column.take(given), "deviation"))
    known = sample.time if sample.history is None else sample.history.time
    clocks = (used.columns.roles.get(role) for role in ("entry", "time", "deviation"))
    single = any(clock is not None and clock.values.dtype == np.float32 for clock in clocks)
    times = _snapped(times, np.union1d(known, entry), SINGLE_PRECISION if single else NEAR)
    if (wrong := times < entry).any():
        whom = counted(wrong.sum(), "row")
        if subjects is not None:
            whom = subjects.take(subjects.first).named(wrong)
        raise DataError(
            f"The deviation, {column.name!r}, is before the entry in {whom}, as with "
            f"{times[wrong][0]:g} and {entry[wrong][0]:g}. Both are on the clock of the times.",
            "If that is a code for no deviation, make it null.",
        )
    if (after := (times > sample.time) & (times < np.inf)).any():
        most = after.sum() > max(2, np.isfinite(times).sum() / 2)
        (warn if most else note)(
            f"In {after.sum():,} of the {counted(np.isfinite(times).sum(), 'spell')} that have a "
            "deviation, it comes after the end, and so changes nothing.",
            remedy="Check that it is on the clock of the times, in their units.",
            kind="coding",
        )
    check_codes("deviation", times[times < np.inf], sample.time[times < np.inf], len(sample))
    return times


def _snapped(times: FloatArray, known: FloatArray, near: float) -> FloatArray:
    """A time that is within this share of a known one is that one."""
    nearest = known.take(known.searchsorted(times * (1 - np.copysign(near, times))), mode="clip")
    return np.where(np.abs(nearest - times) <= near * np.abs(nearest), nearest, times)
