"""Coverage for starts during the spell, and for parallel trends. Part of `make simulate`."""

import functools
import itertools

import numpy as np
from runs import decimals, evaluated, header, percent, row
from scipy import special

import km2s
from km2s.functionals import CDF, Quantile, RestrictedMean, Survival

# The inference, and its share of the runs.
METHODS = {"analytic": (km2s.Analytic(1999), 1.0), "bootstrap": (km2s.Bootstrap(199), 0.4)}
GRID = np.linspace(0, 30, 30_001)
# The factor by which a start multiplies the hazard, the other strategy, and whether the design is
# lopsided: a sixth of the hazard of starting, sampling weights, and clusters of ten that share x₂.
STARTS = (
    (1.0, "later", False),
    (0.5, "later", False),
    (1.0, "never", False),
    (0.5, "never", False),
    (0.5, "later", True),
)


def hazards(x1, x2, lopsided):
    return (0.1 if lopsided else 0.6) * np.exp(0.7 * x1), 0.5 * np.exp(0.6 * x1 + 0.4 * x2)


def waiting(rng, r, lopsided=False, n=2000):
    x1, x2 = rng.standard_normal((2, n))
    x2 = x2[np.arange(n) // 10] if lopsided else x2
    starting, ending = hazards(x1, x2, lopsided)
    start, y = rng.exponential(1 / starting), rng.exponential(1 / ending)
    y, limit = np.where(y > start, start + (y - start) / r, y), rng.uniform(0.5, 6, n)
    time = np.minimum(y, limit)
    start = np.where(start <= time, start, np.nan)
    return {"time": time, "event": y <= limit, "start": start, "x1": x1, "x2": x2}


@functools.cache
def strategies(r, versus, lopsided):
    """True survival on the grid, if all start within 1 and under the other strategy."""
    nodes, weights = special.roots_hermitenorm(24)
    a, b = (h.reshape(-1, 1) for h in hazards(*np.meshgrid(nodes, nodes), lopsided))
    t = GRID[:6001]
    inside, after, k = t.clip(max=1), (t - 1).clip(0), a + b - r * b
    started = np.exp(-b * t) * (np.exp(-a * inside) - np.exp(-a))
    started = (started - a * np.exp(-r * b * t) * np.expm1(-k * inside) / k) / -np.expm1(-a)
    as_usual = np.exp(-(a + b) * after) - a * np.exp(-r * b * after) * np.expm1(-k * after) / k
    other = np.exp(-b * inside) * as_usual if versus == "later" else np.exp(-b * t)
    weights = np.outer(weights, weights).ravel() / weights.sum() ** 2
    return weights @ started, weights @ other


def judged(options, draw, curves, time, method, seed):
    """A naive risk's row, and the study's figures. `draw` gives the study, and the naive one."""
    laws = [km2s.Distribution(GRID[1 : len(s)], -np.diff(s), GRID[len(s) - 1]) for s in curves]
    numbers = {"risk": CDF(time), "mean": RestrictedMean(time), "quantile": Quantile(0.4)}
    inference, share = METHODS[method]

    def analyse(studies):
        results = studies[0].effects([*numbers.values(), Survival()], inference=inference)
        naive = studies[1].effect(CDF(time), inference=None)
        return dict(zip([*numbers, "curve", "naive"], [*results, naive], strict=True))

    def effect(_, curve):
        return np.interp(curve.index, GRID[: len(curves[0])], curves[0] - curves[1])

    truth = {name: f(laws[0]) - f(laws[1]) for name, f in numbers.items()}
    truth |= {"curve": effect, "naive": truth["risk"]}
    table = evaluated(options, draw, analyse, truth, seed=seed, share=share)
    shares = *table.coverage[[*numbers]], table.band_coverage["curve"], table.warned["risk"]
    return table.loc["naive"], [*decimals(table.bias["risk"]), *percent(shares)]


def dynamic_studies(r, versus, lopsided, rng):
    data = waiting(rng, r, lopsided)
    roles = {"time": "time", "event": "event", "covariates": ["x1", "x2"]}
    if lopsided:
        roles |= {"weights": rng.lognormal(0, 0.5, 2000), "cluster": np.arange(2000) // 10}
    naive = {"treatment": data["start"] <= 1, "estimator": km2s.estimators.WeightedKaplanMeier()}
    study = km2s.dynamic(data, **roles, start="start", within=1, versus=versus)
    return study, km2s.unconfounded(data, **roles, **naive)


COLUMNS = "Bias", "Risk", "Restricted mean", "Quantile", "Band", "Warns"


def dynamic(options):
    header("Hazard ratio", "Against", "Method", "Truth", "Naive", *COLUMNS)
    for (r, versus, lopsided), method in itertools.product(STARTS, METHODS):
        draw = functools.partial(dynamic_studies, r, versus, lopsided)
        naive, figures = judged(options, draw, strategies(r, versus, lopsided), 2, method, 26)
        means = decimals(naive.truth, naive.truth + naive.bias)
        row(f"{r:g}" + ", lopsided" * lopsided, versus, method, *means, *figures)


@functools.cache
def trends(parallel):
    """Survival in the cells 00, 01, 10 and 11, and last in 11 had it not been treated."""
    t = GRID
    if parallel == "cdf":
        usual, short, long = np.exp(-0.6 * t), np.exp(-1.5 * t), np.exp(-0.3 * t)
        cells = usual, 0.7 * usual + 0.3 * short, 0.6 * usual + 0.4 * long
        untreated = cells[2] + cells[1] - cells[0]
    elif parallel == "hazard":
        cells = np.exp(-0.5 * t), np.exp(-0.5 * t - 0.1 * t**2), np.exp(-0.7 * t**0.9)
        untreated = np.exp(-0.7 * t**0.9 - 0.1 * t**2)
    elif parallel == "hazard_ratio":
        cells = np.exp(-0.5 * t**1.2), np.exp(-0.7 * t**1.2), np.exp(-0.6 * t**0.9)
        untreated = cells[2] ** 1.4
    else:  # Changes-in-changes: the later period makes every spell a fifth shorter.
        cells = np.exp(-0.5 * t), np.exp(-0.5 * t / 0.8), np.exp(-0.7 * t)
        untreated = np.exp(-0.7 * t / 0.8)
    return *cells, np.interp(t / 1.25, t, untreated), untreated


def two_periods(rng, parallel, sizes=(750,) * 4):
    """x drives a spell's rank, and its mean is 0, 0.1, 0 and 0.5 in the four cells.

    Ranks are uniform where the mean is 0.5, so the assumption holds only for the weighted cells.
    """
    cell = np.repeat(np.arange(4), sizes)
    x = rng.standard_normal(len(cell)) + np.array([0, 0.1, 0, 0.5])[cell]
    rank = special.ndtr(0.6 * (x - 0.5) + 0.8 * rng.standard_normal(len(cell)))
    y = np.choose(cell, [np.interp(rank, 1 - s, GRID) for s in trends(parallel)[:4]])
    limit = rng.uniform(0.5, 6, len(cell))
    return {
        "time": np.minimum(y, limit),
        "event": y <= limit,
        "group": cell // 2,
        "period": cell % 2,
        "x": x,
    }


def parallel_studies(parallel, sizes, rng):
    data = two_periods(rng, parallel, sizes)
    door = functools.partial(km2s.difference_in_differences, parallel=parallel)
    door = km2s.changes_in_changes if parallel == "ranks" else door
    return [door(data, **{k: k for k in data if k != "x"}, covariates=x) for x in ("x", None)]


def parallel(options):
    header("Assumption", "Method", "Bias without x", *COLUMNS)
    even, lopsided = (750,) * 4, (1200, 1200, 150, 150)
    cases = [(name, even) for name in ("cdf", "hazard", "hazard_ratio", "ranks")]
    for (name, sizes), method in itertools.product((*cases, ("hazard", lopsided)), METHODS):
        draw = functools.partial(parallel_studies, name, sizes)
        naive, figures = judged(options, draw, trends(name)[3:], 1.5, method, 27)
        label = "changes-in-changes" if name == "ranks" else f'`"{name}"`'
        row(label + ", lopsided" * (sizes != even), method, *decimals(naive.bias), *figures)


SECTIONS = (dynamic, parallel)
