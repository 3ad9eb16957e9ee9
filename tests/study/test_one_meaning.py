"""An answer depends on what was asked, and not on how that was spelled or named."""

import html
import re

import numpy as np
import pytest
from attrs import evolve
from helpers import quiet, study_of
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from test_released_limits import STUDIES, H, cohort, strategies

import km2s
from km2s import Cumulative, kaplan_meier, sample_mean, two_step
from km2s.core import Shape, silenced
from km2s.functionals import (
    CDF,
    AverageHazard,
    Difference,
    Gini,
    InterquantileRange,
    Mean,
    Quantile,
    Ratio,
    Restrict,
    RestrictedMean,
    Survival,
)
from km2s.nuisance import Logit

ANALYTIC = {"inference": km2s.Analytic(500), "rng": 0}


def test_silence_lifts_no_refusal():
    study = study_of(cohort())
    gap = (kaplan_meier({"treatment": 1}) - kaplan_meier({"treatment": 0})) >> RestrictedMean(1)
    with silenced(), pytest.raises(km2s.PluginError, match="total mass of 0"):
        study.data.estimate(gap, inference=None)
    short = study_of(km2s.simulate.fixed_end(300, rng=0).data)
    with silenced(), pytest.raises(km2s.IdentificationError, match="has no bounds"):
        short.bounds(Mean(), odds=2, inference=None)


def test_an_error_has_its_finding_and_its_remedy_apart():
    with pytest.raises(km2s.IdentificationError) as caught:
        study_of(cohort()).effect(RestrictedMean(99))
    error = caught.value
    assert error.finding.startswith("Nothing is identified at 99.")
    assert error.remedy.startswith("Ask for no more")
    assert str(error) == f"{error.finding} {error.remedy}"


def kinds(result):
    return {(caveat.kind, caveat.severity) for caveat in result.caveats}


def assert_same_limits(found, expected):
    assert_allclose(found.estimate, expected.estimate, rtol=1e-9, atol=1e-12)
    assert_allclose(found.interval(), expected.interval(), rtol=1e-6, atol=1e-9)
    assert_allclose(found.band(), expected.band(), rtol=1e-6, atol=1e-9)


def odds_ratio(arms):
    return arms[0] / (1 - arms[0]) * (1 - arms[1]) / arms[1]


def gap_in_squares(arms):
    return arms[0] ** 2 - arms[1] ** 2


def weighted_arm(a):
    """As docs/algebra.md has it."""
    return two_step(Cumulative(a), Logit(), cells=["treatment"]) / sample_mean(a, Logit())


OWN_SETUP = km2s.Setup(
    treated=weighted_arm(lambda s, p: s["treatment"] / p),
    control=weighted_arm(lambda s, p: (1 - s["treatment"]) / (1 - p)),
)


def test_any_two_step_over_covariates_has_the_review_of_censoring():
    built_in = study_of(km2s.simulate.fixed_end(5000, rng=0).data)
    with pytest.warns(km2s.IdentificationWarning, match="Censoring depends") as caught:
        own = km2s.Study(built_in.data, OWN_SETUP).effect(Survival(7), **ANALYTIC)
    assert own.estimate == pytest.approx(-0.235, abs=5e-4)
    assert ("dependent censoring", "serious") in kinds(own)
    rival = float(re.search(r"It gives (\S+)", str(caught[0].message))[1])
    assert abs(rival) < 0.06  # The truth is 0.


@pytest.mark.parametrize(
    "estimand",
    [
        kaplan_meier() >> CDF(1),
        two_step(lambda s, _: s.time <= 1, km2s.no_nuisance, cells=[]),
        two_step(Cumulative(lambda s, _: np.minimum(s.time, 1)), km2s.no_nuisance, cells=[])
        >> (lambda f: f.cdf(1.0)),
        (kaplan_meier() >> CDF(1)).within("treatment", 1),
    ],
    ids=["curve", "number", "integrand reads the time", "subgroup"],
)
def test_every_kind_of_integral_is_reviewed_and_only_where_censoring_depends(estimand):
    dependent = study_of(km2s.simulate.dependent_censoring(6000, rng=0).data).data
    with pytest.warns(km2s.IdentificationWarning, match="Censoring depends"):
        dependent.estimate(estimand, **ANALYTIC)
    independent = study_of(cohort(2000)).data.estimate(estimand, **ANALYTIC)
    assert kinds(independent) <= {("method", "note")}


@quiet
def test_strategies_that_share_their_first_events_have_one_interval_however_it_is_spelled():
    study = strategies()
    treated, control, risk = study.setup.treated, study.setup.control, CDF(0.05)
    expected = study.effect(risk, **ANALYTIC)
    members = study.data.estimate(km2s.stack({1: treated >> risk, 0: control >> risk}), **ANALYTIC)
    assert_same_limits(members[1] - members[0], expected)
    for estimand in (
        (treated >> risk) - (control >> risk),
        (treated - control) >> risk,
        (treated - control) >> km2s.functional(lambda f: f.cdf(0.05), value_range=(0, 1)),
        ((treated >> 100 * risk) - (control >> 100 * risk)) / 100,
    ):
        assert_same_limits(study.data.estimate(estimand, **ANALYTIC), expected)


