"""What all three estimators have in common, and the two that only weight."""

import numpy as np
import pytest
from helpers import BOTH, columns, glm_scores, point, product_limit, quiet, study_of, whole_weights
from hypothesis import given
from numpy.testing import assert_allclose

import km2s
from km2s import Analytic, setups, simulate, testing
from km2s.estimators import DoublyRobust, TwoStep, WeightedKaplanMeier
from km2s.functionals import CDF, Quantile, Restrict, RestrictedMean, Survival
from km2s.nuisance import CoxCensoring, KnownScore

NEW = pytest.mark.parametrize(
    "estimator", [WeightedKaplanMeier(), DoublyRobust()], ids=["weighted", "robust"]
)
AT = [0.5, 2.0, 5.0, 7.5, 10.0]


@quiet
@NEW
@pytest.mark.parametrize("target", ["all", "treated"])
@given(testing.samples(covariates=0))
def test_with_no_covariates_it_is_kaplan_meier(estimator, target, sample):
    sample = whole_weights(sample)
    study = study_of(columns(sample), weights="w", estimator=estimator, target=target)
    result = study.effect(CDF(AT), inference=None)
    for arm, t in ((result.treated, 1), (result.control, 0)):
        own = sample.take(sample["treatment"] == t)
        assert_allclose(arm.estimate, product_limit(own.time, own.event, own.weight, AT), atol=1e-9)


@quiet
@NEW
@pytest.mark.parametrize("setup", ["unconfounded", "instrumental"])
def test_that_holds_on_thousands_of_times_with_strata_and_for_the_errors(estimator, setup):
    data = simulate.instrumental(3000, rng=0).data
    options = {"covariates": None, "strata": data["x"] > 0}
    curve = CDF(np.quantile(data["time"], np.linspace(0.01, 0.9, 30)))
    new, old = (
        study_of(data, setup, estimator=e, **options).effect(curve, inference=Analytic())
        for e in (estimator, TwoStep())
    )
    assert_allclose([new.estimate, new.se], [old.estimate, old.se], atol=1e-9)


@quiet
@pytest.mark.parametrize("target", ["all", "treated"])
def test_the_weighted_curve_is_that_of_lifelines(target):
    data = simulate.fixed_end(600, rng=0).data
    data["time"] = np.ceil(data["time"])
    p, t = glm_scores(data["treatment"], data["x"], None), data["treatment"]
    weight = np.where(t, 1 / p, 1 / (1 - p)) * (p if target == "treated" else 1)
    study = study_of(data, estimator=WeightedKaplanMeier(), target=target)
    result = study.effect(CDF(AT[:4]), inference=None)
    for arm, rows in ((result.treated, t == 1), (result.control, t == 0)):
        with pytest.warns(match="weights are not integers"):
            expected = product_limit(data["time"][rows], data["event"][rows], weight[rows], AT[:4])
        assert_allclose(arm.estimate, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("setup", "roles"),
    [
        (setups.unconfounded(estimator=WeightedKaplanMeier()), {"treatment": 2, "stratum": 2}),
        (setups.instrumental(estimator=WeightedKaplanMeier()), {"treatment": 2, "instrument": 2}),
    ],
)
def test_the_laws_hold_for_the_weighted_curve(setup, roles):
    assert len(testing.check_setup(setup, samples=testing.samples(roles=roles), examples=15)) == 5


@NEW
@BOTH
def test_a_fixed_end_of_follow_up_does_no_harm(estimator, inference):
    data = simulate.fixed_end(3000, rng=0).data
    with pytest.warns(km2s.IdentificationWarning, match="in place of"):
        assert point(study_of(data), Survival(7)) < -0.15
    result = study_of(data, estimator=estimator).effect(Survival(7), inference=inference, rng=0)
    assert abs(result.estimate) < 2.5 * result.se < 0.1


