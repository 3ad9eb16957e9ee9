"""Competing events, arms, subgroups and heterogeneity. Part of `make simulate`."""

from copy import deepcopy
from functools import partial

import numpy as np
from runs import by_term, evaluated, header, percent, row, study_of
from scipy.special import expit

import km2s
from km2s.estimators import DoublyRobust, TwoStep
from km2s.functionals import CDF, RestrictedMean

N = 1500
TIMES = np.array([0.25, 0.5, 1, 1.5])
INFERENCES = {"analytic": (km2s.Analytic(1999), 1.0), "bootstrap": (km2s.Bootstrap(199), 0.4)}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)


def cohort(rng, effect, arms=2, competing=0.0):
    """The event's hazard is exp(x / 2 + effect(arm, x, site)). Censoring is independent."""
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


def joint_bands(inference, rng):
    """The three cohorts are drawn from the same random numbers."""
    data = cohort(deepcopy(rng), lambda arm, *_: -0.4 * arm, competing=0.5)
    plain, robust = (
        study_of(data, ended=1, competing=2, estimator=e) for e in (TwoStep(), DoublyRobust())
    )
    arms = study_of(cohort(deepcopy(rng), lambda arm, *_: -0.3 * arm, arms=3), control=0)
    sites = study_of(cohort(rng, lambda arm, _, site: -0.2 * arm * site), subgroups="site")
    return {
        "plain": plain.effect(CDF(TIMES), inference=inference),
        "robust": robust.effect(CDF(TIMES), inference=inference),
        "arms": arms.effect_by_arm(CDF(TIMES), inference=inference),
        "sites": sites.effect_by("site", CDF(TIMES), inference=inference),
    }


def joint(options):
    header("Bands", "Incidence", "Incidence, doubly robust", "Three arms", "Three subgroups")
    truths = dict.fromkeys(("plain", "robust"), truth(-0.4, 0.5))
    truths |= {"arms": [truth(-0.3), truth(-0.6)], "sites": [truth(-0.2 * s) for s in range(3)]}
    for name, (inference, share) in INFERENCES.items():
        analyse = partial(joint_bands, inference)
        table = evaluated(options, deepcopy, analyse, truths, seed=12, share=share)
        row(name, *percent(by_term(table).band_coverage))


def shifted(rng, mean, slope, instrument):
    """A quarter of spells last 10. To the rest, in (2, 4), treatment adds mean + slope·sign(x)."""
    x, other = rng.normal(size=(2, N))
    z = rng.random(N) < expit(x / 2)
    t = z & (rng.random(N) < 0.7) if instrument else z
    y = 2 + expit(x) + rng.random(N) + t * (mean + slope * np.sign(x))
    y, end = np.where(rng.random(N) < 0.25, 10, y), rng.exponential(12, N)
    data = {"time": np.minimum(y, end), "event": y <= end, "treatment": t, "instrument": z}
    data |= {"x": x, "other": other, "side": x > 0}
    setup = "instrumental" if instrument else "unconfounded"
    return study_of(data, setup, covariates=["x", "other"], subgroups="side")


def tests(slope, instrument, rng):
    flat, raised = (shifted(deepcopy(rng), mean, slope, instrument) for mean in (0.0, 0.3))
    mean, how = RestrictedMean(3.7), {"inference": INFERENCES["analytic"][0]}
    longer = RestrictedMean(4.5)  # Past every short spell, so that a shift is a constant effect.
    return {
        "equal": raised.effect_by("side", longer, **how).test("equal"),
        "mean": flat.test_heterogeneity(mean, null="zero", **how),
        "CDF": flat.test_heterogeneity(CDF([2.7, 3, 3.3]), null="zero", **how),
        "constant": raised.test_heterogeneity(longer, null="constant", **how),
    }


def heterogeneity(options):
    header("Rejections at 5%", "Effects", "Equal", "Zero, mean", "Zero, CDF", "Constant")
    for instrument, setup in enumerate(("unconfounded", "instrumental")):
        for name, slope, share in (("as the null says", 0.0, 1.0), ("±0.15 with x", 0.15, 0.2)):
            analyse = partial(tests, slope, instrument)
            table = evaluated(options, deepcopy, analyse, seed=13, share=share)
            row(setup, name, *percent(table.rejected))


SECTIONS = (joint, heterogeneity)
