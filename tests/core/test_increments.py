"""On large data a curve goes back by the steps between its points, to the same influence."""

import numpy as np
import pytest
from helpers import ESTIMATORS, quiet, simulation_of, study_of
from numpy.testing import assert_allclose

import km2s
from km2s import Analytic
from km2s.core import Batched
from km2s.core.engine import gradients
from km2s.core.engine.increments import Increments
from km2s.core.sparse import Sparse
from km2s.functionals import CDF, Quantile, Ratio, RestrictedMean, Survival
from km2s.inference import _protocol
from km2s.nuisance import CoxCensoring, Probit

N = 300
TIMES = np.linspace(0.3, 1.5, 13)
CURVES = [
    Survival(TIMES),
    CDF([1.0, 1.0, 0.9, 99, 0.95, 0.3, 0.35, -9]),  # Repeated, falling, not identified, far apart.
    Quantile(np.linspace(0.2, 0.6, 9)),
    RestrictedMean(TIMES[:3]),
]


def as_if_large(monkeypatch):
    """Send points back one by one. The list gets an entry for each that went by a step."""
    stepped, by_step = [], Increments._by_step

    def counted(*arguments):
        if (influence := by_step(*arguments)) is not None:
            stepped.append(True)
        return influence

    monkeypatch.setattr(_protocol, "_VALUES_A_BATCH", 1)
    monkeypatch.setattr(gradients, "_COLUMNS_A_BLOCK", 64)  # Several blocks, and a short last one.
    monkeypatch.setattr(Increments, "_by_step", counted)
    return stepped


def influence(study, **options):
    results = study.effects(CURVES, inference=Analytic(100), **options)
    return np.hstack([part.influence for r in results for part in (r, r.treated, r.control)])


def designs():
    data = simulation_of("unconfounded", N, rng=0).data
    row = np.arange(N)
    ending = np.where(data["event"], 1 + (row % 4 == 0), 0)
    return {
        "weights and clusters": (data, {"weights": 1 + row % 3, "cluster": row // 3}),
        "ties": (data | {"time": np.round(data["time"], 1)}, {}),
        "strata": (data, {"strata": row % 3}),
        "on the treated, probit": (data, {"target": "treated", "propensity": Probit()}),
        "a model of censoring": (data, {"censoring": CoxCensoring(["x"])}),
        "a competing event": (data | {"event": ending}, {"ended": 1, "competing": 2}),
    }


@quiet
@pytest.mark.parametrize("design", designs())
def test_in_every_kind_of_sample(design, monkeypatch):
    data, options = designs()[design]
    study = study_of(data, "unconfounded", **options)
    whole = influence(study, contrast=Ratio())
    stepped = as_if_large(monkeypatch)
    assert_allclose(influence(study, contrast=Ratio()), whole, atol=1e-12)
    assert len(stepped) > 2 * len(TIMES)


@quiet
@ESTIMATORS
def test_with_an_instrument_and_every_estimator(estimator, monkeypatch):
    data = simulation_of("instrumental", N, rng=0).data
    study = study_of(data, "instrumental", estimator=estimator)
    whole = influence(study)
    as_if_large(monkeypatch)
    assert np.nanmax(np.abs(whole)) > 1e-3
    assert_allclose(influence(study), whole, atol=1e-12)


@pytest.mark.parametrize(("sparse", "given"), [(True, Sparse), (False, np.ndarray)])
def test_only_a_marked_pullback_is_given_a_sparse_gradient(sparse, given, monkeypatch):
    seen = []

    def back(gradient):
        seen.append(type(gradient))
        return 2 * gradient

    doubled = km2s.functional(lambda f: f.with_mass(2 * f.mass))
    doubled = doubled.with_pullback(lambda _: Batched(back, sparse=sparse))
    sample, cdf = km2s.Sample(np.arange(40), np.arange(40) % 3 > 0), CDF([10, 12, 14])
    expected = km2s.inference.influence(km2s.kaplan_meier() >> cdf, sample)
    as_if_large(monkeypatch)
    found = km2s.inference.influence((km2s.kaplan_meier() >> doubled) / 2 >> cdf, sample)
    assert seen == [np.ndarray, given, given]
    assert_allclose(found, expected, atol=1e-15)


def test_a_sparse_gradient_does_what_its_array_would_and_refuses_the_rest():
    gradient = Sparse(np.array([3, 1]), np.array([2.0, -5.0]), (4,))
    whole, x = np.array([0.0, -5.0, 0.0, 2.0]), np.arange(1.0, 5.0)
    assert_allclose((gradient * x / 3).dense(), whole * x / 3)
    assert_allclose(gradient @ np.vander(x), whole @ np.vander(x))
    with pytest.raises(TypeError):
        x + gradient
