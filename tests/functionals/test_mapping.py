"""MapCDF: a function of CDFs, point by point."""

import math

import numpy as np
import pytest
from helpers import BOTH, quiet, study_of
from hypothesis import given
from numpy.testing import assert_allclose

import km2s
from km2s import Analytic, Distribution, IdentificationWarning, PluginError, kaplan_meier
from km2s.core import gather
from km2s.functionals import CDF, MapCDF, Mean, Quantile, RestrictedMean
from km2s.testing import check_estimand, check_functional, distributions, samples

ARMS = kaplan_meier({"treatment": 0}), kaplan_meier({"treatment": 1})


@quiet
@given(distributions(), distributions())
def test_a_linear_map_is_arithmetic_on_distributions(f, g):
    mapped = MapCDF(lambda a, b: 2 * a - b)((f, g))
    direct = km2s.core.Operation("-")((f.with_mass(2 * f.mass), g))
    assert mapped.horizon == direct.horizon
    assert_allclose([mapped.support, mapped.mass], [direct.support, direct.mass], atol=1e-9)


@quiet
@given(samples(censored=False))
def test_without_censoring_a_square_is_the_law_of_the_longer_of_two_spells(sample):
    w = sample.weight / sample.total
    longer = kaplan_meier() >> MapCDF(lambda u: u**2) >> Mean()
    assert longer(sample) == pytest.approx(w @ np.maximum.outer(sample.time, sample.time) @ w)


def test_it_obeys_the_laws():
    kinked = MapCDF(lambda u: np.maximum(u / 1.7, 1 - 1.7 * (1 - u)))
    assert "derivative" in check_functional(kinked >> CDF([2.005, 6.005]))
    first = gather(*ARMS) >> MapCDF(lambda a, b: 1 - (1 - a) * (1 - b))
    assert len(check_estimand(first >> CDF([2.005, 6.005]))) == 6


@quiet
@BOTH
def test_the_first_of_two_exponential_times_is_recovered_with_the_delta_methods_error(inference):
    rng = np.random.default_rng(0)
    t = np.arange(4000) % 2
    y, end = rng.exponential(1 + t), rng.exponential(4, 4000)
    data = study_of({"time": np.minimum(y, end), "event": y <= end, "treatment": t}).data
    first = gather(*ARMS) >> MapCDF(lambda a, b: 1 - (1 - a) * (1 - b))
    a, b = (arm >> CDF([0.5, 1]) for arm in ARMS)
    mapped, direct = (
        data.estimate(e, inference=inference, rng=0)
        for e in (first >> CDF([0.5, 1]), a + b - a * b)
    )
    assert_allclose([mapped.estimate, mapped.se], [direct.estimate, direct.se], rtol=1e-6)
    median = data.estimate(first >> Quantile(0.5), inference=inference, rng=0)
    assert abs(median.estimate - math.log(2) / 1.5) < 3 * median.se < 0.05


@quiet
def test_its_derivative_takes_a_few_calls_however_many_atoms_there_are():
    calls = []

    def counted(u):
        calls.append(len(u))
        return np.maximum(u / 2, 2 * u - 1)

    study = study_of(km2s.simulate.instrumental(20_000, rng=0).data)
    assert study.effect(MapCDF(counted) >> RestrictedMean([1, 2]), inference=Analytic()).se.all()
    assert max(calls) > 5_000 and len(calls) < 200


def test_it_ends_at_the_least_horizon_or_where_the_function_does():
    f, g = Distribution([1, 3, 5], [0.2, 0.3, 0.4], 6), Distribution([2, 4], [0.5, 0.5])
    assert MapCDF(np.multiply)((f, g)).horizon == 6
    with pytest.warns(IdentificationWarning, match="NaN or infinite at time 4"):
        ratio = MapCDF(lambda a, b: 1 - (1 - a) / (1 - b))((f, g))
    assert ratio.cdf([1, 2, 3.99]) == pytest.approx([0.2, -0.6, 0])
    with pytest.warns(IdentificationWarning, match="horizon"):
        assert np.isnan(ratio.cdf(4))


def test_a_mean_is_warned_of_mass_that_the_map_magnifies():
    sample = km2s.Sample(np.arange(1, 201), np.arange(200) < 199)
    assert (kaplan_meier() >> Mean())(sample) > 0  # Half a percent is let pass.
    with pytest.warns(IdentificationWarning, match=r"9.5% of spells"):
        (kaplan_meier() >> MapCDF(lambda u: u**20) >> Mean())(sample)


@quiet
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda u: 1 - u, "a CDF starts at 0"),
        (lambda u: u.sum(), "returned shape"),
        (lambda u: u / u.max(), "point by point"),
        (lambda u: u / 2 + 0.01 * (u > 0.4), r"jumps where the CDFs are \[0.4\]"),
    ],
)
def test_a_function_that_would_give_a_wrong_number_is_refused(function, message):
    study = study_of(km2s.simulate.instrumental(300, rng=0).data)
    with pytest.raises(PluginError, match=message):
        study.effect(MapCDF(function) >> RestrictedMean(2), inference=Analytic())


def test_what_is_no_distribution_is_refused():
    with pytest.raises(PluginError, match=r"given \(Distribution, str\)"):
        MapCDF(np.add)((Distribution([1], [1]), "2"))


def test_a_function_of_the_wrong_number_of_cdfs_is_refused():
    f = km2s.Distribution([1, 2], [0.5, 0.5])
    for laws, function in ((f, lambda u, v: u * v), ((f, f), lambda u: u)):
        with pytest.raises(km2s.PluginError, match="one argument for each distribution"):
            MapCDF(function)(laws)
