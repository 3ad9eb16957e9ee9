"""Coverage for starts during the spell, and for parallel trends. Part of `make simulate`."""

import functools

import numpy as np
from runs import covers, header, percent, repeat, row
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


def judged(study, curves, time, level, inference, seed):
    """The error in the risk at `time`, and whether each interval and the default band cover."""
    laws = [km2s.Distribution(GRID[1 : len(s)], -np.diff(s), GRID[len(s) - 1]) for s in curves]
    numbers = [CDF(time), RestrictedMean(time), Quantile(level)]
    *results, curve = study.effects([*numbers, Survival()], inference=inference, rng=seed)
    truths = [f(laws[0]) - f(laws[1]) for f in numbers]
    band = np.interp(curve.index, GRID[: len(curves[0])], curves[0] - curves[1])
    return [
        results[0].estimate - truths[0],
        *(covers(result.interval(), v)[0] for result, v in zip(results, truths, strict=True)),
        covers(curve.band(), band)[0],
        any(caveat.severity != "note" for caveat in results[0].caveats),
    ]


def dynamic_run(seed, r, versus, lopsided, inference):
    rng = np.random.default_rng([seed, 26])
    data = waiting(rng, r, lopsided)
    design = {"weights": rng.lognormal(0, 0.5, 2000), "cluster": np.arange(2000) // 10}
    roles = {"time": "time", "event": "event", "covariates": ["x1", "x2"]} | (
        design if lopsided else {}
    )
    study = km2s.dynamic(data, **roles, start="start", within=1, versus=versus)
    naive = km2s.unconfounded(
        data, **roles, treatment=data["start"] <= 1, estimator=km2s.estimators.WeightedKaplanMeier()
    )
    found = judged(study, strategies(r, versus, lopsided), 2, 0.4, inference, seed)
    return [naive.effect(CDF(2), inference=None).estimate, *found]


COLUMNS = "Bias", "Risk", "Restricted mean", "Quantile", "Band", "Warns"


def dynamic(options):
    header("Hazard ratio", "Against", "Method", "Truth", "Naive", *COLUMNS)
    for r, versus, lopsided in STARTS:
        truth = -np.subtract(*strategies(r, versus, lopsided))[2000]
        for method, (inference, share) in METHODS.items():
            found = repeat(dynamic_run, options, r, versus, lopsided, inference, share=share)
            naive, bias, *shares = np.mean(found, axis=0)
            numbers = (f"{round(v, 3) + 0:.3f}" for v in (truth, naive, bias))
            row(f"{r:g}" + ", lopsided" * lopsided, versus, method, *numbers, *percent(shares))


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


def parallel_run(seed, parallel, sizes, inference):
    data = two_periods(np.random.default_rng([seed, 27]), parallel, sizes)
    door = functools.partial(km2s.difference_in_differences, parallel=parallel)
    door = km2s.changes_in_changes if parallel == "ranks" else door
    adjusted, plain = (
        door(data, **{k: k for k in data if k != "x"}, covariates=x) for x in ("x", None)
    )
    truth = trends(parallel)[4][1500] - trends(parallel)[3][1500]
    found = judged(adjusted, trends(parallel)[3:], 1.5, 0.4, inference, seed)
    return [plain.effect(CDF(1.5), inference=None).estimate - truth, *found]


def parallel(options):
    header("Assumption", "Method", "Bias without x", *COLUMNS)
    even, lopsided = (750,) * 4, (1200, 1200, 150, 150)
    cases = [(name, even) for name in ("cdf", "hazard", "hazard_ratio", "ranks")]
    for name, sizes in (*cases, ("hazard", lopsided)):
        for method, (inference, share) in METHODS.items():
            found = np.mean(repeat(parallel_run, options, name, sizes, inference, share=share), 0)
            label = "changes-in-changes" if name == "ranks" else f'`"{name}"`'
            biases = (f"{round(v, 3) + 0:.3f}" for v in found[:2])
            row(label + ", lopsided" * (sizes != even), method, *biases, *percent(found[2:]))


SECTIONS = (dynamic, parallel)
