"""Results as text, HTML, frames, figures and pickles, and how warnings reach the user."""

import io
import pickle
import pickletools
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import quiet, recid_study, simulation_of, study_of
from numpy.testing import assert_allclose, assert_array_equal

import km2s
from km2s import Analytic, Bootstrap
from km2s.functionals import CDF, Lorenz, Mean, Quantile, Ratio, Restrict, RestrictedMean
from km2s.inference import _progress
from km2s.results._storage import FORMAT
from km2s.study._storage import restore


@quiet
@pytest.mark.parametrize(
    ("setup", "options", "names"),
    [
        ("unconfounded", {}, "ATE DTE QTE"),
        ("unconfounded", {"target": "treated"}, "ATT DTT QTT"),
        ("instrumental", {}, "LATE LDTE LQTE"),
        ("changes_in_changes", {}, "ATT DTT QTT"),
    ],
)
def test_results_name_their_estimand(setup, options, names):
    study = study_of(simulation_of(setup, 300, rng=0).data, setup, **options)
    results = study.effects([Mean(), CDF(1), Quantile(0.3)], inference=None)
    assert [str(result).split(":")[0] for result in results] == names.split()
    assert study.effect(Mean(), contrast=Ratio(), inference=None).name == "ratio of mean"


@quiet
def test_a_printed_result_has_the_counts_the_inference_and_the_caveats(recid):
    result = recid_study(recid).effect(Mean(), inference=Bootstrap(99), rng=0)
    for part in (
        "unconfounded",
        "1,445 rows, 552 events",
        "672 rows",
        "99 multinomial",
        "unplaced",
        f"{result.estimate:.3f}",
    ):
        assert part in str(result)
    assert str(result).isascii()


def test_a_scalar_argument_gives_floats_and_a_sequence_arrays(recid):
    scalar, curve = recid_study(recid).effects([CDF(12), CDF([12])], inference=Analytic())
    assert scalar.index is None
    assert {type(v) for v in (scalar.estimate, scalar.se, *scalar.interval(), *scalar.band())} == {
        float
    }
    assert {v.shape for v in (curve.index, curve.estimate, curve.se, *curve.band())} == {(1,)}
    curve.estimate[0] = 9
    assert curve.estimate[0] == scalar.estimate


def test_an_estimate_alone_says_how_to_get_more(recid):
    result = recid_study(recid).effect(CDF(12), inference=None)
    for ask in (
        result.interval,
        result.band,
        lambda: result.se,
        lambda: result.test("zero"),
        lambda: result.influence,
    ):
        with pytest.raises(km2s.Km2sError, match="inference="):
            ask()
    assert list(result.to_frame())[:4] == ["term", "estimate", "treated", "control"]


def test_the_frame_is_tidy(recid):
    result = recid_study(recid).effect(CDF([24, 12]), inference=Analytic(), rng=0)
    frame = result.to_frame(0.9)
    assert (
        " ".join(frame) == "term time estimate std_error conf_low conf_high band_low band_high "
        "treated control p_value functional contrast"
    )
    expected = [result.index, result.estimate, result.se, *result.interval(0.9), *result.band(0.9)]
    assert_array_equal(frame.iloc[:, 1:8].T, expected)
    assert_allclose(frame.treated - frame.control, frame.estimate)


@quiet
def test_users_names_stay_text(recid):
    name = "<img src=x onerror=alert(1)> $\\bad{ $"
    study = recid_study(
        recid.assign(**{name: recid.durat, name + "2": recid.age}),
        time=name,
        covariates=[name + "2"],
    )
    result = study.effect(CDF([12, 24]), inference=None)
    for html in (result._repr_html_(), study.diagnose()._repr_html_()):
        assert "<img" not in html
        assert "&lt;img" in html
    for ax in (result.plot(), study.diagnose().plot("balance")):
        ax.figure.canvas.draw()  # Which fails if the name is read as mathematics.


@quiet
def test_a_figure_has_steps_labels_and_nothing_past_the_horizon(recid):
    result = recid_study(recid).effect(CDF([*range(1, 81), 90, 100]), inference=Analytic(), rng=0)
    given = plt.subplots()[1]
    assert result.plot(given) is given
    assert (given.get_xlabel(), given.get_ylabel()) == ("durat", "difference in CDF")
    assert given.lines[0].get_drawstyle() == "steps-post"
    assert np.nanmax(given.lines[0].get_xdata()) == 80
    assert [shade.get_paths()[0].vertices[:, 0].max() for shade in given.collections] == [80, 80]
    assert [line.get_label() for line in result.plot(arms=True).lines] == ["treated", "control"]


