"""Limits and p-values of release 0.3.0, which move only where a correction says so.

`python tests/test_released_limits.py` adds the values of new cases, and never changes old ones.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import quiet, study_of
from numpy.testing import assert_allclose

import km2s
from km2s import Analytic, Bootstrap, kaplan_meier, simulate
from km2s.estimators import DoublyRobust, WeightedKaplanMeier
from km2s.functionals import (
    CDF,
    AverageHazard,
    Difference,
    Gini,
    HazardRatio,
    InterquantileRange,
    MannWhitney,
    Mean,
    Quantile,
    Ratio,
    Rearrange,
    Restrict,
    RestrictedMean,
    Survival,
    Variance,
)
from km2s.nuisance import CoxCensoring

PINNED = Path(__file__).parent / "stored" / "limits.json"
H = 1.2  # A horizon that every study below reaches.


def cohort(n=400, seed=0):
    """Confounded and lopsided, with columns for every design and option."""
    rng = np.random.default_rng(seed)
    x, site = rng.normal(size=n), rng.choice(["east", "west"], n)
    treatment = rng.random(n) < 1 / (1 + np.exp(0.8 - 0.8 * x))
    y, limit = rng.exponential(np.exp(0.3 * x + 0.3 * treatment)), rng.uniform(0.5, 5, n)
    time, start = np.minimum(y, limit), rng.exponential(np.exp(-0.5 * x))
    return {
        "time": time,
        "event": y <= limit,
        "cause": (y <= limit) * rng.choice([1, 1, 2], n),
        "treatment": treatment,
        "dose": np.where(treatment, rng.choice(["low", "high"], n), "none"),
        "start": np.where(start < time, start, np.nan),
        "x": x,
        "site": site,
        "w": rng.uniform(0.3, 3, n),
        "clinic": rng.integers(25, size=n),
    }


def strategies(**options):
    roles = {"time": "time", "event": "event", "start": "start", "covariates": ["x"]}
    return km2s.dynamic(cohort(), within=0.5, **roles | options)


def periods(design, **options):
    data = simulate.changes_in_changes(150, rng=3).data
    data["x"] = np.random.default_rng(0).normal(size=600)
    roles = {role: role for role in ("time", "event", "group", "period")}
    return getattr(km2s, design)(data, **roles | options)


def offer(**options):
    return study_of(simulate.instrumental(600, rng=2).data, "instrumental", **options)


STUDIES = {
    "two-step": lambda: study_of(cohort()),
    "weighted": lambda: study_of(
        cohort(), estimator=WeightedKaplanMeier(), weights="w", cluster="clinic", target="overlap"
    ),
    "robust": lambda: study_of(cohort(), estimator=DoublyRobust(), strata="site"),
    "cox": lambda: study_of(cohort(), censoring=CoxCensoring(["x"]), target="treated"),
    "tied": lambda: study_of(cohort(), time=np.ceil(5 * cohort()["time"]) / 5),
    "competing": lambda: study_of(cohort(), event="cause", ended=1, competing=2),
    "instrument": offer,
    "later": strategies,
    "never": lambda: strategies(versus="never", strata="site"),
    "changes": lambda: periods("changes_in_changes"),
    "changes, weighted": lambda: periods("changes_in_changes", covariates=["x"]),
    "parallel": lambda: periods("difference_in_differences"),
    "parallel ratio": lambda: periods("difference_in_differences", parallel="hazard_ratio"),
}
OWN_RISK = km2s.functional(lambda f: f.cdf(1.0), value_range=(0, 1))
EFFECTS = {
    Difference(): [
        CDF([0.05, 0.5, H]),
        Rearrange() >> Survival(1),
        RestrictedMean([0.5, H]),
        Quantile([0.1, 0.3]),
        InterquantileRange(0.1, 0.3),
        Restrict(H) >> Mean(),
        Restrict(H) >> Gini(),
        Restrict(H) >> Variance(),
        OWN_RISK,
        lambda f: f.quantile(0.2) / 7,
    ],
    Ratio(): [CDF([0.5, H]), RestrictedMean(H), Quantile(0.2), AverageHazard(H)],
    km2s.functional(lambda arms: 1 - arms[0] / arms[1], null=0): [CDF(1)],
    km2s.functional(lambda a: a[0] / (1 - a[0]) * (1 - a[1]) / a[1], null=1): [CDF(1)],
    HazardRatio(): [Restrict(H)],
    MannWhitney(): [Restrict(H)],
}


def effects(study):
    for inference in (Analytic(500), Bootstrap(40)):
        for contrast, functionals in EFFECTS.items():
            yield from study.effects(functionals, contrast=contrast, inference=inference, rng=0)


def groups(inference):
    options = {"inference": inference, "rng": 0}
    by_site = study_of(cohort(), subgroups=["site"]).effect_by("site", CDF([0.5, H]), **options)
    doses = study_of(cohort(), treatment="dose", control="none")
    by_dose = doses.effect_by_arm(Survival(1), **options)
    f = kaplan_meier()
    terms = {"risk": f >> CDF(1), "east": (f >> CDF(1)).within("site", "east")}
    data = km2s.prepare(cohort(), time="time", event="event", categorical={"site": "site"})
    stacked = data.estimate(km2s.stack(terms), **options)
    gaps = by_site["east"] - by_site["west"], by_dose["low"] - by_dose["high"]
    return [by_site, by_dose, stacked, *gaps]


def others(inference):
    study, options = study_of(cohort()), {"inference": inference, "rng": 0}
    imputed = [study_of(cohort() | {"x": cohort(seed=s)["x"]}) for s in range(3)]
    return [
        km2s.pool([one.effect(CDF([0.5, H]), contrast=Ratio(), **options) for one in imputed]),
        study.inverted_quantiles([0.2, 0.4], **options),
        study.bounds(Survival([0.5, H]), odds=1.5, **options),
        periods("changes_in_changes").bounds(RestrictedMean(H), **options),
        study.sensitivity(RestrictedMean(H), **options),
    ]


CASES = {name: lambda make=make: effects(make()) for name, make in STUDIES.items()} | {
    "groups": lambda: [*groups(Analytic(500)), *groups(Bootstrap(40))],
    "others": lambda: [*others(Analytic(500)), *others(Bootstrap(40))],
}


def limits_of(result):
    """Its intervals and pointwise p-values, and those of its first arm. Bands are simulated."""
    table = result.to_frame()
    found = [table[name] for name in ("conf_low", "conf_high", "p_value") if name in table]
    if "treated" in table and "conf_low" in table and isinstance(result, km2s.Result):
        found += [*result.treated.interval()]
    return np.hstack(found or [table["estimate"]])


@quiet
@pytest.mark.parametrize("case", CASES)
def test_released_limits_have_not_moved(case):
    pinned = json.loads(PINNED.read_text())[case]
    for number, (result, then) in enumerate(zip(CASES[case](), pinned, strict=True)):
        assert_allclose(limits_of(result), then, rtol=1e-4, atol=1e-8, err_msg=f"Result {number}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", km2s.Km2sWarning)
    known = json.loads(PINNED.read_text()) if PINNED.exists() else {}
    for case in (case for case in CASES if case not in known):
        known[case] = [[float(f"{v:.6g}") for v in limits_of(r)] for r in CASES[case]()]
    lines = (f"{json.dumps(case)}: {json.dumps(values)}" for case, values in known.items())
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
