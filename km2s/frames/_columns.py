"""One column of the user's data, in a form that no longer depends on where it came from."""

import datetime
import math
import numbers
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, Literal, TypeAlias, TypeGuard

import narwhals.stable.v2 as nw
import numpy as np
from attrs import evolve, frozen
from numpy.typing import NDArray

from km2s.core import BoolArray, DataError, FloatArray, IntArray

Level: TypeAlias = str | float | datetime.datetime
_MISSING_TEXT = {"", "nan", "<na>", "inf", "+inf", "-inf", "infinity", "-infinity"}
# A soft hyphen, spaces of no width, and marks of direction. The joiners U+200C and U+200D stay in
# labels, since they shape the letters of some scripts, but do not tell two labels apart.
_INVISIBLE = dict.fromkeys(
    [0, 0xAD, 0x200B, 0x200E, 0x200F, *range(0x202A, 0x202F), *range(0x2060, 0x206A), 0xFEFF]
)


@frozen(eq=False)
class Column:
    """Numbers as they came, or codes into `levels` if there is text or a category.

    Attributes
    ----------
    kind : {"plain", "days", "dates"}
        Timedeltas have been turned into days. Dates are kept only for their order.
    categorical, ordered : bool
        What the column's own type declares. If it is ordered, `levels` are in that order.
    by_name, source
        Whether the column was named and not passed as values, and if not, the name they carried.
    """

    name: str
    values: NDArray[Any]  # Any numeric dtype: a long integer identifier must not be rounded.
    missing: BoolArray
    levels: tuple[Level, ...] | None = None
    kind: Literal["plain", "days", "dates"] = "plain"
    categorical: bool = False
    ordered: bool = False
    by_name: bool = True
    source: str | None = None

    def take(self, rows: BoolArray | IntArray) -> "Column":
        """These rows only."""
        return evolve(self, values=self.values[rows], missing=self.missing[rows])

    def distinct(self) -> tuple[list[Level], IntArray]:
        """The values that occur, in order if they are numbers, and each row's place among them."""
        found = np.unique(self.values)
        codes = found.searchsorted(self.values)
        return [self.levels[i] for i in found] if self.levels else found.tolist(), codes


def read(name: str, values: Any) -> Column:  # Whatever the user passed: this finds out.
    """Read a series, an array or a list."""
    if isinstance(values, list | tuple | range | np.ndarray):
        return _from_array(name, values)
    if hasattr(getattr(values, "dtype", None), "pyarrow_dtype"):
        values = getattr(values, "array", values).__arrow_array__()
    if type(values).__module__.startswith("pyarrow"):
        if hasattr(values.type, "ordered"):
            whole = values.combine_chunks() if hasattr(values, "chunks") else values
            order = whole.dictionary.to_pylist() if values.type.ordered else []
            return _category(name, values.to_pylist(), order)
        if not hasattr(values, "chunks"):
            return _from_objects(name, values.to_pylist())
    if type(values).__name__ == "Categorical":
        return _category(name, values, list(values.categories) if values.ordered else [])
    series = nw.from_native(values, allow_series=True, pass_through=True)
    if not isinstance(series, nw.Series):
        return _from_array(name, np.asarray(values))
    dtype = series.dtype
    if isinstance(dtype, nw.Categorical | nw.Enum):
        order = list(dtype.categories) if isinstance(dtype, nw.Enum) else []
        return _category(name, series.to_list(), order)
    narrow = dtype.is_integer() and not isinstance(dtype, nw.Int128 | nw.UInt128)
    whole = (narrow or dtype == nw.Boolean) and not series.null_count()
    if whole or dtype.is_float() or isinstance(dtype, nw.Duration | nw.Datetime):
        return _from_array(name, series.to_numpy())
    return _from_objects(name, series.to_list())


def _category(name: str, values: Iterable[object], order: Sequence[object]) -> Column:
    return evolve(_from_objects(name, values, order), categorical=True, ordered=bool(order))


