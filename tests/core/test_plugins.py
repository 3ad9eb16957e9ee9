"""What a methodologist meets: types that must meet, shapes that must fit, and the guides."""

import ast
import pydoc
import re
import runpy
from pathlib import Path
from typing import NamedTuple

import attrs
import numpy as np
import pytest
from helpers import point, quiet, simulation_of, study_of
from mypy import api

import km2s
from km2s import Analytic, Bootstrap, PluginError, testing
from km2s.functionals import CDF, Gini, Mean, Quantile, Ratio, Restrict
from km2s.nuisance import Logit

ROOT = Path(__file__).parents[2]
EXAMPLES = sorted((ROOT / "docs" / "examples").glob("*.py"))
TYPED = """
from typing import assert_type
import km2s
from km2s import Curve, Distribution, Estimand, FloatArray, Sample
from km2s.functionals import CDF, Gini, Lorenz, Mean, Quantile, Ratio, Restrict, Variance
from km2s.functionals import CoxHazardRatio, HazardRatio, MannWhitney, MapCDF
from km2s.nuisance import CoxCensoring, Logit

@km2s.integrand
def weight(sample: Sample, p: FloatArray) -> FloatArray:
    return 1 / p

@km2s.functional
def second(f: Distribution) -> float:
    return f.integrate(lambda y: y**2)

def use(study: km2s.Study, f: Distribution) -> None:
    assert_type((Restrict(3) >> Variance() ** 0.5 / Mean())(f), float)
    assert_type((Quantile([0.1, 0.2]) / Mean())(f), Curve)
    assert_type(study.effect(Restrict(70) >> second, contrast=Ratio()).estimate, float)
    assert_type(study.effect(Restrict(70) >> Lorenz()).se, FloatArray)
    assert_type(study.effect(Quantile(0.5)).band(), tuple[float, float])
    arm = km2s.two_step(km2s.Cumulative(weight), Logit(), cells=[], censoring=CoxCensoring("x"))
    assert_type(arm >> CDF(1), Estimand[float])
    share = km2s.sample_mean(weight, Logit())
    assert_type(share * arm - 0.5 * arm, Estimand[Distribution])
    assert_type(share / (arm >> CDF([1, 2])) ** 2, Estimand[Curve])
    assert_type((Mean() * Restrict(3))(f), Distribution)
    assert_type(study.effect(Restrict(3), contrast=MannWhitney()).estimate, float)
    assert_type(study.data.estimate(km2s.stack({"share": share}))["share"].estimate, float)
    assert_type(study.data.estimate(km2s.stack({1: arm >> CDF([1, 2])}))[1].se, FloatArray)
    assert_type(study.effects([Mean(), CDF(1)])[0].estimate, float)
    assert_type(study.effects([CDF(), Quantile()])[0].estimate, FloatArray)
    study.effects([Mean(), CDF()], contrast=Ratio())
    assert_type(study.bounds(CDF(1), odds=2).interval(), tuple[float, float])
    assert_type(study.bounds(CDF(), odds=2).lower.estimate, FloatArray)
    risk = km2s.functional(lambda f: f.cdf(365), value_range=(0, 1))
    assert_type(study.effect(risk).estimate, float)
    study.effect(CDF(1), contrast=km2s.functional(lambda arms: arms[0] / arms[1], null=1))
    assert_type(study.effect(Restrict(), contrast=CoxHazardRatio()).estimate, float)
    assert_type(study.effect(Restrict(3), contrast=2 * MannWhitney() - 1).estimate, float)
    assert_type(sum([arm, arm], arm), Estimand[Distribution])
    both: Estimand[FloatArray] = km2s.sample_mean(lambda s, _: s.design(), km2s.no_nuisance)
    km2s.solve(lambda s, b, p: (s.time - b) / p, 1.0, nuisance=Logit(["x"]), cells=[])
    km2s.Caveat("Mine.", kind="a plugin's own")
    study.diagnose().plot("balance")
    study.effect(Mean(), contrast=HazardRatio())  # rejected
    study.effects([Mean()], contrast=HazardRatio())  # rejected
    study.effect_by("x", Mean(), contrast=MannWhitney())  # rejected
    study.data.estimate(km2s.stack({"share": share}))[1]  # rejected
    assert_type(km2s.core.gather(arm, arm) >> MapCDF(lambda a, b: a * b), Estimand[Distribution])
    assert_type((MapCDF(lambda u: u**2) >> Mean())(f), float)
    arm * arm  # rejected
    arm + 1  # rejected
    share / arm  # rejected
    arm**2  # rejected
    Restrict(1) * Restrict(2)  # rejected
    Mean() >> Gini()  # rejected
    second >> Gini()  # rejected
    arm >> Mean() >> Mean()  # rejected
    study.effect(Restrict(3))  # rejected
    km2s.two_step(weight, km2s.kaplan_meier(), cells=[])  # rejected
    km2s.two_step(km2s.Cumulative(weight), km2s.kaplan_meier(), cells=[])  # rejected
"""


@pytest.fixture(scope="module")
def data():
    return km2s.simulate.paper(1, 200, rng=0).data


