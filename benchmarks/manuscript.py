"""The hazard ratios, and results pooled over imputations. Part of `make simulate`."""

from functools import partial

import numpy as np
from lifelines import NelsonAalenFitter
from lifelines.statistics import multivariate_logrank_test
from runs import covers, evaluated, header, percent, repeat, row, study_of
from scipy.special import expit
from sklearn.experimental import enable_iterative_imputer  # noqa: F401  It must be switched on.
from sklearn.impute import IterativeImputer
from unbalanced import DESIGNS, NORMAL, RISK_SD, Draw

import km2s
from km2s.estimators import DoublyRobust, WeightedKaplanMeier
from km2s.functionals import CDF, CoxHazardRatio, HazardRatio, Restrict, Survival

HORIZON, TIMES, IMPUTATIONS = 1.5, [0.25, 0.5, 1.0, 1.5], 10
ANALYTIC = km2s.Analytic(1999)
# The study's options, the inference, and the share of the runs.
METHODS = {
    "Analytic": ({}, ANALYTIC, 1.0),
    "Bootstrap": ({}, km2s.Bootstrap(199), 0.4),
    "Doubly robust": ({"estimator": DoublyRobust()}, ANALYTIC, 0.4),
    "Weighted": ({"estimator": WeightedKaplanMeier()}, ANALYTIC, 0.4),
}


RATIOS = {
    "Cox's": lambda draw, _: draw.cox_ratio(),
    "Average": lambda draw, _: draw.hazard_ratio(HORIZON),
}


def ratios(choice, inference, draw):
    study = study_of(draw.data, **draw.options, **choice)
    return {
        "Cox's": study.effect(Restrict(), contrast=CoxHazardRatio(), inference=inference),
        "Average": study.effect(Restrict(HORIZON), contrast=HazardRatio(), inference=inference),
    }


def hazard_ratio(options):
    header("Design", "Ratio", *METHODS)
    for name, design in DESIGNS.items():
        draw = partial(design, ratio=1.5)
        tables = [
            evaluated(options, draw, partial(ratios, *how), RATIOS, seed=24, share=share)
            for *how, share in METHODS.values()
        ]
        for ratio in RATIOS:
            row(name, ratio, *percent([table.coverage[ratio] for table in tables]))


def power_run(seed, ratio):
    """300 rows an arm, a hazard of 0.2 in the controls, and follow-up uniform from 1 to 5."""
    rng, treated = np.random.default_rng([seed, 28]), np.arange(600) < 300
    y, limit = rng.exponential(5 / np.where(treated, ratio, 1)), rng.uniform(1, 5, 600)
    data = {"time": np.minimum(y, limit), "event": y <= limit, "treatment": treated}
    study = study_of(data, covariates=None)
    results = [
        study.effect(Restrict(), contrast=contrast, inference=inference, rng=seed)
        for contrast, inference in (
            (CoxHazardRatio(), ANALYTIC),
            (CoxHazardRatio(), METHODS["Bootstrap"][1]),
            (HazardRatio(), ANALYTIC),
        )
    ]
    log_rank = multivariate_logrank_test(data["time"], treated, data["event"])
    return np.array([log_rank.p_value, *(r.test("zero").pvalue for r in results)]) <= 0.05


def power(options):
    header("True ratio", "Log-rank", "Cox's, analytic", "Cox's, bootstrap", "Average, analytic")
    for ratio in (1, 0.7):
        row(ratio, *percent(np.mean(repeat(power_run, options, ratio), axis=0)))


def incomplete(rng):
    """1,000 rows, of which 30% lack the confounder x1. Treated rows that end early lack it most."""
    x = rng.standard_normal((1000, 2))
    treated = rng.random(1000) < expit(-1 + x @ [0.4, 0.7])
    draw = Draw(rng, treated, 0.4 * x.sum(axis=1), RISK_SD * NORMAL, 1.5, x=x)
    early = draw.data["event"] & (draw.data["time"] < 0.7)
    lacks = rng.random(1000) < expit(-1.15 + 1.6 * treated * early)
    return draw, draw.data | {"x1": np.where(lacks, np.nan, x[:, 1])}


def imputed(data, seed):
    """As the manual does it, with the event and the cumulative hazard among the predictors."""
    hazard = NelsonAalenFitter().fit(data["time"], data["event"]).predict(data["time"])
    table = np.column_stack([*map(data.get, ("x1", "x0", "treatment", "event")), hazard])
    for i in range(IMPUTATIONS):
        options = {"max_iter": 1, "skip_complete": True, "random_state": IMPUTATIONS * seed + i}
        filled = IterativeImputer(sample_posterior=True, **options).fit_transform(table)
        yield data | {"x1": filled[:, 0]}


def pooling_run(seed):
    def analysis(data, **options):
        study = study_of(data, **draw.options, **options)
        ratio = study.effect(Restrict(HORIZON), contrast=HazardRatio(), inference=ANALYTIC)
        return [ratio, *study.effects([CDF(1), Survival(TIMES)], inference=ANALYTIC, rng=seed)]

    draw, data = incomplete(np.random.default_rng([seed, 25]))
    gaps = -np.subtract(*draw.survival(1)), np.subtract(*draw.survival(TIMES))
    pooled = [*map(km2s.pool, zip(*map(analysis, imputed(data, seed)), strict=True))]
    return [
        [
            np.log(ratio.estimate / draw.hazard_ratio(HORIZON)),
            covers(ratio.interval(), draw.hazard_ratio(HORIZON))[0],
            covers(risk.interval(), gaps[0])[0],
            covers(curve.band(), gaps[1])[0],
            np.isnan(data["x1"]).mean(),
        ]
        for ratio, risk, curve in (analysis(draw.data), analysis(data, missing="drop"), pooled)
    ]


def pooling(options):
    found = np.mean(repeat(pooling_run, options), axis=0)
    title = f"A confounder missing in {found[0, -1]:.0%}"
    header(title, "Bias of the log ratio", "Hazard ratio", "Risk difference", "Band")
    names = "Before any loss", "Rows dropped", "Pooled"
    for name, (bias, *shares, _) in zip(names, found, strict=True):
        row(name, f"{bias:.3f}", *percent(shares))


SECTIONS = (hazard_ratio, power, pooling)
