"""Signs in the values themselves: rows that repeat a subject, and codes among real numbers.

Nothing here changes a value. Each guard is to stay silent on clean data.
"""

import re

import numpy as np

from km2s.core import FloatArray, Sample, warn
from km2s.core.engine import counted, listed

# Rows seem to repeat subjects if so many times have several events, which are most of the events.
_TIED_TIMES, _MOST = 20, 0.5
# Nearly all of those times must be of one arm each, with a log chance below this.
_NEARLY_ALL, _LOG_CHANCE = 0.9, -20.0
_MINGLED = 0.1  # The least share of them that are of another arm than the one before.

_FAR = 3.0  # A gap this many times the range of all the other values.
_FEW_CODES, _MANY_VALUES = 3, 10
_HUGE = 1e30  # Stata's codes for missing floats lie above it, and it has 27.
_LIKE_A_CODE = re.compile(r"-?9+[78]?(\.9*)?|327\d\d|21474836\d\d")


def check_repeated_subjects(sample: Sample) -> None:
    """Warn if spells that end at one time are always of one arm, as the rows of one subject are.

    Ties from coarse times mix the arms, and twins or pairs of eyes seldom end together.
    """
    ended = sample.event == 1
    order = np.sort(sample.time[ended])
    if np.count_nonzero(np.diff(order) == 0) < _MOST * len(order) / 2:
        return
    _, first, place, sizes = np.unique(sample.time[ended], True, True, True)
    tied = sizes > 1
    if tied.sum() < _TIED_TIMES or sizes[tied].sum() < _MOST * len(order):
        return
    for role in sample.roles.values():
        codes = role[ended].astype(np.intp)
        pure = tied & (np.bincount(place, codes != codes[first][place]) == 0)
        if pure.sum() < _NEARLY_ALL * tied.sum():
            continue
        shares = np.bincount(codes) / len(codes)
        log_chance = np.log(shares[codes[first]][pure]) @ (sizes[pure] - 1)
        # Arms that end at quite different times are pure too, but do not take turns.
        if log_chance < _LOG_CHANCE and np.mean(np.diff(codes[first]) != 0) > _MINGLED:
            warn(
                f"Rows seem to repeat subjects: {len(order):,} events come at {len(sizes):,} "
                "times, and those at one time are nearly always of one arm or cluster. km2s takes "
                "each row for a spell of its own, so a subject with more rows weighs more, and "
                "errors can be far too small.",
                remedy="Keep one row a subject. If the rows stand for different subjects, give "
                "each distinct row once, with counts=.",
                kind="coding",
            )
            return


def check_far_values(name: str, x: FloatArray) -> None:
    """Warn of a few values that lie far from all the others, if they repeat or look like a code."""
    values = np.unique(x)
    if len(values) < 3:
        return
    split = int(np.diff(values).argmax()) + 1
    gap = values[split] - values[split - 1]
    for far, rest in ((values[split:], values[:split]), (values[:split], values[split:])):
        huge = far[0] > _HUGE or far[-1] < -_HUGE
        if len(rest) < 2 or (len(far) > _FEW_CODES and not huge):
            continue
        rows = np.count_nonzero((far[0] <= x) & (x <= far[-1]))
        apart = gap > _FAR * (rest[-1] - rest[0])
        coded = huge or all(_LIKE_A_CODE.fullmatch(f"{value:.12g}") for value in far)
        coded = coded and (apart or far[-1] < 0 <= rest[0])
        # The longest tail of a skewed variable stands apart too, but no value in it repeats.
        repeated = apart and rows > 2 * len(far) and len(rest) >= _MANY_VALUES
        if (coded or repeated) and 2 * rows < len(x):
            warn(
                f"Column {name!r} runs from {rest[0]:g} to {rest[-1]:g}, but is "
                f"{listed((f'{value:g}' for value in far), _FEW_CODES)} in {counted(rows, 'row')}. "
                "That is taken as a real value, and can undo the adjustment for this covariate.",
                remedy="If it is a code for a missing value, make it null.",
                kind="coding",
            )
            return
