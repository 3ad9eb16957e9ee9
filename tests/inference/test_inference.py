import numpy as np
import pandas as pd
import pytest
from helpers import (
    BOTH,
    BOTH_BRIEFLY,
    SETUPS,
    columns,
    point,
    quiet,
    recid_study,
    simulation_of,
    study_of,
)
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.duration.survfunc import SurvfuncRight

import km2s
from km2s import Analytic, Bootstrap, IdentificationWarning, simulate
from km2s.functionals import (
    CDF,
    Gini,
    InterquantileRange,
    Lorenz,
    Mean,
    Quantile,
    Ratio,
    Restrict,
    RestrictedMean,
    Survival,
    Variance,
)
from km2s.inference import Draws, Normal, Replicates
from km2s.nuisance import Kernel, KnownScore, Probit, SeriesLogit
from km2s.testing import samples

GRID = [-0.5, 0, 0.5, 1, 1.5]


@pytest.fixture(scope="module")
def data():
    return simulate.paper(3, 600, rng=0).data


@quiet
def test_a_replicate_is_the_estimate_on_the_resampled_rows(data):
    weights = []

    def spy(sample):
        weights.append(sample.weight)
        return km2s.nuisance.Logit()(sample)

    draws = (
        study_of(data, propensity=spy).effect(CDF(GRID), inference=Bootstrap(4), rng=0).replicates
    )
    assert len({w.tobytes() for w in weights}) == 5
    for counts, draw in zip(weights[1:], draws, strict=True):
        assert counts.sum() == 600
        resampled = {name: values.repeat(counts.astype(int)) for name, values in data.items()}
        assert_allclose(draw, point(study_of(resampled), CDF(GRID)), atol=1e-7)


def test_intervals_are_percentiles_and_bands_hold_the_stated_share_of_draws(data):
    study = study_of(data, covariates=None)
    result = study.effect(lambda f: f.cdf(GRID), rng=0)  # It declares no range.
    draws, distance = result.replicates, np.abs(result.replicates - result.estimate)
    # With 300 rows an arm, leverage and Student's t take 2.5% to 2.4%.
    assert_allclose(result.interval(), np.quantile(draws, [0.024, 0.976], 0), atol=0.002)
    assert_allclose(result.se, draws.std(axis=0, ddof=1))
    lower, upper = result.band()
    assert ((lower < draws) & (draws < upper)).all(axis=1).mean() == pytest.approx(0.95, abs=0.01)
    margin = np.sort(distance.max(axis=1))[949]
    for part in (result, study.effect(CDF(GRID), rng=0)):
        assert_allclose(part.band(studentize=False), result.estimate + np.c_[[-margin, margin]])


@BOTH
def test_a_seed_fixes_the_result_and_touches_no_global_state(data, inference):
    study, state = study_of(data), np.random.get_state()[1].copy()  # noqa: NPY002
    first, again, other = (
        study.effect(CDF(GRID), inference=inference, rng=rng).band()
        for rng in (1, np.random.default_rng(1), 2)
    )
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)
    assert_array_equal(state, np.random.get_state()[1])  # noqa: NPY002


@BOTH_BRIEFLY
def test_one_set_of_replicates_serves_several_functionals(data, inference):
    study, functionals = study_of(data), [RestrictedMean(2), CDF(GRID)]
    for functional, shared in zip(
        functionals, study.effects(functionals, inference=inference, rng=0), strict=True
    ):
        assert_allclose(
            shared.band(), study.effect(functional, inference=inference, rng=0).band(), rtol=1e-12
        )


@quiet
def test_caveats_go_only_to_the_result_that_they_concern(recid):
    mean, restricted = recid_study(recid).effects([Mean(), RestrictedMean(70)], inference=None)
    assert [caveat.kind for caveat in mean.caveats] == ["truncated", "imbalance"]
    assert [caveat.kind for caveat in restricted.caveats] == ["imbalance"]


