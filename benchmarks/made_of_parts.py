"""Coverage where a value is made of several cells' shares. Part of `make simulate`."""

import functools
import itertools

import numpy as np
from runs import evaluated, header, percent, row
from scipy.special import expit

import km2s
from km2s.functionals import CDF, RestrictedMean, Survival

METHODS = {"analytic": (km2s.Analytic(1999), 1.0), "bootstrap": (km2s.Bootstrap(199), 0.4)}
COLUMNS = "Effect", "Method", "Band", "Risk", "Restricted mean", "Test of ≥", "Test of ≤"
SIDES = ["nonnegative", "nonpositive"]
GRID = np.append(np.linspace(0, 3, 6001), 99)
STRETCHES = {"no": 1.0, "yes": 1.25}  # What the treatment multiplies a spell by.

# The assumption, the rows a period of the controls and of the treated group, and the latter's λ.
PERIODS = {
    "Changes-in-changes, few controls": ("ranks", 100, 800, 1.62),
    "Changes-in-changes, even": ("ranks", 300, 300, 0.9),
    "Changes-in-changes, few treated": ("ranks", 600, 80, 0.6),
    '`"hazard_ratio"`, few controls': ("hazard_ratio", 100, 800, 1.62),
    '`"hazard"`, few controls': ("hazard", 100, 800, 1.62),
}
# The shares of compliers and of always-takers, and the log odds of an offer where x is 0.
OFFERS = {
    "0.2% comply": (0.002, 0.5, 0.0),
    "5% comply": (0.05, 0.5, 0.0),
    "10% comply, few offers": (0.1, 0.1, -1.5),
}


def weibull(rate, stretch=1.0):
    return np.exp(-rate * (GRID / stretch) ** 1.2)


def observed(rng, y):
    limit = np.minimum(rng.uniform(1, 3, len(y)), rng.exponential(6, len(y)))
    return {"time": np.minimum(y, limit), "event": y <= limit}


def figures(options, draw, untreated, stretch, method, seed):
    """How often the band and two intervals cover, and each one-sided test rejects the truth."""
    (inference, share), numbers = METHODS[method], {"risk": CDF(1), "mean": RestrictedMean(1)}
    curves = np.interp(GRID / stretch, GRID, untreated), untreated
    laws = [km2s.Distribution(GRID[1:], -np.diff(s), 99) for s in curves]

    def effect(_, curve):
        return np.interp(curve.index, GRID, curves[0] - curves[1])

    def analyse(study):
        curve, risk, mean = study.effects([Survival(), *numbers.values()], inference=inference)
        tests = {side: curve.test(side, null=effect(study, curve)) for side in SIDES}
        return {"curve": curve, "risk": risk, "mean": mean, **tests}

    truth = {name: f(laws[0]) - f(laws[1]) for name, f in numbers.items()} | {"curve": effect}
    table = evaluated(options, draw, analyse, truth, seed=seed, share=share)
    curve = table.loc["curve"]
    return [curve.band_coverage, *table.coverage[[*numbers]], *table.rejected[SIDES], curve.refused]


def periods(design, stretch):
    """The controls have λ = 0.9, and their later spells are 0.8 times as long."""
    parallel, controls, treated, rate = PERIODS[design]
    s00, s01, s10 = weibull(0.9), weibull(0.9, 0.8), weibull(rate)
    untreated = s10 * s01 / s00 if parallel == "hazard" else weibull(rate, 0.8)
    cell = np.repeat(np.arange(4), [controls, controls, treated, treated])
    door = functools.partial(km2s.difference_in_differences, parallel=parallel)
    door = km2s.changes_in_changes if parallel == "ranks" else door

    def draw(rng):
        rank = rng.random(len(cell))
        y = np.choose(cell, [np.interp(rank, 1 - s, GRID) for s in (s00, s01, s10, untreated)])
        data = observed(rng, y * np.where(cell == 3, stretch, 1))
        data |= {"group": cell // 2, "period": cell % 2}
        return door(data, **{role: role for role in data})

    return draw, untreated


def offers(design, stretch):
    """Compliers have λ = 0.7. Always-takers have e^2.5 times that, and never-takers e^−2.5 times.

    Where offers are few they depend on a covariate, which also says who always takes the treatment.
    """
    compliers, always, odds = OFFERS[design]

    def draw(rng):
        kind, x = rng.random(1000), rng.standard_normal(1000)
        takes, complies = kind < always, (kind >= always) & (kind < always + compliers)
        x += takes
        offer = rng.random(1000) < expit(odds + 0.5 * x * bool(odds))
        rate = 0.7 * np.exp(np.select([takes, complies], [2.5, 0.0], -2.5))
        y = (rng.standard_exponential(1000) / rate) ** (1 / 1.2)
        data = observed(rng, y * np.where(complies & offer, stretch, 1))
        data |= {"treatment": takes | (complies & offer), "instrument": offer}
        roles = {role: role for role in data}
        return km2s.instrumental(data | {"x": x}, **roles, covariates=["x"] if odds else None)

    return draw, weibull(0.7)


def table(options, first, designs, setup, seed):
    header(first, *COLUMNS, "Refused")
    for design, (effect, stretch), method in itertools.product(designs, STRETCHES.items(), METHODS):
        found = figures(options, *setup(design, stretch), stretch, method, seed)
        row(design, effect, method, *percent(found))


def two_periods(options):
    table(options, "Two periods", PERIODS, periods, 37)


def weak(options):
    table(options, "An instrument", OFFERS, offers, 38)


SECTIONS = (two_periods, weak)
