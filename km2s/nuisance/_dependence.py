"""A check that the hazard of censoring does not depend on covariates."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from km2s.core import Cell, FloatArray, Sample, split
from km2s.nuisance._fitting import orthonormal
from km2s.nuisance._risk import RiskSets


def censoring_test(
    sample: Sample, by: Sequence[str], names: Sequence[str]
) -> tuple[float, int, float]:
    """The score (log-rank) test of β = 0 in a Cox model of censoring: χ², its df, and p.

    Each cell of `by` has coefficients of its own, so that opposite dependence in two arms does
    not cancel, and each stratum a baseline. With weights or clusters the variance is a sandwich.
    """
    groups: dict[tuple[int, ...], list[Cell]] = {}
    cells = split(sample, by)
    design = sample.design(names)
    for cell in cells:
        groups.setdefault(cell.codes[: len(by)], []).append(cell)
        design[cell.rows] -= design[cell.rows[0]]
    basis = orthonormal(design)[0]
    k, weight = len(basis), sample.weight / sample.weight.mean()
    robust = "cluster" in sample.roles or np.ptp(sample.weight) > 0
    unit = sample.roles.get("cluster", np.arange(len(sample))).astype(np.intp)
    score, variance = np.zeros((len(groups), k)), np.zeros((len(groups) * k,) * 2)
    by_unit = np.zeros((len(groups), k, unit.max() + 1 if robust else 0))
    for g, group in enumerate(groups.values()):
        for cell in group:
            risk = RiskSets.of(sample, cell, basis).at(weight, np.zeros(k))
            _, gradient, information = risk.likelihood()
            score[g] += gradient
            variance[g * k : (g + 1) * k, g * k : (g + 1) * k] += information
            for j, direction in enumerate(np.eye(k) if robust else ()):
                np.add.at(by_unit[g, j], unit[cell.rows], risk.weight * risk.residuals(direction))
    if robust:
        totals = by_unit.reshape(len(variance), unit.max() + 1)
        variance = totals @ totals.T
    return _chi_squared(score.ravel(), variance)


def _chi_squared(score: FloatArray, variance: FloatArray) -> tuple[float, int, float]:
    values, vectors = np.linalg.eigh(variance)
    keep = values > 1e-9 * max(values.max(initial=0.0), 1.0)
    statistic, df = float(((score @ vectors)[keep] ** 2 / values[keep]).sum()), int(keep.sum())
    return statistic, df, float(special.chdtrc(df, statistic)) if df else float("nan")