def test_mypy_accepts_the_examples_and_rejects_types_that_do_not_meet(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    (file := tmp_path / "typed.py").write_text(TYPED)
    report = api.run(["--strict", str(file), *map(str, EXAMPLES)])[0]
    found = {
        (Path(name).name, int(line)) for name, line in re.findall(r"(.*\.py):(\d+): error", report)
    }
    marked = {
        ("typed.py", i) for i, line in enumerate(TYPED.split("\n"), 1) if "# rejected" in line
    }
    assert found == marked, report


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_examples_run_on_public_names_without_escapes_from_the_types(
    path, tmp_path, monkeypatch, capsys
):
    assert not re.search(
        r"\bAny\b|\bcast\(|type: ignore|\._[a-z]|km2s\.(core|study)\.\w+ import", path.read_text()
    )
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(path))  # Each guide checks itself against its truth.
    assert capsys.readouterr().out
    if path.stem == "quickstart":
        assert (tmp_path / "quickstart.png").stat().st_size > 10_000
    if path.stem == "theil":
        assert "derivative" in testing.check_functional(Restrict(9) >> names["smooth_theil"])


def test_built_ins_import_only_what_a_plugin_can():
    for package in ("nuisance", "functionals", "estimators", "setups"):
        for path in (ROOT / "km2s" / package).glob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                if (
                    isinstance(node, ast.ImportFrom)
                    and node.module.startswith("km2s")
                    and not node.module.startswith(f"km2s.{package}")
                ):
                    public = getattr(__import__(node.module, fromlist=["_"]), "__all__", [])
                    assert {alias.name for alias in node.names} <= set(public), path


def test_types_that_do_not_meet_fail_clearly_without_a_type_checker(data):
    with pytest.raises(PluginError, match="mean gives float, but Gini takes Distribution"):
        Mean() >> Gini()
    with pytest.raises(PluginError, match="Gini takes Distribution, but was given float"):
        point(study_of(data), km2s.functional(lambda f: 1.0) >> Gini())
    sample = study_of(data).data.sample

    def weight(sample, p):
        return 1 / p

    with pytest.raises(PluginError, match="weight takes ndarray, but was given Distribution"):
        km2s.two_step(km2s.integrand(weight, takes=np.ndarray), km2s.kaplan_meier(), cells=[])(
            sample
        )
    with pytest.raises(TypeError, match="weight was given Distribution. Is that the type it takes"):
        km2s.two_step(weight, km2s.kaplan_meier(), cells=[])(sample)
    with pytest.raises(PluginError, match="logit gives ndarray, but weight takes float"):
        km2s.two_step(km2s.integrand(weight, takes=float), Logit(), cells=[])


def wrong(*_):
    return np.full((3, 2), 0.5)


@quiet
@pytest.mark.parametrize(
    ("attempt", "expected"),
    [
        (lambda data: point(study_of(data), wrong), r"\(k,\)"),
        (lambda data: point(study_of(data), CDF(0), contrast=wrong), r"\(k,\)"),
        (lambda data: point(study_of(data), lambda f: f.integrate(wrong)), r"\(\d+,\)"),
        (lambda data: point(study_of(data, propensity=wrong), CDF(0)), r"\(200,\)"),
        (lambda data: point(study_of(data, censoring=wrong), CDF(0)), r"\(200,\)"),
        (
            lambda data: km2s.two_step(wrong, Logit(), cells=[])(study_of(data).data.sample),
            r"\(200,\)",
        ),
        (lambda data: study_of(data).data.estimate(km2s.Estimand.of(wrong)), r"\(k,\)"),
    ],
)
def test_a_wrong_shape_is_named_with_what_came_and_what_was_expected(data, attempt, expected):
    with pytest.raises(PluginError, match=rf"wrong.*\(3, 2\).*expected.*{expected}"):
        attempt(data)


@quiet
def test_a_derivative_of_the_wrong_shape_is_named(data):
    def total(f):
        return f.mass.sum()

    lifted = km2s.functional(total)
    for plugin in (lifted.with_derivative(wrong), lifted.with_pullback(lambda f: wrong)):
        with pytest.raises(
            PluginError, match=r"derivative of total returned shape \(3, 2\); expected.*\(\d+,\)"
        ):
            study_of(data).effect(plugin, inference=Analytic())


@quiet
def test_a_functional_must_give_numbers_on_one_index(data):
    for functional, message in (
        (Restrict(1), r"Restrict\(1\) returned Distribution"),
        (lambda f: None, "returned NoneType"),
        (lambda f: f.mass, "same in every arm and replicate"),
        (
            lambda f: km2s.Curve([f.support[f.mass > 0][0] < -2], [1.0]),
            "same in every arm and replicate",
        ),
    ):
        with pytest.raises(PluginError, match=message):
            study_of(data).effect(functional, inference=Bootstrap(20), rng=0)


def test_an_integrand_that_reads_the_weights_is_refused_a_wrong_derivative(data):
    centred = km2s.sample_mean(lambda s, _: (s.time - s.mean(s.time)) ** 2, km2s.no_nuisance)
    with pytest.raises(PluginError, match="reads the case weights"):
        study_of(data).data.estimate(centred, inference=Analytic())


