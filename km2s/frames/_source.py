"""Finding columns in whatever kind of frame the user has."""

import difflib
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import narwhals as nw
import numpy as np
from numpy.typing import ArrayLike

from km2s.core import DataError
from km2s.frames._columns import Column, read

MAX_ROWS = 50_000_000

# A pandas, polars or Arrow table, or a dict of columns. km2s imports none of those libraries.
Frame: TypeAlias = Any
Spec: TypeAlias = str | ArrayLike
"""The name of a column, or one value a row."""


class Source:
    """The user's data, read one column at a time, so that unused columns never matter."""

    def __init__(self, data: Frame) -> None:
        self.rows: int | None = None
        self._index: object = None
        if isinstance(data, Mapping):
            self.kind, self.names = "dict", list(data)
        elif nw.dependencies.is_pandas_dataframe(data):
            # Not through narwhals, which refuses a frame with a repeated name anywhere in it.
            self.kind, self.names = "pandas", list(data.columns)
            self.rows, self._index = len(data), data.index
        else:
            frame = nw.from_native(data, pass_through=True) if _is_table(data) else None
            if isinstance(frame, nw.LazyFrame):
                frame = frame.collect()
            if not isinstance(frame, nw.DataFrame):
                raise DataError(
                    "data must be a pandas, polars or Arrow table, or a dict of columns; got "
                    f"{type(data).__name__}. Read a file first, as with pandas.read_csv."
                )
            data, self.rows = frame.to_native(), len(frame)
            self.kind, self.names = str(frame.implementation.value), frame.columns
        self._data = data

    def column(self, spec: Spec, role: str) -> Column:
        """The column that `spec` names or is, checked to line up with the rest."""
        if isinstance(spec, list | tuple) and len(spec) != self.rows and self.has(spec):
            if len(spec) > 1:
                raise DataError(f"{role} takes one column, not {list(spec)}. Combine them first.")
            spec = str(spec[0])
        name, values = (spec, self._named(spec, role)) if isinstance(spec, str) else (role, spec)
        if not hasattr(values, "__len__") or isinstance(values, str | Mapping | set):
            raise DataError(
                f"{name!r} must name a column or hold a value a row; got {reprlib.repr(values)}."
            )
        try:
            length = len(values)
        except TypeError:
            raise DataError(
                f"{name!r} must hold a value a row; got the single {values!r}."
            ) from None
        self._require_length(name, length)
        if nw.dependencies.is_pandas_series(values):
            self._require_index(name, values.index)
        return read(name, values)

    def has(self, names: Sequence[object]) -> bool:
        """Whether these are all names of columns, and there is at least one."""
        return bool(names) and all(isinstance(name, str) and name in self.names for name in names)

    def _named(self, name: str, role: str) -> object:
        if self.names.count(name) > 1:
            raise DataError(f"{self.names.count(name)} columns are called {name!r}. Rename them.")
        if name in self.names:
            return self._data[name]
        folded = {str(known).strip().casefold(): known for known in self.names}
        near = difflib.get_close_matches(name.strip().casefold(), folded, n=1)
        if len(self.names) == 1 and any(mark in str(self.names[0]) for mark in ";\t|"):
            hint = f"The only column is {self.names[0]!r}: read the file with its own separator."
        elif near:
            hint = f"Did you mean {folded[near[0]]!r}?"
            if role == "the formula" and not str(folded[near[0]]).isidentifier():
                hint += " In a formula such a name goes in `backticks`."
        else:
            hint = f"The columns are {self.names[:12]}{' and more' * (len(self.names) > 12)}."
        raise DataError(f"There is no column {name!r}, given for {role}. {hint}")

    def _require_length(self, name: str, length: int) -> None:
        self.rows = length if self.rows is None else self.rows
        if length != self.rows:
            raise DataError(
                f"{name!r} has {length:,} values, but the data have {self.rows:,} rows. Take it "
                "from the same frame, after any filtering."
            )
        if not length:
            raise DataError("The data have no rows. Check the filter or the file they came from.")
        if length > MAX_ROWS:
            raise DataError(f"The data have {length:,} rows, and the limit is {MAX_ROWS:,}.")

    def _require_index(self, name: str, index: Frame) -> None:
        self._index = index if self._index is None else self._index
        if not index.equals(self._index):
            raise DataError(
                f"{name!r} is a pandas Series whose index differs from the data's, in order or in "
                "labels, so its rows may not line up. Make it a column of the frame first, as "
                "with df.assign(), or pass .to_numpy() to match by position."
            )


def _is_table(data: object) -> bool:
    return not isinstance(data, str | list | tuple | np.ndarray)
