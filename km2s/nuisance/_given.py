"""Propensity scores from elsewhere: known by design, or from the user's own learner."""

import copy
from numbers import Real
from typing import Protocol

import numpy as np
from attrs import field, frozen
from numpy.typing import ArrayLike

from km2s.core import DataError, FloatArray, IdentificationError, PluginError, Pullback, Sample


@frozen
class KnownScore:
    """A propensity score fixed by the design, as in a randomised trial.

    Parameters
    ----------
    score : float or str
        The probability of treatment, or the name of a column that holds each row's.

    Examples
    --------
    >>> KnownScore(0.25)(Sample([1, 2], [1, 1]))
    array([0.25, 0.25])
    """

    score: float | str = field()
    label = "known score"
    gives = np.ndarray

    @score.validator
    def _check(self, _: object, score: object) -> None:
        if not (isinstance(score, str) or (isinstance(score, Real) and 0 < float(score) < 1)):
            raise DataError(
                "A known score is a number between 0 and 1, or the name of a column of them; got "
                f"{score if np.isscalar(score) else type(score).__name__!r}."
            )

    @property
    def extras(self) -> tuple[str, ...]:
        """The columns to read from the data frame."""
        return (self.score,) if isinstance(self.score, str) else ()

    def __call__(self, sample: Sample, /) -> FloatArray:
        return sample.once(_known, self.score)

    def pullback(self, sample: Sample, /) -> Pullback:
        return lambda gradient: None


def _known(sample: Sample, score: float | str) -> FloatArray:
    if not isinstance(score, str):
        return np.full(len(sample), float(score))
    column = sample.design([score])
    if column.shape[1] != 1 or not ((column > 0) & (column < 1)).all():
        raise DataError(
            f"Column {score!r} must hold probabilities strictly between 0 and 1, but runs from "
            f"{column.min(initial=1):g} to {column.max(initial=0):g}."
        )
    return column[:, 0]


class Learner(Protocol):
    """A classifier in the style of scikit-learn."""

    def fit(self, x: FloatArray, y: ArrayLike, /, sample_weight: FloatArray = ...) -> object: ...
    def predict_proba(self, x: FloatArray, /) -> ArrayLike: ...


@frozen(eq=False)
class Classifier:
    """A propensity score from any classifier with ``fit`` and ``predict_proba``.

    A copy is fitted for each replicate, and yours is left as it is. Rows are repeated when the
    case weights are counts, so any estimator or pipeline will do. With sampling weights or
    exponential draws it must take ``sample_weight``.

    The paper's theory does not cover arbitrary learners. One that overfits or is regularised
    biases the estimate, and its intervals need not cover. There is no derivative, so use
    `Bootstrap`, and fix the learner's own seed to make results repeatable.

    Examples
    --------
    >>> from sklearn.dummy import DummyClassifier
    >>> Classifier(DummyClassifier())(Sample([1, 2], [1, 1], roles={"treatment": [0, 1]}))
    array([0.5, 0.5])
    """

    estimator: Learner = field()
    gives = np.ndarray

    @estimator.validator
    def _check(self, _: object, estimator: object) -> None:
        if isinstance(estimator, type) or not all(
            hasattr(estimator, method) for method in ("fit", "predict_proba")
        ):
            raise PluginError(
                f"Classifier needs an instance with fit and predict_proba; got {estimator!r}."
            )

    @property
    def label(self) -> str:
        return f"Classifier({type(self.estimator).__name__})"

    def __call__(self, sample: Sample, /) -> FloatArray:
        x = sample.design() if sample.covariates else np.zeros((len(sample), 1))
        y = sample["treatment"].astype(int)
        weight = sample.weight / sample.observed.weight.mean()
        used, counts = weight > 0, np.rint(weight)
        if np.ptp(y[used]) == 0:
            raise IdentificationError(f"Every row is {sample.label('treatment', y[used][0])}.")
        model = copy.deepcopy(self.estimator)
        if np.allclose(weight, counts, rtol=1e-12, atol=0):
            rows = np.repeat(np.arange(len(y)), counts.astype(int))
            model.fit(x[rows], y[rows])
        else:
            model.fit(x[used], y[used], sample_weight=weight[used])
        probabilities = np.asarray(model.predict_proba(x), dtype=np.float64)
        if probabilities.shape != (len(y), 2):
            raise PluginError(
                f"predict_proba of {self.label} returned shape {probabilities.shape}; "
                f"expected {(len(y), 2)}."
            )
        return probabilities[:, 1]
