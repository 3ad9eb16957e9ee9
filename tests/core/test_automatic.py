"""Derivatives that nobody wrote: right where the function is smooth, and refused elsewhere."""

import numpy as np
import pytest
from helpers import quiet, study_of
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit

import km2s
from km2s import (
    Analytic,
    Cumulative,
    PluginError,
    no_nuisance,
    sample_mean,
    simulate,
    testing,
    two_step,
)
from km2s.core import SAMPLE
from km2s.functionals import (
    CDF,
    AverageHazard,
    Difference,
    Gini,
    InterquantileRange,
    MannWhitney,
    Quantile,
    Ratio,
    Restrict,
    RestrictedMean,
    Variance,
)

H = 2.0


def study(n, tied=False, setup="unconfounded"):
    data = simulate.instrumental(n, rng=0).data
    return study_of(data | {"time": np.ceil(8 * data["time"]) / 8} if tied else data, setup)


def variance(f):
    centre = f.integrate(lambda y: y) / f.integrate(np.ones_like)
    return f.integrate(lambda y: (y - centre) ** 2)


def gini(f):
    level, width = f.mass.cumsum()[:-1], np.diff(f.support)
    return width @ (level * (1 - level)) / (f.support[0] + width @ (1 - level))


def gini_by_questions(f):
    level, width = f.cdf(f.support[:-1]), np.diff(f.support)
    return width @ (level * (1 - level)) / f.integrate(lambda y: y)


def restricted_mean(f):
    return H - np.maximum(H - f.support, 0) @ f.mass


TWINS = {
    "variance": (Restrict(H) >> variance, Restrict(H) >> Variance()),
    "gini": (Restrict(H) >> gini, Restrict(H) >> Gini()),
    "gini by questions": (Restrict(H) >> gini_by_questions, Restrict(H) >> Gini()),
    "restricted mean": (restricted_mean, RestrictedMean(H)),
    "range": (lambda f: f.quantile(0.6) - f.quantile(0.2), InterquantileRange(0.2, 0.6)),
    "steps": (lambda f: [f.mass[f.support <= y].sum() for y in (1, 2)], CDF([1, 2])),
    "window": (lambda f: f.mass[abs(f.support - 1) <= 0.01].sum(), CDF(1.01) - CDF(0.99)),
    "logs": (lambda f: np.exp(np.log(f.quantile([0.2, 0.5]))), Quantile([0.2, 0.5])),
    "built-in inside": (lambda f: Gini()(Restrict(H)(f)), Restrict(H) >> Gini()),
}


@quiet
@pytest.mark.parametrize("name", TWINS)
@pytest.mark.parametrize(("n", "tied"), [(60, False), (3000, False), (3000, True)])
def test_plain_twins_have_the_errors_of_the_built_ins(name, n, tied):
    plain, built_in = study(n, tied).effects(TWINS[name], inference=Analytic())
    assert_allclose(plain.estimate, built_in.estimate, atol=1e-12)
    assert_allclose(plain.se, built_in.se, rtol=1e-3, atol=1e-12)
    assert "automatically" in " ".join(plain.notes)
    assert "automatically" not in " ".join(built_in.notes)


@quiet
def test_code_that_reads_the_masses_of_100_000_atoms_takes_few_evaluations():
    calls = []

    def counted(f):
        calls.append(len(f.mass))
        return gini(f)

    data = km2s.prepare(
        simulate.instrumental(100_000, censored=0, rng=0).data, time="time", event="event"
    )
    plain, built_in = (
        data.estimate(km2s.kaplan_meier() >> g, inference=Analytic()) for g in (counted, Gini())
    )
    assert plain.se == pytest.approx(built_in.se, rel=1e-3)
    assert calls[0] > 99_000 and len(calls) < 400


@quiet
def test_contrasts_of_curves_and_of_distributions():
    def ranks(arms):
        one, zero = arms
        return one.integrate(lambda y: (zero.cdf(y) + zero.cdf(y - 1e-7)) / 2)

    for functional, plain, built_in in (
        (CDF(np.linspace(0.6, 2, 90)), lambda arms: np.divide(*arms), Ratio()),
        (Restrict(H), ranks, MannWhitney()),
    ):
        own, known = (
            study(1000, setup="instrumental").effect(functional, contrast=c, inference=Analytic())
            for c in (plain, built_in)
        )
        assert_allclose(own.se, known.se, rtol=1e-3)


def design(sample):
    return np.column_stack([np.ones(len(sample)), sample.design()])


def score(sample, theta):
    return design(sample) * (sample["treatment"] - expit(design(sample) @ theta))[:, None]


