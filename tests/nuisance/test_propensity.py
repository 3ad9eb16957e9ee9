import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from attrs import evolve
from helpers import glm_scores, point, quiet, study_of
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import km2s
from km2s import DataError, IdentificationError, OverlapWarning, Sample
from km2s.functionals import CDF, Mean
from km2s.nuisance import Classifier, Kernel, KnownScore, Logit, Probit, SeriesLogit, _neighbours
from km2s.testing import samples

LINKS = [(Logit(), sm.families.links.Logit), (Probit(), sm.families.links.Probit)]


def sample_of(t, weight=None, **covariates):
    ones = np.ones(len(t))
    return Sample(
        ones,
        ones,
        weight=ones if weight is None else weight,
        roles={"treatment": t},
        covariates=covariates,
    )


def drawn(n=300, seed=0):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, n))
    d = (rng.random(n) < 0.4) * 1.0
    return sample_of(rng.random(n) < expit(a - b * d), rng.uniform(0.5, 2, n), a=a, b=b, d=d)


@pytest.mark.parametrize(("model", "link"), LINKS)
@given(sample=samples(covariates=2))
def test_logit_and_probit_match_statsmodels(model, link, sample):
    assert_allclose(
        model(sample),
        glm_scores(sample["treatment"], sample.design(), sample.weight, link),
        atol=1e-6,
    )


@pytest.mark.parametrize(("model", "link"), LINKS)
@pytest.mark.parametrize("n", [60, 3000])
def test_a_replicate_is_fitted_as_exactly_as_the_sample(model, link, n):
    sample, rng = drawn(n), np.random.default_rng(1)
    for _ in range(5):
        replicate = sample.replicate(rng.poisson(1.0, n))
        assert_allclose(
            model(replicate),
            glm_scores(sample["treatment"], sample.design(), replicate.weight, link),
            atol=1e-6,
        )


@quiet
@pytest.mark.parametrize("model", [Logit(), Probit(), SeriesLogit(2), Kernel()])
def test_scale_and_redundant_covariates_change_nothing(model):
    sample = drawn()
    a, b, d = sample.covariates.values()
    messy = {
        "a": a * 1e9 + 1e11,
        "b": b * 1e-7,
        "d": d,
        "same": np.full(300, 0.1),
        "again": a,
        "sum": a + b,
    }
    assert_allclose(model(evolve(sample, covariates=messy)), model(sample), atol=1e-8)


@pytest.mark.parametrize("model", [Logit(), Probit(), SeriesLogit(1)])
def test_separation_is_an_error(model):
    x = np.random.default_rng(0).normal(size=5000)
    for sample in (sample_of([0, 0, 1, 1], x=[-2, -1, 1, 2]), sample_of(x > 0.3, x=x)):
        with pytest.raises(IdentificationError, match="separate the arms"):
            model(sample)


@pytest.mark.parametrize("model", [Logit(), Probit()])
def test_a_category_with_one_arm_warns_and_leaves_the_other_scores_alone(model):
    sample, rare = drawn(), np.zeros(300)
    rare[np.flatnonzero(sample["treatment"])[:16]] = 1
    sample = evolve(sample, covariates={"a": sample.covariates["a"] / 3, "rare": rare})
    with pytest.warns(OverlapWarning, match="nearly separate"):
        scores = km2s.nuisance.scores(model)(sample)
    assert_allclose(scores[rare == 1], 1, atol=1e-8)
    assert_allclose(scores[rare == 0], model(sample.take(rare == 0)), atol=1e-8)


def test_series_logit_is_a_logit_on_all_products_but_no_powers_of_dummies():
    sample = drawn(600)
    a, b, d = sample.covariates.values()
    terms = [
        a**i * b**j * d**k
        for i, j, k in itertools.product(range(4), range(4), range(2))
        if 0 < i + j + k <= 3
    ]
    assert_allclose(
        SeriesLogit(3)(sample),
        glm_scores(sample["treatment"], np.transpose(terms), sample.weight),
        atol=1e-6,
    )


def test_series_logit_is_stable_at_a_high_degree():
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, 3000)
    t = rng.random(3000) < expit(np.sin(4 * u))
    expected = glm_scores(t * 1.0, np.polynomial.legendre.legvander(u, 14)[:, 1:], np.ones(3000))
    assert_allclose(SeriesLogit(14)(sample_of(t, year=2000 + 10 * u)), expected, atol=1e-6)


@quiet
@pytest.mark.parametrize(("index", "degree"), [(lambda x: x, 1), (lambda x: 2 * x**3 - 3 * x, 3)])
def test_cross_validation_mostly_finds_the_degree_and_never_a_lower_one(index, degree):
    rng, chosen = np.random.default_rng(0), []
    for _ in range(30):
        x = rng.uniform(-1.5, 1.5, 1000)
        data = {
            "time": x,
            "event": np.ones(1000),
            "treatment": rng.random(1000) < expit(index(x)),
            "x": x,
        }
        notes = study_of(data, propensity=SeriesLogit()).effect(Mean(), inference=None).notes
        chosen += [int(note.split()[3]) for note in notes if "chose degree" in note]
    assert min(chosen) == degree
    assert chosen.count(degree) > 15


