"""From a column to what its role needs: numbers, 0 and 1, codes, or dummies."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np

from km2s.core import DataError, FloatArray, IntArray, note, warn
from km2s.core.engine import counted, listed
from km2s.frames._columns import Column, Level, clean
from km2s.frames._spelling import check_labels

MAX_LEVELS = 1_000

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_MEANT_AS_NUMBER = re.compile(r"[(<>+−-]?[$€£¥]? ?[.,]?\d[\d.,'’_ ]*([eE][+-]?\d+)?[%$€£)]?")
_TRUTH = dict.fromkeys(("no", "n", "false", "f"), 0) | dict.fromkeys(("yes", "y", "true", "t"), 1)
_ORDERED_WORDS = (
    ["pre", "post"],
    ["before", "after"],
    ["control", "treated"],
    ["control", "treatment"],
)
_MEASURE = re.compile(r"\W*\d+([-/.:,]\d| \D|[kmcµ]?[glm]$|lbs?$|k$|y(rs?)?$|[dh]$)", re.IGNORECASE)
_MANY_LEVELS = 30  # More text values than this that begin with digits may be measurements.
_FEW_CODES = 10  # So few whole numbers, written as text, may be the codes of a category.


def numbers(column: Column) -> FloatArray:
    """The column as floats. Text must be plain numbers throughout."""
    if column.kind == "dates":
        raise DataError(
            f"Column {column.name!r} holds dates.",
            f'Subtract the start to get a duration, as in df["{column.name}"] - df["start"]. If '
            "spells are first seen after they began, subtract it from that date too, for entry=.",
        )
    if column.kind == "days":
        note(f"Column {column.name!r} holds timedeltas, which are read as days.", kind="method")
    if column.levels is None:
        return column.values.astype(np.float64, copy=False)
    levels, codes = column.distinct()
    values = np.array([_number(level) for level in levels])
    if (wrong := ~np.isfinite(values)).any():
        raise _not_numbers(column, levels, codes, np.flatnonzero(wrong))
    found: FloatArray = values[codes]
    return found


def covariate_numbers(column: Column) -> FloatArray:
    """As `numbers`, but dates are days since the earliest."""
    if column.kind != "dates":
        values, found = numbers(column), [v for v in column.levels or () if isinstance(v, str)]
        if 2 < len(found) <= _FEW_CODES and (values == values.round()).all():
            note(
                f"Column {column.name!r} is text that holds only the {len(found)} whole numbers "
                f"{listed(sorted(found, key=_number))}, and is adjusted for as one number.",
                remedy="If they stand for categories, give the column a categorical type.",
                kind="coding",
            )
        return values
    note(
        f"Column {column.name!r} holds dates, which are read as days since the earliest.",
        kind="method",
    )
    dates = column.values
    if column.levels is not None:
        naive = [v.replace(tzinfo=None) for v in column.levels if isinstance(v, datetime.datetime)]
        dates = np.array(naive, dtype="datetime64[us]")[dates]
    days: FloatArray = (dates - dates.min()) / np.timedelta64(1, "D")
    return days


def binary(
    column: Column, role: str, *, any_order: bool = False
) -> tuple[FloatArray, tuple[Level, ...]]:
    """The column as 0 and 1, and the value behind each. `any_order` takes any ordered pair."""
    plain = column.levels is None and column.kind == "plain"
    if plain and ((column.values == 0) | (column.values == 1)).all():
        return column.values.astype(np.float64), (0, 1)
    levels, codes = column.distinct()
    truth = [_TRUTH.get(str(level).casefold(), _number(level)) for level in levels]
    if not set(truth) <= {0, 1} and any_order:
        truth = _in_order(column, levels, truth)
    if not set(truth) <= {0, 1}:
        raise DataError(listing(column, role), _how_to_recode(column.name, role, any_order))
    found = {int(code): level for code, level in zip(truth, levels, strict=True)}
    return np.array(truth, dtype=np.float64)[codes], (found.get(0, 0), found.get(1, 1))


def needs_its_column(level: object) -> bool:
    """Whether a label means nothing without the name of its column."""
    return str(level).casefold() in _TRUTH or not np.isnan(_number(str(level)))


def listing(column: Column, role: str) -> str:
    """A sentence that lists a column's values."""
    levels, codes = column.distinct()
    shown = (
        f"{_quote(v)} ({counted(n, 'row')})"
        for v, n in zip(levels, np.bincount(codes), strict=True)
    )
    return (
        f"Column {column.name!r}, given for {role}, has {counted(len(levels), 'value')}: "
        f"{listed(shown, 6)}."
    )


def _how_to_recode(name: str, role: str, any_order: bool) -> str:
    """No example names a value: it could be the wrong one, and reverse the analysis if pasted."""
    if any_order:
        one = "the later period" if role == "period" else "the treated group"
        return f'It must hold two values in a natural order. Pass {role}=df["{name}"] == <{one}>.'
    advice = {
        "event": "ended=<the value that means the spell ended>",
        "treatment": "treated=<the treated arm's value> and control=<the control arm's>",
    }
    by_value = f'{role}=df["{name}"] == <the value that means 1>, once rows that lack it are gone'
    return f"It must hold 0/1, true/false or yes/no, unless you pass {advice.get(role, by_value)}."


def find(levels: Sequence[Level], value: object) -> int | None:
    """Which of the levels a user's value is, whatever its case, and as text or as a number."""
    wanted = clean("the labels", value)
    for code, level in enumerate(levels if wanted is not None else ()):
        assert wanted is not None
        if _spelling(level) == _spelling(wanted) or _number(level) == _number(wanted):
            return code
    return None


