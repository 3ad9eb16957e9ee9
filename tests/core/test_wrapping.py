"""A law: a built-in piece and a plain callable with the same declarations give the same result."""

import attrs
import numpy as np
import pytest
from helpers import quiet, study_of
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

import km2s
from km2s import Analytic, Bootstrap, DataError, kaplan_meier
from km2s.core import KaplanMeier, Parts, gather
from km2s.estimators import DoublyRobust, TwoStep, WeightedKaplanMeier
from km2s.functionals import (
    CDF,
    Counterfactual,
    Difference,
    Gini,
    MannWhitney,
    MapCDF,
    Mean,
    Quantile,
    Ratio,
    Restrict,
    RestrictedMean,
    Survival,
    Variance,
)
from km2s.nuisance import Classifier, Logit

DATA = km2s.simulate.instrumental(400, rng=0).data
DEFAULTS = {
    "estimator": TwoStep(),
    "censoring": KaplanMeier(),
    "propensity": Logit(),
    "functional": CDF(),
    "contrast": Difference(),
    "inference": Analytic(500),
}


def wrapped(piece):
    def plain(*arguments):
        return piece(*arguments)

    plain.__name__ = type(piece).__name__
    plain.__dict__.update(attrs.asdict(Parts.of(piece), recurse=False))
    return plain


def analysis(data, setup, choices):
    functional, options = choices["functional"], {"inference": choices["inference"], "rng": 0}
    study = study_of(
        data, setup, **{k: choices[k] for k in ("estimator", "censoring", "propensity")}
    )
    result = study.effect(functional, contrast=choices["contrast"], **options)
    return str(result), result.name, result.test("zero"), str(study.diagnose())


@quiet
@pytest.mark.parametrize(
    ("setup", "choices"),
    [
        ("unconfounded", {}),
        ("unconfounded", {"estimator": WeightedKaplanMeier(), "functional": Quantile()}),
        ("unconfounded", {"estimator": DoublyRobust(), "functional": RestrictedMean(2)}),
        ("unconfounded", {"functional": Survival(), "contrast": Ratio()}),
        ("unconfounded", {"functional": Restrict(2), "contrast": MannWhitney()}),
        ("unconfounded", {"functional": Gini(), "inference": Bootstrap(40)}),
        ("instrumental", {"functional": Mean()}),
        (
            "instrumental",
            {"estimator": DoublyRobust(folds=2), "propensity": Classifier(LogisticRegression())},
        ),
    ],
)
def test_wrapping_every_piece_changes_nothing_that_is_printed(setup, choices):
    choices = DEFAULTS | choices
    plain = {role: wrapped(piece) for role, piece in choices.items()}
    assert analysis(DATA, setup, plain) == analysis(DATA, setup, choices)


@quiet
def test_a_wrapped_correction_is_doubted_as_the_built_in_is():
    data, choices = km2s.simulate.dependent_censoring(1500, rng=0).data, dict(DEFAULTS)
    found = analysis(data, "unconfounded", choices | {"censoring": wrapped(KaplanMeier())})
    assert found == analysis(data, "unconfounded", choices)
    assert "Censoring depends" in found[0]


@quiet
def test_the_wrapper_of_km2s_keeps_what_a_piece_declares():
    study, options = study_of(DATA), {"inference": Analytic(), "rng": 0}
    lifted = study.effect(km2s.functional(Quantile()), contrast=km2s.functional(Ratio()), **options)
    assert lifted.test("zero") == study.effect(Quantile(), contrast=Ratio(), **options).test("zero")


@quiet
@pytest.mark.parametrize("estimator", [DoublyRobust(), TwoStep(normalize=False), TwoStep()])
def test_a_test_of_heterogeneity_is_the_same_for_a_bare_lambda(estimator):
    own, built_in = (
        study_of(DATA, estimator=e).test_heterogeneity(RestrictedMean(2), rng=0)
        for e in (lambda arm: estimator(arm), estimator)
    )
    assert own == built_in


@quiet
def test_heterogeneity_is_tested_for_any_average_and_for_nothing_else():
    study = study_of(DATA)
    for built_in, own in (
        (RestrictedMean(2), Restrict(2) >> Mean()),
        (CDF(1.5), lambda f: f.cdf(1.5)),
        (CDF(), 1 - Survival()),
    ):
        found = [study.test_heterogeneity(f, rng=0).statistic for f in (own, built_in)]
        assert_allclose(*found, rtol=1e-5)
    weekly = study_of(DATA, time=np.ceil(2 * DATA["time"]))
    for other in (Quantile(0.5), Restrict(3) >> Variance(), MapCDF(np.square) >> CDF(3)):
        with pytest.raises(DataError, match="not an average"):
            weekly.test_heterogeneity(other)


@quiet
def test_only_an_arm_of_observed_rows_has_numbers_at_risk():
    found = study_of(km2s.simulate.changes_in_changes(100, rng=0).data, "changes_in_changes")
    a, b, c, d = (kaplan_meier({"group": g, "period": p}) for g in (1, 0) for p in (1, 0))

    def at_risk(arm):
        timeline = found.data.estimate(arm >> CDF([1, 1.5]), inference=None).timeline
        return None if timeline.at_risk is None else timeline.at_risk[0]

    assert [at_risk(f) for f in (a, a >> MapCDF(np.square), 0.3 * a + 0.7 * b)] == [100, 100, 200]
    for nobodys in (
        b + c - d,
        b + c + -1 * d,
        gather(b, d, c) >> wrapped(Counterfactual()),
        gather(b, c) >> MapCDF(np.multiply),
    ):
        assert at_risk(nobodys) is None
