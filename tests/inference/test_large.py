"""Analytic inference that keeps nothing about single rows."""

import pickle
import tracemalloc

import numpy as np
import pytest
from helpers import quiet, study_of
from numpy.testing import assert_allclose

import km2s
from km2s import Analytic
from km2s.functionals import CDF, Ratio, Survival
from km2s.inference import _analytic

N = 60_000
LEAN = Analytic(keep_influence=False)


@pytest.fixture(scope="module")
def data():
    return km2s.simulate.instrumental(N, rng=0).data | {"site": np.arange(N) % 2}


@quiet
@pytest.mark.parametrize(
    "options", [{}, {"weights": 1 + np.arange(N) % 3, "cluster": np.arange(N) // 5 * 4 % 50_021}]
)
def test_errors_stay_exact_and_the_sketch_errs_less_than_the_simulation(data, options):
    study, grid = study_of(data, **options), CDF(np.linspace(0.6, 2.5, 12))
    kept, lean = (
        study.effect(grid, contrast=Ratio(), inference=Analytic(2000, keep_influence=keep), rng=0)
        for keep in (True, False)
    )
    assert_allclose([lean.se, lean.treated.se], [kept.se, kept.treated.se], rtol=1e-8)
    exact, sketched = (r.limits.uncertainty.covariance / np.outer(r.se, r.se) for r in (kept, lean))
    simulated = np.cov((kept.limits.uncertainty.deviations / kept.se).T)
    assert 0 < np.linalg.norm(sketched - exact) < np.linalg.norm(simulated - exact)
    assert_allclose(lean.band(), kept.band(), rtol=1e-3)


@quiet
def test_differences_between_joint_results_stay_exact(data):
    study = study_of(data, subgroups="site")
    kept, lean = (
        study.effect_by("site", CDF([1, 2]), inference=i)
        for i in (Analytic(), Analytic(500, keep_influence=False))
    )
    assert_allclose((lean[0] - lean[1]).se, (kept[0] - kept[1]).se, rtol=1e-8)


@quiet
def test_it_holds_nothing_about_single_rows_and_memory_does_not_follow_the_grid(data):
    study, peaks = study_of(data, covariates=None), []
    for functional in (Survival([1, 2]), Survival()):
        tracemalloc.start()
        result = study.effect(functional, inference=Analytic(500, keep_influence=False), rng=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 20 * 8 * N  # To keep them would take 300 values a row.
    stored = pickle.dumps(result)
    assert len(stored) < 500_000
    assert sum(time.tobytes() in stored for time in data["time"][:2000]) <= 10  # Its grid.
    ax = pickle.loads(stored).plot(arms=True, at_risk=True)
    assert ax.texts[2].get_text() == f"{int(data['treatment'].sum()):,}"
    with pytest.raises(km2s.Km2sError, match="keep_influence=True"):
        _ = result.influence
    with pytest.raises(km2s.DataError, match="round times"):
        result.plot(at_risk=[np.pi / 3])


@quiet
def test_it_is_chosen_with_a_note_where_the_values_are_too_many(data, monkeypatch):
    monkeypatch.setattr(_analytic, "MAX_INFLUENCE_VALUES", N)
    result = study_of(data).effect(CDF(1), inference=Analytic())
    assert "too many to keep" in " ".join(result.notes)
    assert result.se == study_of(data).effect(CDF(1), inference=LEAN).se


@quiet
def test_an_inverted_band_writes_its_influence_values_once():
    study = study_of(km2s.simulate.paper(1, 2000, rng=0).data)
    result = study.inverted_quantiles([0.25, 0.5], inference=Analytic(), rng=0)
    stored = pickle.dumps(result)
    assert len(stored) < 1.4 * 500 * 2000 * 8
    assert_allclose(pickle.loads(stored).treated.band(), result.treated.band())
