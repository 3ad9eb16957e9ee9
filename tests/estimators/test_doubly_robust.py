"""The doubly robust estimator, against its formula written out, and with learners."""

import numpy as np
import pytest
from helpers import glm_scores, point, quiet, study_of
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import RandomForestClassifier
from sklearn.neighbors import KNeighborsClassifier
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.tree import SurvivalTree
from statsmodels.duration.hazard_regression import PHReg

import km2s
from km2s import Analytic, Bootstrap, setups, simulate, testing
from km2s.estimators import DoublyRobust, _bins
from km2s.estimators._cross_fitting import folds_of
from km2s.functionals import CDF, Mean
from km2s.nuisance import Classifier, Cox, CoxCensoring, SurvivalLearner

X = ["x1", "x2", "x3"]
AT = [0.05, 0.2, 0.5, 1.0, 1.5]


def robust(data, estimator=None, **options):
    return study_of(data, **{"covariates": X, "estimator": estimator or DoublyRobust()} | options)


def curves(time, marked, ratio, own, grid, first):
    """Each row's survival at the grid, from jumps -log(1 - c) / r. `first` rows go before ties."""
    jumps = []
    for u in grid:
        at_risk = own & (time >= u) & ~(first & (time == u))
        share = (at_risk & marked & (time == u)).sum() / max(at_risk.sum(), 1)
        jumps.append(-np.log(max(1 - share, 1e-300)) / ratio[at_risk].mean() if share else 0.0)
    return np.exp(-np.outer(ratio, np.cumsum(jumps)))


def double_loop(data, arm):
    """The formula with its martingale, one row and one time after another."""
    time, ended, own = data["time"], data["event"] == 1, data["treatment"] == arm
    x = np.column_stack([data[name] for name in X])
    p = glm_scores(data["treatment"], x, None)
    grid = np.unique(time[time <= max(AT)])
    fitted = (time < time[own].max()) | ~ended  # A last run of events says nothing of the ratios.
    beta = PHReg(time[own], x[own], (ended & fitted)[own]).fit().params
    sample = robust(data).data.sample
    gamma = CoxCensoring(X).coefficients(sample, cells=["treatment"])
    s = curves(time, ended, np.exp(x @ beta), own, grid, ended & False)
    g = curves(time, ~ended, np.exp(x @ gamma), own, grid, ended)
    total = np.zeros(len(grid))
    for i in range(len(time)):
        term, s_before, g_before = 0.0, 1.0, 1.0
        for j, u in enumerate(grid):
            if own[i] and time[i] >= u:
                change = (ended[i] and time[i] == u) - (1 - s[i, j] / s_before)
                term += change / (s[i, j] * g_before) / (p[i] if arm else 1 - p[i])
            total[j] += 1 - s[i, j] + s[i, j] * term
            s_before, g_before = s[i, j], g[i, j]
    return total[grid.searchsorted(AT, side="right") - 1] / len(time)


@quiet
@pytest.mark.parametrize("tied", [True, False])
def test_it_is_the_formula_written_as_a_double_loop(tied):
    data = simulate.proportional_hazards(600, rng=0).data
    data["time"] = np.ceil(data["time"] * 20) / 20 if tied else data["time"]
    study = robust(data, DoublyRobust(floor=1e-9), censoring=CoxCensoring(X))
    result = study.effect(CDF(AT), inference=Analytic())
    for arm, t in ((result.treated, 1), (result.control, 0)):
        allowed = 1e-5 if tied else 0.02 * arm.se  # Untied, the times are too many for each a step.
        assert np.all(np.abs(arm.estimate - double_loop(data, t)) < allowed)


@quiet
def test_the_grid_moves_no_estimate_by_a_tenth_of_its_error_even_with_wrong_models(monkeypatch):
    data = simulate.proportional_hazards(5000, rng=1).data
    options = {"estimator": DoublyRobust(Cox(X)), "covariates": ["x2"]}
    gridded = robust(data, **options).effect(CDF(np.geomspace(0.01, 4, 25)), inference=Analytic())
    monkeypatch.setattr(_bins, "EXACT_UP_TO", 5000)
    exact = point(robust(data, **options), CDF(gridded.index))
    assert 0 < np.max(np.abs(gridded.estimate - exact) / gridded.se) < 0.1