def _spelling(level: Level) -> str:
    return re.sub("[ \u200c\u200d]", "", unicodedata.normalize("NFKC", text_of(level)).casefold())


def categories(column: Column, tell: Callable[..., None] = note) -> tuple[IntArray, list[Level]]:
    """Codes 0, 1, 2, ... and their levels, in order. Labels that differ only in case are one."""
    levels, codes = column.distinct()
    if column.levels is None:
        return codes, levels
    spellings: dict[str, list[int]] = {}
    for i, level in enumerate(levels):
        spellings.setdefault(_spelling(level), []).append(i)
    groups = list(spellings.values())
    if merged := [[levels[i] for i in group] for group in groups if len(group) > 1]:
        tell(
            f"In column {column.name!r}, labels that differ only in case or spaces are merged: "
            f"{listed(merged, 3)}.",
            remedy="If they are distinct, number them.",
            kind="coding",
        )
    if not column.ordered:
        groups.sort(key=lambda group: _sort_key(levels[group[0]]))
    recode = np.empty(len(levels), dtype=np.intp)
    for code, group in enumerate(groups):
        recode[group] = code
    return recode[codes], [levels[group[0]] for group in groups]


def is_numeric(column: Column) -> bool:
    """Whether a covariate is a number and not a category. Text that is mostly numbers is."""
    if column.categorical or column.levels is None or column.kind != "plain":
        return not column.categorical
    levels, codes = column.distinct()
    texts = [v if isinstance(v, str) else "0" for v in levels]
    meant = np.array([bool(_MEANT_AS_NUMBER.fullmatch(text)) for text in texts])
    # "<5" is a reading among plain numbers, but the name of a class beside "≥5".
    if not any(_NUMBER.fullmatch(text) for text in texts):
        meant &= [text[0] not in "<>" for text in texts]
    # Such as "12 kg" or dates as text: too many to be labels that happen to hold digits.
    measured = (
        len(levels) > _MANY_LEVELS and np.mean([bool(_MEASURE.match(t)) for t in texts]) > 0.5
    )
    return bool(meant.mean() > 0.5 or meant[codes].mean() > 0.5 or measured)


def covariate_levels(column: Column) -> tuple[IntArray, list[Level]]:
    """The codes and levels of a category that is to be adjusted for."""
    codes, levels = categories(column)
    if len(levels) > min(MAX_LEVELS, max(30, len(codes) // 2)):
        raise DataError(
            f"Column {column.name!r} has {len(levels):,} categories in {len(codes):,} rows, such "
            f"as {levels[:3]}.",
            "If it is a number, convert it; if an identifier, leave it out or pass it as cluster=. "
            f"The limit is {MAX_LEVELS:,} categories, and one for every two rows.",
        )
    numeric = np.isfinite([_number(level) for level in levels])
    if len(levels) > 5 and 0.5 < numeric.mean() < 1:
        warn(
            f"Column {column.name!r} is a category with {len(levels):,} levels, each with a dummy, "
            f"but all except [{listed(map(repr, compress(levels, ~numeric)), 3)}] are numbers.",
            remedy="If it is a number with labels on some codes, read it without them.",
            kind="coding",
        )
    check_labels(column.name, levels, codes, "a category of its own")
    return codes, levels


def _number(level: Level) -> float:
    if isinstance(level, str):
        text = level.replace("−", "-")
        return float(text) if _NUMBER.fullmatch(text) else np.nan
    return np.nan if isinstance(level, datetime.date) else float(level)


def _in_order(column: Column, levels: Sequence[Level], values: Sequence[float]) -> list[float]:
    """0 for the earlier of two values and 1 for the later, or NaN where there is no such order."""
    words = [str(level).casefold() for level in levels]
    pair = next((pair for pair in _ORDERED_WORDS if set(words) == set(pair)), None)
    if pair is not None:
        values = [pair.index(word) for word in words]
    elif all(re.match(r"\d{4}-\d\d(-\d\d|$)|\d{4}-?q\d$", word) for word in words):
        values = [sorted(words).index(word) for word in words]
    elif column.ordered:
        values = range(len(levels))
    distinct = sorted(set(values))
    if len(distinct) != 2 or np.isnan(distinct).any():
        return [np.nan] * len(levels)
    return [distinct.index(value) for value in values]


def _not_numbers(
    column: Column, levels: Sequence[Level], codes: IntArray, wrong: IntArray
) -> DataError:
    examples = [levels[i] for i in wrong[:4]]
    if all(
        re.match(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}", str(example)) for example in examples
    ) and 2 * len(wrong) > len(levels):
        remedy = "If they are dates, parse them and subtract the start to get a duration."
    else:
        remedy = (
            "Read the file with its own decimal mark, thousands separator and markers for missing "
            "values. If the column is a category, give it a categorical type."
        )
    return DataError(
        f"Column {column.name!r} should hold numbers, but {np.isin(codes, wrong).sum():,} of its "
        f"{len(codes):,} values are not plain numbers: {', '.join(map(repr, examples))}.",
        remedy,
    )


def _sort_key(level: Level) -> tuple[bool, float, str]:
    number = _number(level)
    return bool(np.isnan(number)), 0.0 if np.isnan(number) else number, str(level).casefold()


def text_of(level: object) -> str:
    return str(level).removesuffix(".0" if isinstance(level, float) else " 00:00:00")


def _quote(level: Level) -> str:
    return f'"{level}"' if isinstance(level, str) else text_of(level)