def test_failed_replicates_are_counted_and_make_limits_infinite():
    study = study_of(
        {"time": np.arange(30), "event": np.ones(30), "treatment": np.arange(30) % 15 == 0}
    )
    with pytest.warns(
        IdentificationWarning, match=r"\d+ of 999 replicates failed.*No row is treated"
    ):
        result = study.effect(Mean(), rng=0)
    assert result.failed == np.isnan(result.replicates).sum()
    assert 90 < result.failed < 165  # 999·(28/30)³⁰ is 126.
    assert f"{result.failed} failed" in str(result)
    assert result.interval(0.95) == (-np.inf, np.inf)
    assert np.isfinite(result.interval(0.5)).all()
    assert study.effect(Mean(), inference=Bootstrap(weights="exponential"), rng=0).failed == 0


def test_a_point_that_is_often_undefined_loses_its_own_limits_only(recid):
    with pytest.warns(km2s.Km2sWarning) as caught:
        result = recid_study(recid).effect(
            Quantile([0.1, 0.2, 0.37, 0.5]), inference=Bootstrap(199), rng=0
        )
    assert any("undefined" in str(w.message) and "at 0.37" in str(w.message) for w in caught)
    for lower, upper in (result.interval(), result.band()):
        assert np.isfinite([lower[:2], upper[:2]]).all()
        assert_array_equal([lower[2:], upper[2:]], [[-np.inf, np.nan], [np.inf, np.nan]])


def test_a_few_undefined_draws_widen_the_limits():
    draws = np.arange(-499.0, 500)[:, None].repeat(2, axis=1)
    whole, gapped = Replicates(np.zeros(2), draws, 0), draws.copy()
    gapped[490:500, 0] = np.nan
    gaps = Replicates(np.zeros(2), gapped, 0)
    assert_array_equal(gaps.interval(0.95), [[-485, -475], [485, 475]])
    assert gaps.band(0.95, False)[1][1] == whole.band(0.95, False)[1][1] + 5


@BOTH
def test_a_point_with_no_variance_does_not_break_a_band_or_a_test(data, inference):
    study = study_of(data, event=np.ones(600))
    with_flat, without = (
        study.effect(CDF(grid), inference=inference, rng=0) for grid in ([*GRID, -99, 99], GRID)
    )
    assert_array_equal(with_flat.se[5:], 0)
    lower, upper = np.array(with_flat.band())[:, 5:]
    assert np.all((lower > -6 / 300) & (lower < -2 / 300) & (upper > 2 / 300) & (upper < 6 / 300))
    assert_allclose(np.array(with_flat.band())[:, :5], without.band(), atol=0.003)
    assert_allclose(with_flat.test("zero").statistic, without.test("zero").statistic, rtol=0.03)


@quiet
@given(samples(covariates=0, weighted=False))
def test_without_covariates_the_variance_of_the_cdf_is_greenwoods(sample):
    rows = sample["treatment"] == 1
    curve = SurvfuncRight(sample.time[rows], sample.event[rows])
    result = study_of(columns(sample)).effect(CDF(curve.surv_times), inference=Analytic()).treated
    assert_allclose(result.se, np.nan_to_num(curve.surv_prob_se), atol=1e-7)


@quiet
@given(samples())
def test_influence_values_are_finite_differences_in_a_rows_weight(sample):
    data, functional = columns(sample), Restrict(8) >> Variance()
    influence = study_of(data, weights="w").effect(functional, inference=Analytic()).influence
    for row in (0, len(sample) - 1):
        step = 1e-5 * (np.arange(len(sample)) == row)
        up, down = (
            point(study_of(data, weights=sample.weight + s), functional) for s in (step, -step)
        )
        assert_allclose(influence[row], (up - down) / 2e-5, atol=1e-4)


@quiet
@pytest.mark.parametrize("setup", SETUPS)
def test_analytic_errors_are_near_the_bootstraps(setup):
    data = simulation_of(setup, 5000, rng=0).data
    study = study_of(
        data, setup, time=np.exp(data["time"] / 3) if setup == "unconfounded" else "time"
    )
    smooth = [
        RestrictedMean([1, 2]),
        Survival([1, 1.5]),
        *(Restrict(2) >> f for f in (Gini(), Variance(), Lorenz(0.5))),
    ]
    functionals = [*smooth, Quantile([0.25, 0.5, 0.7]), InterquantileRange()]
    analytic, resampled = (
        study.effects(functionals, inference=i, rng=0) for i in (Analytic(), Bootstrap(999))
    )
    for i, (a, b) in enumerate(zip(analytic, resampled, strict=True)):
        assert_allclose(a.se, b.se, rtol=0.1 if i < len(smooth) else 0.25)