def test_a_plugins_own_exception_passes_through_unchanged(data):
    error = ValueError("mine")

    def failing(sample):
        if not sample.is_observed:
            raise error
        return Logit()(sample)

    with pytest.raises(ValueError) as caught:
        study_of(data, propensity=failing).effect(CDF(0))
    assert caught.value is error
    assert not hasattr(error, "__notes__")


def test_a_nan_from_a_plugin_is_not_silent(data):
    with pytest.warns(km2s.IdentificationWarning, match="NaN or infinite"):
        assert np.isnan(point(study_of(data), lambda f: np.nan))


@quiet
def test_a_class_with_no_base_is_a_post_map_with_a_derivative():
    class Total:
        def __call__(self, f):
            return float(f.mass[f.support <= 1].sum())

        def pullback(self, f):
            return lambda gradient: gradient * (f.support <= 1)

    study = study_of(simulation_of("changes_in_changes", 200, rng=0).data, "changes_in_changes")
    own, built_in = study.effects([Restrict(2) >> Total(), CDF(1)], inference=Analytic())
    assert (own.estimate, own.se) == pytest.approx((built_in.estimate, built_in.se))


def test_a_setup_of_ones_own_gets_strata_weights_and_diagnostics(data):
    options = {"strata": data["x"] > 0, "weights": 1 + data["x"] ** 2}
    prepared = km2s.prepare(
        data, time="time", event="event", binary={"arm": "treatment"}, **options
    )
    study = km2s.Study(
        prepared,
        km2s.Setup(treated=km2s.kaplan_meier({"arm": 1}), control=km2s.kaplan_meier({"arm": 0})),
    )
    own, built_in = (
        s.effect(Quantile(0.4), inference=Analytic())
        for s in (study, study_of(data, covariates=None, **options))
    )
    assert (own.estimate, own.se) == pytest.approx((built_in.estimate, built_in.se))
    assert len(study.diagnose().to_frame("cells")["rows"]) == 4


def test_a_plugin_cannot_change_what_others_read(data):
    def rescale(f):
        f.mass[:] /= f.mass.sum()

    with pytest.raises(ValueError, match="read-only"):
        point(study_of(data), rescale)


def test_equal_plugins_of_different_classes_are_not_merged(data):
    class Below(NamedTuple):
        time: float

        def __call__(self, f):
            return f.cdf(self.time)

    class Above(Below):
        def __call__(self, f):
            return 1 - f.cdf(self.time)

    below, above = study_of(data).effects([Below(1), Above(1)], inference=None)
    assert below.estimate == pytest.approx(-above.estimate)


def test_contrasts_of_ones_own(data):
    study, grid = study_of(data), CDF([0, 1])
    ratio = km2s.functional(
        lambda arms: np.divide(*arms),
        derivative=lambda arms: (np.divide(1, arms[1]), -np.divide(arms[0], np.square(arms[1]))),
    )
    for functional in (grid, CDF(0)):
        own, built_in = (
            study.effect(functional, contrast=c, inference=Analytic()) for c in (ratio, Ratio())
        )
        np.testing.assert_allclose(own.se, built_in.se)
        np.testing.assert_array_equal(own.index, built_in.index)
    distance = study.effect(
        grid, contrast=lambda arms: np.abs(np.subtract(*arms)).max(), inference=None
    )
    assert list(distance.to_frame()) == ["term", "estimate", "functional", "contrast"]
    assert len(distance.plot(arms=True).lines) == 2


@quiet
def test_without_censoring_the_discontinuity_guide_is_rdrobust():
    from rdrobust import rdrobust

    guide = runpy.run_path(str(ROOT / "docs" / "examples" / "discontinuity.py"))
    sample = guide["draw"](np.random.default_rng(1)).data.sample
    uncensored = attrs.evolve(sample, event=np.ones(len(sample)))
    found = ((guide["limit"](1, 0.4) >> Mean()) - (guide["limit"](0, 0.4) >> Mean()))(uncensored)
    expected = rdrobust(sample.time, sample.covariates["x"], h=0.4, kernel="triangular", vce="hc0")
    assert found == pytest.approx(expected.coef.iloc[0, 0])
    estimand = (guide["limit"](1, 0.4) - guide["limit"](0, 0.4)) >> Mean()
    error = km2s.inference.standard_error(estimand, uncensored)
    assert error == pytest.approx(expected.se.iloc[0, 0], rel=1e-4)


def test_the_guides_to_new_setups_are_short_and_write_no_derivative():
    for name in ("discontinuity", "fuzzy", "entropy", "regression", "mediation"):
        text = (ROOT / "docs" / "examples" / f"{name}.py").read_text()
        assert len(text.splitlines()) <= 40
        assert not re.search("derivative|pullback", text)


def test_help_shows_short_names_for_arrays():
    shown = "".join(
        pydoc.render_doc(thing)
        for thing in (km2s.unconfounded, km2s.solve, km2s.Distribution, km2s.Result, CDF, Logit)
    )
    assert "FloatArray" in shown
    assert not re.search(r"numpy\.ndarray\[|_SupportsArray", shown)
