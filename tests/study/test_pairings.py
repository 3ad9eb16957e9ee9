"""Every pairing of setup, estimator, functional, contrast, inference and option runs or refuses.

The cases are stored. After a change to the axes, run this file to choose them again.
"""

import inspect
import itertools
import pickle
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
from helpers import quiet
from sklearn.linear_model import LogisticRegression
from sksurv.tree import SurvivalTree

import km2s
from km2s import functionals as f
from km2s import nuisance
from km2s.estimators import DoublyRobust, TwoStep, WeightedKaplanMeier
from km2s.inference import Normal

N = 400
STORED = Path(__file__).parents[1] / "stored" / "pairings.txt"
MONOTONE = ("mean", "restricted", "cdf", "survival", "quantile", "hazard", "law")
TWO_PERIODS = ("changes_in_changes", "difference_in_differences")
WEIGHTING = ("unconfounded", "dynamic", "per_protocol")  # Each arm is one set of rows.
TREE = nuisance.SurvivalLearner(SurvivalTree(min_samples_leaf=40), ["x"])


def perturbation(statistic, rng):
    draws = [statistic(rng.exponential(size=statistic.units)) for _ in range(8)]
    return Normal(np.atleast_2d(np.cov(np.transpose(draws))), simulations=100)


AXES = {
    "setup": {name: name for name in (*WEIGHTING, "instrumental", *TWO_PERIODS)},
    "estimator": {
        "two-step": TwoStep(),
        "weighted": WeightedKaplanMeier(),
        "robust": DoublyRobust(),
        "learned": DoublyRobust(TREE, folds=2),
    },
    "functional": {
        "mean": f.Mean(),
        "restricted": f.RestrictedMean(1.5),
        "cdf": f.CDF([0.8, 1.2]),
        "survival": f.Survival(1.0),
        "quantile": f.Quantile([0.2, 0.3]),
        "range": f.InterquantileRange(0.1, 0.3),
        "gini": f.Restrict(1.5) >> f.Gini(),
        "lorenz": f.Restrict(1.5) >> f.Lorenz([0.5]),
        "variance": f.Restrict(1.5) >> f.Variance(),
        "hazard": f.AverageHazard(1.5),
        "plain": lambda g: g.cdf(1.0) ** 2,
        "poverty": lambda g: g.cdf(0.8 * g.quantile(0.3)),
        "mapped": f.MapCDF(lambda u: u**2) >> f.CDF(1.0),
        "law": f.Restrict(1.5),
    },
    "contrast": {
        "difference": f.Difference(),
        "ratio": f.Ratio(),
        "ranks": f.MannWhitney(),
        "hazards": f.HazardRatio(),
        "cox": f.CoxHazardRatio(),
    },
    "inference": {
        "none": None,
        "bootstrap": km2s.Bootstrap(8),
        "exponential": km2s.Bootstrap(8, weights="exponential", workers=2),
        "analytic": km2s.Analytic(100),
        "lean": km2s.Analytic(100, keep_influence=False),
        "own": perturbation,
    },
    "option": {
        "none": {},
        "weights": {"weights": "w"},
        "counts": {"counts": "w"},
        "cluster": {"cluster": "id"},
        "strata": {"strata": "site"},
        "subgroups": {"subgroups": "site"},
        "competing": {"event": "cause", "ended": 1, "competing": 2},
        "arms": {"treatment": "dose", "control": 0},
        "trim": {"trim": 0.3},
        "raw": {"normalize": False},
        **{target: {"target": target} for target in ("treated", "control", "overlap")},
        "cox": {"censoring": nuisance.CoxCensoring(["x"])},
        "tree": {"censoring": TREE},
        "series": {"propensity": nuisance.SeriesLogit(2)},
        "kernel": {"propensity": nuisance.Kernel(clip=0.05)},
        "known": {"propensity": nuisance.KnownScore(0.5)},
        "classifier": {"propensity": nuisance.Classifier(LogisticRegression())},
        "covariates": {"covariates": ["x"]},
        "never": {"versus": "never"},
        **{name: {"parallel": name} for name in ("hazard", "hazard_ratio")},
        "entry": {"entry": "entry"},
        "since": {"since": 0.2},
        "histories": {"id": "person", "entry": "from"},
        "trial": {"baseline": []},
        "bounds": {},
        "sensitivity": {},
    },
}


@cache
def offered(setup, estimator, option):
    """Whether the front door has these arguments at all."""
    arguments = inspect.signature(getattr(km2s, setup)).parameters.keys()
    return AXES["option"][option].keys() <= arguments and (
        "estimator" in arguments or estimator == "two-step"
    )


def reason(case):
    """A pattern for the refusals that are due, which is empty if the case must run."""
    option, estimator, learned = case["option"], case["estimator"], case["estimator"] == "learned"
    rough = option in ("tree", "kernel", "classifier") and not learned
    of_laws = case["contrast"] in ("ranks", "hazards", "cox")
    bounded = option in ("bounds", "sensitivity")
    has_bounds = ["unconfounded"] + ["changes_in_changes"] * (option == "bounds")
    due = {
        "has no bounds|take no odds": bounded and case["setup"] not in has_bounds,
        "Bounds are for": bounded and of_laws,
        "monotone": bounded and case["functional"] not in MONOTONE,
        "one number": option == "sensitivity" and case["functional"] in ("cdf", "quantile"),
        "normalize=False": option == "raw" and estimator != "two-step",
        "One binary instrument": option == "arms" and case["setup"] == "instrumental",
        "competing event": option == "competing" and case["functional"] == "mean",
        "MannWhitney|HazardRatio": (case["functional"] == "law") != of_laws,
        "one weighted set of rows": case["contrast"] == "cox" and case["setup"] not in WEIGHTING,
        "enter late": (case["setup"], option) == ("unconfounded", "entry")
        and estimator != "weighted",
        "no derivative": rough and case["inference"] in ("analytic", "lean"),
    }
    return "|".join(words for words, applies in due.items() if applies)