@quiet
@pytest.mark.parametrize("target", ["all", "treated"])
def test_without_censoring_it_is_augmented_inverse_probability_weighting(target):
    data = simulate.proportional_hazards(500, rng=0).data
    data |= {"time": np.ceil(data["time"] * 20) / 20, "event": np.ones(500)}
    x, time, t = np.column_stack([data[name] for name in X]), data["time"], data["treatment"]
    p, grid, own = glm_scores(t, x, None), np.unique(time), t == 0
    beta = PHReg(time[own], x[own], (time < time[own].max())[own]).fit().params
    model = 1 - curves(time, time > 0, np.exp(x @ beta), own, grid, time < 0)[:, grid == 0.5][:, 0]
    share, weight = (1 + 0 * t, own / (1 - p)) if target == "all" else (t, own * p / (1 - p))
    expected = (share * model + weight * ((time <= 0.5) - model)).sum() / share.sum()
    result = robust(data, target=target).effect(CDF([0.5, 1e3]), inference=None)
    assert_allclose(result.control.estimate, [expected, 1], atol=1e-6)


@pytest.mark.parametrize(
    ("make", "options", "roles"),
    [
        (setups.unconfounded, {"target": "treated"}, {"treatment": 2, "stratum": 2}),
        (setups.unconfounded, {"censoring": CoxCensoring(["x0"])}, {"treatment": 2}),
        (setups.instrumental, {}, {"treatment": 2, "instrument": 2}),
    ],
)
def test_the_laws_hold(make, options, roles):
    # The ridge is scaled on the observed sample, which shows where these tiny cells separate.
    held = testing.check_setup(
        make(estimator=DoublyRobust(), **options),
        samples=testing.samples(roles=roles),
        skip=["replicates"],
        examples=12,
    )
    assert len(held) == 4


@quiet
def test_influence_is_the_derivative_through_every_model_and_a_replicate_is_a_refit():
    data = simulate.proportional_hazards(3000, rng=0).data
    study = robust(data, DoublyRobust(floor=0.2), censoring=CoxCensoring(X), strata=data["x2"] > 0)
    estimand, sample = study.setup.treated >> CDF(1.5), study.data.sample
    direction = np.random.default_rng(0).uniform(-1, 1, 3000)
    up, down = (estimand(sample.replicate(1 + step * direction)) for step in (1e-5, -1e-5))
    influence = km2s.inference.influence(estimand, sample)
    assert influence @ direction == pytest.approx((up - down) / 2e-5, rel=1e-4)
    refitted = robust(
        data,
        DoublyRobust(floor=0.2),
        censoring=CoxCensoring(X),
        strata=data["x2"] > 0,
        weights=1 + direction,
    ).effect(CDF(1.5), inference=None)
    assert estimand(sample.replicate(1 + direction)) == pytest.approx(
        refitted.treated.estimate, abs=1e-4
    )
    assert "chance of escaping censoring falls below 0.2" in " ".join(refitted.notes)


@quiet
def test_a_rare_level_whose_coefficient_diverges_does_not_stop_it():
    data = simulate.proportional_hazards(800, rng=0).data
    level = np.full(800, "usual", dtype=object)
    level[np.flatnonzero(data["event"] == 0)[:6]] = "never ends"
    level[np.where(data["event"] == 1, data["time"], np.inf).argsort()[:4]] = "ends at once"
    study = robust(data | {"level": level}, DoublyRobust(Cox([*X, "level"])))
    analytic, resampled = (
        study.effect(CDF(1), inference=i, rng=0) for i in (Analytic(), Bootstrap(99))
    )
    assert analytic.estimate == pytest.approx(point(robust(data), CDF(1)), abs=0.005)
    assert resampled.failed == 0
    assert analytic.se == pytest.approx(resampled.se, rel=0.25)


@quiet
def test_the_outcome_model_does_not_go_past_the_horizon():
    study = study_of(simulate.fixed_end(500, rng=0).data, estimator=DoublyRobust())
    assert np.isnan(point(study, CDF(10.5)))


