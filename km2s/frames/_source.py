"""Finding columns in whatever kind of frame the user has."""

import difflib
import reprlib
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
from attrs import evolve

from km2s.core import ArrayLike, DataError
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
        self.lazy = False
        names: Sequence[object]
        # Not through narwhals where it can be helped, since it refuses a name that is repeated.
        if isinstance(data, Mapping):
            self.kind, names = "dict", list(data)
        elif nw.dependencies.is_pandas_dataframe(data):
            self.kind, names = "pandas", list(data.columns)
            self.rows, self._index = len(data), data.index
        elif nw.dependencies.is_pyarrow_table(data):
            self.kind, names, self.rows = "pyarrow", data.column_names, len(data)
        else:
            frame = nw.from_native(data, pass_through=True) if _is_table(data) else None
            if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
                raise DataError(
                    "data must be a pandas, polars or Arrow table, or a dict of columns; got "
                    f"{type(data).__name__}.",
                    "Read a file first, as with pandas.read_csv.",
                )
            self.lazy, self.kind = isinstance(frame, nw.LazyFrame), str(frame.implementation.value)
            names = frame.collect_schema().names()
            self.rows = len(frame) if isinstance(frame, nw.DataFrame) else None
        self.names = [str(name) if isinstance(name, Integral) else name for name in names]
        self._keys, self._data = dict(zip(self.names, names, strict=True)), data

    def named(self, spec: Spec) -> Spec:
        """The same, with a column's name as text: also an integer, or a list of one name."""
        if isinstance(spec, list | tuple) and len(spec) == 1 != self.rows and self.has(spec):
            return str(spec[0])
        return str(spec) if isinstance(spec, Integral) and self.has([spec]) else spec

    def load(self, specs: Sequence[Spec]) -> None:
        """Collect a lazy frame, once, and only the columns in use."""
        if not self.lazy:
            return
        if not all(isinstance(spec, str) for spec in specs):
            raise DataError(
                "The data are a lazy frame, which can come out in another order each time, so "
                "values passed beside it need not line up with it.",
                "Make them a column of the frame, or collect it first.",
            )
        wanted = [name for name in dict.fromkeys(map(str, specs)) if name in self.names]
        frame = nw.from_native(self._data).select(*wanted or self.names[:1]).collect()
        self._data, self.rows = frame.to_native(), len(frame)
        self.kind = str(frame.implementation.value)

    def column(self, spec: Spec, role: str) -> Column:
        """The column that `spec` names or is, checked to line up with the rest."""
        if isinstance(spec, list | tuple) and len(spec) != self.rows and self.has(spec):
            remedy = "Combine them first."
            if role == "time" and len(spec) == 2:
                remedy = f"For rows that enter late, pass entry={spec[0]!r}, time={spec[1]!r}."
            raise DataError(f"{role} takes one column, not {list(spec)}.", remedy)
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
        if isinstance(spec, str):
            return read(name, values)
        carried = getattr(values, "name", None)
        return evolve(
            read(name, values), by_name=False, source=carried if self.has([carried]) else None
        )

    def has(self, names: Sequence[object]) -> bool:
        """Whether these are all names of columns, and there is at least one."""
        return bool(names) and all(
            isinstance(name, str | Integral) and str(name) in self.names for name in names
        )

    def _named(self, name: str, role: str) -> object:
        if self.names.count(name) > 1:
            raise DataError(
                f"{self.names.count(name)} columns are called {name!r}.", "Rename them."
            )
        if name in self.names:
            return self._data[self._keys[name]]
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
        raise DataError(f"There is no column {name!r}, given for {role}.", hint)

    def _require_length(self, name: str, length: int) -> None:
        self.rows = length if self.rows is None else self.rows
        if length != self.rows:
            raise DataError(
                f"{name!r} has {length:,} values, but the data have {self.rows:,} rows.",
                "Take it from the same frame, after any filtering.",
            )
        if not length:
            raise DataError(
                "The data have no rows.", "Check the filter or the file they came from."
            )
        if length > MAX_ROWS:
            raise DataError(f"The data have {length:,} rows, and the limit is {MAX_ROWS:,}.")

    def _require_index(self, name: str, index: Frame) -> None:
        self._index = index if self._index is None else self._index
        if not index.equals(self._index):
            raise DataError(
                f"{name!r} is a pandas Series whose index differs from the data's, in order or in "
                "labels, so its rows may not line up.",
                "Make it a column of the frame first, as with df.assign(), or pass .to_numpy() to "
                "match by position.",
            )


def _is_table(data: object) -> bool:
    return not isinstance(data, str | list | tuple | np.ndarray)