@quiet
def test_other_figures(recid):
    study = recid_study(recid)
    lorenz = study.effect(Restrict(70) >> Lorenz(), inference=Analytic(), rng=0)
    for ax in (lorenz.plot(arms=True), lorenz.treated.plot()):
        assert_array_equal(ax.lines[-1].get_xydata(), [[0, 0], [1, 1]])
    months = study.effect(RestrictedMean(70), inference=Analytic())
    assert_allclose(months.plot().collections[0].get_segments()[0][:, 0], months.interval())
    ax = study.effect(Quantile([0.1, 0.37]), inference=Bootstrap(99), rng=0).plot()
    assert ax.collections[0].get_segments()[1][1, 1] == ax.get_ylim()[1]  # Unbounded.
    assert not np.isfinite(
        study.effect(Quantile([0.8, 0.9]), inference=None).plot().lines[0].get_ydata()
    ).any()


@pytest.mark.parametrize("inference", [None, Bootstrap(99), Analytic()], ids=repr)
def test_results_pickle_even_those_of_a_lambda(recid, inference):
    own = km2s.functional(
        lambda f: f.cdf([12, 24]), derivative=lambda f: f.support <= np.c_[[12, 24]]
    )
    result = recid_study(recid).effect(own, inference=inference, rng=0)
    stored = pickle.dumps(result)
    assert str(pickle.loads(stored)) == str(result)
    assert pickle.loads(stored).control.to_frame().equals(result.control.to_frame())
    assert sum(op.name.endswith("GLOBAL") for op, _, _ in pickletools.genops(stored)) == 1


def test_results_stored_in_format_1_open_whole():
    """The file was written by release 0.1.0, with what each result gave then. Never rewrite it."""
    stored = pickle.loads((Path(__file__).parents[1] / "stored" / "format-1.pickle").read_bytes())
    assert len(stored) == 4
    for result, then in stored:
        assert (result.name, result.notes, result.facts) == (
            then["name"],
            then["notes"],
            then["facts"],
        )
        for part, table in zip(
            (result, result.treated, result.control), then["frames"], strict=True
        ):
            for name, values in table.items():
                # An analytic band is simulated afresh from its seed, by whatever numpy there is.
                assert_allclose(
                    part.to_frame()[name], values, atol=0.01 if "band" in name else 1e-12
                )
        for name in ("influence", "replicates"):
            if name in then:
                assert_array_equal(getattr(result, name), then[name])
        assert then["name"].casefold() in str(result).casefold()
        assert result.plot().lines
    with pytest.raises(km2s.Km2sError, match="Upgrade"):
        restore(FORMAT + 1, None)


def test_results_stored_in_format_2_open_whole():
    """Likewise by release 0.2.0: a ratio, a sketched and an inverted band, and two `Results`."""
    stored = pickle.loads((Path(__file__).parents[1] / "stored" / "format-2.pickle").read_bytes())
    assert len(stored) == 5
    for result, then in stored:
        for name, values in then["frame"].items():
            if isinstance(values[0], str):
                assert list(result.to_frame()[name]) == values
            else:
                assert_allclose(
                    result.to_frame()[name], values, atol=0.01 if "band" in name else 1e-12
                )
        if isinstance(result, km2s.Results):
            assert result.test("equal").pvalue == pytest.approx(then["equal"], abs=0.02)
            assert_allclose((result["east"] - result["west"]).se, then["gap"])
        else:
            assert result.notes == then["notes"]
    axes = stored[1][0].plot(arms=True, at_risk=True)
    assert "Drug" in [text.get_text() for text in axes.get_legend().get_texts()]


@quiet
def test_results_stored_in_format_3_open_whole():
    """Likewise with every rule for limits, an inverted band, and the effects of several arms."""
    stored = pickle.loads((Path(__file__).parents[1] / "stored" / "format-3.pickle").read_bytes())
    assert len(stored) == 7
    for result, then in stored:
        for name, values in then["frame"].items():
            assert_allclose(result.to_frame()[name], values, atol=0.02 if "band" in name else 1e-9)
    arms, then = stored[-1]
    assert arms.test("zero").pvalue == pytest.approx(then["alike"], abs=0.02)
    assert_allclose((arms[2] - arms[1]).interval(), then["gap"])


@quiet
def test_bounds_pooled_results_and_caveats_stored_in_format_3_open_whole():
    path = Path(__file__).parents[1] / "stored" / "format-3-bounds.pickle"
    stored = pickle.loads(path.read_bytes())
    kinds = [km2s.Result, km2s.Result, km2s.Results, km2s.Bounds, km2s.Bounds, km2s.Sensitivity]
    assert [type(result) for result, _ in stored] == kinds
    for result, then in stored:
        for name, values in then["frame"].items():
            assert_allclose(result.to_frame()[name], values, atol=0.02 if "band" in name else 1e-9)
        said = [(c.kind, c.severity, c.finding, c.remedy) for c in result.caveats]
        assert said == then["caveats"]
        assert str(result)
    assert stored[0][1]["caveats"]
    assert stored[-1][0].breakdown == stored[-1][1]["breakdown"]


