"""Coverage where subjects leave a protocol. Part of `make simulate`."""

import functools
import itertools

import numpy as np
from runs import by_term, decimals, evaluated, header, percent, row
from scipy.special import expit

import km2s
from km2s.functionals import CDF, CoxHazardRatio, Restrict, RestrictedMean, Survival
from km2s.nuisance import CoxCensoring

METHODS = {"analytic": (km2s.Analytic(1999), 1.0), "bootstrap": (km2s.Bootstrap(199), 0.4)}
ROLES = {"id": "id", "entry": "start", "time": "stop", "event": "event", "treatment": "a"}
GRID = np.linspace(0, 24, 2401)
DESIGNS = {  # The subjects, whether times are irregular, and the log odds of being treated.
    "Whole periods": (2000, False, 0.0),
    "Irregular times": (2000, True, 0.0),
    "300 subjects": (300, False, 0.0),
    "A fifth treated": (1000, True, -1.5),
}


def switching(rng, n, r, irregular=False, odds=0.0, always=None, dropout=0.0):
    """Start-stop rows, in which a marker m drives both the event and switching.

    If times are `irregular`, a period's length varies, and anything can happen inside it. `always`
    keeps everyone on one treatment to the end, and `dropout` is a hazard that rises with m. It
    is then the only censoring.
    """
    x, m = rng.standard_normal((2, n))
    a = rng.random(n) < expit(odds + 0.5 * x + 0.5 * m) if always is None else np.full(n, always)
    end = rng.uniform(6, 23, n) if irregular else rng.integers(6, 24, n)
    end = end if always is None and not dropout else np.full(n, 24)
    leaving = 0.06 if always is None else 1e-300
    subject, start, visit, parts = np.arange(n), np.zeros(n), np.zeros(n), []
    while n := len(subject):
        length = rng.uniform(0.5, 1.5, n) if irregular else 1.0
        visit = np.where(visit > start, visit, start + length)
        rates = 0.04 * np.exp(0.4 * x + 0.7 * m) * r**a, (dropout + 1e-300) * np.exp(0.6 * m)
        death, lost = (start + rng.exponential(1 / rate) for rate in rates)
        if irregular:
            switch = start + rng.exponential(np.exp(0.6 * m * (2 * a - 1)) / leaving)
            stop = np.min([visit, end, death, lost, switch], axis=0)
        else:
            stop = visit
        columns = subject, start, stop, death <= stop, a, x, m
        parts.append(
            dict(zip(("id", "start", "stop", "event", "a", "x", "m"), columns, strict=True))
        )
        m = np.where(stop == visit, 0.8 * m + 0.6 * rng.standard_normal(n) - 0.15 * a * (r != 1), m)
        if not irregular:
            switch = stop - 1 + rng.exponential(np.exp(0.6 * m * (2 * a - 1)) / leaving)
        on = (np.minimum(death, lost) > stop) & (stop < end)
        state = subject, stop, visit, end, x, m, a ^ (switch <= stop)
        subject, start, visit, end, x, m, a = (values[on] for values in state)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


@functools.cache
def true_curves(r, irregular):
    """Survival on the grid had everyone stayed treated, or untreated, from a million subjects."""
    curves = np.zeros((2, len(GRID)))
    for (arm, always), seed in itertools.product(enumerate((True, False)), range(10)):
        data = switching(np.random.default_rng(seed), 100_000, r, irregular, always=always)
        curves[arm] += np.sort(data["stop"][data["event"]]).searchsorted(GRID + 1e-9)
    return 1 - curves / 1e6


def protocol_row(options, name, r, method, design, dropout=0.0):
    (inference, share), (n, irregular, odds) = METHODS[method], design
    curves = true_curves(r, irregular)
    laws = [km2s.Distribution(GRID[1:], -np.diff(s), 24) for s in curves]
    numbers = {"survival": Survival(12), "mean": RestrictedMean(12)}
    how = {"censoring": CoxCensoring(["m"])} if dropout else {}

    def analyse(data):
        study = km2s.per_protocol(data, **ROLES, covariates=["x", "m"], **how)
        results = study.effects([Survival(), *numbers.values()], inference=inference)
        found = dict(zip(["curve", *numbers], results, strict=True))
        crude = km2s.per_protocol(data, **ROLES, baseline=["x", "m"])
        found["crude"] = crude.effect(Survival(12), inference=None)
        if r == 1 and method == "analytic":
            found["cox"] = study.effect(Restrict(), contrast=CoxHazardRatio(), inference=inference)
        return found

    truth = {term: f(laws[0]) - f(laws[1]) for term, f in numbers.items()}
    truth["crude"] = truth["survival"]
    truth["curve"] = lambda _, curve: np.interp(curve.index, GRID, curves[0] - curves[1])
    truth |= {"cox": 1.0} if r == 1 and method == "analytic" else {}
    draw = functools.partial(switching, n=n, r=r, irregular=irregular, odds=odds, dropout=dropout)
    table = by_term(evaluated(options, draw, analyse, truth, seed=41, share=share))
    found, crude = table.loc["survival"], table.loc["crude"]
    means = decimals(
        found.truth, found.truth + found.bias, found.deviation, crude.truth + crude.bias
    )
    shares = percent([*table.band_coverage[["curve", *numbers]], table.warned["curve"]])
    row(
        name,
        r,
        method,
        *means,
        *shares,
        *(percent(table.coverage["cox"]) if "cox" in truth else [""]),
    )


def per_protocol(options):
    columns = "Truth", "Mean", "Deviation", "No model", "Band", "Survival", "Restricted mean"
    header("Per protocol", "r", "Method", *columns, "Band warns", "Cox")
    for (name, design), r in itertools.product(DESIGNS.items(), (1, 0.6)):
        protocol_row(options, name, r, "analytic", design)
    design = DESIGNS["Whole periods"]
    protocol_row(options, "Dropout, `CoxCensoring`", 0.6, "analytic", design, dropout=0.04)


def per_protocol_bootstrap(options):
    columns = "Truth", "Mean", "Deviation", "No model", "Band", "Survival", "Restricted mean"
    header("Per protocol", "r", "Method", *columns, "Band warns", "Cox")
    for name in list(DESIGNS)[:3]:
        protocol_row(options, name, 0.6, "bootstrap", DESIGNS[name])


def never_draw(rng, n=3000):
    x = rng.standard_normal(n)
    start, end = (
        40 * rng.weibull(1.4, n) * np.exp(-0.4 * x),
        90 * rng.weibull(1.2, n) * np.exp(-0.5 * x),
    )
    time = np.minimum(end, rng.uniform(20, 400, n))
    data = {
        "time": time,
        "event": end <= time,
        "start": np.where(start <= time, start, np.nan),
        "x": x,
    }
    roles = {"time": "time", "event": "event", "start": "start", "covariates": ["x"]}
    return km2s.dynamic(data, **roles, within=30, versus="never")


def never(options):
    """Most start in the end, so that the weights of those who do not grow large."""
    header('Risk at 60 under "never"', "Mean", "Deviation", "Coverage", "Warns")
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    truth = 1 - weights @ np.exp(-((60 / 90 * np.exp(0.5 * nodes)) ** 1.2)) / weights.sum()

    def analyse(study):
        return study.effect(CDF(60), inference=km2s.Analytic()).control

    found = evaluated(options, never_draw, analyse, truth, seed=42).iloc[0]
    means = decimals(truth, truth + found.bias, found.deviation)
    row(*means, *percent([found.coverage, found.warned]))


SECTIONS = per_protocol, per_protocol_bootstrap, never
