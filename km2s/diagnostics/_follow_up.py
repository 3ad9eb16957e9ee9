"""How long each cell and each arm is followed."""

from collections.abc import Sequence

import numpy as np

from km2s.core import Cell, Distribution, Sample
from km2s.results import Table

_RISK_TIMES = 201


def follow_up(sample: Sample, cells: Sequence[Cell]) -> Table:
    """For each cell its size, its censoring, and how far it is identified."""
    return {
        "cell": [cell.name for cell in cells],
        "rows": [len(cell.rows) for cell in cells],
        "events": [len(cell.events) for cell in cells],
        "censored": [len(cell.censorings) / len(cell.rows) for cell in cells],
        "horizon": [cell.tail.horizon for cell in cells],
        "unplaced": [cell.tail.unplaced for cell in cells],
        "top_quantile": [1 - cell.tail.unplaced for cell in cells],
    }


def at_risk(sample: Sample, cells: Sequence[Cell]) -> Table:
    """The rows of each cell whose spell lasts at least until each time."""
    times = np.unique(sample.time)
    if len(times) > _RISK_TIMES:
        times = np.unique(times[times.searchsorted(np.linspace(times[0], times[-1], _RISK_TIMES))])
    counts = [len(cell.rows) - sample.time[cell.rows].searchsorted(times) for cell in cells]
    return {
        "cell": [cell.name for cell in cells for _ in times],
        "time": np.tile(times, len(cells)).tolist(),
        "at_risk": np.concatenate(counts).tolist(),
    }


def at_risk_in_brief(table: Table) -> Table:
    """The same at six times, with a row for each cell."""
    names, times = list(dict.fromkeys(table["cell"])), np.unique(np.array(table["time"]))
    counts = np.array(table["at_risk"]).reshape(-1, len(times))
    shown = np.unique(times.searchsorted(np.linspace(times[0], times[-1], 6, endpoint=False)))
    return {"cell": names, **{f"at {times[i]:.4g}": counts[:, i].tolist() for i in shown}}


def arms(treated: Distribution, control: Distribution) -> Table:
    """How far each arm's distribution is identified."""
    return {
        "arm": ["treated", "control"],
        "horizon": [treated.horizon, control.horizon],
        "top_quantile": [min(treated.reach, 1.0), min(control.reach, 1.0)],
        "total_mass": [float(treated.mass.sum()), float(control.mass.sum())],
    }
