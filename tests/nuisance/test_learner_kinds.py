"""Learners that are built of others, that mishandle weights, or that meet a constant column."""

import numpy as np
import pytest
import sklearn
from helpers import point, quiet, study_of
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import RandomForestClassifier, StackingClassifier, VotingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import (
    ComponentwiseGradientBoostingSurvivalAnalysis,
    GradientBoostingSurvivalAnalysis,
)
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.tree import SurvivalTree

import km2s
from km2s.estimators import DoublyRobust
from km2s.functionals import CDF
from km2s.nuisance import Classifier, SurvivalLearner

N = 300
DATA = km2s.simulate.dependent_censoring(N, rng=0).data
WEIGHTS = 1.0 + (DATA["time"] < 0.5) * 2.5
LOGIT = LogisticRegression(C=1e6, tol=1e-8)


class Forgetful(LogisticRegression):
    def fit(self, x, y, sample_weight=None):
        return super().fit(x, y)


@quiet
@pytest.mark.parametrize(
    "options",
    [
        {"censoring": SurvivalLearner(GradientBoostingSurvivalAnalysis(n_estimators=5))},
        {
            "censoring": SurvivalLearner(
                ComponentwiseGradientBoostingSurvivalAnalysis(n_estimators=5)
            )
        },
        {"propensity": Classifier(Forgetful())},
    ],
    ids=["boosted trees", "boosted components", "own"],
)
def test_a_learner_that_does_not_honour_its_weights_gets_copies_or_is_refused(options):
    with pytest.raises(km2s.PluginError, match="does not honour its sample_weight"):
        point(study_of(DATA, weights=WEIGHTS, **options), CDF(1))
    study, counts = study_of(DATA, **options), 1 + 2 * (DATA["time"] < 0.5)
    arm = study.setup.treated >> CDF(1)
    copied = study.data.sample.take(np.repeat(np.arange(N), counts))
    assert arm(study.data.sample.replicate(counts)) == pytest.approx(arm(copied), abs=1e-3)


@quiet
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "learner",
    [
        VotingClassifier([("a", LOGIT), ("b", GaussianNB())], voting="soft", weights=[1, 0]),
        StackingClassifier([("a", LOGIT)], passthrough=True),
        make_pipeline(StandardScaler(), LOGIT),
    ],
    ids=["voting", "stacking", "pipeline"],
)
def test_learners_made_of_others_run_with_weights(learner, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        found = point(study_of(DATA, weights=WEIGHTS, propensity=Classifier(learner)), CDF(1))
    tolerance = 0.02 if isinstance(learner, StackingClassifier) else 1e-4
    assert found == pytest.approx(point(study_of(DATA, weights=WEIGHTS), CDF(1)), abs=tolerance)


@quiet
@pytest.mark.parametrize("weights", [None, WEIGHTS])
def test_a_search_over_a_survival_model_predicts_by_its_best(weights):
    tree = SurvivalTree(min_samples_leaf=30, random_state=0)
    searched, direct = (
        point(study_of(DATA, weights=weights, estimator=DoublyRobust(SurvivalLearner(m))), CDF(1))
        for m in (GridSearchCV(tree, {"min_samples_leaf": [30]}, cv=2), tree)
    )
    assert searched == pytest.approx(direct)


@quiet
def test_columns_that_splitting_makes_constant_or_redundant_are_left_out():
    side = np.arange(N) % 2
    data = DATA | {"side": side, "kind": np.where(side, np.where(DATA["x"] > 0.3, "b", "c"), "a")}
    robust = DoublyRobust(SurvivalLearner(CoxPHSurvivalAnalysis()))
    study = study_of(data, covariates=["x", "side", "kind"], subgroups="side", estimator=robust)
    results = study.effect_by("side", CDF(1), inference=None)
    for level, covariates in ((0, ["x"]), (1, ["x", "kind"])):
        rows = {name: values[side == level] for name, values in data.items()}
        alone = point(study_of(rows, covariates=covariates, estimator=robust), CDF(1))
        assert results[level].estimate == pytest.approx(alone, abs=1e-5)


@quiet
def test_an_arm_in_one_cluster_cannot_be_cross_fitted_and_is_told_why():
    cluster = np.where(DATA["treatment"], 0, 1 + np.arange(N) % 30)
    options = {"propensity": Classifier(LOGIT), "estimator": DoublyRobust(folds=5)}
    with pytest.raises(
        km2s.IdentificationError, match=r"training fold.*No row is treated.*clusters"
    ):
        point(study_of(DATA, cluster=cluster, **options), CDF(1))


@quiet
@pytest.mark.filterwarnings("ignore:Since Pipeline")
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_weights_that_reach_only_a_calibration_are_refused(seed):
    data = DATA | {"z": np.random.default_rng(seed).standard_normal(N)}

    def estimate(learner):
        options = {"covariates": ["x", "z"], "weights": WEIGHTS}
        return point(study_of(data, propensity=Classifier(learner), **options), CDF(1))

    with pytest.raises(km2s.PluginError, match="does not honour its sample_weight"):
        estimate(CalibratedClassifierCV(make_pipeline(StandardScaler(), LOGIT)))
    assert estimate(CalibratedClassifierCV(LOGIT)) == pytest.approx(estimate(LOGIT), abs=0.05)
    forest = RandomForestClassifier(10, min_samples_leaf=10, random_state=seed)
    assert estimate(forest) == pytest.approx(estimate(LOGIT), abs=0.1)


def test_replicates_search_among_the_same_learners_as_the_estimate():
    class Neighbours(KNeighborsClassifier):
        fits = 0

        def fit(self, x, y):
            Neighbours.fits += 1
            return super().fit(x, y)

    grid = {"model": [LOGIT, Neighbours(60)]}
    search = GridSearchCV(Pipeline([("model", LOGIT)]), grid, cv=2)
    study = study_of(DATA, propensity=Classifier(search))
    with pytest.warns(km2s.Km2sWarning) as caught:
        study.effect(CDF(1), inference=km2s.Bootstrap(5), rng=0)
    assert any("leak across its folds" in str(warning.message) for warning in caught)
    assert Neighbours.fits >= 2 * (1 + 5)
