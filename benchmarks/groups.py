"""Competing events, arms, subgroups and heterogeneity. Part of `make simulate`."""

import numpy as np
from runs import covers, header, percent, repeat, row, study_of
from scipy.special import expit

import km2s
from km2s.estimators import DoublyRobust
from km2s.functionals import CDF, RestrictedMean

N = 1500
TIMES = np.array([0.25, 0.5, 1, 1.5])
INFERENCES = {"analytic": (km2s.Analytic(1999), 1.0), "bootstrap": (km2s.Bootstrap(199), 0.4)}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)


def cohort(seed, effect, arms=2, competing=0.0):
    """The event's hazard is exp(x / 2 + effect(arm, x, site)). Censoring is independent."""
    rng = np.random.default_rng([seed, 12])
    x, other, site = rng.normal(size=N), rng.normal(size=N), rng.integers(0, 3, N)
    arm = (np.outer(x, np.linspace(-0.3, 0.3, arms)) + rng.gumbel(size=(N, arms))).argmax(axis=1)
    rates = [np.full(N, 0.3), np.exp(x / 2 + effect(arm, x, site)), np.full(N, competing + 1e-12)]
    times = rng.exponential(1 / np.array(rates))
    columns = {"time": times.min(axis=0), "event": times.argmin(axis=0), "treatment": arm}
    return columns | {"x": x, "other": other, "site": site}


def truth(shift, competing=0.0):
    """The effect on the incidence of adding `shift` to the log hazard."""
    own = np.exp(NODES / 2 + [[shift], [0.0]])[..., None]
    treated, control = own / (own + competing) * -np.expm1(-(own + competing) * TIMES)
    return WEIGHTS @ (treated - control) / WEIGHTS.sum()


def bands_run(seed, inference):
    found, options = [], {"inference": inference, "rng": seed}
    data = cohort(seed, lambda arm, *_: -0.4 * arm, competing=0.5)
    for choice in ({}, {"estimator": DoublyRobust()}):
        result = study_of(data, ended=1, competing=2, **choice).effect(CDF(TIMES), **options)
        found.append(covers(result.band(), truth(-0.4, 0.5))[0])
    study = study_of(cohort(seed, lambda arm, *_: -0.3 * arm, arms=3), control=0)
    results = study.effect_by_arm(CDF(TIMES), **options)
    found.append(covers(results.band(), np.array([truth(-0.3), truth(-0.6)]))[0])
    study = study_of(cohort(seed, lambda arm, _, site: -0.2 * arm * site), subgroups="site")
    results = study.effect_by("site", CDF(TIMES), **options)
    return *found, covers(results.band(), np.array([truth(-0.2 * s) for s in range(3)]))[0]


def joint(options):
    header("Bands", "Incidence", "Incidence, doubly robust", "Three arms", "Three subgroups")
    for name, (inference, share) in INFERENCES.items():
        row(name, *percent(np.mean(repeat(bands_run, options, inference, share=share), axis=0)))


def shifted(seed, mean, slope, instrument):
    """A quarter of spells last 10. To the rest, in (2, 4), treatment adds mean + slope·sign(x)."""
    rng = np.random.default_rng([seed, 13])
    x, other = rng.normal(size=(2, N))
    z = rng.random(N) < expit(x / 2)
    t = z & (rng.random(N) < 0.7) if instrument else z
    y = 2 + expit(x) + rng.random(N) + t * (mean + slope * np.sign(x))
    y, end = np.where(rng.random(N) < 0.25, 10, y), rng.exponential(12, N)
    data = {"time": np.minimum(y, end), "event": y <= end, "treatment": t, "instrument": z}
    data |= {"x": x, "other": other, "side": x > 0}
    setup = "instrumental" if instrument else "unconfounded"
    return study_of(data, setup, covariates=["x", "other"], subgroups="side")


def tests_run(seed, slope, instrument, inference):
    flat, raised = (shifted(seed, mean, slope, instrument) for mean in (0.0, 0.3))
    mean, options = RestrictedMean(3.7), {"inference": inference, "rng": seed}
    longer = RestrictedMean(4.5)  # Past every short spell, so that a shift is a constant effect.
    tests = (
        raised.effect_by("side", longer, **options).test("equal"),
        flat.test_heterogeneity(mean, null="zero", **options),
        flat.test_heterogeneity(CDF([2.7, 3, 3.3]), null="zero", **options),
        raised.test_heterogeneity(longer, null="constant", **options),
    )
    return [test.pvalue <= 0.05 for test in tests]


def heterogeneity(options):
    header("Rejections at 5%", "Effects", "Equal", "Zero, mean", "Zero, CDF", "Constant")
    for instrument, setup in enumerate(("unconfounded", "instrumental")):
        for name, slope, share in (("as the null says", 0.0, 1.0), ("±0.15 with x", 0.15, 0.2)):
            inference = INFERENCES["analytic"][0]
            found = repeat(tests_run, options, slope, instrument, inference, share=share)
            row(setup, name, *percent(np.mean(found, axis=0)))


SECTIONS = (joint, heterogeneity)
