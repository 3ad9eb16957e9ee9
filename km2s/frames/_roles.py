"""The roles of a study as codes, with the values and the words that stand for them."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from attrs import evolve, frozen

from km2s.core import DataError, FloatArray, IntArray, note, warn
from km2s.core.engine import counted, listed
from km2s.frames import _coding as coding
from km2s.frames._columns import Column, Level
from km2s.frames._spelling import check_labels

Meanings: TypeAlias = Mapping[str, Sequence[Level]]
"""The values of the event's column that mean "ended", "competing" and "censored"."""

_MAX_ARMS = 20
_WORDS = {
    "treatment": ("control", "treated"),
    "instrument": ("instrument off", "instrument on"),
    "group": ("control group", "treated group"),
    "period": ("period before", "period after"),
}
# Words that suggest the code 0, and those that suggest the code 1.
_HINTS = {
    "group": (r"(?<![a-z])(control|comparison|untreated|placebo)", r"(?<![a-z])treat"),
    "period": (r"(?<![a-z])(pre(?!s)|before|baseline)", r"(?<![a-z])(post|after|follow)"),
}


@frozen(eq=False)
class Role:
    """Each row's code and, for each code, its value in the data and its name in messages."""

    codes: FloatArray
    levels: tuple[Level, ...] = ()
    labels: tuple[str, ...] = ()


def binary(column: Column, role: str) -> Role:
    """A role whose values say for themselves which is 0 and which is 1."""
    codes, levels = coding.binary(column, role, any_order=role in ("group", "period"))
    found = _role(column, codes, levels, _WORDS.get(role, ()))
    if np.ptp(codes) == 0:
        raise DataError(
            f"Column {column.name!r}, given for {role}, has one value only: no row is "
            f"{found.labels[1 - int(codes[0])]}.",
            "Both are needed, so check the filtering.",
        )
    if role in _HINTS and _contradicts(levels, _HINTS[role]):
        warn(
            f"Column {column.name!r} is ordered so that {levels[0]!r} is the {_WORDS[role][0]} and "
            f"{levels[1]!r} the {_WORDS[role][1]}, but those words suggest the opposite. A file "
            "can lose an order, and put labels by alphabet.",
            remedy=f'If so, pass {role}=df["{column.name}"] == {levels[0]!r}.',
            kind="coding",
        )
    return found


def _contradicts(levels: Sequence[Level], hints: tuple[str, str]) -> bool:
    """Whether some label suggests the other's code, and none suggests its own."""
    suggests = np.array(
        [[bool(re.search(hint, str(level).casefold())) for hint in hints] for level in levels]
    )
    return bool(suggests.any() and not suggests.diagonal().any())


def categorical(column: Column) -> Role:
    """A role with any levels, in their order. Rows that lack one get the code after the last."""
    codes, levels = coding.categories(column.take(~column.missing))
    check_labels(column.name, levels, codes, "a level of its own")
    every = np.full(len(column.missing), float(len(levels)))
    every[~column.missing] = codes
    found = _role(column, every, levels, ())
    return evolve(
        found, labels=found.labels + (f"{column.name} missing",) * bool(column.missing.any())
    )


def arms(column: Column, treated: object, control: object) -> Role:
    """The treatment: the control arm is 0, the treated arm 1, and any others follow."""
    if treated is None and control is None:
        return binary(column, "treatment")
    codes, levels = coding.categories(column)
    check_labels(column.name, levels, codes, "an arm of its own")
    named = {
        word: _codes_of(column, "treatment", word, value, levels)
        for word, value in (("control", control), ("treated", treated))
        if value is not None
    }
    first = [code for found in named.values() for code in found]
    if len(levels) < 2 or len(set(first)) != len(named):
        raise DataError(
            f"{coding.listing(column, 'treatment')} treated= and control= must each name one of "
            "them, and not the same one."
        )
    if len(levels) > _MAX_ARMS:
        raise DataError(f"{coding.listing(column, 'treatment')} The limit is {_MAX_ARMS} arms.")
    if control is None and len(levels) > 2:
        raise DataError(coding.listing(column, "treatment"), "Say which is control= too.")
    others = [code for code in range(len(levels)) if code not in first]
    order = np.array([*others, *first] if control is None else [*first, *others])
    words = _WORDS["treatment"][: 1 if treated is None and len(levels) > 2 else 2]
    return _role(
        column, order.argsort()[codes].astype(np.float64), [levels[code] for code in order], words
    )


def arm_names(column: Column, levels: Sequence[Hashable]) -> tuple[str, ...]:
    """What titles and figures call each arm: its own label, unless that is a mere 0 or 1."""
    if tuple(levels) == (0, 1):
        return _WORDS["treatment"]
    if all(isinstance(v, str) for v in levels) and not all(map(coding.needs_its_column, levels)):
        return tuple(map(str, levels))
    return tuple(f"{column.name} = {coding.text_of(level)}" for level in levels)


