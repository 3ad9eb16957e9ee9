"""Laws of the algebra, under ties and case weights."""

import numpy as np
import pytest
from attrs import evolve
from helpers import product_limit, quiet, whole_weights
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import km2s
from km2s import Cumulative, Curve, Distribution, Estimand, Indexed, Sample, two_step
from km2s.core import KaplanMeier, identity, split
from km2s.functionals import CDF, Mean, Quantile, Rearrange, Restrict, RestrictedMean, Variance
from km2s.nuisance import Logit
from km2s.testing import distributions, samples

coefficients = st.lists(st.floats(-3, 3), min_size=3, max_size=3)


def phi(a, b, c):
    return lambda s, p: (
        a * np.sin(s.time) / p + b * s.covariates["x0"] * s.time + c * s["treatment"]
    )


def integral(integrand, nuisance=Logit()):
    return two_step(integrand, nuisance, cells=["treatment"])


@given(samples(censored=False), coefficients)
def test_without_censoring_any_integral_is_the_sample_mean(sample, abc):
    expected = np.average(phi(*abc)(sample, Logit()(sample)), weights=sample.weight)
    assert_allclose(integral(phi(*abc))(sample), expected, atol=1e-10)


@quiet
@given(samples(), coefficients, coefficients, st.floats(-3, 3))
def test_the_integral_is_linear(sample, first, second, k):
    f, g = phi(*first), phi(*second)
    together = integral(lambda s, p: f(s, p) + k * g(s, p))
    assert_allclose(together(sample), (integral(f) + k * integral(g))(sample), atol=1e-9)


@quiet
@given(samples(), coefficients)
def test_the_cumulative_route_equals_the_generic_one(sample, abc):
    a, grid = phi(*abc), np.append(np.unique(sample.time), [0, 5.005])
    generic = integral(Indexed(lambda z: lambda s, p: (s.time <= z) * a(s, p), grid))
    assert_allclose((integral(Cumulative(a)) >> CDF(grid))(sample), generic(sample), atol=1e-10)


@given(samples().map(whole_weights))
def test_each_cell_is_the_curve_of_lifelines(sample):
    grid = np.unique(sample.time)
    for t in (0, 1):
        rows = sample["treatment"] == t
        expected = product_limit(sample.time[rows], sample.event[rows], sample.weight[rows], grid)
        f = km2s.kaplan_meier({"treatment": t})(sample)
        assert_allclose(f.cdf(grid), expected, atol=1e-10)
        assert_allclose(split(sample, ["treatment"])[t].tail.unplaced, 1 - expected[-1], atol=1e-10)


def test_masses_are_the_papers_corollary_1():
    rng = np.random.default_rng(0)
    sample = Sample(np.arange(30), rng.random(30) < 0.6, roles={"t": rng.random(30) < 0.5})
    mass = KaplanMeier()(sample, split(sample, ["t"]))
    for t in (0, 1):
        d = sample.event[sample["t"] == t]
        m, i = len(d), np.arange(1, len(d) + 1)
        product = np.append(1, np.cumprod(((m - i) / (m - i + 1)) ** d)[:-1])
        assert_allclose(mass[sample["t"] == t], m / 30 * d / (m - i + 1) * product)


@given(distributions())
def test_composition_has_an_identity_and_associates(f):
    a, b, c = Rearrange(), Restrict(7), CDF([2, 5, 7])
    expected, gradient = c(b(a(f))), np.array([1.0, -2.0, 0.5])
    pulled = a.pullback(f)(b.pullback(a(f))(c.pullback(b(a(f)))(gradient)))
    for composed in ((a >> b) >> c, a >> (b >> c), identity() >> a >> b >> c >> identity()):
        assert_array_equal(composed(f), expected)
        assert_array_equal(composed.pullback(f)(gradient), pulled)


@given(distributions(signed=False))
def test_rearrangement_leaves_a_monotone_curve_alone(f):
    grid = np.linspace(0, 10, 201)
    assert_array_equal(Rearrange()(f).cdf(grid), f.cdf(grid))


@quiet
@given(distributions())
def test_rearranged_quantiles_are_the_length_below_the_level(f):
    levels, steps = np.linspace(0.013, 0.987, 23), f.mass.cumsum()
    length = f.support[0] + (steps[:-1] < levels[:, None] - 1e-9) @ np.diff(f.support)
    expected = np.where(levels <= steps.max() + 1e-9, length, np.nan)
    assert_allclose(f.quantile(levels), expected)
    assert_allclose(Rearrange()(f).quantile(levels), expected)
    assert (Rearrange()(f).mass[1:] >= 0).all()


@given(distributions(), st.floats(0, 10))
def test_restricted_mean_is_restrict_then_mean(f, h):
    assert_allclose(RestrictedMean(h)(f), (Restrict(h) >> Mean())(f), atol=1e-12)


