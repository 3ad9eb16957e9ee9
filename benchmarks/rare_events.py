"""Limits and tests where events are few. Part of `make simulate`."""

import numpy as np
from runs import header, percent, repeat, row, study_of

import km2s
from km2s.functionals import CDF, Ratio

INFERENCES = {"analytic": km2s.Analytic(1999), "bootstrap": km2s.Bootstrap(999)}


def trial(seed, n, treated, control, end):
    """Exponential durations at these rates, with n rows an arm, all censored at `end`."""
    y = np.random.default_rng([seed, 10]).exponential(1 / np.repeat([treated, control], n))
    data = {"time": np.minimum(y, end), "event": y <= end, "treatment": np.arange(2 * n) < n}
    return study_of(data, covariates=None)


def risk_run(seed, inference):
    study = trial(seed, 200, -np.log1p(-0.025), -np.log1p(-0.05), 1)
    result = study.effect(CDF(1), contrast=Ratio(), inference=inference, rng=seed)
    limits = np.array([part.interval() for part in (result, result.treated, result.control)])
    truth = np.array([0.5, 0.025, 0.05])
    impossible = (limits < 0).any() or (limits[1:] > 1).any()
    return *(limits[:, 0] <= truth) & (truth <= limits[:, 1]), impossible


def null_run(seed, inference):
    study = trial(seed, 100, 1 / 20, 1 / 20, 12)
    result = study.effect(CDF(), contrast=Ratio(), inference=inference, rng=seed)
    lower, upper = result.band()
    return result.test("zero").pvalue <= 0.05, not ((lower > 1) | (upper < 1)).any()


def rare(options):
    header("Few events", "Ratio", "Treated", "Control", "Out of range", "Test", "Band")
    for name, inference in INFERENCES.items():
        found = (np.mean(repeat(run, options, inference), axis=0) for run in (risk_run, null_run))
        row(name, *percent(np.concatenate(list(found))))


SECTIONS = (rare,)
