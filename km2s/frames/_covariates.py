"""Covariates from a list of columns: numbers, and dummies."""

from collections.abc import Iterable, Mapping

import numpy as np
from attrs import field, frozen

from km2s.core import DataError, FloatArray, IntArray
from km2s.frames._coding import covariate_levels, covariate_numbers, is_numeric, text_of
from km2s.frames._columns import Column, Level

MAX_COLUMNS = 2_000
MAX_ENTRIES = 1_000_000_000


@frozen(eq=False)
class Variable:
    """A number, shape (n,), or dummies, shape (n, j), with a name for each column.

    A category's first level has no dummy, and `reference` is its name. `levels` has, by the name
    of each dummy and of that reference, the user's column and the level that it stands for.
    """

    values: FloatArray
    columns: tuple[str, ...]
    reference: str | None = None
    levels: Mapping[str, tuple[str, str]] = field(factory=dict)


def encode(columns: Iterable[Column]) -> dict[str, Variable]:
    """Each column as a number or as dummies."""
    parts = {
        c.name: covariate_numbers(c) if is_numeric(c) else covariate_levels(c) for c in columns
    }
    width = sum(len(part[1]) - 1 if isinstance(part, tuple) else 1 for part in parts.values())
    for part in parts.values():
        require_size(len(part[0] if isinstance(part, tuple) else part), width)
    return {
        name: _dummies(name, *part) if isinstance(part, tuple) else Variable(part, (name,))
        for name, part in parts.items()
    }


def _dummies(name: str, codes: IntArray, levels: list[Level]) -> Variable:
    values = (codes == np.arange(1, len(levels))[:, None]).astype(np.float64).T
    named = [(f"{name}: {text}", (name, text)) for text in map(text_of, levels)]
    reference, *others = (dummy for dummy, _ in named)
    return Variable(values, tuple(others), reference, dict(named))


def require_size(rows: int, width: int) -> None:
    """Refuse a design that is too large to fit."""
    if width > MAX_COLUMNS or rows * width > MAX_ENTRIES:
        raise DataError(
            f"The covariates make {width:,} columns on {rows:,} rows, and the limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_ENTRIES:,} entries.",
            "Merge categories or drop some.",
        )