@quiet
@pytest.mark.parametrize("propensity", [Probit(), SeriesLogit(3), KnownScore(0.5)], ids=repr)
def test_the_first_steps_term_is_in_the_analytic_error(propensity):
    study = study_of(simulate.paper(3, 3000, rng=0).data, propensity=propensity)
    a, b = (
        study.effect(RestrictedMean(2), contrast=Ratio(), inference=i, rng=0).treated.se
        for i in (Analytic(), Bootstrap(499))
    )
    assert_allclose(a, b, rtol=0.1)


@quiet
def test_a_piece_with_no_derivative_is_named(data):
    def midrange(f):
        return f.support[f.mass.cumsum().searchsorted([0.1, 0.7])].mean()

    with pytest.raises(km2s.PluginError, match="midrange has no derivative.*Bootstrap"):
        study_of(data).effect(midrange, inference=Analytic())
    with pytest.raises(km2s.PluginError, match="kernel has no derivative.*Bootstrap"):
        study_of(data, propensity=Kernel()).effect(CDF(0), inference=Analytic())


@BOTH
def test_tests_reject_what_is_false_and_keep_what_is_true(inference):
    shift, spread = (study_of(simulate.paper(design, 3000, rng=0).data) for design in (1, 3))
    levels = Quantile([0.1, 0.3, 0.5, 0.7])
    result = shift.effect(levels, inference=inference, rng=0)
    assert max(result.test("zero").pvalue, result.test("nonpositive").pvalue) < 0.01
    assert min(result.test(h).pvalue for h in ("constant", "nonnegative")) > 0.05
    assert result.test("zero", null=1).pvalue > 0.05
    assert spread.effect(levels, inference=inference, rng=0).test("constant").pvalue < 0.01


def test_a_test_of_one_number_is_the_z_test(recid):
    result = recid_study(recid).effect(CDF(18), inference=Analytic())
    assert_allclose(result.interval(1 - result.test("zero").pvalue)[1], 0, atol=1e-12)
    assert_allclose(result.test("nonnegative").pvalue, result.test("zero").pvalue / 2)
    assert result.band() == result.interval()
    with pytest.raises(km2s.DataError, match="points of a curve"):
        result.test("constant")


def test_no_effect_is_a_ratio_of_one(recid):
    outcome = (
        recid_study(recid)
        .effect(RestrictedMean(70), contrast=Ratio(), inference=Analytic())
        .test("zero")
    )
    assert outcome.pvalue > 0.5
    assert "= 1" in str(outcome)


@quiet
@BOTH
@pytest.mark.parametrize("setup", SETUPS)
def test_weights_are_relative_and_clustered_copies_are_one_row(setup, inference):
    frame = pd.DataFrame(simulation_of(setup, 300, rng=0).data)
    frame = frame.assign(
        w=np.random.default_rng(0).uniform(1, 3, len(frame)), id=frame.index * 7 % len(frame)
    )

    def summary(frame, **options):
        result = study_of(frame, setup, **options).effect(
            RestrictedMean(1), inference=inference, rng=0
        )
        return result.estimate, result.se

    expected, copies = summary(frame, weights="w"), frame.loc[frame.index.repeat(5)]
    assert_allclose(summary(frame, weights=100 * frame.w), expected, rtol=1e-6)
    assert_allclose(summary(copies, weights="w", cluster="id"), expected, rtol=1e-6)
    assert summary(copies, weights="w")[1] < 0.6 * expected[1]


@quiet
def test_clusters_serve_panels():
    rng = np.random.default_rng(0)
    trait = np.tile(rng.random(1000), 2)
    person, period = np.tile(np.arange(1000), 2), np.repeat([0, 1], 1000)
    data = {
        "time": trait + period + rng.normal(0, 0.1, 2000),
        "event": np.ones(2000),
        "group": person % 2,
        "period": period,
    }
    a, b = (
        study_of(data, "changes_in_changes", cluster=person).effect(Mean(), inference=i, rng=0).se
        for i in (Analytic(), Bootstrap(299))
    )
    assert_allclose([a, b], 0.1 * np.sqrt(4 / 500), rtol=0.15)


