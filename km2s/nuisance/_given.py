"""Propensity scores from elsewhere: known by design, or from the user's own learner."""

from numbers import Real

import numpy as np
from attrs import field, frozen

from km2s.core import DataError, FloatArray, IdentificationError, PluginError, Pullback, Sample
from km2s.nuisance._asked import OfAnyRole
from km2s.nuisance._learners import Learner, Training, features
from km2s.nuisance._multinomial import arms_of, require_two_arms


@frozen
class KnownScore:
    """A propensity score fixed by the design, as in a randomised trial.

    It adjusts for no covariate. `Logit` does, which in a trial makes the estimate more precise.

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
    kind = "known"
    gives = np.ndarray
    allows_entry = True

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
    if "treatment" in sample.roles:
        require_two_arms(sample)
    if not isinstance(score, str):
        return np.full(len(sample), float(score))
    column = sample.design([score])
    if column.shape[1] != 1 or not ((column > 0) & (column < 1)).all():
        raise DataError(
            f"Column {score!r} must hold probabilities strictly between 0 and 1, but runs from "
            f"{column.min(initial=1):g} to {column.max(initial=0):g}."
        )
    return column[:, 0]


@frozen(eq=False)
class Classifier(OfAnyRole):
    """A propensity score from any classifier with ``fit`` and ``predict_proba``.

    A fresh clone is fitted each time, on an array of the covariates with categories as dummies,
    and yours is left as it is. Case weights go in as ``sample_weight``, through pipelines and
    searches too. A small trial shows whether they count as copies of rows would. If
    they do not, rows are repeated where the weights are counts, and other weights are refused.

    A learner that overfits or is regularised biases the estimate, and intervals need not cover,
    unless it is cross-fitted by ``DoublyRobust(folds=5)``. Otherwise there is no derivative, so
    use `Bootstrap`. Fix the learner's own seed to make results repeatable.
    ``variables=`` and ``of=`` are as for `Logit`.

    Examples
    --------
    >>> from sklearn.dummy import DummyClassifier
    >>> Classifier(DummyClassifier())(Sample([1, 2], [1, 1], roles={"treatment": [0, 1]}))
    array([0.5, 0.5])
    """

    estimator: Learner = field()
    kind = "classifier"
    gives = np.ndarray
    allows_entry = True
    # The base class would compare two without their learners.
    __eq__, __hash__ = object.__eq__, object.__hash__

    @estimator.validator
    def _check(self, _: object, estimator: object) -> None:
        _training(estimator).require_methods("Classifier")

    @property
    def label(self) -> str:
        return self._labelled(f"Classifier({type(self.estimator).__name__})")

    def __call__(self, sample: Sample, /) -> FloatArray:
        sample = self._asked(sample)
        x, y = features(sample, None), sample["treatment"].astype(int)
        arms = arms_of(sample)
        for code in np.flatnonzero(np.bincount(y, sample.weight, arms) == 0):
            raise IdentificationError(f"No row is {sample.label('treatment', int(code))}.")
        weight = sample.weight / sample.observed.weight.mean()
        predict = _training(self.estimator).fitted(sample, x, y, weight)
        probabilities = np.asarray(predict(x), dtype=np.float64)
        if probabilities.shape != (len(y), arms):
            raise PluginError(
                f"predict_proba of {self.label} returned shape {probabilities.shape}; "
                f"expected {(len(y), arms)}."
            )
        return probabilities[:, 1] if arms == 2 else probabilities


def _training(learner: Learner) -> Training:
    return Training(
        learner, "predict_proba", lambda n: np.repeat([1, 0], n), lambda p: float(np.mean(p[:, 1]))
    )
