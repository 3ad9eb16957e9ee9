"""Checks that a hazard, such as that of censoring, does not depend on some variables."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg, special

from km2s.core import Cell, FloatArray, Sample, split
from km2s.nuisance._cox import within
from km2s.nuisance._fitting import orthonormal
from km2s.nuisance._hazards import Ending
from km2s.nuisance._risk import Runs

_COLLINEAR, _NO_VARIANCE = 1e-7, 1e-9  # Shares of the largest singular value and eigenvalue.


def score_tests(
    sample: Sample,
    by: tuple[str, ...],
    variables: Sequence[Callable[[], FloatArray]],
    ending: Ending,
) -> list[tuple[float, int, float]]:
    """Score (log-rank) tests of β = 0 in a Cox model, for all variables and for each: χ², df, p.

    A variable is a function that gives its columns, so that no copy of them is kept during the
    fit, which is the peak of an analysis's memory.

    Each cell of `by` has coefficients of its own, so that opposite dependence in two arms does
    not cancel, and each stratum a baseline.

    The variance is the mean of the information and the sandwich. Each alone is far too small for
    a rare category: the first if one of its rows ends early, the second if none does. With
    weights or clusters only the sandwich is valid.
    """
    groups: dict[tuple[int, ...], list[Cell]] = {}
    cells = split(sample, by)
    for cell in cells:
        groups.setdefault(cell.codes[: len(by)], []).append(cell)
    design = np.hstack([np.empty((len(sample), 0)), *(variable() for variable in variables)])
    basis = orthonormal(within(sample, design, cells))[0]
    del design
    k, mean_weight = len(basis), sample.weight.mean()
    clusters = sample.roles["cluster"].astype(np.intp) if "cluster" in sample.roles else None
    size = len(groups) * k
    score, information, sandwich = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
    totals = np.zeros((size, 0 if clusters is None else clusters.max() + 1))
    for g, group in enumerate(groups.values()):
        own = slice(g * k, (g + 1) * k)
        for cell in group:
            runs = Runs.of(sample, cell, ending, basis)
            risk = runs.weighted(sample.weight).at(np.zeros(k))
            _, gradient, curvature = risk.likelihood()
            score[own] += gradient / mean_weight
            information[own, own] += curvature / mean_weight
            residuals = np.empty((k, len(cell.rows)))
            for j, unit in enumerate(np.eye(k)):  # One at a time, to keep the peak of memory low.
                residuals[j] = risk.residuals(unit)
            residuals *= risk.counts.weight / mean_weight
            if clusters is None:
                sandwich[own, own] += residuals @ residuals.T
            else:
                np.add.at(totals[own].T, clusters[cell.rows], residuals.T)
            del runs, risk, residuals
    variance = sandwich + totals @ totals.T
    if clusters is None and np.ptp(sample.weight) == 0:
        variance = (variance + information) / 2
    tests = [_chi_squared(score, variance)]
    if len(variables) == 1:
        return tests * 2
    for variable in variables:
        loadings = basis @ within(sample, variable(), cells)
        loadings /= np.abs(loadings).max(axis=0, initial=1e-300)
        directions = linalg.orth(loadings, _COLLINEAR) if loadings.size else loadings
        # The variable's own directions, once for each group's coefficients.
        blocks = np.einsum("gh,kr->grhk", np.eye(len(groups)), directions)
        each = blocks.reshape(len(groups) * directions.shape[1], size)
        tests.append(_chi_squared(each @ score, each @ variance @ each.T))
    return tests


def _chi_squared(score: FloatArray, variance: FloatArray) -> tuple[float, int, float]:
    values, vectors = np.linalg.eigh(variance)
    keep = values > _NO_VARIANCE * max(values.max(initial=0.0), 1.0)
    statistic, df = float(((score @ vectors)[keep] ** 2 / values[keep]).sum()), int(keep.sum())
    return statistic, df, float(special.chdtrc(df, statistic)) if df else float("nan")
