"""Which rows of the frame take part."""

from collections.abc import Mapping

import numpy as np

from km2s.core import BoolArray, DataError, FloatArray, IntArray, note
from km2s.core.engine import counted
from km2s.frames._coding import numbers
from km2s.frames._columns import Column

_MAX_SPELLS = 10_000_000  # Counts repeat their rows, and so cost what that many rows do.


def complete(
    gaps: Mapping[str, BoolArray], rows: int, missing: str, remedy: str | None, *, by_subject: bool
) -> BoolArray:
    """The rows that lack nothing. The others are an error, or with "drop" are counted in a note."""
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    kept: BoolArray = ~np.any([np.zeros(rows, dtype=bool), *gaps.values()], axis=0)
    dropped = int((~kept).sum())
    counts = ", ".join(f"{gap.sum():,} in {name!r}" for name, gap in gaps.items())
    if by_subject:
        counts += ", counting every row of a subject whose first lacks one"
    if dropped and (missing == "raise" or not kept.any()):
        usual = 'Fill them, leave the column out, or pass missing="drop" to use the complete rows.'
        if not kept.any():
            usual = "No row is complete. Fill them, or leave the column out."
        raise DataError(
            f"{dropped:,} of {rows:,} rows {'has' if dropped == 1 else 'have'} a missing, empty or "
            f"infinite value: {counts} (first at row {int(kept.argmin())}, counting from 0).",
            remedy or usual,
        )
    if dropped:
        were = "was" if dropped == 1 else "were"
        finding = f"{dropped:,} of {rows:,} rows {were} dropped for missing values: {counts}."
        note(finding, kind="rows left out")
    return kept


def chosen(kept: BoolArray, weights: Column | None, counts: Column | None) -> IntArray:
    """The frame's row for each of the sample's: none of weight 0, and each as often as counted."""
    rows = np.flatnonzero(kept)
    if weights is not None:
        rows = rows[_amounts(weights.take(rows), "weight") > 0]
    if counts is None:
        return rows
    times = _amounts(counts.take(rows), "count")
    if (times != times.round()).any() or times.sum() > _MAX_SPELLS:
        raise DataError(
            f"Column {counts.name!r} holds the counts, so they must be whole numbers, with a total "
            f"of at most {_MAX_SPELLS:,}, since each becomes a row. It has {times.sum():,.10g}.",
            "Sampling weights go in weights=.",
        )
    return rows.repeat(times.astype(np.intp))


def _amounts(column: Column, what: str) -> FloatArray:
    amounts = numbers(column)
    if (amounts < 0).any() or not amounts.any():
        raise DataError(
            f"Column {column.name!r} holds the {what}s, so none may be negative and some must be "
            f"positive. It has {counted((amounts < 0).sum(), 'negative value')}, and its least is "
            f"{amounts.min():g}."
        )
    if not amounts.all():
        finding = (
            f"The {what} is 0 in {counted((amounts == 0).sum(), 'row')}, which can take no part."
        )
        note(finding, kind="rows left out")
    return amounts