def _from_array(name: str, values: Sequence[object] | NDArray[Any]) -> Column:
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.asarray(values, dtype=object)
    if array.ndim != 1:
        raise DataError(f"{name!r} has shape {array.shape}; expected one value a row.")
    masked = np.ma.getmaskarray(values) if np.ma.isMaskedArray(values) else False
    if array.dtype.kind == "m":
        days = days_in(f"Column {name!r}", array)
        return Column(name, days, np.isnan(days) | masked, kind="days")
    if array.dtype.kind == "M":
        return Column(name, array.astype("datetime64[us]"), np.isnat(array) | masked, kind="dates")
    if array.dtype.kind in "fiub":
        own = array.copy()  # The user may change theirs. A sample shares one that is read-only.
        own.flags.writeable = False
        return Column(name, own, ~np.isfinite(own) | masked)
    column = _from_objects(name, values if isinstance(values, list | tuple) else array.tolist())
    return evolve(column, missing=column.missing | masked)


def days_in(what: str, spans: np.timedelta64 | NDArray[np.timedelta64]) -> FloatArray:
    """Timedeltas as days, unless they are counted in a unit that has no fixed length."""
    if np.datetime_data(spans.dtype)[0] in ("M", "Y"):
        raise DataError(f"{what} is in months or years, which vary in length.", "Count in days.")
    return np.asarray(spans / np.timedelta64(1, "D"))


def _from_objects(name: str, values: Iterable[object], order: Iterable[object] = ()) -> Column:
    seen = {value: code for code, value in enumerate(order)}
    try:
        raw = np.fromiter((seen.setdefault(value, len(seen)) for value in values), dtype=np.intp)
    except TypeError:
        if any(map(_is_missing_in_stata, values)):
            return _from_objects(name, [None if _is_missing_in_stata(v) else v for v in values])
        raise DataError(
            f"Column {name!r} holds lists or the like; expected one value a row."
        ) from None
    levels: dict[Level, int] = {}
    opaque = any(isinstance(value, bytes) and not _is_text(value) for value in seen)
    cleaned = [
        f"0x{value.hex()}" if opaque and isinstance(value, bytes) else clean(name, value)
        for value in seen
    ]
    recode = [-1 if level is None else levels.setdefault(level, len(levels)) for level in cleaned]
    codes = np.array(recode, dtype=np.intp)[raw]
    kind: Literal["plain", "days", "dates"] = "plain"
    if levels and all(isinstance(level, datetime.datetime) for level in levels):
        kind = "dates"
    present = [value for value, level in zip(seen, cleaned, strict=True) if level is not None]
    if spans := sum(map(_is_span, present)):
        if spans < len(present):
            raise DataError(f"Column {name!r} mixes timedeltas with other values.", "Use one unit.")
        kind = "days"
    return Column(name, codes, codes < 0, tuple(levels), kind)


def _is_missing_in_stata(value: object) -> bool:
    """What pandas makes of ``.`` and ``.a`` when it reads with ``convert_missing=True``."""
    return type(value).__name__ == "StataMissingValue"


def _is_text(value: bytes) -> bool:
    text = value.decode(errors="replace")
    return text.isprintable() and "\ufffd" not in text


def _is_span(value: object) -> bool:
    return isinstance(value, datetime.timedelta | np.timedelta64) or _is_interval(value)


def _is_interval(value: object) -> TypeGuard[tuple[int, int, int]]:
    """Arrow's months, days and nanoseconds, which is what DuckDB's intervals become."""
    return type(value).__name__ == "MonthDayNano"


def clean(name: str, value: object) -> Level | None:
    """A value as tidy text, a number or a date. None if it is missing."""
    if value is None or type(value).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return None
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        text = " ".join(unicodedata.normalize("NFC", value).translate(_INVISIBLE).split())
        text = text.strip("\u200c\u200d ")
        return None if text.casefold() in _MISSING_TEXT else text
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return clean(name, float(days_in(f"Column {name!r}", np.timedelta64(value))))
    if _is_interval(value):
        if value[0]:
            raise DataError(
                f"Column {name!r} holds months, which vary in length.", "Count in days."
            )
        return value[1] + value[2] / 86_400e9
    if isinstance(value, Decimal) and value.is_finite() and value == value.to_integral_value():
        return int(value)
    if isinstance(value, numbers.Integral | np.bool_):
        return int(value)
    if isinstance(value, numbers.Real | Decimal):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, datetime.date):
        return datetime.datetime.fromisoformat(value.isoformat())
    if isinstance(value, complex):
        raise DataError(f"Column {name!r} holds complex numbers, such as {value}.")
    return str(value)
