"""Coverage and warnings when rows enter late. Part of `make simulate`."""

import functools
import itertools

import numpy as np
from runs import by_term, decimals, evaluated, header, percent, repeat, row
from scipy.special import expit

import km2s
from km2s.functionals import CoxHazardRatio, Quantile, Restrict, RestrictedMean, Survival

# Each method of inference, and its share of the runs.
METHODS = {
    "analytic": (km2s.Analytic(1999), 1.0),
    "bootstrap": (km2s.Bootstrap(199), 0.4),
    "exponential": (km2s.Bootstrap(199, weights="exponential"), 0.4),
}


def cohort(rng, n):
    """Each row's entry, its cumulative hazard as a function of time and back, and its follow-up."""
    entry = rng.uniform(0, 2, n) * (rng.random(n) > 0.14)
    return entry, lambda t: 0.4 * t, lambda h: h / 0.4, rng.uniform(0.5, 4, n)


def ages(rng, n):
    """The same on the scale of age, where the number at risk grows slowly from 60."""
    entry = 60 + 30 * rng.beta(2, 3, n)
    forth, back = (lambda t: 0.2 * np.expm1((t - 60) / 11)), (lambda h: 60 + 11 * np.log1p(h / 0.2))
    return entry, forth, back, rng.uniform(4, 14, n)


# The design, the log odds of treatment where x is 0, and the time at which numbers are read.
DESIGNS = {
    "Cohort": (cohort, 0.0, 2.0),
    "Cohort, a fifth treated": (cohort, -1.6, 2.0),
    "Age": (ages, 0.0, 80.0),
    "Age, a fifth treated": (ages, -1.6, 80.0),
}


def entrants(rng, name, ratio, n=500, everyone=None, frail=0.0):
    """n rows that lasted to enter. The treatment is chosen then, and multiplies the hazard.

    `everyone` gives all rows that treatment, and with `frail` later entry means a higher hazard.
    """
    design, odds, _ = DESIGNS[name]
    entry, forth, back, followed = design(rng, 3 * n)
    x, luck = rng.standard_normal(3 * n), rng.exponential(size=3 * n)
    treated = rng.random(3 * n) < expit(odds + 0.7 * x) if everyone is None else 0 * x + everyone
    to_go = luck / np.exp(0.5 * x) - forth(entry)
    factor = ratio**treated * np.exp(frail * (entry - entry.mean()) / entry.std())
    end, limit = back(forth(entry) + np.maximum(to_go, 0) / factor), entry + followed
    data = {"entry": entry, "time": np.minimum(end, limit), "event": end <= limit}
    rows = np.flatnonzero(to_go > 0)[:n]
    return {key: values[rows] for key, values in (data | {"treated": treated, "x": x}).items()}


def study_of(data):
    roles = {"time": "time", "event": "event", "treatment": "treated", "covariates": ["x"]}
    return km2s.unconfounded(data, entry="entry", **roles)


@functools.cache
def true_hazards(name, ratio):
    """Times, and the cumulative hazard had all been treated or none, from two million rows."""
    found, grid = [], None
    for everyone in (1, 0):
        data = entrants(np.random.default_rng(0), name, ratio, 2_000_000, everyone)
        if grid is None:
            grid = np.linspace(data["entry"].min(), np.quantile(data["time"], 0.9999), 4000)
        ended = np.sort(data["time"][data["event"]])
        entered, left = (np.sort(data[key]).searchsorted(ended) for key in ("entry", "time"))
        found.append(np.interp(grid, ended, np.cumsum(1 / (entered - left)), left=0))
    return grid, found


def true_laws(name, ratio, study):
    """Both arms, given a spell that lasts past the study's first entry."""
    (grid, hazards), since = true_hazards(name, ratio), study.data.sample.since
    curves = [np.exp(np.minimum(np.interp(since, grid, h) - h, 0)) for h in hazards]
    return [km2s.Distribution(grid[1:], -np.diff(s), 200) for s in curves]


def coverage_row(options, name, ratio, method):
    (inference, share), time = METHODS[method], DESIGNS[name][2]
    numbers = {"survival": Survival(time), "mean": RestrictedMean(time), "median": Quantile(0.5)}

    def analyse(study):
        curve, *others = study.effects([Survival(), *numbers.values()], inference=inference)
        found = {"curve": curve, "arm's curve": curve.treated, "arm": others[0].treated}
        if ratio == 1:
            found["cox"] = study.effect(Restrict(), contrast=CoxHazardRatio(), inference=inference)
        return found | dict(zip(numbers, others, strict=True))

    def truth(term, study, result):
        laws = true_laws(name, ratio, study)
        functional = (
            Survival(result.index) if "curve" in term else numbers.get(term, Survival(time))
        )
        treated, control = (np.asarray(functional(f)) for f in laws)
        return treated if "arm" in term else treated - control

    terms = ["curve", "arm's curve", "survival", "arm", "mean", "median"]
    truths = {term: functools.partial(truth, term) for term in terms} | {"cox": 1.0}
    truths = {term: truths[term] for term in terms + ["cox"] * (ratio == 1)}
    table = evaluated(
        options,
        lambda rng: study_of(entrants(rng, name, ratio)),
        analyse,
        truths,
        seed=40,
        share=share,
    )
    table = by_term(table)
    cox = percent(table.coverage["cox"]) if ratio == 1 else [""]
    row(name, ratio, method, *percent(table.band_coverage[terms]), *cox)


def entry(options):
    columns = "Band", "Arm's band", "Survival", "Arm's survival", "Restricted mean", "Median", "Cox"
    header("Delayed entry", "Hazard ratio", "Method", *columns)
    for method, name, ratio in itertools.product(METHODS, DESIGNS, (1, 0.6)):
        if method == "exponential" and DESIGNS[name][0] is not ages:
            continue
        if method == "analytic" or ratio == 1:
            coverage_row(options, name, ratio, method)


def checks_run(seed, name, frail):
    data = entrants(np.random.default_rng([seed, 41]), name, 1, frail=frail)
    time = Survival(DESIGNS[name][2])
    result = study_of(data).effect(time, inference=None)
    kinds = [caveat.kind for caveat in result.caveats]
    ignored = km2s.unconfounded(
        data, time="time", event="event", treatment="treated", covariates="x"
    )
    truth = time(true_laws(name, 1, study_of(data))[0])
    errors = [
        one.treated.estimate - truth for one in (result, ignored.effect(time, inference=None))
    ]
    late = np.mean(data["entry"] > data["entry"].min())
    return late, "dependent entry" in kinds, "few at risk" in kinds, *errors


def entry_checks(options):
    columns = "Enter late", "Entry predicts the hazard", "Few at risk", "Bias", "Ignoring entry"
    header("Warnings, with no effect", *columns)
    for name, frail in [*((name, 0.0) for name in DESIGNS), ("Cohort", 0.4)]:
        means = np.mean(repeat(checks_run, options, name, frail), axis=0)
        label = name + (", later entrants frailer" if frail else "")
        row(label, *percent(means[:3]), *decimals(*means[3:]))


SECTIONS = entry, entry_checks
