"""The times at which a curve is estimated when none are asked for."""

import math
from collections.abc import Sequence

import numpy as np

from km2s.core import Distribution, FloatArray, note

GRID_POINTS = 100
_ROWS = 10


def default_times(distributions: Sequence[Distribution]) -> FloatArray:
    """The times at which spells end, as far as enough rows stand behind them in every arm.

    With fewer, errors are far from normal and would spoil a band. Many times are thinned to equal
    steps of mass, from the first time by which an arm has had ten events.
    """
    pooled = Distribution(
        np.concatenate([f.support for f in distributions]),
        np.concatenate([np.abs(f.mass) for f in distributions]),
    )
    times = pooled.support
    known = (times <= min(f.horizon for f in distributions)) & (pooled.mass > 0)
    starts, stops, ends = zip(*map(_span, distributions), strict=True)
    keep = known & (times <= min(stops))
    keep = keep if keep.any() else known
    if keep.sum() < known.sum():
        note(
            f"The default grid stops at {times[keep][-1]:.4g}, since after that an arm has fewer "
            f"than {_ROWS} rows left. Follow-up goes on to {max(min(ends), times[known][-1]):.4g}.",
            remedy="Name the times to go further.",
            kind="method",
        )
    if keep.sum() <= GRID_POINTS:
        return times[keep]
    if (later := keep & (times >= min(starts))).sum() >= keep.sum() / 2:
        keep = later
    mass = pooled.mass[keep].cumsum()
    return np.unique(times[keep][mass.searchsorted(np.linspace(mass[0], mass[-1], GRID_POINTS))])


def _span(f: Distribution) -> tuple[float, float, float]:
    """An arm's tenth event, the last time with ten rows at risk, and its last time of all."""
    early = np.sort(np.concatenate([f.support[:0], *(tail.ended[: 5 * _ROWS] for tail in f.tails)]))
    rows = f.at_risk
    return (
        early[_ROWS - 1] if len(early) >= _ROWS else math.inf,
        rows.last_with(_ROWS) if len(rows) > 3 * _ROWS else math.inf,
        rows.last_with(1) if len(rows) else math.inf,
    )
