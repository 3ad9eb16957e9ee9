"""A simulation study in one call, against a loop written out."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from helpers import quiet, study_of
from pandas.testing import assert_frame_equal

import km2s
from km2s import Analytic
from km2s.functionals import CDF, Mean, Quantile, RestrictedMean
from km2s.simulate import evaluate, paper

RISKS, HOW = CDF([0, 1]), {"inference": Analytic(200)}


def draw(rng):
    return paper(1, 80, rng=rng)


def risks(simulation):
    return study_of(simulation.data).effect(RISKS, **HOW)


@quiet
def test_its_figures_are_those_of_a_loop():
    truth = draw(0).truth(RISKS)
    table = evaluate(draw, risks, truth, runs=20, rng=7, level=0.6)
    results = [study_of(draw([run, 7]).data).effect(RISKS, rng=run, **HOW) for run in range(20)]
    errors = np.array([result.estimate - truth for result in results])
    lower, upper = np.swapaxes([result.interval(0.6) for result in results], 0, 1)
    bands = np.array([result.band(0.6) for result in results])
    covered = (lower <= truth) & (truth <= upper)
    expected = {
        "point": [0, 1],
        "bias": errors.mean(axis=0),
        "bias_mc": errors.std(axis=0, ddof=1) / np.sqrt(20),
        "deviation": errors.std(axis=0, ddof=1),
        "median_error": np.median([result.se for result in results], axis=0),
        "width": np.median(upper - lower, axis=0),
        "coverage": covered.mean(axis=0),
        "coverage_mc": np.sqrt(covered.mean(axis=0) * (1 - covered.mean(axis=0)) / 19),
        "band_coverage": np.mean(((bands[:, 0] <= truth) & (truth <= bands[:, 1])).all(axis=1)),
    }
    for name, values in expected.items():
        assert np.allclose(table[name], values), name
    assert "rejected" not in table


def test_the_errors_of_a_deviation_and_of_a_median_are_those_of_normal_theory():
    from km2s.simulate._scores import _deviation, _median

    values = np.random.default_rng(0).standard_normal(40_000)
    assert _deviation(values)[1] == pytest.approx(1 / np.sqrt(80_000), rel=0.05)
    assert _median(values)[1] == pytest.approx(np.sqrt(np.pi / 80_000), rel=0.2)


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_one_seed_gives_one_table_on_any_executor(pool):
    def analyse(simulation):
        return study_of(simulation.data).effect(RISKS, inference=km2s.Bootstrap(9))

    with pool(2) as executor:
        there = evaluate(draw, analyse, [-0.3, -0.3], runs=4, rng=0, executor=executor)
    assert_frame_equal(there, evaluate(draw, analyse, [-0.3, -0.3], runs=4, rng=0))
    assert not there.equals(evaluate(draw, analyse, [-0.3, -0.3], runs=4, rng=1))


def test_warnings_refusals_and_missing_estimates_are_counted():
    def analyse(run):
        if run % 4 == 0:
            raise km2s.IdentificationError("Not this time.")
        data = {"time": [1, 2, 3, 4] * 2, "event": [1, 1, run % 2, run % 2] * 2}
        study = study_of(data | {"treatment": np.arange(8) < 4})
        return dict(zip("mq", study.effects([Mean(), Quantile(0.9)], inference=None), strict=True))

    runs = iter(range(8))
    table = evaluate(lambda _: next(runs), analyse, 0, runs=8).set_index("term")
    assert table.refused.tolist() == [0.25, 0.25]
    assert table.warned["m"] == table.unidentified["q"] == pytest.approx(1 / 3)
    assert "coverage" not in table


def test_default_grids_tests_bounds_and_subgroups():
    def analyse(simulation):
        study = study_of(simulation.data | {"g": np.arange(80) % 2}, subgroups="g")
        curve = study.effect(CDF(), **HOW)
        bounds = study.bounds(RestrictedMean(1), odds=9, **HOW)
        groups = study.effect_by("g", CDF(0), **HOW)
        return {"curve": curve, "test": curve.test("zero"), "bounds": bounds, "groups": groups}

    truths = {
        "curve": lambda simulation, result: simulation.truth(CDF(result.index)),
        "bounds": draw(0).truth(RestrictedMean(1)),
        "groups": draw(0).truth(CDF(0)),
    }
    table = evaluate(draw, analyse, truths, runs=3, rng=0)
    assert table.term.tolist() == ["curve", "test", "bounds", "groups", "groups"]
    assert table.rejected.notna().tolist() == [False, True, False, False, False]
    assert table.coverage[2] == 1


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"runs": 1}, "2 or more"),
        ({"rng": "seed"}, "rng is a seed"),
        ({"truth": [1, 2, 3]}, "The truth has 3 values"),
        ({"truth": {"other": 1}}, "truth has no key"),
        ({"truth": np.nan}, "no truth"),
        ({"analyse": lambda _: 1.0}, "analyse returned float"),
        ({"analyse": lambda one: study_of(one.data, time="weeks")}, "no column 'weeks'"),
    ],
)
def test_a_wrong_call_is_refused(options, reason):
    with pytest.raises(km2s.Km2sError, match=reason):
        evaluate(**{"draw": draw, "analyse": risks, "truth": 0, "runs": 2} | options)