@quiet
@NEW
def test_with_an_instrument_weights_and_clusters_it_finds_the_truth(estimator):
    simulation = simulate.instrumental(4000, rng=0)
    options = {"weights": 1 + np.arange(4000) % 3, "cluster": np.arange(4000) // 2}
    study = study_of(simulation.data, "instrumental", estimator=estimator, **options)
    functionals = [RestrictedMean(2), Quantile(0.4), Restrict(2) >> km2s.functionals.Gini()]
    analytic, resampled = (
        study.effects(functionals, inference=i, rng=0) for i in (Analytic(), km2s.Bootstrap(199))
    )
    for functional, a, b in zip(functionals, analytic, resampled, strict=True):
        assert abs(a.estimate - simulation.truth(functional)) < 3 * a.se
        assert a.se == pytest.approx(b.se, rel=0.25)


def test_an_estimator_of_ones_own():
    def ignoring_censoring(arm):
        def share(sample, cells):
            return sample.weight / sample.total

        f = km2s.two_step(km2s.Cumulative(arm), arm.weight, cells=arm.cells, censoring=share)
        return f / km2s.sample_mean(arm, arm.weight)

    data = simulate.paper(3, 500, rng=0).data
    own = study_of(data, estimator=ignoring_censoring)
    assert "ignoring_censoring" in str(own)
    assert point(own, CDF(1)) == pytest.approx(point(study_of(data, event=np.ones(500)), CDF(1)))
    with pytest.raises(km2s.PluginError, match="estimator is TwoStep"):
        study_of(data, estimator="aipw")
    with pytest.raises(km2s.DataError, match="normalize=False"):
        study_of(data, estimator=DoublyRobust(), normalize=False)


def test_the_warning_gives_the_figure_of_its_remedy_by_every_route():
    data = simulate.fixed_end(2000, rng=1).data
    other = study_of(data, estimator=DoublyRobust()).effect(Survival(7), inference=Analytic())
    study = study_of(data)
    said = rf"gives {other.estimate:.3g} \(standard error {other.se:.2g}\) in.*DoublyRobust"
    by_hand = (study.setup.treated >> Survival(7)) - (study.setup.control >> Survival(7))
    for ask in (study.effect, lambda _, **options: study.data.estimate(by_hand, **options)):
        with pytest.warns(km2s.IdentificationWarning, match=said):
            ask(Survival(7), inference=Analytic())
    early = study.effect(Survival(1), inference=Analytic())  # Nobody is censored by then.
    assert "dependent censoring" not in [caveat.kind for caveat in early.caveats]


def test_it_warns_in_a_randomised_trial_too():
    rng = np.random.default_rng(0)
    x, t = rng.normal(size=4000), rng.integers(0, 2, 4000)
    y, limit = rng.exponential(np.exp(x)), rng.exponential(np.exp(x * (2 * t - 1)))
    data = {"time": np.minimum(y, limit), "event": y <= limit, "treatment": t, "x": x}
    for estimator in (TwoStep(), WeightedKaplanMeier()):
        with pytest.warns(km2s.IdentificationWarning, match="Censoring depends"):
            point(study_of(data, propensity=KnownScore(0.5), estimator=estimator), CDF(1))


@pytest.mark.parametrize("grouping", [np.positive, np.floor])
def test_diagnose_recognises_what_fixes_the_end_of_follow_up(grouping):
    data = simulate.fixed_end(2000, rng=0).data
    advice = study_of(data | {"x": grouping(data["x"])}).diagnose().notes[-1]
    assert "'x' fixes the end of follow-up" in advice
    assert "CoxCensoring" not in advice
    assert (
        "fixes" not in study_of(simulate.dependent_censoring(2000, rng=0).data).diagnose().notes[-1]
    )
    with pytest.raises(km2s.IdentificationError, match="end of follow-up.*DoublyRobust"):
        point(study_of(data, censoring=CoxCensoring(["x"])), CDF(7))
