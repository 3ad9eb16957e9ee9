"""How long each cell and each arm is followed."""

from collections.abc import Mapping, Sequence

import numpy as np

from km2s.core import Cell, Distribution, KaplanMeier, Sample
from km2s.results import Columns

_RISK_TIMES = 201


def follow_up(sample: Sample, cells: Sequence[Cell]) -> Columns:
    """For each cell its size, its censoring, and how far it is identified."""
    competing = [len(cell.events) - len(cell.tail.ended) for cell in cells]
    mass = KaplanMeier()(sample, tuple(cells)) * sample.ended * sample.total
    return {
        "cell": [cell.name for cell in cells],
        "rows": [len(cell.rows) for cell in cells],
        "events": [len(cell.tail.ended) for cell in cells],
        **({} if sample.competing is None else {"competing": competing}),
        "censored": [len(cell.censorings) / len(cell.rows) for cell in cells],
        "horizon": [cell.tail.horizon for cell in cells],
        "unplaced": [cell.tail.unplaced for cell in cells],
        "top_quantile": [mass[cell.rows].sum() / sample.weight[cell.rows].sum() for cell in cells],
    }


def at_risk(sample: Sample, cells: Sequence[Cell]) -> Columns:
    """The rows of each cell that are at risk at each time."""
    times = np.unique(sample.time)
    if sample.entry is not None:
        times = np.union1d(times, sample.entry)
    if len(times) > _RISK_TIMES:
        times = np.unique(times[times.searchsorted(np.linspace(times[0], times[-1], _RISK_TIMES))])
    counts = [cell.tail.at_risk.at(times).counts for cell in cells]
    return {
        "cell": [cell.name for cell in cells for _ in times],
        "time": np.tile(times, len(cells)).tolist(),
        "at_risk": np.concatenate(counts).tolist(),
    }


def at_risk_in_brief(table: Columns) -> Columns:
    """The same at six times, with a row for each cell."""
    names, times = list(dict.fromkeys(table["cell"])), np.unique(np.array(table["time"]))
    counts = np.array(table["at_risk"]).reshape(-1, len(times))
    shown = np.unique(times.searchsorted(np.linspace(times[0], times[-1], 6, endpoint=False)))
    return {"cell": names, **{f"at {times[i]:.4g}": counts[:, i].tolist() for i in shown}}


def arms(distributions: Mapping[str, Distribution]) -> Columns:
    """How far each arm's distribution is identified."""
    return {
        "arm": list(distributions),
        "horizon": [f.horizon for f in distributions.values()],
        "top_quantile": [min(f.reach, 1.0) for f in distributions.values()],
        "total_mass": [float(f.mass.sum()) for f in distributions.values()],
    }
