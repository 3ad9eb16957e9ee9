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
import lopsided
import made_of_parts
import manuscript
import numpy as np
import plugins
import rare_events
from runs import ROLES, arguments, covers, header, percent, repeat, row, study_of
from scipy.optimize import brentq
from scipy.special import expit

import km2s
from km2s import simulate
from km2s.functionals import CDF, Gini, Lorenz, Mean, Quantile, Restrict, RestrictedMean, Variance
from km2s.nuisance import CoxCensoring

N = 1000
INFERENCES = (km2s.Bootstrap(199), km2s.Analytic(1999))
LEVELS = np.linspace(0.1, 0.9, 17)
GRIDS = {
    "unconfounded": np.linspace(-1.5, 2.5, 17),
    "instrumental": np.linspace(0.6, 2.6, 17),
    "changes_in_changes": np.linspace(0.4, 2.4, 17),
}


def draw(setup, seed, n=N, design=4, **options):
    if setup == "unconfounded":
        return simulate.paper(design, n, rng=[seed, 1], **options)
    return getattr(simulate, setup)(n, rng=[seed, 1], **options)


def censor(y, seed, whole=False):
    """Exponential censoring of 30% on average, in whole units if the durations are."""
    exposure = (y - whole).clip(0)
    rate = brentq(lambda r: -np.expm1(-r * exposure).mean() - 0.3, 0, 1e3)
    limit = np.random.default_rng([seed, 2]).exponential(1 / rate, len(y))
    limit = np.ceil(limit) if whole else limit
    return {"time": np.minimum(y, limit), "event": y <= limit}


def band_run(seed, setup, design):
    simulation = draw(setup, seed, N, design)
    study = study_of(simulation.data, setup)
    functionals = [RestrictedMean(1.5), CDF(GRIDS[setup]), Quantile(LEVELS), Mean()]
    truths = [simulation.truth(functional) for functional in functionals]
    return [
        [
            covers(result.band(), truth)
            for result, truth in zip(
                study.effects(functionals, inference=inference, rng=seed), truths, strict=True
            )
        ]
        for inference in INFERENCES
    ]


def bands(options):
    header(
        "Design",
        "Inference",
        "Restricted mean",
        "DTE band",
        "QTE band",
        "Mean",
        "QTE band not all finite",
    )
    cases = [("unconfounded", d) for d in (1, 2, 3, 4)] + [(s, None) for s in list(ROLES)[1:]]
    for setup, design in cases:
        shares = np.mean(repeat(band_run, options, setup, design), axis=0)
        for name, share in zip(("bootstrap", "analytic"), shares, strict=True):
            row(
                f"paper {design}" if design else setup,
                name,
                *percent(share[:, 0]),
                *percent(share[2, 1]),
            )


def mean_run(seed, setup):
    simulation = draw(setup, seed)
    result = study_of(simulation.data, setup).effect(Mean(), inference=INFERENCES[1])
    return result.estimate - simulation.truth(Mean()), result.se


def means(options):
    header("Unrestricted mean", "Bias", "Standard deviation", "Median analytic error")
    for setup in list(ROLES)[:2]:
        error, se = np.transpose(repeat(mean_run, options, setup))
        figures = error.mean(), error.std(), np.median(se)
        row("paper 4" if setup == "unconfounded" else setup, *(f"{v:.3f}" for v in figures))


def errors(_):
    """Analytic over bootstrap errors in one sample of 5,000 rows, with 1,999 replicates."""
    header(
        "Analytic / bootstrap error", "Restricted mean", "DTE", "Gini", "Lorenz", "Variance", "QTE"
    )
    for setup in ROLES:
        data = draw(setup, 0, 1250 if setup == "changes_in_changes" else 5000).data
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
    simulation = draw(setup, 0, 1_000_000, censored=0)
    if setup == "changes_in_changes":  # With ties the target is what ties="independent" tends to.
        data = {**simulation.data, "time": weeks(setup, simulation.data)}
        return (
            study_of(data, setup, ties="independent")
            .effect(Quantile(LEVELS), inference=None)
            .estimate
        )
    return simulation.truth(lambda f: weeks(setup, {"time": f.quantile(LEVELS)}))


