"""Histories: the intervals of each subject's time, with what was known at the start of each."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
from attrs import evolve, field, frozen

from km2s.core.arrays import ArrayLike, BoolArray, FloatArray, IntArray, read_only
from km2s.core.errors import DataError


def _places(rows: ArrayLike) -> IntArray:
    return np.asarray(rows, dtype=np.intp)


def _variables(columns: Mapping[str, ArrayLike]) -> Mapping[str, FloatArray]:
    return {name: read_only(values) for name, values in columns.items()}


@frozen(eq=False, slots=False, repr=False)
class History:
    """The intervals (entry, time] of a sample's rows, which are its subjects. See `Sample.history`.

    They are in order of subject and then of time, and each subject has one at least.

    Parameters
    ----------
    subject : array of int, shape (m,)
        Each interval's row in the sample. Its case weight is ``sample.weight[subject]``.
    entry, time : array, shape (m,)
    variables : mapping of arrays, shape (m,) or (m, j)
        The values that each interval has of the sample's covariates and extras, and the codes of
        its binary roles, such as "treatment".

    Examples
    --------
    >>> history = History([0, 0, 1], [0, 2, 0], [2, 5, 4], {"dose": [1, 3, 2]})
    >>> history.totals(history.variables["dose"] * (history.time - history.entry))
    array([11.,  8.])
    >>> history.until(np.array([1.0, 4.0])).time
    array([1., 4.])
    """

    subject: IntArray = field(converter=_places)
    entry: FloatArray = field(converter=read_only)
    time: FloatArray = field(converter=read_only)
    variables: Mapping[str, FloatArray] = field(converter=_variables)

    def __len__(self) -> int:
        return len(self.subject)

    def __repr__(self) -> str:
        return f"History({len(self)} intervals, {list(self.variables)})"

    @cached_property
    def first(self) -> IntArray:
        """Each subject's first interval."""
        return np.flatnonzero(np.diff(self.subject, prepend=-1))

    @cached_property
    def last(self) -> IntArray:
        """Each subject's last interval."""
        return np.flatnonzero(np.diff(self.subject, append=-1))

    def totals(self, values: FloatArray) -> FloatArray:
        """For each subject, the sum of one value an interval."""
        return np.add.reduceat(values, self.first, axis=-1)

    def until(self, times: FloatArray) -> "History":
        """Each subject's history up to its own time, at which its last interval then ends."""
        kept = self.entry < times[self.subject]
        kept[self.first] = True
        part = self._only(kept)
        ends = part.time.copy()
        ends[part.last] = times
        return evolve(part, time=ends)

    def of_changes(self, names: Iterable[str]) -> "History":
        """These variables alone, with a new interval only where one of them changes."""
        names = list(names)
        if absent := [name for name in names if name not in self.variables]:
            raise DataError(
                f"The sample has no variable {absent[0]!r}, only {list(self.variables)}.",
                f"Pass extras={absent} to km2s.prepare.",
            )
        variables = {name: self.variables[name] for name in names}
        new = np.diff(self.subject, prepend=-1) != 0
        for values in variables.values():
            new[1:] |= (
                (values[1:] != values[:-1]).reshape(len(self) - 1, values[0].size).any(axis=1)
            )
        ends = self.time[np.append(new[1:], True)]
        return evolve(evolve(self, variables=variables)._only(new), time=ends)

    def take(self, subjects: IntArray) -> "History":
        """The history of these subjects, numbered in this order."""
        counts = (self.last - self.first + 1)[subjects]
        shift = self.first[subjects] - (counts.cumsum() - counts)
        part = self._only(np.arange(counts.sum()) + shift.repeat(counts))
        return evolve(part, subject=np.arange(len(subjects)).repeat(counts))

    def _only(self, rows: IntArray | BoolArray) -> "History":
        if rows.dtype == bool and rows.all():
            return self
        variables = {name: values[rows] for name, values in self.variables.items()}
        return History(self.subject[rows], self.entry[rows], self.time[rows], variables)