def test_a_basis_wider_than_the_sample_is_refused():
    x = np.random.default_rng(0).normal(size=(40, 100))
    with pytest.raises(DataError, match="terms, and the limit for 100 rows"):
        SeriesLogit(10)(sample_of(x[0] > 0, **{f"x{j}": v for j, v in enumerate(x)}))


@quiet
@pytest.mark.parametrize("kept", [0, 10**9])
@pytest.mark.parametrize(("order", "polynomial"), [(2, lambda u: 1), (4, lambda u: 1 - 3 * u**2)])
def test_the_kernel_matches_a_double_loop(order, polynomial, kept, monkeypatch):
    monkeypatch.setattr(_neighbours, "_KEPT_PAIRS", kept)
    sample = drawn(250)
    (a, b, d), t = sample.covariates.values(), sample["treatment"]
    h = [0.9 * np.sqrt(np.cov(x, aweights=sample.weight, ddof=0)) for x in (a, b)]
    replicate = sample.replicate(np.random.default_rng(1).poisson(1.0, 250))
    expected = []
    for i in range(250):
        sums, group = np.zeros(2), np.zeros(2)
        for j in range(250):
            if j != i and d[j] == d[i]:
                us = (a[j] - a[i]) / h[0], (b[j] - b[i]) / h[1]
                k = np.prod([(1 - u**2) ** 2 * polynomial(u) * (abs(u) < 1) for u in us])
                group += replicate.weight[j] * np.array([t[j], 1])
                sums += k * replicate.weight[j] * np.array([t[j], 1])
        expected.append(sums[0] / sums[1] if sums[1] > 0 else group[0] / group[1])
    assert_allclose(
        Kernel(bandwidth=0.9, order=order)(replicate), np.clip(expected, 0.01, 0.99), atol=1e-9
    )


def test_the_kernel_counts_lonely_rows_and_clipped_scores():
    with pytest.warns(
        OverlapWarning, match="1 had no neighbours.*2 had to be clipped.*2 of them from outside"
    ):
        scores = Kernel(bandwidth=0.1)(sample_of([0, 1, 1], x=[0, 0.1, 100]))
    assert_allclose(scores, [0.99, 0.01, 0.5])


def test_the_kernel_splits_on_discrete_covariates():
    sample = sample_of([0, 1, 1, 0, 1] * 3, x=np.repeat([1, 2, 3], 5))
    assert_allclose(Kernel(discrete="x")(sample), [0.75, 0.5, 0.5, 0.75, 0.5] * 3)


@quiet
@pytest.mark.parametrize("setup", ["unconfounded", "instrumental"])
def test_flexible_scores_remove_a_bias_that_a_linear_logit_leaves(setup):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 15_000)
    t = rng.random(15_000) < expit(0.8 * x**2 - 1)
    y, limit = x**2 + t + rng.random(15_000), rng.exponential(8, 15_000)
    data = {
        "time": np.minimum(y, limit),
        "event": y <= limit,
        "treatment": t,
        "instrument": t,
        "x": x,
    }
    assert point(study_of(data, setup), Mean()) > 1.8
    for model in (SeriesLogit(3), SeriesLogit(), Kernel(), Kernel(order=4)):
        assert_allclose(point(study_of(data, setup, propensity=model), Mean()), 1, atol=0.08)


@quiet
@pytest.mark.parametrize("counts", [False, True])
def test_a_classifier_is_copied_and_weighted(counts):
    sample, estimator = drawn(), LogisticRegression(C=1e12, tol=1e-10, max_iter=1000)
    if counts:
        sample = evolve(sample, weight=np.ones(300)).replicate(
            np.random.default_rng(0).poisson(1.0, 300)
        )
    assert_allclose(Classifier(estimator)(sample), Logit()(sample), atol=1e-5)
    assert not hasattr(estimator, "coef_")


def test_a_classifier_without_sample_weights_bootstraps():
    learner = Classifier(make_pipeline(StandardScaler(), KNeighborsClassifier(60)))
    study = study_of(km2s.simulate.paper(1, 400, rng=0).data, propensity=learner)
    assert 0.02 < study.effect(CDF(0.5), inference=km2s.Bootstrap(20), rng=0).se < 0.1


@pytest.mark.parametrize(
    "make",
    [
        lambda: KnownScore(1.0),
        lambda: KnownScore(np.ones(3)),
        lambda: SeriesLogit(0),
        lambda: SeriesLogit(2.5),
        lambda: Kernel(bandwidth=0),
        lambda: Kernel(order=3),
        lambda: Kernel(clip=0.5),
        lambda: Classifier(LogisticRegression),
        lambda: Kernel(discrete=["nothing"])(drawn()),
        lambda: KnownScore("a")(drawn()),
    ],
)
def test_bad_arguments_are_refused(make):
    with pytest.raises(km2s.Km2sError):
        make()
