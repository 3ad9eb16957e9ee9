"""Coverage of the hazard ratio, and of results pooled over imputations. Part of `make simulate`."""

import numpy as np
from lifelines import NelsonAalenFitter
from runs import covers, header, percent, repeat, row, study_of
from scipy.special import expit
from sklearn.experimental import enable_iterative_imputer  # noqa: F401  It must be switched on.
from sklearn.impute import IterativeImputer
from unbalanced import DESIGNS, NORMAL, RISK_SD, Draw

import km2s
from km2s.estimators import DoublyRobust
from km2s.functionals import CDF, HazardRatio, Restrict, Survival

HORIZON, TIMES, IMPUTATIONS = 1.5, [0.25, 0.5, 1.0, 1.5], 10
ANALYTIC = km2s.Analytic(1999)
# The study's options, the inference, and the share of the runs.
METHODS = {
    "Analytic": ({}, ANALYTIC, 1.0),
    "Bootstrap": ({}, km2s.Bootstrap(199), 0.4),
    "Doubly robust": ({"estimator": DoublyRobust()}, ANALYTIC, 0.4),
}


def hazard_ratio_run(seed, design, method):
    draw = DESIGNS[design](np.random.default_rng([seed, 24]), 1.5)
    options, inference, _ = METHODS[method]
    study = study_of(draw.data, **draw.options, **options)
    try:
        found = study.effect(
            Restrict(HORIZON), contrast=HazardRatio(), inference=inference, rng=seed
        )
    except km2s.IdentificationError:
        return np.nan
    return covers(found.interval(), draw.hazard_ratio(HORIZON))[0]


def hazard_ratio(options):
    header("Hazard ratio", *METHODS, "Refused")
    for design in DESIGNS:
        found = [
            np.array(repeat(hazard_ratio_run, options, design, method, share=share), float)
            for method, (_, _, share) in METHODS.items()
        ]
        row(design, *percent([*map(np.nanmean, found), np.isnan(found[0]).mean()]))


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


SECTIONS = (hazard_ratio, pooling)
