"""The estimators side by side, where censoring depends on covariates. Part of `make simulate`."""

import numpy as np
from runs import covers, header, percent, repeat, row, study_of
from scipy.special import expit

import km2s
from km2s import simulate
from km2s.estimators import DoublyRobust, WeightedKaplanMeier
from km2s.functionals import CDF, Mean, Quantile, RestrictedMean, Survival
from km2s.nuisance import Classifier, Cox, CoxCensoring, SurvivalLearner

X = ["x1", "x2", "x3"]
TIMES = CDF([0.1, 0.25, 0.5, 1, 1.5, 2])
COX = {"covariates": X, "censoring": CoxCensoring(X)}
CHOICES = {
    "`TwoStep`": {"covariates": X},
    "`TwoStep`, Cox censoring": COX,
    "`WeightedKaplanMeier`": {"covariates": X, "estimator": WeightedKaplanMeier()},
    "`DoublyRobust`": {"covariates": X, "estimator": DoublyRobust()},
    "`DoublyRobust`, Cox censoring": COX | {"estimator": DoublyRobust()},
    "The same, outcome model wrong": COX | {"estimator": DoublyRobust(Cox(["x2"]))},
    "Score and censoring wrong": {"covariates": ["x2"], "estimator": DoublyRobust(Cox(X))},
}


def summary(found):
    """Bias and root mean squared error of the first column, and the shares in the others."""
    error, *shares = np.transpose(found)
    return f"{error.mean():.3f}", f"{np.sqrt(np.mean(error**2)):.3f}", *percent(np.mean(shares, 1))


def judged(result, truth):
    """At the last point: the error, and whether the interval covers; then whether the band does."""
    (lower, upper), last = result.interval(), np.ravel(truth)[-1]
    inside = np.ravel(lower)[-1] <= last <= np.ravel(upper)[-1]
    return np.ravel(result.estimate)[-1] - last, inside, covers(result.band(), truth)[0]


def hazards_run(seed, name, inference):
    simulation = simulate.proportional_hazards(1000, rng=[seed, 6])
    result = study_of(simulation.data, **CHOICES[name]).effect(TIMES, inference=inference, rng=seed)
    return judged(result, simulation.truth(TIMES))


def estimators(options):
    header("Estimator", "Bias", "RMSE", "Interval", "Band")
    for name in CHOICES:
        row(name, *summary(repeat(hazards_run, options, name, km2s.Analytic(1999))))
    name = "`DoublyRobust`, Cox censoring"
    found = repeat(hazards_run, options, name, km2s.Bootstrap(199), share=0.3)
    row(f"{name}, bootstrap", *summary(found))


def warns(result):
    return any(note.startswith("Censoring depends") for note in result.notes)


def fixed_end_run(seed, choice):
    study = study_of(simulate.fixed_end(2000, rng=[seed, 7]).data, **choice)
    result = study.effect(Survival(7), inference=km2s.Analytic())
    return *judged(result, 0.0)[:2], warns(result)


def fixed_end(options):
    header("Fixed end of follow-up", "Bias", "RMSE", "Interval", "Warns")
    for name in ("`TwoStep`", "`WeightedKaplanMeier`", "`DoublyRobust`"):
        row(name, *summary(repeat(fixed_end_run, options, CHOICES[name] | {"covariates": ["x"]})))


def alarm_run(seed, design):
    if design:
        data = simulate.paper(design, 1000, rng=[seed, 8]).data
    else:
        data = simulate.dependent_censoring(2000, rng=[seed, 8]).data
    functionals = [RestrictedMean(1), CDF([0.5, 1, 1.5, 2]), Quantile([0.25, 0.5]), Mean()]
    return any(map(warns, study_of(data).effects(functionals, inference=km2s.Analytic())))


def alarms(options):
    header("Design", "Some effect warns")
    for design in (1, 2, 3, 4, None):
        share = np.mean(repeat(alarm_run, options, design))
        row(f"paper {design}" if design else "dependent censoring", *percent(share))


def nonlinear(n, seed):
    """Treatment, duration and censoring all turn on |x1| and on the sign of x2·x3. No effect."""
    rng = np.random.default_rng([seed, 9])
    x = rng.uniform(-2, 2, (3, n))
    risk = np.abs(x[0]) - 1 + 0.5 * np.sign(x[1] * x[2])
    t = rng.random(n) < expit(risk)
    y, limit = rng.exponential(np.exp(-risk)), rng.exponential(3 * np.exp(-risk / 2))
    columns = {"time": np.minimum(y, limit), "event": y <= limit, "treatment": t}
    return columns | dict(zip(X, x, strict=True))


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


def learner_run(seed, learned):
    choice = forests() if learned else CHOICES["`DoublyRobust`, Cox censoring"]
    study = study_of(nonlinear(2000, seed), **choice | {"covariates": X})
    return judged(study.effect(CDF(1), inference=km2s.Analytic()), 0.0)[:2]


def learners(options):
    header("Nonlinear design", "Bias", "RMSE", "Interval")
    for name, learned in (("Logit and Cox", False), ("Forests in three folds", True)):
        row(name, *summary(repeat(learner_run, options, learned, share=0.2)))


SECTIONS = (estimators, fixed_end, alarms, learners)
