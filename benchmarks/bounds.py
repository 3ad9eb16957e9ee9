"""Coverage of the intervals of `Study.bounds`. Part of `make simulate`."""

import functools

import numpy as np
from runs import covers, evaluated, header, percent, repeat, row, study_of
from scipy.special import expit

import km2s
from km2s.estimators import DoublyRobust, WeightedKaplanMeier
from km2s.functionals import CDF, Quantile, Ratio, RestrictedMean

ODDS, ANALYTIC, BOOTSTRAP = 2.0, km2s.Analytic(1999), km2s.Bootstrap(199)
# Whether the bound is attained, the rows, and the log odds of treatment where x is 0.
DESIGNS = {
    "Doubles the hazard": (False, 1000, 0.0),
    "Attains the bound": (True, 1000, 0.0),
    "Attains it, a tenth treated": (True, 1500, -2.4),
}
# The study's options, the inference, and the share of the runs.
METHODS = {
    "analytic": ({}, ANALYTIC, 1.0),
    "bootstrap": ({}, BOOTSTRAP, 0.4),
    "weighted": ({"estimator": WeightedKaplanMeier()}, ANALYTIC, 0.4),
    "doubly robust": ({"estimator": DoublyRobust()}, ANALYTIC, 0.4),
    "on the treated": ({"target": "treated"}, ANALYTIC, 0.4),
}


def confounded(attained, n, intercept, rng):
    """The treatment does nothing. Being frail halves the odds of it, and not being so doubles them.

    If every frail spell is shorter than every other, the lower bound is the truth. They part at
    time 1, which is where the bounds on a risk have their kink.
    """
    x = rng.standard_normal(n)
    treated = rng.random(n) < expit(intercept + 0.7 * x)
    frail = rng.random(n) < np.where(treated, 1, ODDS) / (1 + ODDS)
    y = rng.exponential(1.5 / np.exp(0.4 * x) / (1 + frail))
    y = np.where(frail, rng.random(n), 1 + rng.exponential(1, n)) if attained else y
    limit = rng.uniform(0.5, 6, n)
    return {"time": np.minimum(y, limit), "event": y <= limit, "treatment": treated, "x": x}


def hidden_row(options, design, method):
    choice, inference, share = METHODS[method]

    def analyse(data):
        study = study_of(data, **choice)
        bounds = functools.partial(study.bounds, odds=ODDS, inference=inference)
        return {
            "plain": study.effect(RestrictedMean(2), inference=ANALYTIC),
            "mean": bounds(RestrictedMean(2)),
            "curve": bounds(CDF([0.25, 0.5, 1, 1.5, 2])),
            "ratio": bounds(CDF(0.5), contrast=Ratio()),
            "quartile": bounds(Quantile(0.25)),
        }

    truth = {"plain": 0, "mean": 0, "curve": 0, "ratio": 1, "quartile": 0}
    draw = functools.partial(confounded, *DESIGNS[design])
    table = evaluated(options, draw, analyse, truth, seed=25, share=share)
    table = table[table.point.isna() | (table.point == 1)]  # The curve's row is at the kink.
    row(design, method, *percent([*table.coverage, table.band_coverage["curve"]]))


def hidden(options):
    numbers = "Restricted mean", "Risk at the kink", "Risk ratio", "Quartile", "Band"
    header("The confounder", "Method", "Plain interval", *numbers)
    for design in DESIGNS:
        for method in list(METHODS)[: None if DESIGNS[design][0] else 1]:
            hidden_row(options, design, method)


def weekly(seed, n):
    data = km2s.simulate.changes_in_changes(n, censored=0, rng=[seed, 26]).data
    y, limit = np.ceil(8 * data["time"]), np.random.default_rng(seed).geometric(0.03, 4 * n)
    return study_of(
        data | {"time": np.minimum(y, limit), "event": y <= limit}, "changes_in_changes"
    )


@functools.cache
def weekly_truths():
    """The effect in whole weeks, and the limits of its bounds, which ties cannot tell from it."""
    bounds = weekly(0, 1_000_000).bounds(RestrictedMean(20), inference=None)
    truth = km2s.simulate.changes_in_changes(1).truth(
        lambda f: f.integrate(lambda y: np.minimum(np.ceil(8 * y), 20))
    )
    return truth, bounds.lower.estimate, bounds.upper.estimate


def ties_run(seed, inference):
    limits = weekly(seed, 1000).bounds(RestrictedMean(20), inference=inference, rng=seed).interval()
    return [covers(limits, truth)[0] for truth in weekly_truths()]


def ties(options):
    weekly_truths()  # Once, before the workers fork.
    header("Changes-in-changes, whole weeks", "The effect", "Its lower bound", "Its upper bound")
    for name in ("analytic", "bootstrap"):
        found = repeat(ties_run, options, METHODS[name][1], share=METHODS[name][2])
        row(name, *percent(np.mean(found, axis=0)))


SECTIONS = (hidden, ties)
