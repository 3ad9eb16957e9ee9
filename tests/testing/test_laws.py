"""Every built-in goes through the laws of km2s.testing, and each law catches a broken plugin."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import km2s
from km2s import setups, testing
from km2s.functionals import (
    CDF,
    Difference,
    Gini,
    InterquantileRange,
    LiftHorizon,
    Lorenz,
    Mean,
    Quantile,
    Ratio,
    Rearrange,
    Restrict,
    RestrictedMean,
    Survival,
    Variance,
)
from km2s.nuisance import (
    Classifier,
    CoxCensoring,
    KaplanMeier,
    Kernel,
    KnownScore,
    Logit,
    Probit,
    SeriesLogit,
)

WEIGHT_LAWS = ["row_order", "repeated_rows", "replicates", "weight_scale"]
SMOOTH = [*WEIGHT_LAWS, "derivative"]
EVERY = ["no_censoring", *SMOOTH]


@pytest.mark.parametrize(
    "functional",
    [
        Mean(),
        Variance(),
        Gini(),
        CDF([2, 5.5, 10]),
        Survival(3),
        RestrictedMean([7, 2.5]),
        Lorenz([0, 0.3, 0.77, 1]),
        Lorenz(0.4, generalized=True),
        Restrict(6) >> Gini(),
        Restrict(6) >> Variance() ** 0.5 / Mean(),
        Rearrange() >> CDF([2.005, 6.005]),
        LiftHorizon() >> CDF(20),
        CDF([3, 8]) * Mean() - 1,
    ],
    ids=repr,
)
def test_smooth_functionals(functional):
    assert testing.check_functional(functional, examples=25) == SMOOTH


@pytest.mark.parametrize(
    "functional", [Quantile([0.2, 0.5]), InterquantileRange(0.1, 0.4)], ids=repr
)
def test_quantiles(functional):
    assert testing.check_functional(functional, skip=["derivative"]) == WEIGHT_LAWS


@pytest.mark.parametrize("contrast", [Difference(), Ratio()])
def test_contrasts(contrast):
    setup, months = setups.unconfounded(), RestrictedMean([5, 9])
    assert (
        testing.check_estimand(
            (setup.treated >> months).pair(setup.control >> months) >> contrast, examples=15
        )
        == EVERY
    )


@pytest.mark.parametrize(
    "propensity", [Logit(), Probit(), SeriesLogit(2), KnownScore(0.3)], ids=repr
)
def test_parametric_scores(propensity):
    assert testing.check_propensity(propensity, examples=20) == SMOOTH


def test_scores_without_a_derivative():
    # The kernel's bandwidth is in the observed sample's deviations. test_propensity has replicates.
    assert len(testing.check_propensity(Kernel(), skip=["replicates"], examples=20)) == 3
    learner = Classifier(LogisticRegression(C=1e14, solver="newton-cholesky", tol=1e-14))
    assert testing.check_propensity(learner, examples=8) == WEIGHT_LAWS


@pytest.mark.parametrize("censoring", [KaplanMeier(), CoxCensoring(["x0"])], ids=repr)
def test_censoring_corrections(censoring):
    assert testing.check_censoring(censoring) == EVERY


@pytest.mark.parametrize(
    ("setup", "roles"),
    [
        (setups.unconfounded(), ["treatment"]),
        (setups.unconfounded(), ["treatment", "stratum"]),
        (setups.unconfounded(target="treated"), ["treatment"]),
        (setups.unconfounded(target="treated", normalize=False), ["treatment"]),
        (setups.instrumental(), ["treatment", "instrument"]),
    ],
)
def test_weighting_setups(setup, roles):
    assert (
        testing.check_setup(
            setup, samples=testing.samples(roles=dict.fromkeys(roles, 2)), examples=12
        )
        == EVERY[1:]
    )


@pytest.mark.parametrize("ties", ["lower", "upper", "independent"])
def test_changes_in_changes(ties):
    # With a vanishing bandwidth the smoothed derivative is the exact one, away from steps.
    setup = setups.changes_in_changes(ties=ties, bandwidth=1e-5)
    drawn = testing.samples(roles={"group": 2, "period": 2}, covariates=0)
    assert testing.check_setup(setup, samples=drawn, examples=25) == EVERY[1:]


def broken(check, plugin, law, claim, **options):
    with pytest.raises(AssertionError, match=claim):
        check(plugin, only=[law], **options)


def test_the_no_censoring_law_catches_a_broken_plugin():
    broken(
        testing.check_censoring,
        lambda s, cells: 0.9 * KaplanMeier()(s, cells),
        "no_censoring",
        "no censoring",
    )
    unweighted = km2s.functional(lambda f: f.support.mean())
    broken(
        testing.check_functional,
        unweighted,
        "no_censoring",
        "no censoring",
        reference=lambda s: s.mean(s.time),
    )


def test_the_row_order_law_catches_a_broken_plugin():
    broken(
        testing.check_propensity, lambda s: np.linspace(0.3, 0.7, len(s)), "row_order", "Row order"
    )


def test_the_repeated_rows_law_catches_a_broken_plugin():
    broken(
        testing.check_propensity,
        lambda s: np.full(len(s), s["treatment"].mean()),
        "repeated_rows",
        "k rows",
    )


def test_the_replicates_law_catches_a_broken_plugin():
    broken(testing.check_propensity, lambda s: s.once(Logit()), "replicates", "resample")
    broken(testing.check_functional, lambda f: f.support.sum(), "replicates", "resample")


def test_the_weight_scale_law_catches_a_broken_plugin():
    broken(testing.check_estimand, lambda s: s.weight @ s.time / len(s), "weight_scale", "scale")


def test_the_derivative_law_catches_a_broken_plugin():
    square = km2s.functional(lambda f: f.integrate(np.square), derivative=lambda f: 2 * f.support)
    broken(testing.check_functional, square, "derivative", "finite differences")
    uncentred = km2s.first_step(lambda s: s.mean(s.time), derivative=lambda s: s.time / s.total)
    broken(testing.check_estimand, uncentred, "derivative", "finite differences")


def test_a_law_that_cannot_be_checked_does_not_pass():
    with pytest.raises(km2s.PluginError, match="no derivative"):
        testing.check_functional(lambda f: f.mass.sum(), only=["derivative"])
    with pytest.raises(Exception, match="Unable to satisfy"):
        testing.check_estimand(
            lambda s: np.nan,
            only=["row_order"],
            samples=testing.samples(roles={}, covariates=0, max_rows=1),
            examples=1,
        )
    with pytest.raises(km2s.DataError, match="no law"):
        testing.check_functional(Mean(), skip=["order"])
