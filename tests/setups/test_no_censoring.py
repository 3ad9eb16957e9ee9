"""With no censoring, every setup is its textbook estimator, covariates and case weights included.

The references fit their models with statsmodels and scikit-learn.
"""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import glm_scores
from hypothesis import strategies as st
from scipy import optimize
from sklearn.linear_model import LogisticRegression

import km2s
from km2s import Cumulative, Distribution, Sample, setups, testing, two_step
from km2s.estimators import TwoStep, WeightedKaplanMeier
from km2s.nuisance import Logit

WINDOW = 3
CELLS = (1, 1), (1, 0), (0, 0), (0, 1)
WEIGHTING = pytest.mark.parametrize("estimator", [TwoStep(), WeightedKaplanMeier()], ids=repr)


def drawn(seed, n=160):
    """Tied times, and a covariate that drives them and every role."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    time = np.ceil(rng.exponential(5 * np.exp(0.4 * x))).clip(max=12)
    start = np.ceil(rng.exponential(6 * np.exp(-0.5 * x)))
    instrument, group, period, willing = rng.random((4, n)) < 1 / (1 + np.exp(-0.5 * x))
    roles = {
        "treatment": np.where(rng.random(n) < 0.7, instrument, willing),
        "instrument": instrument,
        "group": group,
        "period": period,
        "started": start <= time,
    }
    columns = {"roles": roles, "covariates": {"x": x}, "extras": {"start": start}}
    return Sample(time, np.ones(n), weight=rng.uniform(0.5, 2, n), **columns)


def holds(setup, reference):
    samples = st.integers(0, 2**32).map(drawn)
    options = {"samples": samples, "only": ["no_censoring"], "examples": 8}
    return testing.check_setup(setup, reference=reference, **options) == ["no_censoring"]


def law(sample, weight):
    mass = sample.weight * weight
    return Distribution(sample.time, mass / mass.sum())


def inverse_weighting(sample):
    t = sample["treatment"]
    p = glm_scores(t, sample.design(), sample.weight)
    return law(sample, t / p), law(sample, (1 - t) / (1 - p))


@WEIGHTING
def test_unconfounded_is_inverse_probability_weighting(estimator):
    assert holds(setups.unconfounded(estimator=estimator), inverse_weighting)


@WEIGHTING
def test_instrumental_is_the_weighted_wald_estimator(estimator):
    def compliers(sample):
        t, z = sample["treatment"], sample["instrument"]
        e = glm_scores(z, sample.design(), sample.weight)
        contrast = z / e - (1 - z) / (1 - e)
        return law(sample, t * contrast), law(sample, (1 - t) * contrast)

    assert holds(setups.instrumental(estimator=estimator), compliers)


def weighted_cells(sample):
    """The four cells' laws, each weighted to the covariates of the treated group's later period."""
    inside = np.array([(sample["group"] == g) & (sample["period"] == p) for g, p in CELLS])
    model = LogisticRegression(C=1e15, solver="newton-cg", tol=1e-12)
    model.fit(sample.design(), inside.argmax(axis=0), sample_weight=sample.weight)
    chances = model.predict_proba(sample.design()).T
    return [law(sample, rows * chances[0] / own) for rows, own in zip(inside, chances, strict=True)]


def test_changes_in_changes_is_athey_and_imbens_on_weighted_cells():
    def reference(sample):
        f11, f10, f00, f01 = weighted_cells(sample)
        images = f01.quantile(f00.cdf(f10.support))
        return f11, Distribution(images, f10.mass)

    assert holds(setups.changes_in_changes(propensity=Logit()), reference)


@pytest.mark.parametrize(
    ("parallel", "formula"),
    [
        ("cdf", lambda s10, s00, s01: s10 + s01 - s00),
        ("hazard", lambda s10, s00, s01: s10 * s01 / s00),
        ("hazard_ratio", lambda s10, s00, s01: s10 ** (np.log(s01) / np.log(s00))),
    ],
)
def test_difference_in_differences_is_its_formula_on_weighted_cells(parallel, formula):
    def reference(sample):
        f11, *untreated = weighted_cells(sample)
        times = np.arange(1.0, 13)
        lasting = np.array([1 - f.cdf(times) for f in untreated])
        defined = ((lasting > 1e-9) & (lasting < 1)).all(axis=0)
        if not defined[0]:
            raise km2s.IdentificationError("A cell has no event at the first time.")
        cdf = 1 - formula(*lasting[:, defined])
        return f11, Distribution(times[defined], np.diff(cdf, prepend=0), times[defined][-1])

    setup = setups.difference_in_differences(parallel=parallel, propensity=Logit())
    assert holds(setup, reference)


def chances_of_waiting(sample, wait, starting, times):
    """W(t | x) for each row and time, by a complementary log-log model of a row for each period.

    km2s adds a ridge of 1e-5 on the variance of the log hazard ratio, and so must this.
    """
    x, w = sample.covariates["x"], sample.weight
    row, period = np.nonzero(wait[:, None] >= times)
    design = np.column_stack([np.eye(len(times))[period], x[row]])
    family = sm.families.Binomial(sm.families.links.CLogLog())
    model = sm.GLM(starting[row] & (wait[row] == times[period]), design, family, var_weights=w[row])
    ridge = np.append(0 * times, 1e-5 * w @ (x - np.average(x, weights=w)) ** 2)
    fit = optimize.root(lambda b: model.score(b) - ridge * b, model.fit().params, tol=1e-13).x
    return np.exp(-np.outer(np.exp(fit[-1] * x), np.exp(fit[:-1]).cumsum()))


@pytest.mark.parametrize("versus", ["later", "never"])
def test_dynamic_is_cloning_censoring_and_weighting(versus):
    def reference(sample):
        started = sample["started"] == 1
        wait = np.where(started, sample.extras["start"], sample.time)
        early = started & (wait <= WINDOW)
        departing = early if versus == "later" else started
        times = np.unique(wait[departing])
        waiting = chances_of_waiting(sample, wait, departing, times)

        def until(end):
            return np.where(times <= np.reshape(end, (-1, 1)), waiting, 1).min(axis=1)

        due = np.where(early, 1, 1 - until(WINDOW) / until(np.minimum(sample.time, WINDOW)))
        control = law(sample, ~departing / until(sample.time))
        if versus == "never":  # A row at risk at t weighs 1 / W(t), and a start at t comes first.
            ends = np.unique(sample.time[~started])
            there = [
                np.where(started, wait > t, wait >= t) * sample.weight / until(t) for t in ends
            ]
            hazards = [w @ (sample.time == t) / w.sum() for w, t in zip(there, ends, strict=True)]
            lasting = np.cumprod([1, *(1 - np.array(hazards))])
            horizon = wait.max() - 1e-6 if lasting[-1] > 1e-9 else np.inf
            control = Distribution(ends, -np.diff(lasting), horizon)
        return law(sample, due / (1 - until(WINDOW))), control

    assert holds(setups.dynamic(within=WINDOW, versus=versus), reference)


def test_wrong_weights_fail_the_law_and_without_a_reference_it_is_not_claimed():
    wrong = two_step(Cumulative(lambda s, p: 7 * s["treatment"] * p), Logit(), cells=["treatment"])
    setup = km2s.Setup(treated=wrong, control=wrong)
    assert "no_censoring" not in testing.check_setup(setup, examples=3)
    with pytest.raises(km2s.PluginError, match="needs a reference"):
        testing.check_setup(setup, only=["no_censoring"])
    with pytest.raises(AssertionError, match="With no censoring"):
        holds(setup, inverse_weighting)
