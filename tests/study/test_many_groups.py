"""Subgroups that are many or lack an arm, results of separate calls, and arms in tables."""

import pickle

import numpy as np
import pytest
from helpers import BOTH, ESTIMATORS, quiet, study_of
from numpy.testing import assert_allclose

import km2s
from km2s import Analytic
from km2s.functionals import CDF, RestrictedMean, Survival
from km2s.inference import _analytic

N = 1200
DATA = km2s.simulate.instrumental(N, rng=0).data | {"site": np.arange(N) % 8}


@quiet
@pytest.mark.parametrize(
    "options", [{}, {"weights": 1 + np.arange(N) % 3, "cluster": np.arange(N) // 12}]
)
def test_many_subgroups_are_stored_sparsely_and_give_the_same_numbers(options, monkeypatch):
    study = study_of(DATA, subgroups="site", **options)
    light = study.effect_by("site", CDF([1, 1.5, 2, 99]), inference=Analytic(), rng=0)
    monkeypatch.setattr(_analytic, "_SPARSE", 0.0)
    full = study.effect_by("site", CDF([1, 1.5, 2, 99]), inference=Analytic(), rng=0)
    stored = pickle.dumps(light)
    assert len(stored) < len(pickle.dumps(full)) / 2
    for results in (light, pickle.loads(stored)):
        assert_allclose(results.band(), full.band(), atol=1e-6)
        assert_allclose(results.band(studentize=False), full.band(studentize=False), atol=1e-6)
        assert_allclose(results[3].influence, full[3].influence, atol=1e-12)
        assert_allclose((results[1] - results[2]).interval(), (full[1] - full[2]).interval())
        assert results.test("equal").pvalue == pytest.approx(full.test("equal").pvalue, abs=1e-3)


@quiet
@ESTIMATORS
@pytest.mark.parametrize("target", ["all", "overlap"])
def test_a_subgroup_that_lacks_a_third_arm_gives_what_its_rows_do(estimator, target):
    site = np.arange(N) % 2
    arm = np.where(
        DATA["treatment"], "low", np.where(site * (np.arange(N) % 3 == 0), "high", "placebo")
    )
    data = DATA | {"site": site, "arm": arm}
    options = {"treatment": "arm", "treated": "low", "control": "placebo", "target": target}
    study = study_of(data, **options, estimator=estimator, subgroups="site")
    results = study.effect_by("site", CDF(1.5), inference=Analytic())
    for level in (0, 1):
        rows = {name: values[site == level] for name, values in data.items()}
        alone = study_of(rows, **options, estimator=estimator).effect(
            CDF(1.5), inference=Analytic()
        )
        assert_allclose([results[level].estimate, results[level].se], [alone.estimate, alone.se])


@quiet
@BOTH
def test_results_of_separate_calls_work_without_their_joint_parts(inference):
    members = {
        name: study_of(DATA, **options).effect(Survival([1, 2]), inference=inference, rng=0)
        for name, options in (("adjusted", {}), ("crude", {"covariates": None}))
    }
    results = km2s.Results(members)
    assert_allclose(np.array(results.interval())[:, 1], members["crude"].interval())
    assert_allclose(results.se[0], members["adjusted"].se)
    assert "band_low" not in results.to_frame()
    assert "crude" in str(results) and results.plot().lines
    for joint in (results.band, lambda: results.test("equal"), lambda: results.test("zero")):
        with pytest.raises(km2s.Km2sError, match="separate calls"):
            joint()
    assert_allclose(
        np.array(km2s.Results({"": members["crude"]}).band())[:, 0], members["crude"].band()
    )
    with pytest.raises(km2s.DataError, match="dict of results"):
        km2s.Results({"a": 1.0})


@quiet
@ESTIMATORS
def test_an_arm_in_a_table_has_its_own_rows_and_events(estimator):
    result = study_of(DATA, estimator=estimator).effect(CDF(1), inference=Analytic())
    frame, treated = km2s.table({"A": [result.treated, result]}).to_frame(), DATA["treatment"] == 1
    assert list(frame["Rows"]) == [f"{treated.sum():,}", f"{N:,}"]
    assert frame["Events"][0] == f"{DATA['event'][treated].sum():,.0f}"


def test_the_unweighted_columns_of_table_one_take_no_sampling_weights():
    data = DATA | {"high": DATA["x"] > 0}
    plain, weighted = (
        np.transpose(
            [*study_of(data, covariates=["x", "high"], weights=w).table_one().to_frame().values()]
        )
        for w in (None, 1 + 4 * data["high"])
    )
    assert (plain[:, :4] == weighted[:, :4]).all()
    assert (plain[1:, 4] != weighted[1:, 4]).all()


@quiet
def test_every_covariate_is_searched_for_heterogeneity_in_any_order():
    rng, n = np.random.default_rng(0), 6000
    age, t = rng.normal(size=n), rng.integers(0, 2, n)
    y = rng.uniform(2, 4, n) + t * np.sign(age) / 2
    site = [f"s{i % 125}" for i in range(n)]
    data = {"time": y, "event": y > 0, "treatment": t, "age": age, "site": site}
    first, second = (
        study_of(
            data, covariates=names, propensity=km2s.nuisance.KnownScore(0.5)
        ).test_heterogeneity(RestrictedMean(4.4), inference=km2s.Analytic(100), rng=0)
        for names in (["site", "age"], ["age", "site"])
    )
    assert first.statistic == pytest.approx(second.statistic)
    assert first.statistic > 20