@quiet
def test_a_contrast_is_tested_at_its_value_at_equal_arms():
    study = study_of(cohort())
    own = study.effect(CDF(1), contrast=odds_ratio, **ANALYTIC)
    assert own.test("zero") == own.test("zero", null=1) != own.test("zero", null=0)
    risks = [arm >> CDF(1) for arm in (study.setup.treated, study.setup.control)]
    both = km2s.stack({"gap": risks[0] - risks[1], "ratio": risks[0] / risks[1]})
    found = study.data.estimate(both, **ANALYTIC)
    assert [member.description.null for member in found.values()] == [0, 1]
    assert found.test("zero").statistic == pytest.approx(found["gap"].test("zero").statistic, 0.01)
    increasing = km2s.functional(odds_ratio, monotone="increasing")
    assert "includes 1" in study.sensitivity(CDF(1), contrast=increasing, **ANALYTIC).sentence


def test_a_contrast_with_no_one_value_at_equal_arms_says_so_when_tested():
    mean = study_of(cohort()).effect(CDF(1), contrast=lambda arms: sum(arms) / 2, **ANALYTIC)
    assert "p_value" not in mean.to_frame()
    with pytest.warns(km2s.Km2sWarning, match="no one value at equal arms"):
        mean.test("zero")


def test_a_footnote_is_the_setups_own():
    data = study_of(cohort()).data

    def foot(**words):
        result = km2s.Study(data, evolve(OWN_SETUP, **words)).effect(CDF(1), inference=None)
        return " ".join(str(km2s.table({"A": result})).split())

    assert "counterfactual" not in foot(name="difference of two clinics")
    assert "Clinics were sampled." in foot(footnote="Clinics were sampled.")


@quiet
@pytest.mark.parametrize("design", ["two-step", "robust", "instrument", "never", "changes"])
def test_built_ins_are_never_probed(design, monkeypatch):
    study = STUDIES[design]()
    for probe in ("read_off", "shape_in_numbers", "is_share_of_rows"):
        monkeypatch.setattr(f"km2s.inference._planning.{probe}", None)
    functionals = [*BUILT_IN, InterquantileRange(0.1, 0.3), Restrict(H) >> Gini(), AverageHazard(H)]
    for contrast in (Difference(), Ratio()):
        assert len(study.effects(functionals, contrast=contrast, **ANALYTIC)) == len(functionals)
    with pytest.raises(TypeError, match="not callable"):
        study.effect(lambda f: f.cdf(1.0), **ANALYTIC)


@quiet
def test_a_declared_shape_gives_the_limits_that_probing_finds_and_must_fit():
    def efficacy(arms):
        return 1 - arms[0] / arms[1]

    study = study_of(cohort())
    probed = study.effect(CDF(1), contrast=efficacy, **ANALYTIC)
    efficacy.value_shape = Shape("quotient", (-1.0,))
    assert_same_limits(study.effect(CDF(1), contrast=efficacy, **ANALYTIC), probed)
    efficacy.value_shape = Shape("sum")
    with pytest.raises(km2s.PluginError, match="a slope for each part"):
        study.effect(CDF(1), contrast=efficacy, **ANALYTIC)


def hard_cohort(seed):
    """With columns for every design. Its overlap, balance and censoring are often in doubt."""
    data, rng = cohort(500, seed), np.random.default_rng(seed + 1)
    x = data["x"]
    treatment = rng.random(500) < 1 / (1 + np.exp(-x - rng.choice([0, 1]) * (x**2 - 1)))
    limit = rng.exponential(4 * np.exp(rng.choice([0, 1.5]) * x))
    time = np.minimum(data["time"], limit)
    return data | {
        "time": time,
        "event": data["event"] & (data["time"] <= limit),
        "start": np.where(data["start"] <= time, data["start"], np.nan),
        "treatment": treatment,
        "instrument": treatment ^ (rng.random(500) < 0.15),
        "group": treatment,
        "period": rng.random(500) < 0.5,
    }


ROLES = {
    "unconfounded": ["treatment"],
    "instrumental": ["treatment", "instrument"],
    "changes_in_changes": ["group", "period"],
    "difference_in_differences": ["group", "period"],
    "dynamic": ["start"],
}
EVERY_SETUP = pytest.mark.parametrize("design", ROLES)
BUILT_IN = [CDF([0.05, 0.5]), Survival(0.7), RestrictedMean(0.7), Quantile(0.2)]
SEEDS = st.integers(0, 2**16)


def study_from(data, design, column=str, **options):
    """The study of a design, with each column under the name that `column` gives it."""
    roles = {role: column(role) for role in ("time", "event", *ROLES[design])}
    options |= {"within": 0.5} if design == "dynamic" else {}
    data = {column(name): values for name, values in data.items()}
    return getattr(km2s, design)(data, **roles, covariates=[column("x")], **options)


def identified(work):
    try:
        return work()
    except km2s.IdentificationError:
        reject()


