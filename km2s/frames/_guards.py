"""Signs that data which can be read do not mean what the study takes them to mean.

Nothing here changes a value. Each guard is to stay silent on clean data.
"""

import re
from collections.abc import Mapping

import numpy as np

from km2s.core import BoolArray, DataError, FloatArray, Sample, note, warn
from km2s.core.engine import counted
from km2s.frames._coding import text_of
from km2s.frames._columns import Column
from km2s.frames._source import Source

_NEARLY_ALL_OPEN = 0.9  # Of the open spells, which lack a time.
# Dropping is lopsided if so many rows go, and their shares differ by this much and beyond chance.
_LEAST_DROPPED, _LOPSIDED = 5, 0.1
_LEAST_ROWS = 12  # In fewer, a covariate can match the outcome by chance.
_PERFECT = 1 - 1e-12  # A correlation of 1, less rounding.
# Negative times look like a code if they are rare or, up to a larger share, stand apart.
_RARE_CODE, _CODE_APART = 0.05, 0.4
_HOUR_ROUNDING = 1e-6
# Rows are periods if nearly all events are last in their cluster, with a log chance below −9.
_NEARLY_ALL_LAST, _LOG_CHANCE = 0.98, -9.0
_MEANS_OPEN = re.compile(r"(?<!un)(?<!no[nt])(?<!no[nt][_. ])(?<![a-z])(cens(?!us)|cnsr|alive)")


def open_spells_lack_times(time: Column, ended: FloatArray | None, known: BoolArray) -> str | None:
    """The remedy, if the time is blank just where the spell has not ended."""
    blank = time.missing[known]
    if (
        ended is None
        or not blank.any()
        or ended[blank].any()
        or blank[ended == 0].mean() < _NEARLY_ALL_OPEN
    ):
        return None
    return (
        f"{time.name!r} is blank just for the spells that have not ended. To drop them would leave "
        "only the short ones: fill in the time from each start to the end of follow-up."
    )


def check_dropped(kept: BoolArray, columns: Mapping[str, Column]) -> None:
    """Warn if the rows dropped for missing values are lopsided by event or by arm."""
    for role in ("event", "treatment", "instrument", "group") if not kept.all() else ():
        if (column := columns.get(role)) is None or column.missing.all():
            continue
        levels, codes = column.take(~column.missing).distinct()
        lost, sizes = ~kept[~column.missing], np.bincount(codes)
        rates, overall = np.bincount(codes, lost) / sizes, lost.mean()
        worst = int(rates.argmax())
        surprise = (sizes * (rates - overall) ** 2).sum() / max(overall * (1 - overall), 1e-9)
        beyond_chance = surprise > 8 + 3 * len(levels)  # A χ² with a p-value well below 0.001.
        if np.ptp(rates) > _LOPSIDED and beyond_chance and lost.sum() >= _LEAST_DROPPED:
            warn(
                f"The dropped rows are lopsided: {rates[worst]:.0%} of those with {column.name} = "
                f"{text_of(levels[worst])} were dropped, against {overall:.0%} of all. That can "
                "bias the result.",
                remedy="Fill in the missing values if you can.",
                kind="rows left out",
            )


def check_comparisons(source: Source, columns: Mapping[str, Column]) -> None:
    """Warn of ``df.trt == 1`` where trt is missing, which pandas takes for False."""
    for role, column in columns.items():
        if (
            column.source is None
            or column.values.dtype != bool
            or source.names.count(column.source) > 1
        ):
            continue
        hidden = source.column(column.source, role).missing
        if hidden.any() and np.ptp(1 * column.values[hidden]) == 0:
            option = {"event": ", with ended=,", "treatment": ", with treated=,"}.get(role, "")
            warn(
                f"{role} seems to be a comparison of {column.source!r}, which is missing in "
                f"{counted(hidden.sum(), 'row')}. There it counts as {column.values[hidden][0]}.",
                remedy=f"Pass the column's name{option} so that they stay missing.",
                kind="coding",
            )


def check_event_name(event: Column) -> None:
    """Warn of an event column whose name says that 1 is the opposite."""
    if event.by_name and _MEANS_OPEN.search(
        re.sub(r"(?<=[a-z])(?=[A-Z])", "_", event.name).lower()
    ):
        warn(
            f"Column {event.name!r} is read as 1 = the spell ended, but its name suggests that 1 "
            "means it was censored.",
            remedy="If so pass ended=0, and if not, ended=1.",
            kind="coding",
        )