@quiet
def test_a_cross_fitted_cox_learner_is_close_to_the_built_in_model():
    data = simulate.proportional_hazards(1500, rng=0).data
    learner = SurvivalLearner(CoxPHSurvivalAnalysis())
    study = robust(data, DoublyRobust(learner, folds=5), censoring=CoxCensoring(X))
    learned, built_in = (
        s.effect(CDF(AT), inference=Analytic())
        for s in (study, robust(data, censoring=CoxCensoring(X)))
    )
    assert np.all(np.abs(learned.estimate - built_in.estimate) < 0.25 * built_in.se)
    assert_allclose(learned.se, built_in.se, rtol=0.1)
    both = point(robust(data, DoublyRobust(learner, folds=5), censoring=learner), CDF(AT))
    assert np.all(np.abs(both - built_in.estimate) < built_in.se)
    assert not hasattr(learner.estimator, "coef_")
    weights = point(study_of(data, covariates=X, censoring=learner), CDF(0.5))
    assert weights == pytest.approx(
        point(study_of(data, covariates=X, censoring=CoxCensoring(X)), CDF(0.5)), abs=0.01
    )


@quiet
@pytest.mark.parametrize("setup", ["unconfounded", "instrumental"])
def test_learners_are_fitted_once_a_fold_and_held_fixed(setup):
    fits = []

    class Counting(RandomForestClassifier):
        def fit(self, x, y, sample_weight=None):
            fits.append(len(y))
            return super().fit(x, y)

    simulation = simulate.instrumental(600, rng=0)
    options = {
        "propensity": Classifier(Counting(5, min_samples_leaf=60, random_state=0)),
        "estimator": DoublyRobust(SurvivalLearner(SurvivalTree(min_samples_leaf=30)), folds=3),
    }
    study = study_of(simulation.data, setup, **options)
    resampled = study.effect(CDF(1.2), inference=Bootstrap(199), rng=0)
    assert fits.count(400) == 3
    analytic = study.effect(CDF(1.2), inference=Analytic())
    assert analytic.estimate == resampled.estimate
    assert analytic.se == pytest.approx(resampled.se, rel=0.2)


@quiet
def test_a_row_is_predicted_by_a_fit_that_has_not_seen_it():
    data = simulate.paper(1, 300, rng=0).data
    nearest = DoublyRobust(folds=2).first_step(Classifier(KNeighborsClassifier(1)))
    assert 0.3 < np.mean(nearest(study_of(data).data.sample) == data["treatment"]) < 0.7


def test_folds_keep_clusters_whole_and_cells_balanced():
    data = simulate.paper(1, 600, rng=0).data
    plain, clustered = (study_of(data, cluster=c).data.sample for c in (None, np.arange(600) // 4))
    assert np.ptp(np.bincount(folds_of(plain, 5, 0)[data["treatment"] == 1])) <= 1
    assert not np.ptp(folds_of(clustered, 5, 0).reshape(-1, 4), axis=1).any()
    assert_array_equal(folds_of(plain, 5, 0), folds_of(plain, 5, 0))
    assert (folds_of(plain, 5, 0) != folds_of(plain, 5, 1)).any()


@quiet
def test_what_cannot_work_is_refused_with_the_remedy():
    data = simulate.proportional_hazards(200, rng=0).data
    tree = SurvivalLearner(SurvivalTree(min_samples_leaf=20))
    with pytest.raises(km2s.PluginError, match=r"folds=5.*no derivative"):
        robust(data, DoublyRobust(tree)).effect(CDF(1), inference=Analytic())
    with pytest.raises(km2s.PluginError, match="gives only masses"):
        robust(data, censoring=lambda sample, cells: sample.weight)
    for attempt in (lambda: DoublyRobust(SurvivalTree()), lambda: SurvivalLearner(Mean())):
        with pytest.raises(km2s.PluginError):
            attempt()
    with pytest.raises(km2s.DataError, match="folds"):
        DoublyRobust(folds=0)


@quiet
@pytest.mark.parametrize("target", ["all", "treated"])
@pytest.mark.parametrize("stratified", [False, True])
def test_grouping_the_rows_of_a_replicate_moves_it_by_a_sliver_of_its_error(
    target, stratified, monkeypatch
):
    data = simulate.proportional_hazards(2500, rng=1).data
    options = {"strata": data["x2"] > 0} if stratified else {}
    study = robust(data, DoublyRobust(), target=target, **options)
    estimand, sample = study.setup.control >> CDF([0.3, 1.0, 1.5]), study.data.sample
    replicate = sample.replicate(np.random.default_rng(0).exponential(size=len(sample)))
    grouped = estimand(replicate)
    monkeypatch.setattr("km2s.estimators._grouped._LEAST_ROWS", np.inf)
    gap = np.abs(grouped - estimand(replicate))
    error = np.linalg.norm(km2s.inference.influence(estimand, sample), axis=0)
    assert gap.any()
    assert (gap < 1e-3 * error).all()