@pytest.mark.parametrize("workers", [1, 2])
def test_a_warning_points_at_the_users_line_once_a_call(recid, workers):
    def chatty(f):
        warnings.warn(f"from a plugin, {f.mass.sum()}", RuntimeWarning, stacklevel=1)
        return f

    study = recid_study(recid, covariates=None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        line = sys._getframe().f_lineno + 1
        study.effect(chatty >> CDF([9, 99]), inference=Bootstrap(20, workers=workers))
    assert [w.category for w in caught] == [km2s.IdentificationWarning, RuntimeWarning]
    assert (caught[0].filename, caught[0].lineno) == (__file__, line)
    assert caught[1].lineno == chatty.__code__.co_firstlineno + 1


def test_effects_on_several_threads_leave_warnings_working(recid):
    study, started, first_done = recid_study(recid), threading.Barrier(2), threading.Event()

    def overlapping(first):
        def functional(f):
            if f.mass.sum() == treated:
                started.wait(30)
                assert first or first_done.wait(30)
            return 0.0

        study.effect(functional, inference=None)
        first_done.set()

    treated, filters = study.setup.treated(study.data.sample).mass.sum(), warnings.filters
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(overlapping, [True, False]))
    assert warnings.filters is filters


def test_times_that_few_rows_reach_are_pointed_out():
    study = study_of(km2s.simulate.paper(1, 1000, rng=0).data)
    late, default = study.effects([CDF([0, 2]), CDF()], inference=Analytic())
    assert "fewer than 10 rows are at risk" in " ".join(late.notes)
    assert "at risk" not in " ".join(default.notes)


def test_what_rests_on_one_longest_spell_says_so():
    rng = np.random.default_rng(0)
    y, t = rng.exponential(size=600), np.arange(600) % 2
    limit = np.where(t, rng.random(600), np.inf)
    time, event = np.minimum(y, limit), y <= limit
    event[(time * t).argmax()] = True
    data = {"time": time, "event": event, "treatment": t}
    study = study_of(data)
    for functional in (
        Mean(),
        RestrictedMean(3),
        CDF(2),
        Quantile(0.9),
        Restrict(3) >> Lorenz(0.5),
    ):
        with pytest.warns(km2s.IdentificationWarning, match="longest spell stands in"):
            study.effect(functional, inference=None)
    assert study.effect(RestrictedMean(0.5), inference=None).notes == ()
    for cell in ((1, 0), (0, 1)):
        group, period = np.where(t, np.array(cell)[:, None], rng.integers(0, 2, (2, 600)))
        rows = (t == 1) | (group != cell[0]) | (period != cell[1])
        cells = {
            "time": time[rows],
            "event": event[rows],
            "group": group[rows],
            "period": period[rows],
        }
        with pytest.warns(km2s.Km2sWarning) as caught:
            study_of(cells, "changes_in_changes").effect(Mean(), inference=None)
        assert any("longest spell stands in" in str(w.message) for w in caught)


def test_a_restricted_mean_far_past_the_data_warns_of_its_drift():
    data = {
        "time": [1, 2, 3, 1, 2],
        "event": [0, 1, 1, 1, 1],
        "treatment": [1, 1, 1, 0, 0],
        "p": [0.2, 0.5, 0.5, 0.5, 0.5],
    }
    study = study_of(data, propensity=km2s.nuisance.KnownScore("p"))
    with pytest.warns(km2s.IdentificationWarning, match="add up to 0.667.*moves its mean by 32.3"):
        study.effect(RestrictedMean(100), inference=None)
    assert study.effect(RestrictedMean(3), inference=None).notes == ()
    assert "add up to 0.667" in study.effect(Mean(), inference=None).notes[0]


@quiet
@pytest.mark.parametrize("setup", ["unconfounded", "instrumental", "changes_in_changes"])
def test_a_study_can_be_sent_to_another_process(setup):
    study = study_of(simulation_of(setup, 200, rng=0).data, setup)
    assert (
        len(
            {
                s.effect(CDF(1), inference=None).estimate
                for s in (study, pickle.loads(pickle.dumps(study)))
            }
        )
        == 1
    )


@pytest.mark.parametrize(
    ("terminal", "delay", "wanted", "shown"),
    [
        (True, 0, True, True),
        (True, 60, True, False),
        (False, 0, True, False),
        (True, 0, False, False),
    ],
)
def test_the_progress_bar_shows_only_on_long_work_in_a_terminal(
    recid, monkeypatch, terminal, delay, wanted, shown
):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda self: terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_progress, "DELAY", delay)
    recid_study(recid, covariates=None).effect(CDF(12), inference=Bootstrap(20, progress=wanted))
    assert ("replicates" in stream.getvalue()) == shown


def test_importing_and_estimating_load_no_heavy_module():
    code = (
        "import sys, km2s; d = km2s.simulate.paper(1, 99, rng=0).data;"
        "s = km2s.unconfounded(d, time='time', event='event', treatment='treatment');"
        "s.effect(km2s.functionals.CDF(0)).to_frame(); print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True
    ).stdout.split()
    assert not {"pandas", "polars", "matplotlib", "formulaic", "hypothesis", "sklearn"} & set(
        loaded
    )