def check_sample(sample: Sample, time: Column) -> None:
    """The guards that need the whole sample."""
    _outcome_as_covariate(sample)
    check_negative(sample.time, "time")
    check_clock_changes(time, sample.time, "time")
    if "cluster" in sample.roles and sample.history is None:
        _rows_for_each_period(sample)


def _outcome_as_covariate(sample: Sample) -> None:
    ended, time = sample.event == 1, sample.time
    for name in {**sample.covariates, **sample.extras} if len(sample) >= _LEAST_ROWS else ():
        for x in sample.design([name]).T:
            event = _splits_alike(x, ended) or (
                sample.competing is not None and _splits_alike(x, sample.ended == 1)
            )
            if event or _rescaled(x, time):
                message = (
                    f"Column {name!r} is the outcome by another name: it gives away the "
                    f"{'event' if event else 'time'} in every row. It cannot also be a covariate."
                )
                if not ended.all():
                    raise DataError(message)
                warn(message, kind="coding")


def _splits_alike(x: FloatArray, ended: BoolArray) -> bool:
    """Whether one value of x marks the events, or the censored rows, of which there are several."""
    several = 3 <= int(ended.sum()) <= len(x) - 3
    return several and any(np.array_equal(x == x[rows.argmax()], rows) for rows in (ended, ~ended))


def _rescaled(x: FloatArray, time: FloatArray) -> bool:
    """Whether x is the time in other units. A few rows settle that for nearly every covariate."""
    for rows in (slice(None, None, 1 + len(x) // 200), slice(None)):
        a, b = x[rows] - x[rows].mean(), time[rows] - time[rows].mean()
        with np.errstate(all="ignore"):  # The variance of tiny values can round to 0.
            correlation = a @ b / (np.sqrt(a @ a) * np.sqrt(b @ b))
        if not (_PERFECT <= abs(correlation) < np.inf and len(np.unique(time[rows])) >= 4):
            return False
    return True


def check_negative(time: FloatArray, role: str) -> None:
    """Note negative times, and warn of those that look like a code."""
    if not (negative := time[time < 0]).size:
        return
    values, share = np.unique(negative), negative.size / len(time)
    message = f"The {role} is negative in {counted(negative.size, 'row')}, and is used as it is."
    apart = len(values) <= 2 and time[time >= 0].min(initial=np.inf) - values[-1] > 1
    if (values == values.round()).all() and share <= (_CODE_APART if apart else _RARE_CODE):
        warn(
            message,
            remedy=f"If {values[0]:g} is a code for a missing value, make it null.",
            kind="coding",
        )
    else:
        note(message, kind="coding")


def check_clock_changes(column: Column, days: FloatArray, role: str) -> None:
    """Note timedeltas that are whole days but for an hour."""
    if column.kind != "days":
        return
    hours = np.abs(days - days.round()) * 24
    if (hours > _HOUR_ROUNDING).any() and np.isin(hours.round(6), (0, 0.5, 1)).all():
        note(
            f"In {counted((hours > _HOUR_ROUNDING).sum(), 'row')} the {role} is an hour off whole "
            "days, as happens between dates with a time zone across a change of the clocks for "
            "daylight saving. What comes after 30 days and an hour is not by day 30.",
            remedy="Round them, or remove the zone first.",
            kind="coding",
        )


def _rows_for_each_period(sample: Sample) -> None:
    """A person's rows end in one event at most, which is in the last of them."""
    cluster, ended = sample["cluster"].astype(np.intp), sample.event == 1
    sizes = np.bincount(cluster)
    last = np.full(len(sizes), -np.inf)
    np.maximum.at(last, cluster, sample.time)
    alone = np.bincount(cluster, sample.time == last[cluster]) == 1
    fits = ((sample.time == last[cluster]) & alone[cluster])[ended]
    log_chance = -np.log(sizes[cluster[ended]][fits]).sum()
    if ended.any() and fits.mean() > _NEARLY_ALL_LAST and log_chance < _LOG_CHANCE:
        warn(
            "In each cluster only the longest row ever ends, as when a person has a row for each "
            "period. Without id=, km2s takes every row for a spell of its own.",
            remedy="Name the person in id=, and the start of each row in entry=. Or, if the "
            "treatment never changes, keep each spell's last row only, with no entry=.",
            kind="coding",
        )
