"""The check that a function of rows gives each row a value that depends on that row alone.

Inference changes the case weights, and never the rows. So the x.mean() in x / x.mean() would stay
as it is in every replicate, and its error would be left out, with no sign that anything was wrong.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from km2s.core.arrays import ArrayLike, FloatArray, IntArray
from km2s.core.caveats import silenced
from km2s.core.engine.leaves import with_rows
from km2s.core.errors import PluginError
from km2s.core.parts import name_of
from km2s.core.sample import Sample

RowFunction = Callable[[Sample, Any], ArrayLike]  # Of the sample and an h of any type.

_SUBSET = 500  # Units. A subset costs little however large the sample is, and any one will do.
_ROUNDING = 1e-9  # A product of matrices rounds otherwise when their sizes differ.


def require_row_wise(function: RowFunction, sample: Sample, h: object) -> None:
    """Refuse a function in which one row's value depends on other rows."""
    if not is_row_wise(function, sample, h):
        raise PluginError(
            f"In {name_of(function)} one row's value depends on other rows, as in x / x.mean(). "
            "The estimate is right, but errors would take that mean as known, and be wrong.",
            "Estimate it as a first step: with mean = km2s.sample_mean(lambda s, _: x, "
            "km2s.no_nuisance), write two_step(lambda s, m: x / m, mean, ...). In km2s.solve, give "
            "it an equation of its own. If it is a fixed number, compute it outside the function.",
        )


def is_row_wise(function: RowFunction, sample: Sample, h: object) -> bool:
    """Whether no dependence on other rows can be found, other than through the case weights."""

    def values(rows: Sample, given: object) -> FloatArray | None:
        try:
            with silenced(), np.errstate(all="ignore"):
                return np.asarray(function(rows, given), dtype=np.float64)
        except Exception:  # These are rows that its author did not foresee.
            return None

    count, whole = len(sample), values(sample, h)
    rows, subset = sample.once(_subset)
    if whole is None or _same(values(subset, with_rows(h, rows, count)), whole[rows]):
        return True
    # That may be no fault. The function may hold an array of the sample's length, h may be such an
    # array that is not by row, and a weighted mean is estimated again in every replicate. So keep
    # the length, put copies of one row in place of those outside the subset, and compare with
    # the replicate that has those counts.
    copies = np.full(count, rows[0])
    copies[rows] = rows
    weighted = sample.replicate(np.bincount(copies, minlength=count))
    if (replicate := values(weighted, h)) is None:
        return True
    order = np.roll(np.arange(count), 1)  # If all that it reads moves with the rows, so does h.
    if _same(values(weighted.take(order), with_rows(h, order, count)), replicate[order]):
        h = with_rows(h, copies, count)
    elif not _same(replicate, whole):
        return True  # It weights rows that cannot be moved, so the two cannot be compared.
    resampled = values(sample.take(copies), h)
    return resampled is None or _same(resampled[rows], replicate[rows])


def _subset(sample: Sample) -> tuple[IntArray, Sample]:
    """Up to half of the rows, or of the clusters, since a cluster's rows may depend on each other.

    Their number has no factor in common with that of all, so no share can be the same by chance.
    """
    unit = sample.roles.get("cluster", np.arange(len(sample)))
    units = np.unique(unit) if "cluster" in sample.roles else unit
    size = min(len(units) // 2, _SUBSET) or 1
    while math.gcd(size, len(units)) > 1:
        size -= 1
    chosen = np.random.default_rng(0).choice(units, size, replace=False)
    rows = np.flatnonzero(np.isin(unit, chosen)) if units is not unit else np.sort(chosen)
    return rows, sample.take(rows)


def _same(found: FloatArray | None, expected: FloatArray) -> bool:
    if found is None or found.shape != expected.shape:
        return False
    size = np.where(np.isfinite(expected), np.abs(expected), 0.0).mean(axis=0)
    return bool(np.isclose(found, expected, _ROUNDING, _ROUNDING * size, equal_nan=True).all())
