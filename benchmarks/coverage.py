"""Coverage of intervals and bands, and size and power of tests. Run with `make simulate`.

Figures are percentages of runs.
"""

import argparse
import functools
import warnings

import bounds
import caveats
import cohorts
import designs
import groups
import guides
import histories
import late_entry
import lopsided
import made_of_parts
import manuscript
import numpy as np
import plugins
import rare_events
from runs import (
    ROLES,
    arguments,
    by_term,
    covers,
    decimals,
    effects,
    evaluated,
    header,
    percent,
    repeat,
    row,
    studies,
    study_of,
)
from scipy.optimize import brentq
from scipy.special import expit

import km2s
from km2s import simulate
from km2s.functionals import CDF, Gini, Lorenz, Mean, Quantile, Restrict, RestrictedMean, Variance
from km2s.nuisance import CoxCensoring

N = 1000
INFERENCES = (km2s.Bootstrap(199), km2s.Analytic(1999))
METHODS = dict(zip(("bootstrap", "analytic"), INFERENCES, strict=True))
LEVELS = np.linspace(0.1, 0.9, 17)
GRIDS = {
    "unconfounded": np.linspace(-1.5, 2.5, 17),
    "instrumental": np.linspace(0.6, 2.6, 17),
    "changes_in_changes": np.linspace(0.4, 2.4, 17),
}


def draw(setup, rng, n=N, design=4, **options):
    if setup == "unconfounded":
        return simulate.paper(design, n, rng=rng, **options)
    return getattr(simulate, setup)(n, rng=rng, **options)


def censor(y, rng, whole=False):
    """Exponential censoring of 30% on average, in whole units if the durations are."""
    exposure = (y - whole).clip(0)
    rate = brentq(lambda r: -np.expm1(-r * exposure).mean() - 0.3, 0, 1e3)
    limit = np.random.default_rng(rng).exponential(1 / rate, len(y))
    limit = np.ceil(limit) if whole else limit
    return {"time": np.minimum(y, limit), "event": y <= limit}


def band_rows(options, setup, design):
    asked = [RestrictedMean(1.5), CDF(GRIDS[setup]), Quantile(LEVELS), Mean()]
    truth = dict(enumerate(map(draw(setup, 0, N, design).truth, asked)))
    sample = studies(functools.partial(draw, setup, design=design), setup)
    for method, inference in METHODS.items():
        table = by_term(evaluated(options, sample, effects(asked, inference), truth, seed=1))
        name = f"paper {design}" if design else setup
        row(name, method, *percent([*table.band_coverage, table.unbounded.iloc[2]]))


def bands(options):
    columns = "Restricted mean", "DTE band", "QTE band", "Mean", "QTE band not all finite"
    header("Design", "Inference", *columns)
    for design in (1, 2, 3, 4):
        band_rows(options, "unconfounded", design)
    for setup in list(ROLES)[1:]:
        band_rows(options, setup, None)


def means(options):
    header("Unrestricted mean", "Bias", "Standard deviation", "Median analytic error")
    for name, setup in (("paper 4", "unconfounded"), ("instrumental", "instrumental")):
        sample, truth = studies(functools.partial(draw, setup), setup), draw(setup, 0).truth(Mean())
        found = evaluated(options, sample, effects([Mean()], INFERENCES[1]), truth, seed=1).iloc[0]
        row(name, *decimals(found.bias, found.deviation, found.median_error))


def errors(_):
    """Analytic over bootstrap errors in one sample of 5,000 rows, with 1,999 replicates."""
    header(
        "Analytic / bootstrap error", "Restricted mean", "DTE", "Gini", "Lorenz", "Variance", "QTE"
    )
    for setup in ROLES:
        data = draw(setup, [0, 1], 1250 if setup == "changes_in_changes" else 5000).data
        time = np.exp(data["time"] / 3) if setup == "unconfounded" else data["time"]
        shapes = [Restrict(2) >> f for f in (Gini(), Lorenz([0.25, 0.5, 0.75]), Variance())]
        functionals = [RestrictedMean(2), CDF([0.75, 1, 1.5, 2]), *shapes, Quantile(LEVELS[::4])]
        with warnings.catch_warnings(action="ignore", category=km2s.Km2sWarning):
            analytic, resampled = (
                study_of(data, setup, time=time).effects(functionals, inference=inference, rng=0)
                for inference in (km2s.Analytic(), km2s.Bootstrap(1999))
            )
        ratios = [np.atleast_1d(a.se / b.se) for a, b in zip(analytic, resampled, strict=True)]
        row(
            setup,
            *(" to ".join(dict.fromkeys(f"{v:.2f}" for v in (r.min(), r.max()))) for r in ratios),
        )


def weeks(setup, data):
    """The durations in whole weeks, most of them between 1 and 30."""
    return np.ceil(8 * np.exp(data["time"] / 4) if setup == "unconfounded" else 8 * data["time"])


@functools.cache
def weekly_truth(setup):
    simulation = draw(setup, [0, 1], 1_000_000, censored=0)
    if setup == "changes_in_changes":  # With ties the target is what ties="independent" tends to.
        data = {**simulation.data, "time": weeks(setup, simulation.data)}
        return (
            study_of(data, setup, ties="independent")
            .effect(Quantile(LEVELS), inference=None)
            .estimate
        )
    return simulation.truth(lambda f: weeks(setup, {"time": f.quantile(LEVELS)}))


def weekly_run(seed, setup):
    data = draw(setup, [seed, 1], censored=0).data
    ties = {"ties": "independent"} if setup == "changes_in_changes" else {}
    study = study_of(data | censor(weeks(setup, data), [seed, 2], whole=True), setup, **ties)
    return [
        [
            covers(result.band(), weekly_truth(setup))[0]
            for result in (
                study.inverted_quantiles(LEVELS, inference=inference, rng=seed),
                study.effect(Quantile(LEVELS), inference=inference, rng=seed),
            )
        ]
        for inference in INFERENCES
    ]