def test_few_clusters_warn(data):
    with pytest.warns(km2s.Km2sWarning, match="only 5 clusters"):
        study_of(data, cluster=np.arange(600) % 5).effect(CDF(0), inference=Analytic())


@BOTH
def test_inverted_bands_cover_on_tied_times_where_the_usual_ones_collapse(inference):
    rng, levels = np.random.default_rng(0), [0.25, 0.4, 0.7]
    t = rng.integers(0, 2, 4000)
    y, limit = np.ceil(rng.normal(t)), rng.geometric(0.3, 4000)
    study = study_of({"time": np.minimum(y, limit), "event": y <= limit, "treatment": t})
    with pytest.warns(km2s.Km2sWarning, match="heavily tied.*inverted_quantiles"):
        usual = study.effect(Quantile(levels), inference=Bootstrap(99), rng=0)
    assert usual.se.min() == 0
    result = study.inverted_quantiles(levels, inference=inference, rng=0)
    assert_array_equal(result.estimate, usual.estimate)
    assert_array_equal(result.control.band(), [[0, 0, 1], [0, 0, 1]])
    knife_edge = study.inverted_quantiles([0.5], inference=inference, rng=0)  # F₀(0) = F₁(1) = ½.
    assert_array_equal([knife_edge.control.band(), knife_edge.band()], [[[0], [1]], [[0], [2]]])
    with pytest.raises(km2s.Km2sError, match="no standard error"):
        _ = result.se


def test_an_inverted_band_is_open_where_follow_up_ends(recid):
    result = recid_study(recid).inverted_quantiles([0.2, 0.35], inference=Analytic(), rng=0)
    lower, upper = result.treated.band()
    assert np.isfinite([*lower, upper[0]]).all()
    assert upper[1] == np.inf


@BOTH_BRIEFLY
def test_rounding_is_never_an_effect(inference):
    for seed in range(5):
        data = simulate.instrumental(200, censored=0, rng=seed).data
        for result in study_of(data).effects(
            [CDF(50), Survival(50), Lorenz(1), Restrict(0.01) >> Mean()], inference=inference, rng=0
        ):
            assert (result.estimate, result.se, result.test("zero").pvalue) == (0, 0, 1)


@quiet
def test_points_on_very_different_scales_keep_their_errors(data):
    study = study_of(data, time=1e7 * np.exp(data["time"]))
    both, alone = study.effects(
        [lambda f: [Gini()(f), Variance()(f)], Gini()], inference=Bootstrap(50), rng=0
    )
    assert_allclose(both.se[0], alone.se)


def test_a_level_beyond_the_replicates_warns(data):
    with pytest.warns(km2s.Km2sWarning, match="needs 1,999 replicates"):
        study_of(data).effect(CDF(0), inference=Bootstrap(99), rng=0).interval(0.999)


def test_an_arm_with_few_clusters_warns(data):
    cluster = np.where(data["treatment"], 0, 1 + np.arange(600) % 40)
    with pytest.warns(km2s.Km2sWarning) as caught:
        result = study_of(data, cluster=cluster).effect(CDF(0), inference=Analytic())
    assert "only 1 cluster in the group treated" in str(caught[1].message)
    assert result.interval() == (-1, 1)


def test_a_method_of_ones_own_sees_units_and_may_return_draws(data):
    def halves(statistic, rng):
        assert statistic.units == 200
        return Draws(np.array([statistic(2.0 * rng.integers(0, 2, 200)) for _ in range(299)]))

    study = study_of(data, cluster=np.arange(600) // 3)
    own, analytic = (study.effect(CDF(0), inference=i, rng=0) for i in (halves, Analytic()))
    assert own.se == pytest.approx(analytic.se, rel=0.15)
    assert "halves" in str(own)
    with pytest.raises(km2s.PluginError, match=r"must return Draws of shape \(B, 3\)"):
        study.effect(CDF(0), inference=lambda statistic, rng: Normal(np.eye(2)))
    with pytest.warns(IdentificationWarning, match="variance is NaN"):
        study.effect(CDF(0), inference=lambda s, _: Normal(np.diag(s(np.eye(200)[0]))))