def weekly_run(seed, setup):
    data = draw(setup, seed, censored=0).data
    ties = {"ties": "independent"} if setup == "changes_in_changes" else {}
    study = study_of(data | censor(weeks(setup, data), seed, whole=True), setup, **ties)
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
    data = draw(setup, seed, n, design=3, censored=0).data
    if setup == "unconfounded":
        effect = data["treatment"] * (1 + data["x"])
    elif setup == "instrumental":
        effect = data["time"] * -np.expm1(-0.4 * data["treatment"])
    else:
        effect = data["time"] * data["group"] * data["period"] / 5
    return study_of(data | censor(data["time"] - (1 - strength) * effect, seed), setup)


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


def cluster_run(seed):
    """100 clusters of 10, which share their treatment, their covariate and half their noise."""
    rng = np.random.default_rng([seed, 3])
    x, shock, coin = rng.standard_normal(100), rng.standard_normal(100), rng.random(100)
    cluster = np.repeat(np.arange(100), 10)
    t = (coin < expit(x / 2))[cluster]
    y = (shock[cluster] + rng.standard_normal(N)) / np.sqrt(2) + t
    data = {"treatment": t, "x": x[cluster], **censor(y, seed)}
    truth = simulate.paper(1, 1).truth(RestrictedMean(1))
    return [
        [
            covers(
                study_of(data, cluster=given)
                .effect(RestrictedMean(1), inference=inference, rng=seed)
                .interval(),
                truth,
            )[0]
            for given in (cluster, None)
        ]
        for inference in INFERENCES
    ]


def clusters(options):
    header("Clustered data", "With `cluster=`", "Without")
    for name, share in zip(
        ("bootstrap", "analytic"), np.mean(repeat(cluster_run, options), axis=0), strict=True
    ):
        row(name, *percent(share[0]), *percent(share[1]))


def remedy_run(seed, discrete, choice):
    simulation = simulate.dependent_censoring(2000, discrete=discrete, rng=[seed, 4])
    study, truth = study_of(simulation.data, **choice), simulation.truth(RestrictedMean(2))
    try:
        results = [study.effect(RestrictedMean(2), inference=i, rng=seed) for i in INFERENCES]
    except km2s.IdentificationError:
        return [np.nan] * 3
    return [results[0].estimate, *(covers(result.interval(), truth)[0] for result in results)]


def remedies(options):
    header("x", "Correction", "Truth", "Mean estimate", "Bootstrap", "Analytic", "Refused")
    choices = {
        "default": {},
        "`CoxCensoring`": {"censoring": CoxCensoring(["x"])},
        "`strata=`": {"strata": "x"},
    }
    for discrete in (False, True):
        truth = simulate.dependent_censoring(1, discrete=discrete).truth(RestrictedMean(2))
        for name in list(choices)[: 2 + discrete]:
            found = np.array(repeat(remedy_run, options, discrete, choices[name]))
            estimate, *shares = np.nanmean(found, axis=0)
            row(
                "±1" if discrete else "normal",
                name,
                f"{truth:.3f}",
                f"{estimate:.3f}",
                *percent(shares),
                *percent(np.isnan(found[:, 0]).mean()),
            )


def check_run(seed, design):
    simulation = (
        simulate.paper(design, N, rng=[seed, 5])
        if design
        else simulate.dependent_censoring(2000, rng=[seed, 5])
    )
    return study_of(simulation.data).diagnose().to_frame("censoring")["p_value"][0] < 0.05


def check(options):
    header("Design", "The check rejects at 5%")
    for design in (1, 2, 3, 4, None):
        share = np.mean(repeat(check_run, options, design))
        row(
            f"paper {design}" if design else "dependent censoring",
            *percent(share),
        )


if __name__ == "__main__":
    own = (bands, means, errors, weekly, clusters, remedies, check)
    others = (*cohorts.SECTIONS, *groups.SECTIONS, *guides.SECTIONS, *rare_events.SECTIONS)
    # Each section's share of --runs.
    shares = dict.fromkeys((*lopsided.SECTIONS, tests), 1.0) | dict.fromkeys((*own, *others), 0.4)
    shares |= dict.fromkeys(plugins.SECTIONS, 0.1)
    shares |= dict.fromkeys(
        (groups.heterogeneity, *manuscript.SECTIONS, *bounds.SECTIONS, *designs.SECTIONS), 1.0
    )
    shares |= dict.fromkeys(made_of_parts.SECTIONS, 1.0)
    shares |= dict.fromkeys(caveats.SECTIONS, 0.4)
    sections = {section.__name__: section for section in shares}
    chosen = arguments(__doc__, sections)
    for section in map(sections.get, chosen.sections or sections):
        runs = round(shares[section] * chosen.runs)
        section(argparse.Namespace(runs=runs, workers=chosen.workers))