@quiet
@pytest.mark.parametrize("unit", [1, 1e6])
def test_a_logit_through_solve_with_plain_integrands_is_the_built_in(unit):
    data = simulate.paper(3, 1500, rng=0).data
    options = {"weights": 1 + np.arange(1500) % 3, "cluster": np.arange(1500) // 2}
    built_in = study_of(data | {"x": unit * data["x"]}, **options)
    p = SAMPLE.pair(km2s.solve(score, np.zeros(2))) >> (lambda g: expit(design(g[0]) @ g[1]))
    arms = [
        two_step(Cumulative(a), p, cells=["treatment"]) / sample_mean(a, p)
        for a in (lambda s, p: s["treatment"] / p, lambda s, p: (1 - s["treatment"]) / (1 - p))
    ]
    own = km2s.Study(built_in.data, km2s.Setup(treated=arms[0], control=arms[1]))
    for inference in (Analytic(), km2s.Bootstrap(30)):
        a, b = (s.effect(CDF([0, 1]), inference=inference, rng=0) for s in (own, built_in))
        assert_allclose([a.estimate, a.se], [b.estimate, b.se], rtol=1e-5)


def test_solve_obeys_the_laws_and_says_when_it_cannot():
    theta = km2s.solve(score, np.zeros(2))
    assert len(testing.check_estimand(theta, examples=15)) == 5
    sample = km2s.Sample(
        [1, 2, 3, 4], [1] * 4, roles={"treatment": [0, 0, 1, 1]}, covariates={"x": [1, 2, 3, 4]}
    )
    for psi, start, error, message in (
        (lambda s, t: s.time**2 + t**2, 1.0, km2s.IdentificationError, "No root"),
        (lambda s, t: np.log(s.time - 1) - t, 1.0, km2s.IdentificationError, "infinite on 1 of"),
        (score, np.zeros(2), km2s.IdentificationError, "No root|singular"),
        (
            lambda s, t: np.outer(s.time - t.sum(), [1, 2]),
            [0, 0],
            km2s.IdentificationError,
            "singular",
        ),
        (lambda s, t: s.time, [0, 0], PluginError, r"expected \(4, 2\)"),
    ):
        with pytest.raises(error, match=message):
            km2s.solve(psi, start)(sample)


def searched_median(f):
    return f.support[f.mass.cumsum().searchsorted(0.5)]


def mass_below_median(f):
    return f.mass[f.support <= 0.9 * f.quantile(0.5)].sum()


@quiet
@pytest.mark.parametrize(
    ("rough", "n", "tied"),
    [
        *((g, n, False) for g in (searched_median, mass_below_median) for n in (60, 20_000)),
        (searched_median, 20_000, True),
        (lambda f: restricted_mean(f) - 0.05 * searched_median(f), 20_000, False),
    ],
)
def test_a_function_that_moves_in_jumps_is_refused(rough, n, tied):
    with pytest.raises(
        PluginError, match=rf"{rough.__name__} has no derivative.*f.quantile.*Bootstrap"
    ):
        study(n, tied).effect(rough, inference=Analytic())


@quiet
def test_kinks_indicators_and_plain_first_steps_are_refused():
    found = study(2000)
    at = (found.setup.treated >> CDF(1))(found.data.sample)
    with pytest.raises(PluginError, match="kink"):
        found.effect(lambda f: abs(f.cdf(1) - at), inference=Analytic())
    centre = sample_mean(lambda s, _: s.time, no_nuisance)
    for estimand, cause in (
        (sample_mean(lambda s, h: s.time <= h, centre), "jump"),
        (km2s.Estimand.of(lambda s: s.mean(s.time)), "solve"),
        (km2s.Estimand.of(lambda s: s.time.mean()), "solve"),
    ):
        with pytest.raises(PluginError, match=f"has no derivative.*{cause}"):
            found.data.estimate(estimand, inference=Analytic())


@quiet
def test_many_small_kinks_and_known_weights_do_no_harm_and_a_given_derivative_wins():
    data = study(2000).data
    centre = sample_mean(lambda s, _: s.time, no_nuisance)
    plain = km2s.integrand(lambda s, h: np.abs(s.time - h))
    given = plain.with_derivative(lambda s, h: np.sign(h - s.time))
    wrong = plain.with_derivative(lambda s, h: 0 * s.time)
    a, b, c = (
        data.estimate(
            sample_mean(phi, centre).reweighted(lambda s: 1 + s["treatment"]), inference=Analytic()
        )
        for phi in (plain, given, wrong)
    )
    assert a.se == pytest.approx(b.se, rel=1e-3)
    assert abs(c.se / b.se - 1) > 0.02
    assert not c.notes


def test_the_average_hazard_of_an_exponential_time_is_its_rate():
    rng = np.random.default_rng(0)
    t = np.arange(4000) % 2
    y, end = rng.exponential(1 + t), rng.exponential(5, 4000)
    found = study_of({"time": np.minimum(y, end), "event": y <= end, "treatment": t})
    result = found.effect(AverageHazard(2), contrast=Ratio(), inference=Analytic())
    assert abs(result.estimate - 0.5) < 3 * result.se < 0.07
    assert abs(result.control.estimate - 1) < 3 * result.control.se
    assert "average hazard to 2" in str(result)


def exponential(n, seed):
    time = np.random.default_rng(seed).exponential(size=n)
    return km2s.prepare({"time": time, "event": time > 0}, time="time", event="event")


@quiet
def test_a_search_for_a_root_may_ask_any_number_of_questions():
    def location(f):
        return brentq(lambda m: f.integrate(lambda y: np.tanh(y - m)), 0, 10)

    data = exponential(500, 0)
    searched = data.estimate(km2s.kaplan_meier() >> location, inference=Analytic())
    solved = data.estimate(km2s.solve(lambda s, m: np.tanh(s.time - m), 1.0), inference=Analytic())
    assert searched.se == pytest.approx(solved.se, rel=2e-3)


@quiet
@pytest.mark.parametrize(("n", "level"), [(30, 0.5), (101, 0.5), (501, 0.5), (501, 0.05)])
def test_a_quantile_by_interpolation_is_refused_in_every_sample(n, level):
    def interpolated(f):
        return np.interp(level, f.mass.cumsum(), f.support)

    for seed in range(25):
        with pytest.raises(PluginError, match="has no derivative"):
            exponential(n, seed).estimate(km2s.kaplan_meier() >> interpolated, inference=Analytic())


@quiet
def test_interpolation_is_refused_beside_an_integral_and_along_a_curve():
    def mixed(f):
        return variance(f) / 10 + np.interp(0.5, f.mass.cumsum(), f.support)

    for rough in (mixed, CDF() >> (lambda c: np.interp(0.5, c.values, c.index))):
        for seed in range(8):
            with pytest.raises(PluginError, match="has no derivative"):
                exponential(60, seed).estimate(km2s.kaplan_meier() >> rough, inference=Analytic())


@quiet
def test_an_indicator_in_an_estimating_equation_is_refused():
    def indicator(s, theta):
        return np.column_stack([s.time - theta[0], (s.time <= theta[0]) - theta[1]])

    with pytest.raises(PluginError, match="has no derivative"):
        exponential(501, 0).estimate(km2s.solve(indicator, [1.0, 0.5]), inference=Analytic())


def mean_below_median(f):
    median = f.quantile(0.5)
    return f.integrate(lambda y: y * (y <= median))


def rescaled_median(f):
    return km2s.Distribution(f.support / f.integrate(lambda y: y), f.mass).quantile(0.5)


Q = np.log(2)
# Each with its influence function for a standard exponential time, whose median is Q and whose
# density is e^−y. They follow from that of the median, −2·1{y ≤ Q}, by the chain rule.
MOVING = {
    "poverty rate": (
        lambda f: f.cdf(0.6 * f.quantile(0.5)),
        lambda y: (y <= 0.6 * Q) - 0.6 * np.exp(-0.6 * Q) * 2 * (y <= Q),
    ),
    "median residual life": (
        lambda f: f.quantile((1 + f.cdf(0.5)) / 2) - 0.5,
        lambda y: ((y <= 0.5) / 2 - (y <= 0.5 + Q)) * np.exp(0.5 + Q),
    ),
    "mean below the median": (mean_below_median, lambda y: np.minimum(y - Q, 0)),
    "asked inside the integrand": (
        lambda f: f.integrate(lambda y: np.where(y > f.quantile(0.5), y, 0)),
        lambda y: np.maximum(y - Q, 0),
    ),
    "share below the mean": (
        lambda f: f.cdf(f.integrate(lambda y: y)),
        lambda y: (y <= 1) + y / np.e,
    ),
    "deviation about the median": (
        lambda f: f.integrate(lambda y: np.abs(y - f.quantile(0.5))),
        lambda y: np.abs(y - Q),
    ),
    "restricted inside": (lambda f: Restrict(2)(f).quantile(0.5), lambda y: 2.0 * (y <= Q)),
    "atoms that move": (rescaled_median, lambda y: 2 * (y <= Q) + Q * y),
}


@quiet
@pytest.mark.parametrize("name", MOVING)
def test_a_question_whose_argument_is_estimated_has_the_textbook_error(name):
    (plain, influence), data = MOVING[name], exponential(20_000, 0)
    result = data.estimate(km2s.kaplan_meier() >> plain, inference=Analytic())
    assert result.se == pytest.approx(influence(data.sample.time).std() / np.sqrt(20_000), rel=0.06)


@quiet
def test_the_mean_below_the_median_needs_no_density_however_far_the_times_are_from_zero():
    time = 1000 + np.random.default_rng(0).exponential(size=201)
    data = km2s.prepare({"time": time, "event": time > 0}, time="time", event="event")
    result = data.estimate(km2s.kaplan_meier() >> mean_below_median, inference=Analytic())
    exact = np.minimum(time - np.median(time), 0).std() / np.sqrt(201)
    assert result.se == pytest.approx(exact, rel=1e-3)


@quiet
@pytest.mark.parametrize(
    "smooth",
    [
        Restrict(H) >> gini,
        Restrict(H) >> (lambda f: float(np.cov(f.support, aweights=f.mass))),
        *(MOVING[name][0] for name in ("poverty rate", "deviation about the median")),
    ],
)
def test_a_smooth_function_is_refused_in_no_sample(smooth):
    for seed in range(20):
        found = exponential(60 + 70 * seed, seed)
        assert found.estimate(km2s.kaplan_meier() >> smooth, inference=Analytic()).se > 0


def test_a_cdf_at_an_estimated_time_warns_of_heavy_ties():
    with pytest.warns(km2s.Km2sWarning, match="heavily tied"):
        study(3000, tied=True).effect(lambda f: f.cdf(restricted_mean(f)), inference=Analytic())


@quiet
def test_a_pole_within_an_error_is_no_fault():
    for seed in range(10):  # With no effect, the number needed to treat has one.
        found = exponential(300, seed).sample
        trial = study_of(
            {"time": found.time, "event": found.event, "treatment": np.arange(300) % 2}
        )
        plain, built_in = (
            trial.effect(RestrictedMean(1), contrast=contrast, inference=Analytic())
            for contrast in (lambda p: 1 / (p[0] - p[1]), 1 / km2s.functional(Difference()))
        )
        assert plain.se == pytest.approx(built_in.se, rel=0.01)


@quiet
def test_a_plain_contrast_may_do_arithmetic_on_curves():
    plain, built_in = (
        study(500).effect(CDF([1, 2]), contrast=contrast, inference=Analytic())
        for contrast in (lambda p: 1 + (p[0] - p[1]) / p[1], Ratio())
    )
    assert_allclose([plain.estimate, plain.se], [built_in.estimate, built_in.se], rtol=1e-5)
    with pytest.raises(PluginError, match="same index"):
        km2s.Curve([1], [1]) - km2s.Curve([2], [1])


def test_a_division_by_zero_in_a_replicate_is_a_failure_that_is_counted():
    event = np.arange(100) < 4
    trial = study_of({"time": 2.0 - event, "event": event, "treatment": np.arange(100) % 2})
    with pytest.warns(km2s.IdentificationWarning, match="replicates failed.*divides by zero"):
        result = trial.effect(CDF(1), contrast=lambda p: p[0] / p[1], rng=0)
    assert result.failed == pytest.approx(999 * np.exp(-2), rel=0.25)


def test_slips_in_a_plain_functional_that_would_pass_in_silence_warn():
    censored = study_of(km2s.simulate.proportional_hazards(1000, rng=0).data, covariates=None)
    cap = (censored.setup.treated >> Quantile(0.52))(censored.data.sample)
    for slip, message in (
        (
            Restrict(H) >> (lambda f: f.integrate(lambda y: (y - y.mean()) ** 2)),
            "all the times at once",
        ),
        (
            lambda f: km2s.Distribution(f.support / 7, f.mass / 2).cdf(1e6),
            "give it that one's horizon",
        ),
        (Restrict(cap) >> mean_below_median, "are heaped"),
    ):
        with pytest.warns(km2s.Km2sWarning, match=message):
            censored.effect(slip, inference=Analytic())


@quiet
def test_a_plain_functional_may_return_a_tuple():
    plain, built_in = study(300).effects(
        [lambda f: (f.cdf(1), f.cdf(2)), CDF([1, 2])], inference=Analytic()
    )
    assert_allclose(plain.se, built_in.se)
