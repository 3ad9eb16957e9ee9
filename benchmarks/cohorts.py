"""The estimators side by side, where censoring depends on covariates. Part of `make simulate`."""

from functools import partial

import numpy as np
from runs import decimals, effects, evaluated, header, percent, repeat, row, studies, study_of
from scipy.special import expit

import km2s
from km2s import simulate
from km2s.estimators import DoublyRobust, WeightedKaplanMeier
from km2s.functionals import CDF, Mean, Quantile, RestrictedMean, Survival
from km2s.nuisance import Classifier, Cox, CoxCensoring, SurvivalLearner

X = ["x1", "x2", "x3"]
TIMES = CDF([0.1, 0.25, 0.5, 1, 1.5, 2])
COX = {"covariates": X, "censoring": CoxCensoring(X)}
CENSORED = {f"paper {design}": design for design in (1, 2, 3, 4)} | {"dependent censoring": None}
CHOICES = {
    "`TwoStep`": {"covariates": X},
    "`TwoStep`, Cox censoring": COX,
    "`WeightedKaplanMeier`": {"covariates": X, "estimator": WeightedKaplanMeier()},
    "`DoublyRobust`": {"covariates": X, "estimator": DoublyRobust()},
    "`DoublyRobust`, Cox censoring": COX | {"estimator": DoublyRobust()},
    "The same, outcome model wrong": COX | {"estimator": DoublyRobust(Cox(["x2"]))},
    "Score and censoring wrong": {"covariates": ["x2"], "estimator": DoublyRobust(Cox(X))},
}


def accuracy(options, draw, functional, truth, inference=None, **how):
    """At the last point: the bias, the root mean squared error, and the coverage; and that row."""
    analyse = effects([functional], inference or km2s.Analytic(1999))
    last = evaluated(options, draw, analyse, truth, **how).iloc[-1]
    errors = decimals(last.bias, np.hypot(last.bias, last.deviation))
    return [*errors, *percent(last.coverage)], last


def estimator_row(options, name, choice, **how):
    design = partial(simulate.proportional_hazards, 1000)
    draw, truth = studies(design, **choice), design().truth(TIMES)
    figures, last = accuracy(options, draw, TIMES, truth, seed=6, **how)
    row(name, *figures, *percent(last.band_coverage))


def estimators(options):
    header("Estimator", "Bias", "RMSE", "Interval", "Band")
    for name, choice in CHOICES.items():
        estimator_row(options, name, choice)
    name = "`DoublyRobust`, Cox censoring"
    how = {"inference": km2s.Bootstrap(199), "share": 0.3}
    estimator_row(options, f"{name}, bootstrap", CHOICES[name], **how)


def fixed_end(options):
    header("Fixed end of follow-up", "Bias", "RMSE", "Interval", "Warns")
    for name in ("`TwoStep`", "`WeightedKaplanMeier`", "`DoublyRobust`"):
        draw = studies(partial(simulate.fixed_end, 2000), **CHOICES[name] | {"covariates": ["x"]})
        figures, last = accuracy(options, draw, Survival(7), 0, seed=7)
        row(name, *figures, *percent(last.warned))


def independent_or_not(design, rng):
    if design:
        return simulate.paper(design, 1000, rng=rng).data
    return simulate.dependent_censoring(2000, rng=rng).data


def alarm_run(seed, design):
    functionals = [RestrictedMean(1), CDF([0.5, 1, 1.5, 2]), Quantile([0.25, 0.5]), Mean()]
    study = study_of(independent_or_not(design, [seed, 8]))
    results = study.effects(functionals, inference=km2s.Analytic())
    return any(note.startswith("Censoring depends") for one in results for note in one.notes)


def alarms(options):
    header("Design", "Some effect warns")
    for name, design in CENSORED.items():
        row(name, *percent(np.mean(repeat(alarm_run, options, design))))


def nonlinear(choice, rng, n=2000):
    """Treatment, duration and censoring all turn on |x1| and on the sign of x2·x3. No effect."""
    x = rng.uniform(-2, 2, (3, n))
    risk = np.abs(x[0]) - 1 + 0.5 * np.sign(x[1] * x[2])
    t = rng.random(n) < expit(risk)
    y, limit = rng.exponential(np.exp(-risk)), rng.exponential(3 * np.exp(-risk / 2))
    columns = {"time": np.minimum(y, limit), "event": y <= limit, "treatment": t}
    return study_of(columns | dict(zip(X, x, strict=True)), **choice | {"covariates": X})


def forests():
    from sklearn.ensemble import RandomForestClassifier
    from sksurv.ensemble import RandomSurvivalForest

    shape = {"n_estimators": 30, "min_samples_leaf": 15, "max_features": None, "random_state": 0}
    learner = SurvivalLearner(RandomSurvivalForest(**shape))
    return {
        "propensity": Classifier(RandomForestClassifier(**shape)),
        "censoring": learner,
        "estimator": DoublyRobust(learner, folds=3),
    }


def learners(options):
    header("Nonlinear design", "Bias", "RMSE", "Interval")
    models = CHOICES["`DoublyRobust`, Cox censoring"]
    for name, choice in (("Logit and Cox", models), ("Forests in three folds", forests())):
        draw = partial(nonlinear, choice)
        row(name, *accuracy(options, draw, CDF(1), 0, seed=9, share=0.2)[0])


SECTIONS = (estimators, fixed_end, alarms, learners)
