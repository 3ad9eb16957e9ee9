"""The user's own variables, as they were before any formula or dummy, for a descriptive table."""

import copy
from collections.abc import Mapping

import numpy as np
from attrs import astuple, evolve, frozen

from km2s.core import DataError, FloatArray, IntArray, silenced
from km2s.frames._coding import categories, covariate_numbers, is_numeric, text_of
from km2s.frames._columns import Column
from km2s.frames._source import Frame, Source

_UNITS = {"plain": "", "days": "days", "dates": "days since the earliest"}


@frozen(eq=False)
class Described:
    """A variable's number in each row, NaN where it is missing. With `levels`, that is its code."""

    values: FloatArray
    levels: tuple[str, ...] | None
    unit: str = ""


@frozen(eq=False)
class Variables:
    """The covariates' columns, and a way back to the frame for any other.

    Attributes
    ----------
    categorical : set of str
        The columns that are categories in this study, whatever their type.
    uses : mapping
        For each of the sample's covariates, the columns that it is made of.
    data
        A shallow copy of the frame, or None if it was lazy or this has been pickled.
    witness : Column
        The time as it was read, which shows whether the frame's rows have changed since.
    others : mapping
        The further variables that the study has read: extras and subgroups.
    """

    covariates: Mapping[str, Column]
    categorical: frozenset[str]
    uses: Mapping[str, set[str]]
    data: Frame | None
    witness: Column
    others: Mapping[str, Column]

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """A pickled study must not carry off the columns that it never used."""
        return Variables, astuple(evolve(self, data=None), recurse=False)

    def described(self, name: str, rows: IntArray) -> Described:
        """One variable, in these rows of the frame."""
        column = (self.covariates.get(name) or self.others.get(name) or self._read(name)).take(rows)
        known, values = column.take(~column.missing), np.full(len(rows), np.nan)
        with silenced():
            if not len(known.values) or (is_numeric(known) and name not in self.categorical):
                values[~column.missing] = covariate_numbers(known) if len(known.values) else []
                return Described(values, None, _UNITS[column.kind])
            codes, levels = categories(known)
        values[~column.missing] = codes
        return Described(values, tuple(map(text_of, levels)))

    def _read(self, name: str) -> Column:
        if self.data is None:
            raise DataError(
                f"{name!r} is not a covariate, and the study has no other columns if its frame was "
                "lazy, or once it has been pickled.",
                "Make it again from a frame in memory.",
            )
        source, was = Source(self.data), self.witness
        column = source.column(name, "the table")
        now = source.column(was.name, "time") if was.by_name else column
        if len(now.values) != len(was.values) or (
            was.by_name and (now.values != was.values)[~was.missing].any()
        ):
            raise DataError("The frame has changed since the study was made.", "Make it again.")
        return column


def snapshot(data: Frame) -> Frame:
    """A copy that shares the columns, so that sorting or adding to the frame does not touch it."""
    return data.copy(deep=False) if hasattr(data, "iloc") else copy.copy(data)
