"""Start-stop rows, which become one row a subject, with the intervals beside it."""

from collections.abc import Mapping

import numpy as np
from attrs import frozen

from km2s.core import (
    BoolArray,
    DataError,
    FloatArray,
    History,
    IntArray,
    note,
    silenced,
    warn,
)
from km2s.core.engine import NEAR, counted, listed
from km2s.frames._coding import categories, text_of
from km2s.frames._columns import Column, Level
from km2s.frames._entry import Spans, on_the_clock
from km2s.frames._layout import Columns
from km2s.frames._starts import SINGLE_PRECISION
from km2s.frames._times import decimals

_CARRY_FORWARD = (
    "To drop such subjects would choose them by their future. Carry the last value forward, as "
    "with df.groupby(id)[columns].ffill() on rows in order of time, or impute it."
)
_OUTCOME_REMEDIES = {
    "event": "Give every row in which the spell does not end the value for no event, such as 0.",
    "time": "End each row where the next begins, and the last where the subject was last seen.",
}


@frozen(eq=False)
class Subjects:
    """Whose each of some rows is: a `code` for each row, and the `names` that the codes have."""

    code: IntArray
    names: list[Level]
    column: str

    @staticmethod
    def of(column: Column) -> "Subjects":
        return Subjects(*categories(column, warn), column.name)

    def take(self, rows: IntArray | BoolArray) -> "Subjects":
        return Subjects(self.code[rows], self.names, self.column)

    @property
    def first(self) -> IntArray:
        """Each subject's first row, once they are in order."""
        return np.flatnonzero(np.diff(self.code, prepend=-1))

    @property
    def last(self) -> IntArray:
        return np.flatnonzero(np.diff(self.code, append=-1))

    @property
    def number(self) -> IntArray:
        """Each row's subject, counting from 0, once they are in order."""
        return np.cumsum(np.diff(self.code, prepend=self.code[0]) != 0, dtype=np.intp)

    def named(self, rows: BoolArray) -> str:
        """The subjects of these rows, for a message."""
        codes = np.unique(self.code[rows])
        names = listed(text_of(self.names[code]) for code in codes)
        return f"{counted(len(codes), 'subject')} ({self.column} = {names})"

    def changing(self, values: IntArray) -> BoolArray:
        """The rows of the subjects whose rows do not all have one value."""
        some = np.zeros(len(self.names), dtype=values.dtype)
        some[self.code] = values
        return np.isin(self.code, self.code[some[self.code] != values])


def gaps_by_subject(
    gaps: Mapping[str, BoolArray], columns: Columns, since: object
) -> dict[str, BoolArray]:
    """Missing values, as those of whole subjects.

    Only a first row may have any, and not in its time or its event, which belong to the future.
    With `since`, the first row is the one in force just after it.
    """
    roles = columns.roles
    identifier, entry = roles["id"], roles["entry"]
    for column in (identifier, entry):
        if column.missing.any():
            raise DataError(
                f"{column.name!r} is missing in {counted(column.missing.sum(), 'row')} (first at "
                f"row {column.missing.argmax()}, counting from 0), so they fit in no history.",
                "Fill it in.",
            )
    if not (gaps := {name: gap for name, gap in gaps.items() if gap.any()}):
        return {}
    with silenced():
        subjects, entries = Subjects.of(identifier), decimals(entry, "entry")
    for role, remedy in _OUTCOME_REMEDIES.items():
        if (column := roles[role]).missing.any():
            raise DataError(
                f"The {role}, {column.name!r}, is missing in rows of "
                f"{subjects.named(column.missing)}. To drop them would choose subjects by their "
                "future.",
                remedy,
            )
    earliest = np.full(len(subjects.names), np.inf)
    np.minimum.at(earliest, subjects.code, entries)
    first = entries == earliest[subjects.code]
    if since is not None:
        landmark = on_the_clock("since", since, roles["time"].kind == "days")
        landmark += NEAR * abs(landmark)
        first |= entries <= landmark
        used = decimals(roles["time"], "time") > landmark
        # The covariates of earlier rows are never read, but their roles are.
        read = {column.name for column in (*roles.values(), *columns.strata.values())}
        gaps = {name: gap if name in read else gap & used for name, gap in gaps.items()}
    whole = {name: np.isin(subjects.code, subjects.code[gap & first]) for name, gap in gaps.items()}
    incomplete = np.any(list(whole.values()), axis=0)
    for name, gap in gaps.items():
        if (later := gap & ~incomplete).any():
            raise DataError(
                f"{name!r} is missing in a later row of {subjects.named(later)}.", _CARRY_FORWARD
            )
    return whole


def require_fixed(subjects: Subjects, what: str, column: Column) -> None:
    """Refuse a column that changes within a subject."""
    with silenced():
        changing = subjects.changing(categories(column)[0])
    if changing.any():
        raise DataError(
            f"The {what}, {column.name!r}, changes within {subjects.named(changing)}.",
            f"A subject has one {what}. Give all its rows that of the first.",
        )


def in_order(subjects: Subjects, spans: Spans, ended: BoolArray) -> IntArray:
    """The order of the rows by subject and time, once they are seen to make unbroken spells."""
    assert spans.entry is not None
    keys = np.array([spans.entry, subjects.code])
    if (spans.time == spans.entry).any():  # Then two rows can rightly begin at one time.
        keys = np.vstack([ended, spans.time, keys])
    order = np.lexsort(keys)
    subjects, entry, time = subjects.take(order), spans.entry[order], spans.time[order]
    goes_on, next_entry = np.append(np.diff(subjects.code) == 0, False), np.roll(entry, -1)
    overlap = "overlap", "Remove repeated rows, and give each spell of a person its own id."
    gap = "have a gap", "Add a row for the time between, or end the history where the gap begins."
    for wrong, (what, remedy) in ((next_entry < time, overlap), (next_entry > time, gap)):
        if (wrong := wrong & goes_on).any():
            if np.allclose(time[wrong], next_entry[wrong], rtol=SINGLE_PRECISION, atol=0):
                remedy = "These differ only by rounding, so give both columns one precision."
            raise DataError(
                f"The rows of {subjects.named(wrong)} {what}: one ends at {time[wrong][0]:g}, and "
                f"the next begins at {next_entry[wrong][0]:g}.",
                f"Each row must begin where the last one ends. {remedy}",
            )
    if (early := ended[order] & goes_on).any():
        raise DataError(
            f"The event comes before the last row in {subjects.named(early)}.",
            "If the column repeats a subject's outcome, keep it in the last row only. If events "
            "recur, leave out the rows after the first.",
        )
    return order


def codes_over_time(column: Column, subjects: Subjects, at_first: FloatArray) -> FloatArray:
    """A role's code in each row, from its codes in the first rows. Other values get more."""
    with silenced():
        values, levels = categories(column)
    codes = np.full(len(levels), -1.0)
    codes[values[subjects.first]] = at_first
    codes[codes < 0] = at_first.max() + 1 + np.arange(np.count_nonzero(codes < 0))
    over_time: FloatArray = codes[values]
    return over_time


def note_changes(history: History, role: str, column: Column) -> None:
    """Say that a role is taken from the first row, if it changes later."""
    changing = np.count_nonzero(np.bincount(history.of_changes([role]).subject) > 1)
    if changing:
        note(
            f"{column.name!r} changes within {counted(changing, 'subject')}. Each stays in the "
            "group in which it is first at risk, so this is about starting there, whatever "
            "follows.",
            remedy="For the effect of staying on a treatment, use km2s.per_protocol.",
            kind="method",
        )
