"""Pieces from sample to sample."""

import numpy as np
import pytest
from helpers import product_limit, quiet, study_of, whole_weights
from hypothesis import given
from numpy.testing import assert_allclose

import km2s
from km2s import Analytic, Bootstrap, DataError, kaplan_meier, setups, simulate, testing
from km2s.functionals import CDF, Mean, RestrictedMean
from km2s.nuisance import Logit

ROLES = {"treatment": 2, "site": 2}


def prepared(data, **options):
    binary = {role: role for role in ("treatment", "group", "period") if role in data}
    covariates = ["x"] if "x" in data else None
    return km2s.prepare(
        data, time="time", event="event", binary=binary, covariates=covariates, **options
    )


@quiet
@pytest.mark.parametrize("setup", ["unconfounded", "changes_in_changes"])
def test_within_is_the_analysis_of_the_subset_with_its_own_grid_and_horizons(setup):
    draw = (
        simulate.paper(3, 800, rng=0) if setup[0] == "u" else getattr(simulate, setup)(200, rng=0)
    )
    site = np.where(np.arange(800) % 3, "north", "south")
    end = np.where(site == "south", 1.5, np.inf)
    time = draw.data["time"]
    data = draw.data | {"time": np.minimum(time, end), "event": draw.data["event"] * (time <= end)}
    arms, cdf = getattr(setups, setup)(), CDF()
    effect = (arms.treated >> cdf) - (arms.control >> cdf)
    both = km2s.stack({level: effect.within("site", level) for level in ("north", "south")})
    found = prepared(data, categorical={"site": site}).estimate(both, inference=Analytic())
    for level in both.members:
        alone = study_of({name: v[site == level] for name, v in data.items()}, setup)
        expected = alone.effect(CDF(), inference=Analytic())
        assert_allclose(found[level].index, expected.index)
        assert_allclose(found[level].estimate, expected.estimate, atol=1e-12)
        assert_allclose(found[level].se, expected.se, atol=1e-12)
        assert found[level].facts["rows"] == (site == level).sum()


def test_a_subgroup_is_named_in_its_caveats_and_errors():
    frame = {"time": [1, 2, 3, 9], "event": [1, 0, 1, 1], "site": ["a", "a", "b", "b"]}
    data = prepared(frame, categorical={"site": "site"})
    with pytest.warns(km2s.IdentificationWarning, match="Where site = a: .*follow-up ends at 2"):
        data.estimate((kaplan_meier() >> Mean()).within("site", "a"), inference=None)
    with pytest.raises(km2s.IdentificationError, match="Where site = a: Nothing is identified"):
        (kaplan_meier() >> RestrictedMean(5)).within("site", "a")(data.sample)
    with pytest.raises(DataError, match=r"no level 0, only \['a', 'b'\]"):
        kaplan_meier().within("site", 0)(data.sample)


@given(testing.samples())
def test_reweighting_puts_the_weights_inside_the_product_limit(sample):
    sample = whole_weights(sample)
    factors = np.ceil(3 * np.abs(sample.covariates["x0"])) * (sample.time != 3) + (
        sample.time == 10
    )
    f = kaplan_meier().reweighted(lambda _: factors)(sample)
    kept, at = factors > 0, [1.0, 3.0, 7.5]
    weight = (sample.weight * factors)[kept]
    assert_allclose(
        f.cdf(at), product_limit(sample.time[kept], sample.event[kept], weight, at), atol=1e-12
    )


@pytest.mark.parametrize(
    "estimand",
    [
        setups.unconfounded().treated.within("site", 1),
        kaplan_meier({"site": 0}).reweighted(1 / km2s.Estimand.of(Logit())),
        kaplan_meier().within("site", 0).reweighted(Logit()),
        km2s.stack({"a": kaplan_meier() >> CDF([2, 5]), "b": kaplan_meier() >> Mean()}).within(
            "site", 1
        ),
    ],
)
def test_the_laws_hold(estimand):
    assert len(testing.check_estimand(estimand, samples=testing.samples(roles=ROLES))) == 6


@quiet
def test_a_row_that_has_weight_only_in_a_replicate_is_not_lost():
    def above_the_mean(sample):
        return 1.0 * (sample.time > sample.mean(sample.time))

    sample, factors = km2s.Sample([1, 2, 3, 9], [1] * 4), np.array([9.0, 1, 1, 1])
    mean = (kaplan_meier() >> Mean()).reweighted(above_the_mean)
    assert (mean(sample), mean(sample.replicate(factors))) == pytest.approx((9, 14 / 3))


@quiet
def test_nor_is_it_lost_to_a_second_reweighting_inside_the_first():
    inner = (kaplan_meier() >> Mean()).reweighted(lambda sample: sample.time)
    both = inner.reweighted(lambda sample: 1.0 * (sample.time > sample.mean(sample.time)))
    replicate = km2s.Sample([1, 2, 3, 9], [1] * 4).replicate(np.array([9.0, 1, 1, 1]))
    assert both(replicate) == pytest.approx((4 + 9 + 81) / 14)


def test_negative_weights_are_refused():
    with pytest.raises(DataError, match="1 weights are negative.*integrand"):
        kaplan_meier().reweighted(lambda s: s.time - 2)(km2s.Sample([1, 3], [1, 1]))


def test_take_works_inside_a_first_step():
    def control_mean(sample):
        controls = sample.take(sample["treatment"] == 0)
        return controls.mean(controls.time)

    data = prepared(simulate.paper(1, 200, censored=0, rng=0).data)
    own, built_in = (
        data.estimate(estimand, inference=Bootstrap(99), rng=0).replicates
        for estimand in (km2s.Estimand.of(control_mean), kaplan_meier({"treatment": 0}) >> Mean())
    )
    assert_allclose(own, built_in)