def weekly(options):
    header("Weekly data", "Inference", "Inverted band", "Usual QTE band")
    for setup in ROLES:
        shares = np.mean(repeat(weekly_run, options, setup), axis=0)
        for name, share in zip(("bootstrap", "analytic"), shares, strict=True):
            row(setup, name, *percent(share[0]), *percent(share[1]))


def weakened(seed, setup, strength, n=N):
    """The design with its effect multiplied by `strength`. It lengthens spells on average."""
    data = draw(setup, [seed, 1], n, design=3, censored=0).data
    if setup == "unconfounded":
        effect = data["treatment"] * (1 + data["x"])
    elif setup == "instrumental":
        effect = data["time"] * -np.expm1(-0.4 * data["treatment"])
    else:
        effect = data["time"] * data["group"] * data["period"] / 5
    return study_of(data | censor(data["time"] - (1 - strength) * effect, [seed, 2]), setup)


def test_run(seed, setup, strength, inference):
    functionals = [CDF(GRIDS[setup]), CDF(), Quantile(LEVELS[:15])]
    study = weakened(seed, setup, strength)
    *curves, quantile = study.effects(functionals, inference=inference, rng=seed)
    tests = [cdf.test(h) for cdf in curves for h in ("zero", "nonnegative", "nonpositive")]
    return [test.pvalue <= 0.05 for test in (*tests, quantile.test("constant"))]


def tests(options):
    claims = [
        f"DTE {claim}{grid}" for grid in ("", ", default grid") for claim in ("= 0", "≥ 0", "≤ 0")
    ]
    header("Rejections at 5%", "Effect", "Inference", *claims, "QTE constant")
    for setup in ROLES:
        for name, strength, shares in (("none", 0.0, (0.4, 1.0)), ("half", 0.5, (0.2, 0.2))):
            for label, inference, share in zip(
                ("bootstrap", "analytic"), INFERENCES, shares, strict=True
            ):
                found = repeat(test_run, options, setup, strength, inference, share=share)
                row(setup, name, label, *percent(np.mean(found, axis=0)))


def clustered(rng):
    """100 clusters of 10, which share their treatment, their covariate and half their noise."""
    x, shock, coin = rng.standard_normal(100), rng.standard_normal(100), rng.random(100)
    cluster = np.repeat(np.arange(100), 10)
    t = (coin < expit(x / 2))[cluster]
    y = (shock[cluster] + rng.standard_normal(N)) / np.sqrt(2) + t
    data = {"treatment": t, "x": x[cluster], **censor(y, rng)}
    return [study_of(data, cluster=cluster), study_of(data)]


def clusters(options):
    header("Clustered data", "With `cluster=`", "Without")
    truth = simulate.paper(1, 1).truth(RestrictedMean(1))
    for name, inference in METHODS.items():
        analyse = effects([RestrictedMean(1)], inference)
        row(name, *percent(evaluated(options, clustered, analyse, truth, seed=3).coverage))


def remedy_row(options, discrete, name, choice):
    design = functools.partial(simulate.dependent_censoring, 2000, discrete=discrete)
    sample, truth = studies(design, **choice), design().truth(RestrictedMean(2))
    first, second = (
        evaluated(options, sample, effects([RestrictedMean(2)], i), truth, seed=4).iloc[0]
        for i in INFERENCES
    )
    shares = percent([first.coverage, second.coverage, first.refused])
    row("±1" if discrete else "normal", name, *decimals(first.truth, truth + first.bias), *shares)


def remedies(options):
    header("x", "Correction", "Truth", "Mean estimate", "Bootstrap", "Analytic", "Refused")
    for discrete in (False, True):
        remedy_row(options, discrete, "default", {})
        remedy_row(options, discrete, "`CoxCensoring`", {"censoring": CoxCensoring(["x"])})
    remedy_row(options, True, "`strata=`", {"strata": "x"})


def check_run(seed, design):
    data = cohorts.independent_or_not(design, [seed, 5])
    return study_of(data).diagnose().to_frame("censoring")["p_value"][0] < 0.05


def check(options):
    header("Design", "The check rejects at 5%")
    for name, design in cohorts.CENSORED.items():
        row(name, *percent(np.mean(repeat(check_run, options, design))))


if __name__ == "__main__":
    own = (bands, means, errors, weekly, clusters, remedies, check)
    others = (*cohorts.SECTIONS, *groups.SECTIONS, *guides.SECTIONS, *rare_events.SECTIONS)
    # Each section's share of --runs.
    shares = dict.fromkeys((*lopsided.SECTIONS, tests), 1.0) | dict.fromkeys((*own, *others), 0.4)
    shares |= dict.fromkeys(plugins.SECTIONS, 0.1)
    shares |= dict.fromkeys(
        (groups.heterogeneity, *manuscript.SECTIONS, *bounds.SECTIONS, *designs.SECTIONS), 1.0
    )
    shares |= dict.fromkeys((*made_of_parts.SECTIONS, guides.regression, *late_entry.SECTIONS), 1.0)
    shares |= dict.fromkeys(histories.SECTIONS, 1.0)
    shares |= dict.fromkeys(caveats.SECTIONS, 0.4)
    sections = {section.__name__: section for section in shares}
    chosen = arguments(__doc__, sections)
    for section in map(sections.get, chosen.sections or sections):
        runs = round(shares[section] * chosen.runs)
        section(argparse.Namespace(runs=runs, workers=chosen.workers))
