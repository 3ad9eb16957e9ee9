"""Learners are used as scikit-learn says they should be."""

import numpy as np
import pytest
from helpers import point, quiet, study_of
from numpy.testing import assert_allclose
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

import km2s
from km2s import Bootstrap
from km2s.functionals import CDF
from km2s.nuisance import Classifier, Kernel, Logit, _neighbours

DATA = km2s.simulate.paper(3, 400, rng=0).data
FOLDS = KFold(3, shuffle=True, random_state=0)


@quiet
def test_copies_of_a_row_never_reach_a_search_that_takes_weights():
    class Tree(DecisionTreeClassifier):
        def fit(self, x, y, sample_weight=None, check_input=True):
            assert len(np.unique(x)) == len(x)
            return super().fit(x, y, sample_weight, check_input)

    search = GridSearchCV(
        Tree(min_samples_leaf=30), {"max_depth": [1, 2]}, cv=FOLDS, error_score="raise"
    )
    result = study_of(DATA, propensity=Classifier(search)).effect(
        CDF(0), inference=Bootstrap(5), rng=0
    )
    assert result.failed == 0


def test_a_search_that_takes_no_weights_warns():
    search = GridSearchCV(KNeighborsClassifier(), {"n_neighbors": [30, 50]}, cv=FOLDS)
    with pytest.warns(km2s.Km2sWarning, match="leak across its folds"):
        study_of(DATA, propensity=Classifier(search)).effect(CDF(0), inference=Bootstrap(2), rng=0)


def test_a_fitted_model_with_a_warm_start_is_fitted_afresh():
    def forest():
        return RandomForestClassifier(5, min_samples_leaf=50, warm_start=True, random_state=0)

    stale = forest().fit(DATA["x"][:, None], 1 - DATA["treatment"])
    sample = study_of(DATA).data.sample
    assert_allclose(Classifier(stale)(sample), Classifier(forest())(sample))


def test_pipelines_take_weights_and_names_are_explained():
    sample = study_of(DATA, weights=1 + DATA["x"] ** 2).data.sample
    pipeline = make_pipeline(StandardScaler(), LogisticRegression(tol=1e-8))
    assert_allclose(Classifier(pipeline)(sample), Logit()(sample), atol=0.01)
    named = make_pipeline(ColumnTransformer([("x", StandardScaler(), ["x"])]), LogisticRegression())
    with pytest.raises(km2s.PluginError, match="by name.*by position"):
        point(study_of(DATA, propensity=Classifier(named)), CDF(0))
    with pytest.raises(km2s.PluginError, match="takes no sample_weight"):
        Classifier(KNeighborsClassifier())(sample)


def test_a_kernel_too_wide_is_refused_before_any_tile_is_made(monkeypatch):
    monkeypatch.setattr(_neighbours, "_tiles", None)
    study = study_of(km2s.simulate.paper(1, 200_000, rng=0).data, propensity=Kernel(bandwidth=2))
    with pytest.raises(km2s.DataError, match="narrower bandwidth"):
        point(study, CDF(0))
