"""An integrand in which one row's value depends on other rows would get wrong errors."""

import numpy as np
import pytest
from helpers import BOTH, quiet

import km2s
from km2s import Analytic, Bootstrap, PluginError, no_nuisance, sample_mean, two_step
from km2s.core import SAMPLE
from km2s.nuisance import Logit


def dataset(seed=0, n=200, **options):
    """Exactly half are treated, so that a subset could well have the same share."""
    rng = np.random.default_rng(seed)
    columns = {"t": rng.exponential(size=n), "d": rng.integers(0, 3, n), "x": rng.normal(size=n)}
    columns |= {"treatment": rng.permutation(n) % 2, "site": np.arange(n) // 5}
    roles = {"time": "t", "event": "d", "ended": 1, "competing": 2, "covariates": ["x"]}
    return km2s.prepare(columns, **roles, binary={"treatment": "treatment"}, **options)


def x_of(sample):
    return sample.covariates["x"]


def slip(s, _):
    return s["treatment"] / s["treatment"].mean() * (s.time < 1)


HELD = np.linspace(1, 2, 200)
SLIPS = {
    "share": two_step(slip, no_nuisance, cells=["treatment"]),
    "share of scores": sample_mean(lambda s, p: p / p.mean(), Logit()),
    "with an array held": sample_mean(lambda s, _: HELD * (x_of(s) - x_of(s).mean()), no_nuisance),
    "ranks": sample_mean(lambda s, _: x_of(s).argsort().argsort() * s.event, no_nuisance),
    "target": km2s.solve(lambda s, m: x_of(s) - x_of(s)[s["treatment"] == 1].mean() - m, 0.0),
}


@quiet
@BOTH
@pytest.mark.parametrize("name", SLIPS)
def test_it_is_refused_in_every_sample_and_its_estimate_is_not(name, inference):
    for seed in range(30):
        with pytest.raises(PluginError, match=r"depends on other rows.*sample_mean"):
            dataset(seed).estimate(SLIPS[name], inference=inference)
    assert np.isfinite(dataset().estimate(SLIPS[name], inference=None).estimate)


@quiet
def test_the_form_that_the_refusal_shows_has_the_error_of_the_arms_own_curve():
    share = sample_mean(lambda s, _: s["treatment"], no_nuisance)
    right = two_step(lambda s, m: s["treatment"] / m * (s.time < 1), share, cells=["treatment"])
    curve = km2s.kaplan_meier({"treatment": 1}) >> km2s.functionals.CDF(1)
    own, known = (dataset().estimate(e, inference=Analytic()) for e in (right, curve))
    assert (own.estimate, own.se) == pytest.approx((known.estimate, known.se), rel=1e-5)


ORDER = np.random.default_rng(0).permutation(200)


@quiet
@pytest.mark.parametrize(
    ("phi", "nuisance"),
    [
        (lambda s, _: HELD * s.time, no_nuisance),
        (lambda s, _: s.time / len(s), no_nuisance),
        (lambda s, h: h[ORDER] * s.time, Logit()),
        (
            lambda s, p: p / s.mean(p) * s.time,
            Logit(),
        ),  # Each replicate finds a weighted mean anew.
        (lambda s, _: s.time / s.mean(HELD), no_nuisance),
    ],
)
def test_what_the_bootstrap_gets_right_is_let_through(phi, nuisance):
    assert dataset().estimate(sample_mean(phi, nuisance), inference=Bootstrap(20), rng=0).se > 0


@quiet
def test_rows_may_depend_on_their_own_cluster():
    def within(s, _):
        site = np.unique(s["cluster"], return_inverse=True)[1]
        return (s.time - (np.bincount(site, s.time) / np.bincount(site))[site]) ** 2

    spread = sample_mean(within, no_nuisance)
    assert dataset(cluster="site").estimate(spread, inference=Analytic()).se > 0


def test_a_post_map_to_rows_that_mixes_them_warns():
    mean = sample_mean(lambda s, _: s.time, no_nuisance)
    rows = SAMPLE.pair(mean) >> (lambda given: given[1] * (x_of(given[0]) - x_of(given[0]).mean()))
    with pytest.warns(km2s.Km2sWarning, match="depends on other rows"):
        dataset().estimate(sample_mean(lambda s, h: h * s.time, rows), inference=Analytic())
