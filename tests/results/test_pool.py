"""Pooling over imputations, against Rubin's rules written out."""

import pickle

import numpy as np
import pytest
from helpers import BOTH, quiet, study_of
from numpy.testing import assert_allclose
from scipy import stats

import km2s
from km2s import Analytic, pool
from km2s.estimators import DoublyRobust
from km2s.functionals import CDF, Difference, HazardRatio, Mean, Quantile, Ratio, Restrict, Survival

ANALYTIC = {"inference": Analytic(), "rng": 0}
M = 4


@pytest.fixture(scope="module")
def frames():
    """Each has other values in a third of its rows, as if they had been imputed."""
    data, rng = km2s.simulate.paper(3, 900, rng=0).data, np.random.default_rng(0)
    lacking, row = np.arange(900) % 3 == 0, np.arange(900)
    data = {**data, "g": row % 2, "h": row < 400}
    return [data | {"x": np.where(lacking, rng.normal(size=900), data["x"])} for _ in range(M)]


@pytest.fixture(scope="module")
def studies(frames):
    return [study_of(frame, subgroups=["g", "h"]) for frame in frames]


def rubin(values, errors, complete):
    """The estimate, its error, Barnard and Rubin's degrees of freedom, and the missing share."""
    between = (1 + 1 / M) * np.var(values, axis=0, ddof=1)
    total = np.mean(np.square(errors), axis=0) + between
    share = between / total
    df = 1 / (share**2 / (M - 1) + (complete + 3) / ((complete + 1) * complete * (1 - share)))
    odds = share / (1 - share)
    return np.mean(values, axis=0), np.sqrt(total), df, (odds + 2 / (df + 3)) / (odds + 1)


@BOTH
def test_a_curve_and_its_arms_follow_rubins_rules(studies, inference):
    parts = [study.effect(CDF([0.5, 1, 2]), inference=inference, rng=0) for study in studies]
    pooled = pool(parts)
    for found, own in ((pooled, parts), (pooled.treated, [part.treated for part in parts])):
        estimate, error, df, missing = rubin([r.estimate for r in own], [r.se for r in own], 900)
        assert_allclose([found.estimate, found.se], [estimate, error])
        assert found.facts["missing information"] == pytest.approx(missing.max(), abs=0.01)
        widths = np.ptp(found.interval(), axis=0)
        assert_allclose(widths, 2 * stats.t.ppf(0.975, df) * error, rtol=0.05)
    (low, high), (lower, upper) = pooled.interval(), pooled.band()
    assert np.all((lower < low) & (low < pooled.estimate) & (high < upper))
    assert f"Rubin's rules over {M} imputations" in str(pooled)


@quiet
def test_limits_use_barnard_and_rubins_degrees_of_freedom():
    rng, mean = (
        np.random.default_rng(0),
        km2s.sample_mean(lambda sample, _: sample.time, km2s.kaplan_meier()),
    )
    times = [rng.normal(9 + 0.3 * i, 1, 30) for i in range(M)]
    frames = (km2s.prepare({"t": t, "d": t > 0}, time="t", event="d") for t in times)
    pooled = pool([data.estimate(mean, inference=Analytic()) for data in frames])
    # Limits allow for leverage, which is to divide by n − 1. The shares are those of `se`.
    estimate, error, *_ = rubin(np.mean(times, 1), stats.sem(times, axis=1), 29)
    *_, df, missing = rubin(np.mean(times, 1), stats.sem(times, axis=1, ddof=0), 29)
    assert df < 5
    assert_allclose(pooled.interval(), stats.t.interval(0.95, df, estimate, error), rtol=0.002)
    assert pooled.facts["missing information"] == pytest.approx(missing, abs=0.02)


@pytest.mark.parametrize("functional, contrast", [(CDF(1), Ratio()), (Restrict(2), HazardRatio())])
def test_a_ratio_is_pooled_on_the_log_scale(studies, functional, contrast):
    parts = [study.effect(functional, contrast=contrast, **ANALYTIC) for study in studies]
    values, errors = np.transpose([(part.estimate, part.se) for part in parts])
    estimate, error, *_ = rubin(np.log(values), errors / values, 900)
    pooled = pool(parts)
    assert_allclose([np.log(pooled.estimate), pooled.se / pooled.estimate], [estimate, error])
    assert "= 1" in str(pooled.test("zero"))


@pytest.mark.parametrize("functional", [Survival([0.5, 1, 2]), Quantile([0.2, 0.4])], ids=repr)
def test_copies_of_one_result_pool_to_it(studies, functional):
    one = studies[0].effect(functional, **ANALYTIC)
    pooled = pool([one] * 3)
    assert_allclose(pooled.interval(), one.interval(), atol=1e-4)
    assert_allclose(pooled.band(), one.band(), atol=0.1 * one.se.max())
    assert pooled.facts["missing information"] == pytest.approx(0, abs=0.01)


def test_subgroups_keep_their_covariance_and_are_stored_whole(studies):
    parts = [study.effect_by(["g", "h"], CDF(1), **ANALYTIC) for study in studies]
    pooled = pickle.loads(pickle.dumps(pool(parts)))
    gaps = [part["g", 0] - part["h", True] for part in parts]
    estimate, error, *_ = rubin([g.estimate for g in gaps], [g.se for g in gaps], 900)
    gap = pooled["g", 0] - pooled["h", True]
    assert_allclose([gap.estimate, gap.se], [estimate, error])
    assert np.all(pooled.band()[0] < pooled.interval()[0])
    overall = pool([study.effect(CDF(1), **ANALYTIC) for study in studies])
    cells = (km2s.table({"a": r}, digits=6).to_frame()["a"][0] for r in (pooled, overall))
    assert len(set(cells)) == 1


