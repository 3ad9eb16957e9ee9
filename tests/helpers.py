"""Textbook formulas, written without km2s, and short ways to make studies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from attrs import evolve
from lifelines import KaplanMeierFitter

import km2s
from km2s.estimators import DoublyRobust, TwoStep, WeightedKaplanMeier

RECID = ["priors", "tserved", "felon", "alcohol", "drugs", "black", "married", "educ", "age"]
SETUPS = ["unconfounded", "instrumental", "changes_in_changes"]
ROLES = {
    "unconfounded": ["treatment"],
    "instrumental": ["treatment", "instrument"],
    "changes_in_changes": ["group", "period"],
}

BOTH = pytest.mark.parametrize(
    "inference", [km2s.Bootstrap(199), km2s.Analytic()], ids=["bootstrap", "analytic"]
)
# For identities, which hold however few the replicates or simulations are.
BOTH_BRIEFLY = pytest.mark.parametrize(
    "inference", [km2s.Bootstrap(19), km2s.Analytic(100)], ids=["bootstrap", "analytic"]
)
ESTIMATORS = pytest.mark.parametrize(
    "estimator",
    [TwoStep(), WeightedKaplanMeier(), DoublyRobust()],
    ids=["two-step", "weighted", "robust"],
)
# For tests about something other than the caveats that their small samples bring.
quiet = pytest.mark.filterwarnings("ignore::km2s.Km2sWarning")


def study_of(data, setup="unconfounded", **options):
    """A study of data whose columns are named after their roles."""
    roles = {role: role for role in ["time", "event", *ROLES[setup]]}
    if "x" in data and setup != "changes_in_changes":
        roles["covariates"] = ["x"]
    return getattr(km2s, setup)(data, **roles | options)


def recid_study(data, **options):
    roles = {"time": "durat", "event": "returned", "treatment": "workprg", "covariates": RECID}
    return km2s.unconfounded(data, **roles | options)


def simulation_of(setup, n, **options):
    if setup == "unconfounded":
        return km2s.simulate.paper(3, n, **options)
    return getattr(km2s.simulate, setup)(n, **options)


def columns(sample):
    """A sample as a data frame, with its first covariate as x."""
    x = {"x": sample.covariates["x0"]} if sample.covariates else {}
    return {"time": sample.time, "event": sample.event, "w": sample.weight, **sample.roles, **x}


def point(study, functional, **options):
    return study.effect(functional, inference=None, **options).estimate


def glm_scores(y, x, weight, link=sm.families.links.Logit):
    model = sm.GLM(y, sm.add_constant(x), sm.families.Binomial(link()), freq_weights=weight)
    return model.fit(tol=1e-13, maxiter=200).predict()


def whole_weights(sample):
    """For lifelines, whose curve can miss its last step when fractional weights round badly."""
    return evolve(sample, weight=np.ceil(5 * sample.weight))


def product_limit(time, event, weight, at):
    """lifelines' Kaplan-Meier CDF."""
    fit = KaplanMeierFitter().fit(time, event, weights=weight)
    return 1 - fit.survival_function_at_times(at).to_numpy()


def weighted_quantile(y, mass, level):
    """inf{y: F(y) >= level}, by trying every y."""
    return min((v for v in y if mass[y <= v].sum() >= level - 1e-9), default=np.nan)


def switching(n, seed=0, r=0.6, irregular=False, dropout=0.0):
    """Start-stop rows, in which a marker m drives the event, switching and any dropout."""
    rng = np.random.default_rng(seed)
    (x, m), end = rng.standard_normal((2, n)), rng.integers(6, 24, n)
    a, start, parts = rng.random(n) < 1 / (1 + np.exp(-0.5 * x - 0.5 * m)), np.zeros(n), []
    end = np.full(n, 23) if dropout else end  # So that censoring has proportional hazards.
    there = np.ones(n, dtype=bool)
    for period in range(1, 24):
        stop = start + (rng.uniform(0.5, 1.5, n) if irregular else 1)
        event = rng.exponential(size=n) < 0.04 * np.exp(0.4 * x + 0.7 * m) * r**a
        columns = {"start": start, "stop": stop, "event": event, "a": a, "x": x, "m": m}
        parts.append(pd.DataFrame({"id": np.arange(n), **columns})[there])
        lost = rng.exponential(size=n) < dropout * np.exp(0.6 * m)
        there, start = there & ~event & ~lost & (period < end), stop
        m = 0.8 * m + 0.6 * rng.standard_normal(n) - 0.15 * a * (r != 1)
        a = a ^ (rng.exponential(size=n) < 0.06 * np.exp(0.6 * m * (1 - 2 * a)))
    return pd.concat(parts, ignore_index=True)
