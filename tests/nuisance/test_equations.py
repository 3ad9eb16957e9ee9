"""Estimating equations under censoring, integrands of several columns, and scores of any role."""

import numpy as np
import pytest
import statsmodels.api as sm
from attrs import evolve
from helpers import BOTH, glm_scores, quiet
from hypothesis import assume, given
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import km2s
from km2s import Analytic, no_nuisance, sample_mean, solve, testing, two_step
from km2s.inference import influence
from km2s.nuisance import Classifier, CoxCensoring, Kernel, Logit, Probit, SeriesLogit


def cohort(n=400, seed=0, **options):
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(-1, 1, (2, n))
    t = rng.random(n) < expit(x)
    y, end = 1.5 + 0.4 * x + rng.uniform(-1, 1, n), rng.exponential(4, n)
    frame = {"time": np.minimum(y, end), "event": y <= end, "x": x, "z": z}
    roles = {"treatment": t, "mediator": rng.random(n) < expit(z + t)}
    options = {"covariates": ["x"], "extras": ["z"]} | options
    return km2s.prepare(frame, time="time", event="event", binary=roles, **options)


def linear(s, beta):
    terms = np.column_stack([np.ones(len(s)), s.covariates["x"]])
    return terms * (s.time - terms @ beta)[:, None]


def weighted(s, beta, p):
    return linear(s, beta) * (s["treatment"] / p)[:, None]


def moments(s, theta):
    return np.column_stack([s.time - theta[0], (s.time - theta[0]) ** 2 - theta[1]])


@quiet
@given(testing.samples())
def test_with_no_censoring_cells_change_nothing(sample):
    assume(np.ptp(sample.time))
    sample = evolve(sample, event=np.ones(len(sample)), competing=None)
    plain, inside = (solve(moments, [1.0, 1.0], cells=cells) for cells in (None, ["treatment"]))
    assert_allclose(inside(sample), plain(sample), rtol=1e-7)
    assert_allclose(influence(inside, sample), influence(plain, sample), atol=1e-5)


def test_a_linear_equation_is_least_squares_under_kaplan_meier_weights():
    sample = cohort().sample
    escape = KaplanMeierFitter().fit(sample.time, 1 - sample.event).predict(sample.time - 1e-9)
    fit = sm.WLS(sample.time, sm.add_constant(sample.design()), sample.event / escape).fit()
    assert_allclose(solve(linear, [0.0, 0.0], cells=[])(sample), fit.params, rtol=1e-7)


@quiet
@pytest.mark.parametrize(
    "estimand",
    [
        solve(linear, [0.0, 0.0], cells=["treatment"]),
        solve(linear, [0.0, 0.0], cells=[], censoring=CoxCensoring(["x"])),
        solve(weighted, [0.0, 0.0], nuisance=Logit(), cells=["treatment"]),
        solve(weighted, [0.0, 0.0], nuisance=Logit()),
        two_step(lambda s, p: weighted(s, [1, 0], p), Logit(), cells=["treatment"]),
        sample_mean(lambda s, p: s.design(["x", "z"]) / p[:, None], Logit()),
    ],
)
def test_the_derivative_is_that_of_the_estimate(estimand):
    sample, step = cohort(150).sample, 1e-4 * np.random.default_rng(0).standard_normal(150)
    change = estimand(sample.replicate(1 + step)) - estimand(sample.replicate(1 - step))
    assert_allclose(step @ influence(estimand, sample), change / 2, rtol=2e-3)


@BOTH
def test_it_finds_the_truth_where_ignoring_censoring_does_not(inference):
    data = cohort(4000)
    found = data.estimate(solve(linear, [0.0, 0.0], cells=[]), inference=inference, rng=0)
    assert (np.abs(found.estimate - [1.5, 0.4]) < 3 * found.se).all()
    with pytest.warns(km2s.IdentificationWarning, match="reads the time.*Pass cells="):
        naive = data.estimate(solve(linear, [0.0, 0.0]), inference=None)
    assert naive.estimate[0] < 1.3


