"""Automatic derivatives of plain functionals, over many samples. Part of `make simulate`."""

import numpy as np
from runs import header, repeat, row, study_of

import km2s
from km2s.functionals import MapCDF, Restrict

H, AGE = 2.0, 0.5
SIZES = (100, 300, 1000, 3000)
ANALYTIC = km2s.Analytic(100)


def mean(f):
    return f.integrate(lambda y: y)


def shortfall(f):
    q = f.quantile(0.5)
    return f.integrate(lambda y: y * (y <= q))


def trimmed_mean(f):
    low, high = f.quantile([0.1, 0.6])
    return f.integrate(lambda y: np.where((low < y) & (y < high), y, 0.0)) / 0.5


def gini(f):
    level, width = f.mass.cumsum()[:-1], np.diff(f.support)
    return width @ (level * (1 - level)) / (f.support @ f.mass)


def interpolated(level):
    return lambda f: np.interp(level, f.mass.cumsum(), f.support)


SMOOTH = {
    "Poverty rate": lambda f: f.cdf(0.6 * f.quantile(0.5)),
    "Median residual life": lambda f: f.quantile((1 + f.cdf(AGE)) / 2) - AGE,
    "Shortfall": shortfall,
    "Trimmed mean": trimmed_mean,
    "Median, restricted inside": lambda f: Restrict(H)(f).quantile(0.5),
    "Share below the mean": Restrict(H) >> (lambda f: f.cdf(mean(f))),
    "Gini from the masses": Restrict(H) >> gini,
    "`np.cov`": Restrict(H) >> (lambda f: float(np.cov(f.support, aweights=f.mass, ddof=0))),
    "Median after `MapCDF`": MapCDF(lambda u: np.maximum(u / 2, 2 * u - 0.7))
    >> (lambda f: f.quantile(0.4)),
}
ROUGH = {
    "Median by `np.interp`": interpolated(0.5),
    "First decile by `np.interp`": interpolated(0.1),
    "Median by `searchsorted`": lambda f: f.support[f.mass.cumsum().searchsorted(0.5)],
}


def draw(seed, n):
    """Weibull spells with a confounder. A fifth outlast H, and some are followed to their end."""
    rng = np.random.default_rng([seed, n, 17])
    x = rng.standard_normal(n)
    treated = rng.random(n) < 1 / (1 + np.exp(-x / 2))
    y = 1.4 * rng.weibull(1.5, n) * np.exp(0.2 * x + 0.2 * treated)
    end = rng.exponential(8, n)
    return study_of({"time": np.minimum(y, end), "event": y <= end, "treatment": treated, "x": x})


def error(study, functional):
    """The analytic error of the effect, or NaN if the functional is refused."""
    try:
        return study.effect(functional, inference=ANALYTIC).se
    except km2s.PluginError:
        return np.nan


def refusal_run(seed):
    studies = [draw(seed, n) for n in SIZES]
    return [[np.isnan(error(s, f)) for s in studies] for f in (SMOOTH | ROUGH).values()]


def error_run(seed):
    study, functionals = draw(seed, 1000), list(SMOOTH.values())
    resampled = study.effects(functionals, inference=km2s.Bootstrap(199), rng=seed)
    pairs = zip(functionals, resampled, strict=True)
    return [(error(study, f), result.se, result.estimate) for f, result in pairs]


def plugins(options):
    sizes = (f"Refused, n = {n:,}" for n in SIZES)
    header("Plain functional", *sizes, "Analytic / bootstrap error", "Analytic / true error")
    refused = np.sum(repeat(refusal_run, options), axis=0)
    analytic, resampled, estimate = np.transpose(repeat(error_run, options))
    ratios = (analytic / resampled).mean(axis=1), analytic.mean(axis=1) / estimate.std(axis=1)
    for i, name in enumerate(SMOOTH | ROUGH):
        row(name, *refused[i], *(f"{ratio[i]:.2f}" if name in SMOOTH else "" for ratio in ratios))


SECTIONS = (plugins,)
