"""Results that share their replicates or influence values."""

import pickle

import numpy as np
import pytest
from helpers import BOTH, quiet, study_of
from numpy.testing import assert_allclose, assert_array_equal

import km2s
from km2s import Analytic, Bootstrap, kaplan_meier
from km2s.functionals import CDF, Mean, RestrictedMean

SITES = ("a", "b", "c")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    site = rng.choice(SITES, 900)
    y, limit = rng.exponential(1 + (site == "c")), rng.exponential(6, 900)
    frame = {"time": np.minimum(y, limit), "event": y <= limit, "site": site}
    return km2s.prepare(frame, time="time", event="event", categorical={"site": "site"})


def by_site(functional, sites=SITES):
    return km2s.stack({site: kaplan_meier().within("site", site) >> functional for site in sites})


@BOTH
def test_a_difference_of_members_is_the_estimate_of_the_difference(data, inference):
    early, late = (
        kaplan_meier() >> CDF([0.5, 1]),
        kaplan_meier().within("site", "c") >> CDF([0.5, 1]),
    )
    results = data.estimate(km2s.stack({"all": early, "c": late}), inference=inference, rng=0)
    direct = data.estimate(early - late, inference=inference, rng=0)
    found = results["all"] - results["c"]
    assert found.name == "all minus c"
    assert_allclose([found.estimate, found.se], [direct.estimate, direct.se])
    assert_allclose(found.band(), direct.band(), atol=1e-9)
    assert_allclose((found - results["all"]).se, results["c"].se)
    with pytest.raises(km2s.Km2sError, match="Only members of one"):
        results["all"] - direct


def test_the_joint_band_of_independent_members_is_sidaks(data):
    results = data.estimate(by_site(RestrictedMean(2)), inference=Analytic(100_000), rng=0)
    sidak = np.array(results.interval(0.95 ** (1 / 3)))
    assert_allclose(results.band() - results.estimate, sidak - results.estimate, rtol=0.01)
    assert_allclose(np.transpose(results.interval()), [r.interval() for r in results.values()])


@BOTH
@pytest.mark.parametrize("functional", [RestrictedMean(2), CDF([0.5, 1, 2])])
def test_equality_is_rejected_only_where_it_is_false(data, inference, functional):
    unequal, equal = (
        data.estimate(by_site(functional, sites), inference=inference, rng=0)
        for sites in (SITES, SITES[:2])
    )
    assert unequal.test("equal").pvalue < 0.01
    difference = (equal["a"] - equal["b"]).test("zero")
    assert equal.test("equal").statistic == pytest.approx(difference.statistic, rel=0.03)
    assert equal.test("equal").pvalue == pytest.approx(difference.pvalue, abs=0.04)
    assert difference.pvalue > 0.05


@quiet
@pytest.mark.parametrize("inference", [Bootstrap(99), Analytic(), None])
def test_results_print_plot_and_pickle(data, inference):
    results = data.estimate(by_site(CDF([0.5, 1])), inference=inference, rng=0)
    again = pickle.loads(pickle.dumps(results))
    assert str(again) == str(results)
    assert str(again["a"] - again["b"]) == str(results["a"] - results["b"])
    frame = results.to_frame()
    assert list(frame)[:3] == ["term", "time", "estimate"]
    assert_array_equal(frame["term"], np.repeat(SITES, 2))
    if inference is not None:
        assert_array_equal(frame["band_low"], results.band()[0].ravel())
    forest = data.estimate(by_site(Mean()), inference=inference, rng=0).plot()
    assert [label.get_text() for label in forest.get_yticklabels()] == list(SITES)


@quiet
def test_numbers_and_curves_stack_but_do_not_compare(data):
    f = kaplan_meier()
    results = data.estimate(km2s.stack({"mean": f >> Mean(), "cdf": f >> CDF([1, 2])}), rng=0)
    assert results.band()[0].shape == (3,)
    assert_array_equal(results.to_frame()["time"], [np.nan, 1, 2])
    for attempt in (lambda: results.test("equal"), lambda: results["mean"] - results["cdf"]):
        with pytest.raises(km2s.DataError, match="one index"):
            attempt()


@quiet
def test_a_replicate_that_fails_for_one_member_serves_the_others():
    frame = {"time": np.arange(1.0, 41), "event": np.ones(40), "site": ["a"] + ["b"] * 39}
    data = km2s.prepare(frame, time="time", event="event", categorical={"site": "site"})
    results = data.estimate(by_site(Mean(), "ab"), inference=Bootstrap(99), rng=0)
    assert results["a"].failed > 20
    assert results["b"].failed == 0
    assert "failed" not in " ".join(results["b"].notes)


@quiet
def test_estimate_and_effect_give_the_same_caveats():
    data = km2s.simulate.paper(1, 600, rng=0).data
    study = study_of(data | {"time": np.ceil(2 * data["time"])})
    for functional, caveat in ((km2s.functionals.Quantile(0.5), "tied"), (CDF(5), "at risk")):
        by_hand = (study.setup.treated >> functional) - (study.setup.control >> functional)
        notes = study.data.estimate(by_hand, inference=Analytic()).notes
        assert notes == study.effect(functional, inference=Analytic()).notes
        assert caveat in " ".join(notes)
        assert caveat not in " ".join(study.effect(functional, inference=None).notes)
