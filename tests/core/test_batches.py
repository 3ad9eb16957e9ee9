"""The points of a curve go back through a program together, and give what they give alone."""

import numpy as np
import pytest
from helpers import ESTIMATORS, quiet, simulation_of, study_of
from numpy.testing import assert_allclose

import km2s
from km2s import Analytic
from km2s.core import Batched
from km2s.functionals import CDF, Quantile, Ratio, Rearrange, RestrictedMean, Survival
from km2s.inference import _protocol

TIMES = np.array([0.4, 0.8, 1.0, 1.3, 1.6])
CURVES = [
    Rearrange() >> Survival(TIMES),
    CDF([0.5, 99, 1]) / RestrictedMean(1.5),
    RestrictedMean(TIMES),
    Quantile([0.2, 0.5, 0.999]),
    lambda f: f.cdf(TIMES) ** 2,
]


def assert_alike_in_any_batch(study, monkeypatch, **options):
    found = []
    for points in (1, 2, 100):
        monkeypatch.setattr(_protocol, "_VALUES_A_BATCH", points * len(study.data.sample))
        results = study.effects(CURVES, inference=Analytic(), **options)
        found.append(np.hstack([part.influence for r in results for part in (r, r.control)]))
    assert np.nanmax(np.abs(found[0])) > 1e-3
    assert_allclose(found[1:], [found[0]] * 2, atol=1e-12)


@quiet
@ESTIMATORS
@pytest.mark.parametrize("setup", ["unconfounded", "instrumental"])
def test_with_every_estimator(setup, estimator, monkeypatch):
    data = simulation_of(setup, 200, rng=0).data
    study = study_of(data, setup, estimator=estimator, weights=1 + np.arange(200) % 3)
    assert_alike_in_any_batch(study, monkeypatch)


@quiet
def test_with_two_periods_and_a_ratio(monkeypatch):
    study = study_of(simulation_of("changes_in_changes", 80, rng=0).data, "changes_in_changes")
    assert_alike_in_any_batch(study, monkeypatch, contrast=Ratio())


@pytest.mark.parametrize(("mark", "shapes"), [(Batched, [(3, 3)]), (lambda f: f, [(3,)] * 3)])
def test_only_a_marked_pullback_is_given_several_gradients(mark, shapes):
    seen = []

    def back(gradient):
        seen.append(gradient.shape)
        return 2 * gradient

    doubled = km2s.functional(lambda curve: 2 * curve.values).with_pullback(lambda _: mark(back))
    sample, cdf = km2s.Sample([1, 2, 3, 4], [1] * 4), km2s.kaplan_meier() >> CDF([1, 2, 3])
    once, twice = (km2s.inference.influence(part, sample) for part in (cdf, cdf >> doubled))
    assert seen == shapes
    assert_allclose(twice, 2 * once)