@given(samples())
def test_distributions_add_and_scale(sample):
    f1, f0 = (km2s.kaplan_meier({"treatment": t}) for t in (1, 0))
    mixed, grid = (2 * f1 - f0 / 4)(sample), np.unique(sample.time)
    assert_allclose(
        mixed.cdf(grid), 2 * f1(sample).cdf(grid) - f0(sample).cdf(grid) / 4, atol=1e-12
    )
    assert mixed.horizon == min(f1(sample).horizon, f0(sample).horizon)


def test_a_part_used_twice_is_computed_once():
    calls = []

    def half(sample):
        calls.append(sample)
        return np.full(len(sample), 0.5)

    setup = km2s.setups.unconfounded(propensity=half)
    (setup.treated - setup.control)(Sample([1, 2], [1, 1], roles={"treatment": [0, 1]}))
    assert len(calls) == 1


def test_what_does_not_depend_on_the_weights_is_shared_by_replicates():
    sample, seen = Sample([2, 1], [1, 1]), []
    replicate = sample.replicate(np.array([2.0, 0.0]))
    for each in (replicate, sample, replicate.replicate(np.ones(2))):
        each.once(seen.append)
    assert seen == [sample]
    assert replicate.time is sample.time


def test_a_sample_is_frozen_and_leaves_its_input_alone():
    time = np.array([1.0, 2.0])
    sample = Sample(time, [1, 1])
    time[0] = 9
    assert sample.time[0] == 1
    with pytest.raises(ValueError, match="read-only"):
        sample.time[0] = 3


@pytest.mark.parametrize(
    "change",
    [
        {"event": [1, 2]},
        {"time": [1, np.nan]},
        {"weight": [1, 0]},
        {"event": [1]},
        {"roles": {"t": [0.5, 1]}},
    ],
)
def test_a_sample_is_validated(change):
    with pytest.raises(km2s.DataError):
        evolve(Sample([1, 2], [1, 1]), **change)


def test_functionals_combine_by_arithmetic():
    f = Distribution([1, 3], [0.5, 0.5])
    assert (Variance() ** 0.5 / Mean())(f) == 0.5
    assert (1 - 2 / Mean() + np.float64(3) * -Mean())(f) == -6
    assert_array_equal((Quantile([0.2, 0.9]) / Mean())(f), [0.5, 1.5])
    assert (Mean() >> np.log)(f) == np.log(2)
    assert ((lambda g: Distribution(g.support * 2, g.mass)) >> Mean())(f) == 4


def test_a_default_grid_is_common_to_all_uses_and_fixed_for_replicates():
    sample = Sample([1, 2, 3, 4, 5], [1, 1, 0, 1, 1], roles={"t": [0, 1, 0, 1, 1]})
    f1, f0 = (km2s.kaplan_meier({"t": t}) for t in (1, 0))
    gap = (f1 >> (cdf := CDF())) - (f0 >> cdf)
    assert_array_equal(gap(sample).index, [1, 2])
    assert_array_equal(gap(sample.replicate(np.array([1.0, 0, 1, 1, 2]))).index, [1, 2])


def test_curves_on_different_grids_do_not_combine():
    with pytest.raises(km2s.PluginError, match="same index"):
        (CDF([1, 2]) - CDF([1, 3]))(Distribution([1], [1]))
    with pytest.raises(km2s.PluginError, match=r"\(3,\).*\(2,\)"):
        Curve([1, 2], [1, 2, 3])


def test_an_estimand_can_be_a_first_step():
    mean = km2s.kaplan_meier() >> Mean()
    spread = two_step(lambda s, centre: (s.time - centre) ** 2, mean, cells=[])
    sample = Sample([1, 2, 2, 3], [1, 1, 0, 1])
    assert_allclose(spread(sample), (km2s.kaplan_meier() >> Variance())(sample))
    assert Estimand.of(len)(sample) == 4


def test_an_integral_warns_only_if_the_integrand_reaches_the_unplaced_mass():
    sample = Sample([1, 2, 3, 10], [1, 1, 1, 0])
    assert two_step(lambda s, _: s.time <= 10, km2s.no_nuisance, cells=[])(sample) == 0.75
    for integrand in (lambda s, _: s.time, lambda s, _: s.time > 50):
        with pytest.warns(km2s.IdentificationWarning, match="25.0%.*truncated moment"):
            two_step(integrand, km2s.no_nuisance, cells=[])(sample)


def test_a_value_that_is_not_finite_matters_only_on_rows_with_mass():
    def log(sample, _):
        return np.where(sample.time > 0, np.log(sample.time.clip(0.1)), -np.inf)

    estimand = two_step(log, km2s.no_nuisance, cells=[])
    assert estimand(Sample([0, 1], [0, 1])) == 0
    with pytest.raises(km2s.IdentificationError, match="infinite on 1 row "):
        estimand(Sample([0, 1], [1, 1]))