def test_a_likelihood_that_allows_for_censoring_itself_is_not_warned_of():
    sample = cohort().sample
    rate = solve(lambda s, rate: s.event - rate * s.time, 1.0)
    assert rate(sample) == pytest.approx(sample.event.sum() / sample.time.sum())


def test_a_truncated_moment_is_warned_of():
    sample = cohort().sample
    short = evolve(sample, time=sample.time.clip(max=2), event=sample.event * (sample.time < 2))
    with pytest.warns(km2s.IdentificationWarning, match="linear is not zero there"):
        solve(linear, [0.0, 0.0], cells=[])(short)
    with pytest.raises(km2s.DataError, match="needs cells="):
        solve(linear, [0.0, 0.0], censoring=CoxCensoring(["x"]))


def test_each_column_of_an_integrand_is_an_integral_of_its_own():
    data, columns = cohort(), [lambda s, _: s.time <= 1, lambda s, _: s.time * s["treatment"]]

    def both(s, h):
        return np.column_stack([phi(s, h) for phi in columns])

    for integral in (sample_mean, lambda *parts: two_step(*parts, cells=["treatment"])):
        together = data.estimate(integral(both, no_nuisance), inference=Analytic())
        apart = [data.estimate(integral(f, no_nuisance), inference=Analytic()) for f in columns]
        assert_allclose(
            [together.estimate, together.se], np.transpose([(r.estimate, r.se) for r in apart])
        )
    with pytest.raises(km2s.PluginError, match="one a row"):
        two_step(km2s.Cumulative(both), no_nuisance, cells=[])(data.sample)


def test_an_integrand_that_serves_a_curve_and_its_total_is_called_once():
    calls = []

    def weight(s, _):
        calls.append(s)
        return s["treatment"]

    curve = two_step(km2s.Cumulative(weight), no_nuisance, cells=["treatment"])
    (curve / sample_mean(weight, no_nuisance))(cohort().sample)
    assert len(calls) == 1


def test_a_logit_of_another_role_is_that_of_statsmodels():
    sample = cohort().sample
    x = np.column_stack([sample.extras["z"], sample["treatment"]])
    score = Logit(["z", "treatment"], of="mediator")
    assert_allclose(score(sample), glm_scores(sample["mediator"], x, sample.weight), rtol=1e-6)
    assert score.label == "logit of mediator on z, treatment"
    with pytest.raises(km2s.DataError, match="extras="):
        Logit(["age"])(sample)


@quiet
@pytest.mark.parametrize(
    "score", [Logit(), Probit(), SeriesLogit(2), Kernel(), Classifier(LogisticRegression())]
)
def test_any_score_takes_a_role_and_variables(score):
    sample, asked = cohort().sample, evolve(score, variables=["z"], of="mediator")
    renamed = evolve(sample, roles={"treatment": sample["mediator"]}, covariates=sample.extras)
    factors = np.random.default_rng(0).poisson(1, len(sample))
    assert_allclose(asked(sample.replicate(factors)), score(renamed.replicate(factors)))
    if hasattr(score, "pullback"):
        assert_allclose(asked.pullback(sample)(sample.time), score.pullback(renamed)(sample.time))


@quiet
def test_a_propensity_score_may_name_its_variables_but_no_other_role():
    data = km2s.simulate.paper(3, 300, rng=0).data
    roles = {"time": "time", "event": "event", "treatment": "treatment", "covariates": ["x"]}
    named, plain = (
        km2s.unconfounded(data, **roles, propensity=score)
        .sensitivity(km2s.functionals.CDF(1), inference=None)
        .to_frame("covariates")
        for score in (Logit(["x"]), Logit())
    )
    assert_allclose(named["most_rows"], plain["most_rows"])
    with pytest.raises(km2s.PluginError, match="predicts 'mediator'"):
        km2s.unconfounded(data, **roles, propensity=Logit(of="mediator"))