def covering():
    """Cases that hold every possible pair, and in one that runs if there is such a one."""
    every = [c for c in itertools.product(*AXES.values()) if offered(c[0], c[1], c[-1])]
    order = np.random.default_rng(0).permutation(len(every))
    every = [dict(zip(AXES, every[i], strict=True)) for i in order]
    seen, chosen = set(), []
    for cases in ([case for case in every if not reason(case)], every):
        waiting = [(case, set(itertools.combinations(case.items(), 2))) for case in cases]
        for least in (9, 6, 4, 3, 2, 1):
            for case, pairs in waiting:
                if len(pairs - seen) >= least:
                    seen |= pairs
                    chosen.append(case)
            waiting = [(case, pairs) for case, pairs in waiting if not pairs <= seen]
    return chosen


def stored():
    return [dict(zip(AXES, line.split(), strict=True)) for line in STORED.read_text().splitlines()]


def test_the_stored_cases_hold_every_possible_pair():
    seen = {pair for case in stored() for pair in itertools.combinations(case.items(), 2)}
    doors = itertools.product(AXES["setup"], AXES["estimator"], AXES["option"])
    for setup, estimator, option in (door for door in doors if offered(*door)):
        axes = AXES | {"setup": [setup], "estimator": [estimator], "option": [option]}
        values = [[(axis, value) for value in own] for axis, own in axes.items()]
        for first, second in itertools.combinations(values, 2):
            assert set(itertools.product(first, second)) <= seen


@pytest.fixture(scope="module")
def data():
    data, row = km2s.simulate.instrumental(N, censored=0.2, rng=0).data, np.arange(N)
    return data | {
        "w": 1 + row % 3,
        "id": row // 2,
        "site": row % 2,
        "cause": data["event"] * (1 + (row % 5 == 0)),
        "dose": data["treatment"] * (1 + row % 2),
        "entry": np.minimum(data["time"] / 2, 0.1 * (row % 5)),
        "period": row % 4 // 2,
        "start": np.where(data["treatment"] == 1, data["time"] * (row % 7 + 1) / 10, np.nan),
    }


def in_two_intervals(data):
    """Each row as a history, in whose second half x has moved."""
    half = data["time"] / 2
    first = data | {"from": 0 * half, "time": half, "event": 0 * data["event"]}
    second = data | {"from": half, "x": data["x"] / 2}
    rows = {name: np.concatenate([first[name], second[name]]) for name in first}
    return rows | {"person": np.tile(np.arange(N), 2)}


def analyse(data, case):
    setup, estimator, functional, contrast, inference, option = (
        AXES[k][v] for k, v in case.items()
    )
    roles = {"treatment": "treatment", "covariates": ["x"], "estimator": estimator}
    if setup == "instrumental":
        roles["instrument"] = "instrument"
    elif setup in TWO_PERIODS:
        roles = {"group": "treatment", "period": "period"}
    elif setup == "dynamic":
        roles = {"start": "start", "within": 0.4, "covariates": ["x"]}
    elif setup == "per_protocol":
        leaving = np.where(np.arange(N) % 4 == 0, 0.7 * data["time"], np.nan)
        roles = {"treatment": "treatment", "covariates": ["x"], "deviation": "leaving"}
        data = data | {"leaving": leaving}
    data = in_two_intervals(data) if case["option"] == "histories" else data
    study = getattr(km2s, setup)(data, **{"time": "time", "event": "event"} | roles | option)
    study = pickle.loads(pickle.dumps(study))  # As when it is sent to another process.
    ask = {
        "subgroups": lambda *a, **k: study.effect_by("site", *a, **k),
        "arms": study.effect_by_arm,
        "bounds": partial(study.bounds, odds=1.5 if setup == "unconfounded" else None),
        "sensitivity": partial(study.sensitivity, odds=[1.5]),
    }
    return ask.get(case["option"], study.effect)(
        functional, contrast=contrast, inference=inference, rng=0
    )


@quiet
@pytest.mark.parametrize("case", stored(), ids=lambda case: "-".join(case.values()))
def test_it_runs_or_refuses_with_its_reason(data, case):
    if reason(case):
        with pytest.raises(km2s.Km2sError, match=reason(case)):
            analyse(data, case)
        return
    result = pickle.loads(pickle.dumps(analyse(data, case)))
    if isinstance(result, km2s.Sensitivity):
        assert result.sentence
        assert np.isfinite([result.to_frame()[side] for side in ("lower", "upper")]).all()
        return
    frame = (result.upper if isinstance(result, km2s.Bounds) else result).to_frame()
    assert np.isfinite(frame["estimate"]).all()
    assert case["inference"] == "none" or (frame["std_error"] > 0).all()
    assert str(km2s.table({"a": result}))


if __name__ == "__main__":
    STORED.write_text("".join(" ".join(case.values()) + "\n" for case in covering()))