def outcome_name(time: str, event: Column, ended: Sequence[Level]) -> str:
    """The event, in words that tell it from another in the same data."""
    value = listed(map(coding.text_of, ended), 6)
    if not event.by_name:
        return f"{time}, event {value}"
    return f"{event.name} = {value}" if all(map(coding.needs_its_column, ended)) else value


def endings(column: Column, ended: object, competing: object) -> tuple[FloatArray, Meanings]:
    """0 for censoring, 1 for the event and 2 for a competing one, and the values of each."""
    if ended is None and competing is None:
        codes, values = coding.binary(column, "event")
        return codes, {"ended": [values[1]], "censored": [values[0]]}
    if ended is None:
        raise DataError("With competing=, say which value is the event in question, with ended=.")
    places, levels = coding.categories(column)
    kinds = np.zeros(len(levels))
    kinds[_codes_of(column, "event", "ended", ended, levels)] = 1
    if competing is not None:
        others = _codes_of(column, "event", "competing", competing, levels, needed=False)
        if kinds[others].any():
            raise DataError("ended= and competing= name the same value.", "Each needs its own.")
        kinds[others] = 2
    _check_censored(column.name, levels, places, kinds, competing is not None)
    meanings = {
        word: [levels[i] for i in np.flatnonzero(kinds == kind)]
        for kind, word in ((1, "ended"), (2, "competing"), (0, "censored"))
        if kind in kinds
    }
    return kinds[places], meanings


def _check_censored(
    name: str, levels: Sequence[Level], places: IntArray, kinds: FloatArray, competing: bool
) -> None:
    """Speak up if what is taken as censoring, for want of being named, may be something else."""
    censored = np.flatnonzero(kinds == 0).tolist()
    # One label for censoring is meant as such, however it looks, and so are those that are named.
    if len(censored) > 1:
        check_labels(name, levels, places, "censoring", doubted=[levels[i] for i in censored])
        counts = np.bincount(places)
        values = (f"{coding.text_of(levels[i])} ({counted(counts[i], 'row')})" for i in censored)
        (warn if competing else note)(
            f"In column {name!r}, {len(censored)} values are taken as censoring: {listed(values)}.",
            remedy="If one is an ending that rules out the event, such as death, add it to "
            "competing=.",
            kind="coding",
        )


def clusters(column: Column) -> Role:
    """The units of sampling."""
    codes = coding.categories(column, warn)[0]
    if not codes.any():
        raise DataError(f"Column {column.name!r} has one cluster only. It takes many.")
    return Role(codes.astype(np.float64))


def strata(columns: Sequence[Column]) -> Role:
    """One code for each combination of the columns that occurs."""
    codes, labels = np.zeros(len(columns[0].values), dtype=np.intp), [""]
    for column in columns:
        own, levels = coding.categories(column)
        found, codes = np.unique(codes * len(levels) + own, return_inverse=True)
        if len(found) > max(30, len(codes) // 4):
            raise DataError(
                f"With column {column.name!r} there are {len(found):,} strata in {len(codes):,} "
                "rows, too many for a Kaplan-Meier curve in each.",
                "Group it, or use CoxCensoring.",
            )
        labels = [
            f"{labels[before]}, {column.name} = {coding.text_of(levels[level])}"
            for before, level in zip(*np.divmod(found, len(levels)), strict=True)
        ]
    return Role(codes.astype(np.float64), labels=tuple(f"stratum {label[2:]}" for label in labels))


def _role(column: Column, codes: FloatArray, levels: Sequence[Level], words: Sequence[str]) -> Role:
    labels = [f"{column.name} = {coding.text_of(level)}" for level in levels]
    labels[: len(words)] = map("{} ({})".format, words, labels)
    return Role(codes, tuple(levels), tuple(labels))


def _codes_of(
    column: Column,
    role: str,
    option: str,
    given: object,
    levels: Sequence[Level],
    needed: bool = True,
) -> list[int]:
    """The levels that an option names. If it is `needed`, one at least must occur."""
    values = list(given) if isinstance(given, list | tuple | set | np.ndarray) else [given]
    found = [coding.find(levels, value) for value in values]
    if needed and all(code is None for code in found):
        raise DataError(f"{coding.listing(column, role)} None is {option}={given!r}.")
    if absent := [value for value, code in zip(values, found, strict=True) if code is None]:
        # Text that matches nothing may be misspelt, and its rows would then count as censored.
        unlike = isinstance(absent[0], str) and len(levels) > len(values) - len(absent) + 2 - needed
        (warn if unlike else note)(
            f"No row of {column.name!r} is {absent[0]!r}, which {option}= names.", kind="coding"
        )
    return [code for code in found if code is not None]
