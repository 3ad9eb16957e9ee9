"""Limits and tests where events are few. Part of `make simulate`."""

from copy import deepcopy
from functools import partial

import numpy as np
from runs import evaluated, header, percent, row, study_of

import km2s
from km2s.functionals import CDF, Ratio

INFERENCES = {"analytic": km2s.Analytic(1999), "bootstrap": km2s.Bootstrap(999)}
TRUTHS = {"ratio": 0.5, "treated": 0.025, "control": 0.05, "curve": 1}


def trial(rng, n, treated, control, end):
    """Exponential durations at these rates, with n rows an arm, all censored at `end`."""
    y = rng.exponential(1 / np.repeat([treated, control], n))
    data = {"time": np.minimum(y, end), "event": y <= end, "treatment": np.arange(2 * n) < n}
    return study_of(data, covariates=None)


def analyse(inference, rng):
    how = {"contrast": Ratio(), "inference": inference}
    ratio = trial(deepcopy(rng), 200, -np.log1p(-0.025), -np.log1p(-0.05), 1).effect(CDF(1), **how)
    curve = trial(rng, 100, 1 / 20, 1 / 20, 12).effect(CDF(), **how)
    arms = {"treated": ratio.treated, "control": ratio.control}
    return {"ratio": ratio, **arms, "curve": curve, "test": curve.test("zero")}


def rare(options):
    header("Few events", "Ratio", "Treated", "Control", "Test", "Band")
    for name, inference in INFERENCES.items():
        table = evaluated(options, deepcopy, partial(analyse, inference), TRUTHS, seed=10)
        of_curve = table.rejected["test"], table.band_coverage["curve"]
        row(name, *percent([*table.coverage[:3], *of_curve]))


SECTIONS = (rare,)
