"""Every pairing of setup, estimator, functional, contrast, inference and option runs or refuses."""

import itertools
import pickle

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
TREE = nuisance.SurvivalLearner(SurvivalTree(min_samples_leaf=40), ["x"])


def perturbation(statistic, rng):
    draws = [statistic(rng.exponential(size=statistic.units)) for _ in range(8)]
    return Normal(np.atleast_2d(np.cov(np.transpose(draws))), simulations=100)


AXES = {
    "setup": {name: name for name in ("unconfounded", "instrumental", "changes_in_changes")},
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
    "contrast": {"difference": f.Difference(), "ratio": f.Ratio(), "ranks": f.MannWhitney()},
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
        "kernel": {"propensity": nuisance.Kernel()},
        "known": {"propensity": nuisance.KnownScore(0.5)},
        "classifier": {"propensity": nuisance.Classifier(LogisticRegression())},
    },
}


def offered(case):
    """Whether the front door has these arguments at all."""
    options = AXES["option"][case["option"]].keys()
    if case["setup"] == "instrumental":
        return not options & {"target", "normalize"}
    shared = {"weights", "counts", "cluster", "strata", "subgroups", "censoring"}
    return case["setup"] == "unconfounded" or (
        case["estimator"] == "two-step" and options <= shared
    )


def reason(case):
    """Words of the refusal that is due, or None if the case must run."""
    option, estimator, learned = case["option"], case["estimator"], case["estimator"] == "learned"
    rough = option in ("tree", "kernel", "classifier") and not learned
    due = {
        "normalize=False": option == "raw" and estimator != "two-step",
        "One binary instrument": option == "arms" and case["setup"] == "instrumental",
        "competing event": option == "competing" and case["functional"] == "mean",
        "MannWhitney": (case["functional"] == "law") != (case["contrast"] == "ranks"),
        "no derivative": rough and case["inference"] in ("analytic", "lean"),
    }
    return next((words for words, applies in due.items() if applies), None)


def covering():
    """Cases that hold every possible pair, and in one that runs if there is such a one."""
    every = [dict(zip(AXES, c, strict=True)) for c in itertools.product(*AXES.values())]
    every = [case for case in np.random.default_rng(0).permutation(every) if offered(case)]
    seen, chosen = set(), []
    for cases in ([case for case in every if not reason(case)], every):
        for least in (9, 6, 4, 3, 2, 1):
            for case in cases:
                pairs = set(itertools.combinations(case.items(), 2))
                if len(pairs - seen) >= least:
                    seen |= pairs
                    chosen.append(case)
    return chosen


@pytest.fixture(scope="module")
def data():
    data, row = km2s.simulate.instrumental(N, censored=0.2, rng=0).data, np.arange(N)
    return data | {
        "w": 1 + row % 3,
        "id": row // 2,
        "site": row % 2,
        "cause": data["event"] * (1 + (row % 5 == 0)),
        "dose": data["treatment"] * (1 + row % 2),
        "period": row % 4 // 2,
    }


def analyse(data, case):
    setup, estimator, functional, contrast, inference, option = (
        AXES[k][v] for k, v in case.items()
    )
    roles = {"treatment": "treatment", "covariates": ["x"], "estimator": estimator}
    if setup == "instrumental":
        roles["instrument"] = "instrument"
    elif setup == "changes_in_changes":
        roles = {"group": "treatment", "period": "period"}
    study = getattr(km2s, setup)(data, **{"time": "time", "event": "event"} | roles | option)
    ask = {
        "subgroups": lambda *a, **k: study.effect_by("site", *a, **k),
        "arms": study.effect_by_arm,
    }
    return ask.get(case["option"], study.effect)(
        functional, contrast=contrast, inference=inference, rng=0
    )


@quiet
@pytest.mark.parametrize("case", covering(), ids=lambda case: "-".join(case.values()))
def test_it_runs_or_refuses_with_its_reason(data, case):
    if reason(case):
        with pytest.raises(km2s.Km2sError, match=reason(case)):
            analyse(data, case)
        return
    result = pickle.loads(pickle.dumps(analyse(data, case)))
    frame = result.to_frame()
    assert np.isfinite(frame["estimate"]).all()
    assert case["inference"] == "none" or (frame["std_error"] > 0).all()
    assert str(km2s.table({"a": result}))
