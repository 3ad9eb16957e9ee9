"""Coverage where a value is made of several cells' shares. Part of `make simulate`."""

import functools

import numpy as np
from runs import covers, header, percent, repeat, row
from scipy.special import expit

import km2s
from km2s.functionals import CDF, RestrictedMean, Survival

METHODS = {"analytic": (km2s.Analytic(1999), 1.0), "bootstrap": (km2s.Bootstrap(199), 0.4)}
COLUMNS = "Effect", "Method", "Band", "Risk", "Restricted mean", "Test of ≥", "Test of ≤"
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


def judged(study, untreated, stretch, inference, seed):
    """Whether the band and two intervals cover, and each one-sided test rejects the truth."""
    curves = np.interp(GRID / stretch, GRID, untreated), untreated
    laws = [km2s.Distribution(GRID[1:], -np.diff(s), 99) for s in curves]
    numbers = CDF(1), RestrictedMean(1)
    curve, *results = study.effects([Survival(), *numbers], inference=inference, rng=seed)
    truth = np.interp(curve.index, GRID, curves[0] - curves[1])
    return [
        covers(curve.band(), truth)[0],
        *(
            covers(r.interval(), f(laws[0]) - f(laws[1]))[0]
            for r, f in zip(results, numbers, strict=True)
        ),
        *(curve.test(side, null=truth).pvalue <= 0.05 for side in ("nonnegative", "nonpositive")),
    ]


def periods_run(seed, design, stretch, inference):
    """The controls have λ = 0.9, and their later spells are 0.8 times as long."""
    (parallel, controls, treated, rate), rng = PERIODS[design], np.random.default_rng([seed, 37])
    s00, s01, s10 = weibull(0.9), weibull(0.9, 0.8), weibull(rate)
    untreated = s10 * s01 / s00 if parallel == "hazard" else weibull(rate, 0.8)
    cell = np.repeat(np.arange(4), [controls, controls, treated, treated])
    rank = rng.random(len(cell))
    y = np.choose(cell, [np.interp(rank, 1 - s, GRID) for s in (s00, s01, s10, untreated)])
    data = observed(rng, y * np.where(cell == 3, stretch, 1)) | {
        "group": cell // 2,
        "period": cell % 2,
    }
    door = functools.partial(km2s.difference_in_differences, parallel=parallel)
    door = km2s.changes_in_changes if parallel == "ranks" else door
    return judged(door(data, **{role: role for role in data}), untreated, stretch, inference, seed)


def offers_run(seed, design, stretch, inference):
    """Compliers have λ = 0.7. Always-takers have e^2.5 times that, and never-takers e^−2.5 times.

    Where offers are few they depend on a covariate, which also says who always takes the treatment.
    """
    (compliers, always, odds), rng = OFFERS[design], np.random.default_rng([seed, 38])
    kind, x = rng.random(1000), rng.standard_normal(1000)
    takes, complies = kind < always, (kind >= always) & (kind < always + compliers)
    x += takes
    offer = rng.random(1000) < expit(odds + 0.5 * x * bool(odds))
    rate = 0.7 * np.exp(np.select([takes, complies], [2.5, 0.0], -2.5))
    y = (rng.standard_exponential(1000) / rate) ** (1 / 1.2) * np.where(
        complies & offer, stretch, 1
    )
    data = observed(rng, y) | {"treatment": takes | (complies & offer), "instrument": offer}
    roles = {role: role for role in data}
    study = km2s.instrumental(data | {"x": x}, **roles, covariates=["x"] if odds else None)
    try:
        return judged(study, weibull(0.7), stretch, inference, seed)
    except km2s.IdentificationError:  # A cell's follow-up ends too soon, or nobody is moved.
        return [np.nan] * 5


def table(first, designs, run, options):
    header(first, *COLUMNS, "Refused")
    for design in designs:
        for effect, stretch in STRETCHES.items():
            for method, (inference, share) in METHODS.items():
                found = repeat(run, options, design, stretch, inference, share=share)
                shares = *np.nanmean(found, axis=0), np.isnan(found).any(axis=1).mean()
                row(design, effect, method, *percent(shares))


def two_periods(options):
    table("Two periods", PERIODS, periods_run, options)


def weak(options):
    table("An instrument", OFFERS, offers_run, options)


SECTIONS = (two_periods, weak)