@quiet
@EVERY_SETUP
@settings(max_examples=12)
@given(SEEDS, st.sampled_from(BUILT_IN), st.sampled_from(["-", "/", "own"]))
def test_an_effect_spelled_by_hand_has_the_limits_and_caveats_of_effect(design, seed, f, symbol):
    study = study_from(hard_cohort(seed), design)
    treated, control = study.setup.treated >> f, study.setup.control >> f
    contrast, by_hand = {
        "-": (Difference(), treated - control),
        "/": (Ratio(), treated / control),
        "own": (gap_in_squares, treated.pair(control) >> gap_in_squares),
    }[symbol]
    expected = identified(lambda: study.effect(f, contrast=contrast, **ANALYTIC))
    found = study.data.estimate(by_hand, **ANALYTIC)
    assert_same_limits(found, expected)
    assert kinds(found) == kinds(expected)
    assert found.description.null == expected.description.null


# Words that tables, titles and figures have for purposes of their own.
LOADED = st.sampled_from(
    [
        "difference of two clinics",
        "changes",
        "start during",
        "unconfounded, for everyone",
        "Overall",
        "CDF",
        "hazard of survival",
        "a = b; treatment: c",
        "this, where that",
        "one minus (two)",
        "Restrict(1)",
        "quantile at 0.5",
    ]
)


def renamed(what, name, design, seed):
    """All that is printed of an analysis in which one thing has this name."""
    data, f = hard_cohort(seed), km2s.functional(lambda f: f.cdf(0.5), value_range=(0, 1))
    f = f.with_derivative(lambda f: 1.0 * (f.support <= 0.5))
    named = {"event": name, "site": f"{name}."} if what == "column" else {}
    study = study_from(data, design, lambda c: named.get(c, c), subgroups=named.get("site", "site"))
    words = {"setup": {"name": name}, "arm": {"labels": (name, "others"), "arms": ()}}
    study = km2s.Study(study.data, evolve(study.setup, **words.get(what, {})))
    f = f.called(name if what == "functional" else "share")
    ratio = study.effect(f, contrast=Ratio(), **ANALYTIC)
    groups = study.effect_by(named.get("site", "site"), f, **ANALYTIC)
    results = [
        ratio,
        ratio.treated,
        groups,
        groups["east"] - groups["west"],
        km2s.pool([ratio] * 2),
    ]
    tables = [km2s.table({"A": result}, percent=True) for result in results]
    return [html.unescape(shown._repr_html_()) for shown in (*results, *tables)]


@quiet
@EVERY_SETUP
@pytest.mark.parametrize("what", ["setup", "column", "arm", "functional"])
@settings(max_examples=2)
@given(name=LOADED, seed=SEEDS)
def test_renaming_changes_nothing_but_the_name(design, what, name, seed):
    plain = identified(lambda: renamed(what, "zzz z", design, seed))
    expected = [text.casefold().replace("zzz z", name.casefold()) for text in plain]
    assert [text.casefold() for text in renamed(what, name, design, seed)] == expected


@quiet
def test_a_subclass_that_computes_something_else_does_not_inherit_the_shape():
    class Points(Difference):
        def __call__(self, arms):
            return 100 * (arms[0] - arms[1])

    class Weeks(Quantile):
        def __call__(self, f):
            return super().__call__(f) / 7

    study, options = study_of(cohort()), {"inference": km2s.Bootstrap(99), "rng": 0}
    risk, quantile = study.effects([RestrictedMean(1), Quantile(0.2)], **options)
    points = study.effect(RestrictedMean(1), contrast=Points(), **options)
    assert_allclose(points.interval(), np.multiply(risk.interval(), 100))
    assert_allclose(
        study.effect(Weeks(0.2), **options).interval(), np.divide(quantile.interval(), 7)
    )


def test_a_null_that_may_surprise_is_said_and_a_declared_one_wins_by_hand_too():
    study = study_of(cohort())
    a, b = (arm >> CDF(1) for arm in (study.setup.treated, study.setup.control))
    with pytest.warns(km2s.Km2sWarning, match="p-values are of 0.1"):
        study.data.estimate(a - b + 0.1, **ANALYTIC)
    margin = km2s.functional(lambda arms: arms[0] / arms[1], null=0.8)
    assert study.data.estimate(a.pair(b) >> margin, **ANALYTIC).description.null == 0.8
    means = [sample_mean(lambda s, _, k=k: s.time**k, km2s.no_nuisance) for k in (1, 2)]
    assert not study.data.estimate(means[0] / means[1], **ANALYTIC).notes
    ratio = study.data.estimate(means[0] / (means[1] + 1), **ANALYTIC)
    assert "p-values are of 0" in ratio.notes[0]


@quiet
def test_a_variable_called_overall_has_its_heading():
    study = study_of(cohort() | {"Overall": cohort()["site"]}, subgroups=["Overall"])
    table = km2s.table({"A": study.effect_by(["Overall"], CDF(1), **ANALYTIC)})
    assert str(table).count("Overall") == 2
