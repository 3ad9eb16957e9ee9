"""The tables that `Study.diagnose` shows."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from km2s.core import Cell, Censoring, Distribution, FloatArray, KaplanMeier, Sample, name_of, note
from km2s.nuisance._dependence import censoring_test
from km2s.setups import Weighting
from km2s.setups._setup import Table

_RISK_TIMES = 201
_SCORE_BINS = 40
_IMBALANCE = 0.1
_DISCRETE_LEVELS = 10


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


def weighting(
    sample: Sample, how: Weighting, names: Mapping[str, tuple[str | None, tuple[str, ...]]]
) -> dict[str, Table]:
    """Overlap, the histogram of scores behind it, and balance."""
    score, role = how.score(sample), sample[how.role]
    inverse = np.where(role == 1, 1 / score, 1 / (1 - score)) * (score if how.on_treated else 1.0)
    labels, rows = [sample.label(how.role, code) for code in (1, 0)], [role == 1, role == 0]
    weights = [(sample.weight * inverse)[arm] for arm in rows]
    edges = np.linspace(0, 1, _SCORE_BINS + 1)
    tables: dict[str, Table] = {
        "overlap": {
            "arm": labels,
            "rows": [len(w) for w in weights],
            "min": [score[arm].min() for arm in rows],
            "median": [np.median(score[arm]) for arm in rows],
            "max": [score[arm].max() for arm in rows],
            "effective_size": [w.sum() ** 2 / w.dot(w) for w in weights],
            "largest_weight": [w.max() / w.mean() for w in weights],
            "top_5_share": [np.sort(w)[-5:].sum() / w.sum() for w in weights],
        },
        "scores": {
            "arm": [label for label in labels for _ in edges[1:]],
            "low": edges[:-1].tolist() * 2,
            "high": edges[1:].tolist() * 2,
            "rows": [int(n) for arm in rows for n in np.histogram(score[arm], edges)[0]],
        },
    }
    found = [
        (name, *_differences(x, role, sample.weight, inverse))
        for name, x in _columns(sample, names)
    ]
    if found:
        found.sort(key=lambda row: -abs(row[1]))
        tables["balance"] = dict(
            zip(("covariate", "before", "after"), zip(*found, strict=True), strict=True)
        )
    if left := [name for name, _, after in found if abs(after) > _IMBALANCE]:
        note(
            f"After weighting, {len(left)} standardised differences exceed 0.1: "
            f"{', '.join(left[:5])}."
        )
    return tables


def _columns(
    sample: Sample, names: Mapping[str, tuple[str | None, tuple[str, ...]]]
) -> Iterator[tuple[str, FloatArray]]:
    for variable, (reference, columns) in names.items():
        block = sample.design([variable])
        if reference is not None and len(columns) > 1:
            yield reference, 1 - block.sum(axis=1)
        yield from zip(columns, block.T, strict=True)


def _differences(
    x: FloatArray, role: FloatArray, weight: FloatArray, inverse: FloatArray
) -> tuple[float, float]:
    """The gap in means before and after weighting, over the pooled deviation before."""
    if np.ptp(x) == 0:
        return 0.0, 0.0
    both = [weight * role, weight * (1 - role)]
    means = [np.average(x, weights=w) for w in both]
    variances = [
        np.average((x - mean) ** 2, weights=w) for mean, w in zip(means, both, strict=True)
    ]
    after = [np.average(x, weights=w * inverse) for w in both]
    scale = np.sqrt(np.mean(variances)) or np.nan
    return float((means[0] - means[1]) / scale), float((after[0] - after[1]) / scale)


def censoring(sample: Sample, by: Sequence[str], correction: Censoring) -> dict[str, Table]:
    """Whether censoring depends on the covariates, jointly and one by one, and what to try."""
    names = list({**sample.covariates, **sample.extras})
    if sample.event.all():
        return {}
    if not names:
        note("There are no covariates, so whether censoring depends on any was not checked.")
        return {}
    joint = censoring_test(sample, by, names)
    if not joint[1]:
        note(
            "Censoring comes only at the end of follow-up, or the covariates are constant within "
            "cells, so it cannot depend on them."
        )
        return {}
    single = {name: censoring_test(sample, by, [name]) for name in names}
    ranked = sorted((name for name in names if single[name][1]), key=lambda name: single[name][2])
    if joint[2] < 0.05:
        suspects = [name for name in ranked if single[name][2] < 0.05 / len(ranked)] or ranked[:1]
        size = f"= {joint[2]:.2g}" if joint[2] > 1e-16 else "< 1e-16"
        note(
            f"Censoring depends on the covariates (p {size}). "
            f"{_remedy(sample, suspects, correction)}"
        )
    rows = [("all covariates", *joint), *((name, *single[name]) for name in ranked)]
    return {
        "censoring": dict(
            zip(("covariate", "chi_squared", "df", "p_value"), zip(*rows, strict=True), strict=True)
        )
    }


def _remedy(sample: Sample, suspects: list[str], correction: Censoring) -> str:
    if not isinstance(correction, KaplanMeier):
        left = [name for name in suspects if name not in getattr(correction, "extras", ())]
        if not left:
            return f"The correction in use ({name_of(correction)}) allows for the clearest of them."
        return f"Check that the correction in use ({name_of(correction)}) allows for {left}."
    levels = len(np.unique(sample.design(suspects[:4]), axis=0))
    cox = f"censoring=CoxCensoring({suspects})"
    remedy = (
        f"strata={suspects}, or {cox}" if len(suspects) <= 3 and levels <= _DISCRETE_LEVELS else cox
    )
    return f"That biases Kaplan-Meier weights if they also affect the duration. Try {remedy}."
