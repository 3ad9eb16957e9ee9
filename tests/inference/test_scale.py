"""No limit is impossible, and no events is little information."""

import numpy as np
import pytest
from helpers import BOTH, point, quiet, study_of
from numpy.testing import assert_allclose
from scipy import stats

import km2s
from km2s import Analytic, IdentificationWarning
from km2s.functionals import CDF, Difference, Mean, Ratio, RestrictedMean, Survival


def trial(treated, control, n=20):
    """So many events by time 5 in each arm, and everyone else censored at 10."""
    event = np.concatenate([np.arange(n) < treated, np.arange(n) < control])
    time = np.where(event, 1 + np.arange(2 * n) % 3, 10)
    return study_of({"time": time, "event": event, "treatment": np.arange(2 * n) < n})


@quiet
@BOTH
@pytest.mark.parametrize("contrast", [Difference(), Ratio()])
@pytest.mark.parametrize("events", [(1, 2), (0, 3), (19, 1)])
def test_every_limit_is_possible(inference, contrast, events):
    for functional in (CDF([1, 2, 5]), Survival([1, 2, 5])):
        result = trial(*events).effect(functional, contrast=contrast, inference=inference, rng=0)
        own = (0, np.inf) if contrast == Ratio() else (-1, 1)
        for part, (low, high) in (
            (result, own),
            (result.treated, (0, 1)),
            (result.control, (0, 1)),
        ):
            known = ~np.isnan(part.estimate)
            for lower, upper in (part.interval(), part.band(), part.band(studentize=False)):
                assert np.all((low <= lower) & (lower < upper) & (upper <= high), where=known)


@quiet
@BOTH
def test_no_event_yet_is_no_evidence(inference):
    with pytest.warns(IdentificationWarning) as caught:
        ratio = trial(0, 3).effect(CDF(5), contrast=Ratio(), inference=inference, rng=0)
    assert any("little information" in str(w.message) for w in caught)
    assert (ratio.estimate, ratio.se, ratio.interval()[0]) == (0, np.inf, 0)
    assert 1 < ratio.interval()[1] < 2
    jeffreys = stats.beta(0.5, 20.5).isf(stats.norm.sf(stats.t(19).isf(0.025)))
    assert_allclose(ratio.treated.interval(), [0, jeffreys])
    assert ratio.treated.test("zero", null=0.05).pvalue > 0.3
    difference = trial(0, 3).effect(CDF(5), inference=inference, rng=0)
    barnard = stats.barnard_exact([[0, 3], [20, 17]]).pvalue
    assert difference.test("zero").pvalue == pytest.approx(barnard, abs=0.02)
    assert ratio.test("zero").pvalue == pytest.approx(difference.test("zero").pvalue)
    assert trial(0, 1).effect(CDF(0.5), inference=inference, rng=0).interval()[1] > 0.1
    assert (
        trial(0, 1).effect(RestrictedMean(5), inference=inference, rng=0).treated.interval()[0]
        < 4.5
    )


def test_a_ratio_and_its_inverse_agree():
    data = km2s.simulate.dependent_censoring(300, rng=0).data
    one, other = (
        study_of(data, covariates=None, treatment=t).effect(
            CDF([0.3, 1]), contrast=Ratio(), inference=Analytic(), rng=0
        )
        for t in (data["treatment"], 1 - data["treatment"])
    )
    assert_allclose(one.band(), 1 / np.array(other.band())[::-1])
    assert one.test("zero").pvalue == other.test("zero").pvalue


def test_a_ratio_of_values_that_differ_in_sign_stays_on_its_own_scale():
    data = km2s.simulate.paper(1, 2000, censored=0, rng=0).data
    shifted = study_of(data | {"time": data["time"] - 0.5})
    result = shifted.effect(Mean(), contrast=Ratio(), inference=Analytic())
    assert result.interval()[0] < result.estimate < result.interval()[1]
    assert result.interval()[1] < 0


def test_a_plugin_declares_its_range_and_a_quotient_inherits_one():
    share = km2s.functional(CDF(5) * 100, value_range=(0, 100))
    own, built_in = trial(1, 2).effects([share, CDF(5)], inference=Analytic())
    assert_allclose(own.treated.interval(), 100 * np.array(built_in.treated.interval()))
    study = trial(1, 2)
    quotient = (study.setup.treated >> CDF(5)) / (study.setup.control >> CDF(5))
    assert study.data.estimate(quotient, inference=Analytic()).interval()[0] > 0
    assert study.effect(RestrictedMean(5), inference=Analytic()).treated.interval()[1] < 5


def test_an_estimate_outside_its_range_is_not_clipped_and_names_the_remedy():
    data = {
        "time": [*range(1, 7)] * 2,
        "event": [0, 0] + [1] * 10,
        "treatment": [1] * 6 + [0] * 6,
        "x": [1, 1, 1, 1, 0, 0, 1, 1, 0, 0, 0, 0],
    }
    with pytest.warns(IdentificationWarning, match="-0.125.*WeightedKaplanMeier"):
        arm = study_of(data).effect(Survival(6), inference=Analytic()).treated
    assert arm.estimate == pytest.approx(-0.125)
    assert 0 == arm.interval()[0] < arm.interval()[1]


def test_an_estimate_outside_its_own_interval_warns():
    def copies(sample):
        return float(np.var(sample.weight))

    with pytest.warns(IdentificationWarning, match="outside its own 95% interval"):
        trial(1, 2).data.estimate(km2s.Estimand.of(copies), inference=km2s.Bootstrap(99), rng=0)


@quiet
def test_a_difference_is_no_law():
    study = trial(5, 9)
    gap = study.setup.treated - study.setup.control
    for functional in (RestrictedMean(2), Survival(2), km2s.functionals.Quantile(0.1)):
        for wrong in (gap, 2 * study.setup.treated):
            with pytest.raises(km2s.PluginError, match="total mass of [02],"):
                (wrong >> functional)(study.data.sample)
    assert (gap >> CDF(2))(study.data.sample) == pytest.approx(point(study, CDF(2)))
    lower, upper = study.data.estimate(gap >> CDF(5), inference=Analytic()).interval()
    assert lower < -0.2 < 0 < upper  # It is no probability.
    mixture = 0.5 * study.setup.treated + 0.5 * study.setup.control
    assert (mixture >> Survival(5))(study.data.sample) == pytest.approx(1 - 14 / 40)


@quiet
@pytest.mark.parametrize("events", [(2, 15), (15, 2)])
def test_replicates_that_miss_an_arms_events_do_not_decide_a_ratio(events):
    result = trial(*events).effect(CDF(5), contrast=Ratio(), rng=0)
    lower, upper = result.interval()
    assert 0 < lower < result.estimate < upper < np.inf
    assert not lower < 1 < upper and result.test("zero").pvalue < 0.05
    assert any("undefined" in note for note in result.notes) == (events[1] == 2)


@quiet
def test_a_p_value_is_of_the_value_at_equal_arms():
    def odds_ratio(arms):
        return arms[0] / (1 - arms[0]) * (1 - arms[1]) / arms[1]

    unknown, declared = (
        trial(8, 8).effect(CDF(5), contrast=contrast, inference=Analytic()).to_frame()
        for contrast in (odds_ratio, km2s.functional(odds_ratio, null=1))
    )
    assert unknown["p_value"][0] == declared["p_value"][0] == pytest.approx(1)


@quiet
def test_a_plain_functional_of_an_arm_with_no_events_says_so():
    result = trial(0, 4).effect(lambda f: f.cdf(5), inference=Analytic())
    assert any("No spell has ended" in note for note in result.notes)
