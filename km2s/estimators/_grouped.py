"""The outcome model's part of a replicate, with the rows grouped by their hazard ratio.

Under proportional hazards, and with censoring that is the same for all rows of a stratum, a row
enters the recursion of `_imputation` only through its weights, its ratio, and the bin in which it
leaves. So each row's weights are shared between the two nearest ratios on a fine grid, and the
recursion runs on the grid. That takes one pass over the rows in place of one for each bin.

The terms have mean zero, so the error of interpolating is under 10⁻³ of a standard error. It is
allowed in replicates alone, and an estimate and its derivative never have it.
"""

import numpy as np

from km2s.core import FloatArray, IntArray, Sample, split, tail_sums
from km2s.estimators._bins import Bins
from km2s.nuisance import Hazards

_STEP = 1 / 16  # Of the grid, in log ratio.
_MOST_RATIOS, _LEAST_ROWS = 600, 2_000  # Beyond these the grid saves little.


def grouped_masses(
    sample: Sample,
    rows: tuple[FloatArray, FloatArray, FloatArray],
    hazards: tuple[Hazards, Hazards, Hazards],
    bins: Bins,
    roles: tuple[str, ...],
    cap: float,
) -> FloatArray | None:
    """Σ case weight·B·h in each bin, or None if these rows cannot be grouped.

    `rows` are each one's weight, gap and boost, and `hazards` those of censoring, of the event and
    of any competing event.
    """
    (weight, gap, boost), (escape, ending, competing) = rows, hazards
    common = all(baseline.shape[1] == 1 for baseline in (*escape.baselines, *ending.baselines))
    if len(sample) < _LEAST_ROWS or competing.baselines or not common or (escape.ratio != 1).any():
        return None
    place = np.log(ending.ratio) / _STEP
    place -= (least := place.min())
    if (size := int(place.max()) + 2) > _MOST_RATIOS:
        return None
    below, count = place.astype(np.intp), len(bins.knots)
    upper_share = place - below

    def on_grid(slots: IntArray, share: FloatArray, values: FloatArray, tables: int) -> FloatArray:
        upper = np.bincount(slots, values * share, tables * size)
        sums = np.bincount(slots, values, tables * size) - upper
        sums[1:] += upper[:-1]
        return np.asarray(sums, dtype=np.float64).reshape(tables, size)

    held = np.zeros((count, size))
    held[:1] = on_grid(below, upper_share, sample.weight * gap, 1)
    for stratum, own, leaves in sample.once(_leaving, bins, roles):
        slots, share = leaves * size + below.take(own), upper_share.take(own)
        total = sample.weight.take(own) * weight.take(own)
        leaving, ended = (
            on_grid(slots, share, v, count + 1) for v in (total, total * boost.take(own))
        )
        # R is the stratum's for the rows that stay through a bin, and a row's own once it has left.
        common_boost = np.exp(np.minimum(escape.baselines[stratum], cap))
        before = np.vstack([[1.0], common_boost[:-1]])
        staying_on = tail_sums(leaving.T).T[1:]
        held += (before - common_boost) * staying_on + before * leaving[:-1] - ended[:-1]
    ratios = np.exp((least + np.arange(size)) * _STEP)
    staying = np.exp(-np.diff(ending.baselines[0], axis=0, prepend=0.0).clip(0.0) * ratios)
    for later, earlier, kept in zip(held[1:], held, staying, strict=False):
        later += earlier * kept
    masses: FloatArray = (held * (1 - staying)).sum(axis=1)
    return masses


def _leaving(
    sample: Sample, bins: Bins, roles: tuple[str, ...]
) -> list[tuple[int, IntArray, IntArray]]:
    """Each stratum of the cell: its number, its rows, and the first bin that each misses."""
    return [
        (number, cell.rows, bins.edges.searchsorted(sample.time[cell.rows], "right"))
        for number, cell in enumerate(split(sample, roles))
        if cell.codes[: len(roles)] == bins.cell.codes
    ]
