"""Strata, the Cox model, the user's own correction, and the check that points to them."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    SETUPS,
    columns,
    point,
    product_limit,
    quiet,
    simulation_of,
    study_of,
    whole_weights,
)
from hypothesis import given
from lifelines import CoxPHFitter
from lifelines.statistics import logrank_test
from numpy.testing import assert_allclose

import km2s
from km2s import simulate
from km2s.core import split
from km2s.functionals import CDF, Mean, Quantile, RestrictedMean
from km2s.nuisance import CoxCensoring, KaplanMeier
from km2s.testing import samples


def cox_sample(data, **options):
    roles = {"time": "time", "event": "event", "binary": {"treatment": "treatment"}}
    return km2s.prepare(
        data, **roles, covariates=[c for c in ("x", "u") if c in data], **options
    ).sample


def check(study):
    return pd.DataFrame(study.diagnose().to_frame("censoring")).iloc[0]


@given(samples())
def test_cox_without_covariates_gives_the_kaplan_meier_weights(sample):
    cells = split(sample, ["treatment"])
    for each in (sample, sample.replicate(np.arange(len(sample)) % 3)):
        assert_allclose(CoxCensoring([])(each, cells), KaplanMeier()(each, cells), atol=1e-12)


@quiet
def test_cox_coefficients_and_weights_match_lifelines():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(simulate.dependent_censoring(800, rng=0).data).assign(
        u=rng.normal(50, 9, 800), w=rng.integers(1, 4, 800)
    )
    sample, model = cox_sample(frame, weights="w"), CoxCensoring(["x", "u"])
    fit = CoxPHFitter().fit(
        frame.assign(event=1 - frame.event),
        "time",
        "event",
        strata="treatment",
        weights_col="w",
        fit_options={"precision": 1e-9, "r_precision": 1e-12},
    )
    assert_allclose(
        model.coefficients(sample, cells=["treatment"]), fit.params_[["x", "u"]], atol=1e-6
    )
    rows = frame.query("event == 1 and time < 1").head(40)
    uncensored = [
        fit.predict_survival_function(rows.loc[[i]]).loc[: rows.time[i]].iloc[-1, 0]
        for i in rows.index
    ]
    mass = model(sample, split(sample, ["treatment"]))[rows.index]
    assert_allclose(mass, rows.w / frame.w.sum() / uncensored, rtol=0.01)


@quiet
def test_the_end_of_follow_up_does_not_drag_the_coefficients_to_zero():
    data = simulate.dependent_censoring(20_000, rng=0).data
    data = {
        **data,
        "time": data["time"].clip(max=0.7),
        "event": data["event"] * (data["time"] < 0.7),
    }
    assert_allclose(
        CoxCensoring("x").coefficients(cox_sample(data), cells=["treatment"]), -0.8, atol=0.04
    )


@quiet
@given(samples(censored=False))
def test_without_censoring_every_choice_gives_the_same_estimate(sample):
    data = columns(sample)
    for options in ({"strata": data["x"] > 0}, {"censoring": CoxCensoring(["x"])}):
        assert_allclose(
            point(study_of(data, **options), Mean()), point(study_of(data), Mean()), atol=1e-10
        )


@quiet
@given(samples(roles={"treatment": 2, "s": 2}, covariates=0).map(whole_weights))
def test_strata_mix_the_curves_of_lifelines(sample):
    grid, t, w = [2, 5, 10], sample["treatment"], sample.weight
    expected = sum(
        w[rows].sum()
        / (w @ t)
        * product_limit(sample.time[rows], sample.event[rows], w[rows], grid)
        for rows in ((t == 1) & (sample["s"] == s) for s in (0, 1))
    )
    result = study_of(columns(sample), strata="s", weights="w").effect(CDF(grid), inference=None)
    assert_allclose(result.treated.estimate, expected, atol=1e-10)


def test_horizons_name_the_stratum():
    data = {
        "time": [1, 3, 2, 9, 8, 9],
        "event": [1, 0, 1, 1, 1, 1],
        "treatment": [1, 1, 0, 1, 0, 0],
        "site": list("aaabbb"),
    }
    with pytest.raises(
        km2s.IdentificationError, match="horizon 3 in the group treated.*stratum site = a"
    ):
        point(study_of(data, strata=["site"]), RestrictedMean(5))


@quiet
@pytest.mark.parametrize(
    ("discrete", "remedy"),
    [
        (False, {"censoring": CoxCensoring(["x"])}),
        (True, {"censoring": CoxCensoring(["x"])}),
        (True, {"strata": "x"}),
    ],
)
def test_the_remedies_find_the_truth_where_the_default_does_not(discrete, remedy):
    simulation, months = (
        simulate.dependent_censoring(100_000, discrete=discrete, rng=0),
        RestrictedMean(2),
    )
    assert_allclose(
        point(study_of(simulation.data, **remedy), months), simulation.truth(months), atol=0.02
    )
    assert point(study_of(simulation.data), months) > simulation.truth(months) + 0.05


@quiet
@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.parametrize("choice", [{"strata": "site"}, {"censoring": CoxCensoring(["site", "u"])}])
def test_every_choice_works_in_every_setup_under_both_kinds_of_inference(setup, choice):
    simulation, rng = simulation_of(setup, 1500, rng=0), np.random.default_rng(0)
    n = len(simulation.data["time"])
    study = study_of(
        {**simulation.data, "site": rng.choice(["a", "b"], n), "u": rng.random(n)}, setup, **choice
    )
    functionals = [RestrictedMean(1.5), Quantile(0.4)]
    analytic, resampled = (
        study.effects(functionals, inference=i, rng=0)
        for i in (km2s.Analytic(), km2s.Bootstrap(150))
    )
    for functional, a, b in zip(functionals, analytic, resampled, strict=True):
        assert abs(a.estimate - simulation.truth(functional)) < 3.5 * a.se
        assert_allclose(a.se, b.se, rtol=0.3)


@quiet
def test_a_correction_of_ones_own_may_put_mass_on_censored_rows():
    data = simulate.paper(3, 200, rng=0).data
    ignoring = study_of(data, censoring=lambda sample, cells: sample.weight / sample.total)
    assert_allclose(point(ignoring, Mean()), point(study_of(data, event=np.ones(200)), Mean()))


def test_extreme_weights_and_heavy_ties_are_reported():
    data = {
        "time": [*range(1, 100), 100, 1],
        "event": [0] * 99 + [1, 1],
        "treatment": [1] * 100 + [0],
        "u": np.arange(101) % 2,
    }
    with pytest.warns(km2s.OverlapWarning, match="Extreme censoring weights in the group treated"):
        result = study_of(data, censoring=CoxCensoring(["u"])).effect(CDF(50), inference=None)
    assert "largest inverse probability of censoring weight" in " ".join(result.notes)
    data = simulate.dependent_censoring(2000, discrete=True, rng=0).data
    yearly = study_of(data, time=np.ceil(data["time"] / 2).clip(max=3), censoring=CoxCensoring("x"))
    with pytest.warns(km2s.Km2sWarning) as caught:
        point(yearly, CDF(2))
    assert any("ties so heavy" in str(w.message) for w in caught)


def test_the_check_is_close_to_the_sum_of_log_rank_tests_within_cells():
    frame = pd.DataFrame(simulate.paper(3, 4000, rng=0).data).assign(x=lambda d: np.sign(d.x))
    expected = 0
    for _, cell in frame.groupby("treatment"):
        low, high = cell[cell.x < 0], cell[cell.x > 0]
        expected += logrank_test(low.time, high.time, 1 - low.event, 1 - high.event).test_statistic
    found = check(study_of(frame))
    assert_allclose([found.chi_squared, found.df], [expected, 2], rtol=0.05)


def test_one_rare_row_censored_early_does_not_decide_the_check():
    frame = pd.DataFrame(simulate.paper(1, 1000, rng=0).data)
    assert (
        check(
            study_of(frame.assign(x=frame.index == frame.query("event == 0").time.idxmin()))
        ).p_value
        > 0.05
    )


def test_the_check_names_a_remedy():
    for discrete, remedy in (
        (False, "Try censoring=CoxCensoring(['x'])"),
        (True, "Try strata=['x']"),
    ):
        data = simulate.dependent_censoring(2000, discrete=discrete, rng=0).data
        assert remedy in " ".join(study_of(data).diagnose().notes)
    assert "depends on the covariates" not in " ".join(study_of(data, strata="x").diagnose().notes)


@pytest.mark.filterwarnings("ignore:Rows seem to repeat")
def test_the_check_holds_its_size_also_with_clusters():
    frames = [pd.DataFrame(simulate.paper(3, 300, rng=seed).data) for seed in range(100)]
    assert 0.38 < np.mean([check(study_of(frame)).p_value for frame in frames]) < 0.62
    copies = [frame.reset_index().loc[np.repeat(range(300), 4)] for frame in frames]
    assert (
        0.38 < np.mean([check(study_of(frame, cluster="index")).p_value for frame in copies]) < 0.62
    )
