"""Delayed entry: when rows enter, and whether that says anything of their durations."""

from collections.abc import Sequence

import numpy as np

from km2s.core import Caveat, Cell, IdentificationWarning, Sample, split
from km2s.core.engine import Masses, Slot
from km2s.estimators import censoring_depends
from km2s.nuisance import Ending, score_tests
from km2s.results import Columns

_LEVEL = 0.01
USE_STRATA = "That matters if they affect the duration. With entry=, put groups of them in strata=."
"""The remedy for censoring that depends on covariates, when rows enter late."""


def entry_caveats(masses: Slot) -> list[Caveat]:
    """What the data hold against Kaplan-Meier masses under delayed entry, with their weights."""
    if not isinstance(masses.piece, Masses) or masses.value.sample.entry is None:
        return []
    caveats, sample, by = [], masses.value.sample, masses.piece.by
    if entry_pvalue(sample, by) < _LEVEL:
        trends = {cell.name: _trend(sample, cell) for cell in split(sample, by)}
        worst = max(trends, key=lambda name: abs(trends[name]))
        caveats.append(
            Caveat(
                f"The time of entry predicts the hazard (p < {_LEVEL:g}): in the group {worst}, "
                f"rows that entered later have the {'higher' if trends[worst] > 0 else 'lower'} "
                "one. The curves assume that it does not, and so mix rows that are not alike.",
                "If the hazard is unusual just after entry, let each spell enter that much later, "
                "and keep those that last until then. If a covariate explains both, put groups of "
                "it in strata= and in covariates=, for the effect on those who entered. Otherwise "
                "report this as a limit of the study.",
                kind="dependent entry",
                category=IdentificationWarning,
            )
        )
    if "stratum" in sample.roles:
        caveats.append(
            Caveat(
                "Each stratum counts by its share of the rows that entered. If some strata lose "
                "more spells before entry than others, the curves are not those of all who began "
                "a spell.",
                "For the curves of each, put the column in subgroups=.",
                kind="method",
            )
        )
    if finding := censoring_depends(sample, by):
        caveats.append(
            Caveat(finding, USE_STRATA, kind="dependent censoring", category=IdentificationWarning)
        )
    return caveats


def entry_pvalue(sample: Sample, by: tuple[str, ...]) -> float:
    """Of the score test that the hazard does not move with the time of entry, in any cell.

    Competing events have a test of their own, and the two share the level.
    """
    assert sample.entry is not None
    endings: list[Ending] = ["event"] if sample.competing is None else ["event", "competing"]
    entry = sample.entry[:, None]
    pvalues = [score_tests(sample, by, [lambda: entry], own)[0][2] for own in endings]
    return float(min(len(pvalues) * np.fmin.reduce(pvalues, initial=1.0), 1.0))


def _trend(sample: Sample, cell: Cell) -> float:
    """How much later the rows that end entered than those at risk with them did, as a z-score."""
    assert sample.entry is not None
    entry, weight = sample.entry[cell.rows], sample.weight[cell.rows]
    at_risk = cell.tail.at_risk.before(cell.events)
    gaps = entry[cell.events] - at_risk.sums(weight * entry) / at_risk.sums(weight)
    gaps *= weight[cell.events]
    return float(gaps.sum() / (np.linalg.norm(gaps) or 1.0))


def entries(sample: Sample, by: Sequence[str]) -> Columns:
    """For each arm: when its rows enter, the fewest at risk at an early event, and the trend."""
    assert sample.entry is not None
    cells = split(sample, by, strata=False)
    first, median, last = np.transpose(
        [np.quantile(sample.entry[cell.rows], [0, 0.5, 1]) for cell in cells]
    )
    return {
        "cell": [cell.name for cell in cells],
        "late": [float(np.isfinite(cell.tail.at_risk.entries).mean()) for cell in cells],
        "first": first.tolist(),
        "median": median.tolist(),
        "last": last.tolist(),
        "fewest_at_risk": [*map(_fewest_at_risk, cells)],
        "trend": [_trend(sample, cell) for cell in cells],
    }


def _fewest_at_risk(cell: Cell) -> float:
    """At any of the first half of its events."""
    early = cell.tail.times[cell.events[: (len(cell.events) + 1) // 2]]
    return int(cell.tail.at_risk.at(early).counts.min()) if early.size else np.nan
