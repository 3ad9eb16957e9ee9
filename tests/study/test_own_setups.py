"""What a setup of one's own needs: small sums and maps, and the same service as a built-in."""

import numpy as np
import pytest
from helpers import BOTH, quiet, study_of
from numpy.testing import assert_allclose

import km2s
from km2s import Analytic, kaplan_meier, no_nuisance, sample_mean, testing
from km2s.core import gather
from km2s.functionals import CDF, MannWhitney, MapCDF, Mean, Restrict, RestrictedMean

HOW = {"inference": Analytic(500), "rng": 0}
ARMS = {"treated": kaplan_meier({"treatment": 1}), "control": kaplan_meier({"treatment": 0})}


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    dose, end = rng.integers(4, size=600), rng.exponential(9, 600)
    y = np.ceil(rng.exponential(2 + dose))
    columns = {"time": np.minimum(y, end), "event": y <= end, "dose": 10 * dose}
    arm = np.where(dose > 1, "drug", "placebo")
    return columns | {"arm": arm, "age": rng.normal(50, 9, 600), "sex": rng.choice([*"fm"], 600)}


def prepared(frame, **options):
    roles = {"binary": {"treatment": "arm"}, "treated": "drug"} | options
    return km2s.prepare(frame, time="time", event="event", **roles)


@quiet
def test_prepare_takes_the_arms_and_subgroups_as_a_front_door_does(frame):
    own = km2s.Study(prepared(frame, subgroups="sex", covariates=["age"]), km2s.Setup(**ARMS))
    door = study_of(frame, treatment="arm", treated="drug", subgroups="sex")
    by_hand, built_in = (study.effect_by("sex", CDF(3), **HOW) for study in (own, door))
    assert_allclose(by_hand.interval(), built_in.interval())
    assert str(own.table_one(["age", "sex"])) == str(door.table_one(["age", "sex"]))
    with pytest.raises(km2s.DataError, match='binary=."treatment"'):
        prepared(frame, binary=None)


def test_bounds_of_setups_with_no_names_say_what_they_allow_for(frame):
    plain = km2s.Setup(**ARMS)
    study = km2s.Study(prepared(frame), km2s.Setup(**ARMS, bounds=lambda _: (plain, plain)))
    assert "what the setup leaves open" in str(study.bounds(CDF(3), **HOW))


@BOTH
def test_a_map_of_cdfs_takes_an_estimated_share(frame, inference):
    share = sample_mean(lambda s, _: s["treatment"], no_nuisance)
    mixed = gather(*ARMS.values(), share) >> MapCDF(lambda u, v, p: p * u + (1 - p) * v)
    summed = sum([share * ARMS["treated"], (1 - share) * ARMS["control"]])
    one, other = (
        prepared(frame).estimate(f >> CDF([2, 4]), inference=inference, rng=0)
        for f in (mixed, summed)
    )
    assert_allclose([one.estimate, one.se], [other.estimate, other.se], rtol=1e-6)
    assert_allclose(one.interval(), other.interval(), atol=0.003)


def test_trimming_by_an_estimated_share_keeps_the_shortest_spells():
    sample = km2s.Sample([1, 2, 3, 4], [1] * 4, roles={"treatment": [1, 1, 0, 0]})
    share = sample_mean(lambda s, _: s["treatment"], no_nuisance)
    trimmed = gather(kaplan_meier(), share) >> MapCDF(lambda u, p: np.minimum(u / p, 1))
    assert (trimmed >> Mean())(sample) == pytest.approx(1.5)
    smooth = gather(kaplan_meier(), share) >> MapCDF(lambda u, p: u * (p + (1 - p) * u))
    assert "derivative" in testing.check_estimand(smooth >> RestrictedMean(3))


@quiet
def test_contrasts_combine_into_a_net_benefit_and_a_win_ratio(frame):
    study = km2s.Study(prepared(frame), km2s.Setup(**ARMS))
    f, g = ((arm >> Restrict(6))(study.data.sample) for arm in ARMS.values())
    sign = np.sign(np.subtract.outer(f.support, g.support))
    wins, losses = (f.mass @ (sign == side) @ g.mass for side in (1, -1))
    plain, net, ratio = (
        study.effect(Restrict(6), contrast=contrast, **HOW)
        for contrast in (
            MannWhitney(),
            2 * MannWhitney() - 1,
            MannWhitney(ties=0) / (1 - MannWhitney(ties=1)),
        )
    )
    assert_allclose([net.estimate, ratio.estimate], [wins - losses, wins / losses])
    assert_allclose(net.interval(), 2 * np.array(plain.interval()) - 1)
    assert (net.description.null, ratio.description.null) == (0, 1)
    arms = (ARMS["treated"] >> Restrict(6)).pair(ARMS["control"] >> Restrict(6))
    assert "derivative" in testing.check_estimand(arms >> MannWhitney(ties=0))


@BOTH
def test_a_stack_over_doses_is_a_curve_with_its_band(frame, inference):
    data, risk = prepared(frame, categorical={"dose": "dose"}), kaplan_meier() >> CDF(3)
    each = km2s.stack({dose: risk.within("dose", dose) for dose in (0, 10, 20, 30)})
    results = data.estimate(each, name="risk", inference=inference, rng=0)
    curve = results.to_curve("dose")
    assert_allclose(curve.band(), results.band())
    assert curve.test("constant").pvalue == results.test("equal").pvalue
    ax = curve.plot()
    assert_allclose(ax.lines[0].get_xydata(), np.transpose([[0, 10, 20, 30], results.estimate]))
    assert (ax.lines[0].get_linestyle(), ax.get_xlabel()) == ("-", "dose")
    with pytest.raises(km2s.DataError, match="keys that are numbers"):
        data.estimate(km2s.stack({"all": risk}), inference=None).to_curve()


def test_trimming_away_what_censoring_hides_leaves_a_whole_distribution():
    sample = km2s.Sample([1, 2, 3, 3], [1, 1, 0, 0])
    shortest = kaplan_meier() >> MapCDF(lambda u: np.minimum(u / 0.4, 1)) >> Mean()
    assert shortest(sample) == pytest.approx((0.25 + 2 * 0.15) / 0.4)
    with pytest.warns(km2s.IdentificationWarning, match="truncated"):
        (kaplan_meier() >> MapCDF(lambda u: np.minimum(u / 0.6, 1)) >> Mean())(sample)


@quiet
def test_a_replicate_whose_share_leaves_its_range_is_counted_as_failed(frame):
    share = sample_mean(lambda s, _: s["treatment"], no_nuisance)
    near_one = share * (0.99 / share(prepared(frame).sample))
    longest = gather(kaplan_meier(), near_one) >> MapCDF(lambda u, p: np.maximum(u - 1 + p, 0) / p)
    found = prepared(frame).estimate(longest >> CDF(3), inference=km2s.Bootstrap(20), rng=0)
    assert 0 < found.failed < 20
