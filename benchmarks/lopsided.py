"""Limits and tests on small, clustered and heavily weighted samples. Part of `make simulate`."""

from functools import partial

import numpy as np
from runs import covers, evaluated, header, percent, repeat, row, study_of
from scipy.special import expit
from unbalanced import DESIGNS

import km2s
from km2s.estimators import DoublyRobust, WeightedKaplanMeier
from km2s.functionals import CDF, Difference, Quantile, Ratio, RestrictedMean, Survival

TIME, HORIZON = 1.0, 1.5
HAZARD_RATIOS = {"No effect": 1.0, "Hazard ratio 1.5": 1.5}
ANALYTIC = km2s.Analytic(1999)
# The study's options, the inference, and the share of the runs.
METHODS = {
    "analytic": ({}, ANALYTIC, 1.0),
    "bootstrap": ({}, km2s.Bootstrap(199), 0.4),
    "bootstrap, 999": ({}, km2s.Bootstrap(), 0.4),
    "doubly robust": ({"estimator": DoublyRobust()}, ANALYTIC, 0.4),
    "weighted": ({"estimator": WeightedKaplanMeier()}, ANALYTIC, 0.4),
}
FIRST_DESIGN_ONLY = ("bootstrap, 999", "weighted")
# In 400 runs the first design's band is within chance of 98%, and the last one's of 93%, which are
# the ends of what is aimed for. So those get more runs.
FIRST_SHARES = {"analytic": 4.0, "bootstrap": 1.0, "doubly robust": 1.0}
LAST_SHARE = 1.0
SIZES = {"instrumental": 10_000, "changes_in_changes": 500}
COLUMNS = (
    "Band",
    "Treated arm's",
    "Control's",
    "= 0",
    "≥ 0",
    "≤ 0",
    "Risk difference",
    "Risk ratio",
    "Median",
    "Restricted mean",
)


def covered(result, truth):
    """Whether the interval covers, or NaN if the estimate is not identified."""
    return np.nan if np.isnan(result.estimate) else covers(result.interval(), truth)[0]


def estimands(setup, with_mean):
    """What `study.effect` would estimate in five calls, so that one set of replicates serves."""
    functionals = {"curve": Survival(), "risk": CDF(TIME), "median": Quantile(0.5)}
    functionals |= {"mean": RestrictedMean(HORIZON)} if with_mean else {}
    arms = {name: (setup.treated >> f, setup.control >> f) for name, f in functionals.items()}
    return km2s.stack(
        dict(zip(("treated", "control"), arms["curve"], strict=True))
        | {name: treated.pair(control) >> Difference() for name, (treated, control) in arms.items()}
        | {"ratio": arms["risk"][0].pair(arms["risk"][1]) >> Ratio()}
    )


TRUTHS = {
    "curve": lambda draw, curve: np.subtract(*draw.survival(curve.index)),
    "treated": lambda draw, curve: draw.survival(curve.index)[0],
    "control": lambda draw, curve: draw.survival(curve.index)[1],
    "risk": lambda draw, _: np.subtract(*1 - draw.survival(TIME)),
    "ratio": lambda draw, _: np.divide(*1 - draw.survival(TIME)),
    "median": lambda draw, _: np.subtract(*draw.median()),
    "mean": lambda draw, _: np.subtract(*draw.restricted_mean(HORIZON)),
}
CLAIMS = ["zero", "nonnegative", "nonpositive"]


def analyse(choice, inference, draw):
    study = study_of(draw.data, **draw.options, **choice)
    time, treated = draw.data["time"], draw.data["treatment"]
    with_mean = min(time[treated].max(), time[~treated].max()) >= HORIZON
    found = study.data.estimate(estimands(study.setup, with_mean), inference=inference)
    return {**found, **{claim: found["curve"].test(claim) for claim in CLAIMS}}


def cases(ratio):
    """The design, the method and the share of the runs, for each row of a table."""
    for number, design in enumerate(DESIGNS):
        for method, (_, _, share) in METHODS.items():
            if number == 0 and ratio == 1:
                yield design, method, FIRST_SHARES.get(method, share)
            elif method not in FIRST_DESIGN_ONLY:
                yield design, method, LAST_SHARE if number == len(DESIGNS) - 1 else share


def show(options, ratio, design, method, share):
    draw, analysis = partial(DESIGNS[design], ratio=ratio), partial(analyse, *METHODS[method][:2])
    table = evaluated(options, draw, analysis, TRUTHS, seed=14, share=share)
    bands, numbers = table.band_coverage[[*TRUTHS][:3]], table.coverage[[*TRUTHS][3:]]
    shares = *bands, *table.rejected[CLAIMS], *numbers, table.unidentified["median"]
    row(design, method, *percent(shares))


def lopsided(options):
    for effect, ratio in HAZARD_RATIOS.items():
        header(effect, "Method", *COLUMNS, "No median")
        for case in cases(ratio):
            show(options, ratio, *case)


def thinned_draw(seed, setup):
    """A design of `km2s.simulate`, with an eighth of the odds of an offer or of the group."""
    simulation = getattr(km2s.simulate, setup)(SIZES[setup], rng=[seed, 15])
    data = simulation.data
    if setup == "instrumental":  # An eighth of the rows are kept at every x, so the truth holds.
        chance = np.where(data["instrument"], 1 / 8, 1) / (8 - 7 * expit(data["x"] / 2))
    else:
        chance = np.where(data["group"], 1 / 8, 1)
    kept = np.random.default_rng([seed, 16]).random(len(chance)) < chance
    return simulation, study_of({name: values[kept] for name, values in data.items()}, setup)


def thinned_run(seed, setup, method):
    simulation, study = thinned_draw(seed, setup)
    curve, median = study.effects(
        [Survival(), Quantile(0.5)], inference=METHODS[method][1], rng=seed
    )
    arms = [1 - f.cdf(curve.index) for f in (simulation.treated, simulation.control)]
    return [
        covers(curve.band(), np.subtract(*arms))[0],
        covers(curve.treated.band(), arms[0])[0],
        covers(curve.control.band(), arms[1])[0],
        covered(median, simulation.truth(Quantile(0.5))),
    ]


def thinned(options):
    header("Setup", "Method", *COLUMNS[:3], "Median")
    for setup in SIZES:
        for method in ("analytic", "bootstrap"):
            found = repeat(thinned_run, options, setup, method, share=METHODS[method][2])
            row(setup, method, *percent(np.nanmean(np.array(found, float), axis=0)))


SECTIONS = (lopsided, thinned)