@quiet
def test_what_is_not_one_analysis_is_refused(frames, studies):
    def risk(study, time=1, **options):
        return study.effect(CDF(time), **ANALYTIC | options)

    first, fewer = risk(studies[0]), {key: column[1:] for key, column in frames[1].items()}
    others = {
        "estimand": [risk(studies[1], 2), risk(studies[1], contrast=Ratio()), first.treated],
        "setup": [risk(study_of(frames[1], subgroups=["g", "h"], estimator=DoublyRobust()))],
        "rows": [risk(study_of(fewer, subgroups=["g", "h"]))],
        "covariates": [risk(study_of(frames[1], subgroups=["g", "h"], covariates=["x", "g"]))],
        "inference=": [risk(studies[1], inference=None)],
        "two or more": [studies[1].effect_by("g", CDF(1), **ANALYTIC)],
    }
    for reason, results in others.items():
        for other in results:
            with pytest.raises(km2s.DataError, match=reason):
                pool([first, other])
    with pytest.raises(km2s.DataError, match="rows"):
        pool([risk(study_of(frame, trim=0.1)) for frame in (frames[0], fewer)])
    trimmed = pool([risk(study_of(frame, trim=0.3)) for frame in frames])
    assert [caveat.kind for caveat in trimmed.caveats].count("rows left out") == 1
    with pytest.raises(km2s.DataError, match="different grids"):
        pool([risk(studies[0], [1, 2]), risk(studies[1], [1, 1.5])])
    with pytest.raises(km2s.DataError, match="members"):
        pool([studies[0].effect_by(name, Mean(), **ANALYTIC) for name in ("g", ["g", "h"])])
    with pytest.raises(km2s.DataError, match="two or more"):
        pool([first])


@quiet
def test_failed_replicates_are_not_pooled_away():
    row = np.arange(30)
    study = study_of({"time": row, "event": row >= 0, "treatment": row % 15 == 0})
    with pytest.raises(km2s.DataError, match="replicates failed"):
        pool([study.effect(Mean(), inference=km2s.Bootstrap(99), rng=0)] * 2)
    whole = study.effect(Mean(), inference=km2s.Bootstrap(99, weights="exponential"), rng=0)
    assert pool([whole] * 2).estimate == whole.estimate
    with pytest.raises(km2s.DataError, match="two or more"):
        pool(None)


@BOTH
@pytest.mark.parametrize("contrast", [Difference(), Ratio()])
def test_bounds_pool_at_one_odds(studies, inference, contrast):
    how = {"contrast": contrast, "inference": inference, "rng": 0}
    each = [study.bounds(CDF([0.5, 1]), odds=1.5, **how) for study in studies[:2]]
    pooled = pickle.loads(pickle.dumps(pool(each)))
    assert_allclose(pooled.lower.estimate, pool([bounds.lower for bounds in each]).estimate)
    assert_allclose(pool(each[:1] * 2).interval(), each[0].interval(), atol=3e-3)
    (low, high), (lowest, highest) = pooled.interval(), pooled.band()
    assert (np.diff([lowest, low, pooled.lower.estimate, high, highest], axis=0) > 0).all()
    assert "odds up to 1.5" in repr(pooled)
    with pytest.raises(km2s.DataError, match=r"their odds: 1\.5 against 2"):
        pool([each[0].lower, studies[1].bounds(CDF([0.5, 1]), odds=2, **how).lower])


def test_the_event_may_be_imputed_too(frames):
    fewer = frames[1] | {"event": frames[1]["event"] * (np.arange(900) >= 40)}
    each = [study_of(frame).effect(CDF(1), **ANALYTIC) for frame in (frames[0], fewer)]
    assert pool(each).estimate == pytest.approx((each[0].estimate + each[1].estimate) / 2)
    assert "as when the event is imputed too" in pool(each).notes[-1]


def test_a_pooled_risk_ratio_has_an_e_value(studies):
    pooled = pool([study.effect(CDF(1), contrast=Ratio(), **ANALYTIC) for study in studies])
    r = 1 / pooled.estimate
    assert pooled.evalue()[0] == pytest.approx(r + np.sqrt(r * (r - 1)))


@quiet
@pytest.mark.parametrize("inference", [Analytic(), km2s.Bootstrap(20)])
def test_many_subgroups_pool_without_a_full_matrix(frames, inference):
    def curves(frame):
        rows = {name: values[:300] for name, values in frame.items()}
        study = study_of(rows | {"g": np.arange(300) % 6}, subgroups="g")
        return study.effect_by("g", CDF(np.linspace(0, 1, 340)), inference=inference, rng=0)

    each = [*map(curves, frames[:2])]
    pooled, gaps = pool(each), [own[0] - own[1] for own in each]
    assert pooled[0].limits.uncertainty.shared.nnz <= 6 * 340**2
    assert_allclose((pooled[0] - pooled[1]).se, pool(gaps).se)
    assert_allclose(pooled[2].band(), pool([own[2] for own in each]).band(), atol=0.02)
