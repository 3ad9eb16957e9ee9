"""Hazards from a learner in the style of scikit-survival."""

from collections.abc import Sequence

import numpy as np
from attrs import field, frozen
from numpy.typing import NDArray

from km2s.core import Cell, FloatArray, IdentificationError, IntArray, Nuisance, Sample
from km2s.nuisance._hazards import Ending, Hazards, Schedule, marks
from km2s.nuisance._learners import Learner, Training, features
from km2s.nuisance._scores import optional_names

_VALUES_A_BLOCK = 4_000_000  # Rows × times that a learner is asked to predict at once.
_NO_CHANCE = 20.0  # A cumulative hazard that would give one row a weight of 5e8.
_A_MOMENT = 1e-9  # Of a time.


@frozen(eq=False)
class SurvivalLearner:
    """Any model with ``fit(X, y)`` and ``predict_survival_function(X)``, as in scikit-survival.

    It serves as ``DoublyRobust(outcome=...)`` or as ``censoring=``. A fresh clone is fitted in each
    cell, as `Classifier` describes. Intervals are valid only if it is cross-fitted, by
    ``DoublyRobust(folds=5)``. Otherwise there is no derivative, so use `Bootstrap`.

    Parameters
    ----------
    estimator
        `y` is a record array of (ended, time). Each row's prediction is a function of time.
    covariates : sequence of str, optional
        Columns of the data frame. By default the covariates of the study.

    Examples
    --------
    >>> from sksurv.ensemble import RandomSurvivalForest
    >>> SurvivalLearner(RandomSurvivalForest(min_samples_leaf=15, random_state=0)).label
    'SurvivalLearner(RandomSurvivalForest)'
    """

    estimator: Learner = field()
    covariates: tuple[str, ...] | None = field(default=None, converter=optional_names)

    @estimator.validator
    def _check(self, _: object, estimator: object) -> None:
        _training(estimator).require_methods("SurvivalLearner")

    @property
    def label(self) -> str:
        return f"SurvivalLearner({type(self.estimator).__name__})"

    @property
    def extras(self) -> tuple[str, ...]:
        """The columns to read from the data frame."""
        return self.covariates or ()

    def hazards(self, ending: Ending, schedule: Schedule, /) -> Nuisance[Hazards]:
        """See `SurvivalModel`."""
        return _Learning(self, ending, schedule)

    def __call__(self, sample: Sample, cells: tuple[Cell, ...], /) -> FloatArray:
        wanted = [(cell, np.empty(0)) for cell in cells]
        exponent = (
            _learn(self, "censoring", wanted, sample).own * sample.event * (sample.weight > 0)
        )
        if exponent.max() > _NO_CHANCE:
            raise IdentificationError(
                f"{self.label} gives a spell that ended no chance of being seen to end.",
                "Smooth it more, or use estimator=DoublyRobust(), which puts a floor under that "
                "chance.",
            )
        mass: FloatArray = sample.event * np.exp(exponent) * sample.weight / sample.total
        return mass


@frozen
class _Learning:
    learner: SurvivalLearner
    ending: Ending
    schedule: Schedule

    @property
    def label(self) -> str:
        return f"{self.learner.label}, unless cross-fitted by DoublyRobust(folds=5),"

    def __call__(self, sample: Sample, /) -> Hazards:
        return _learn(self.learner, self.ending, list(sample.once(self.schedule)), sample)


def _learn(
    learner: SurvivalLearner, ending: Ending, wanted: list[tuple[Cell, FloatArray]], sample: Sample
) -> Hazards:
    x, marked = features(sample, learner.covariates), marks(sample, ending)
    weight = sample.weight / sample.observed.weight.mean()
    shift = max(0.0, -float(sample.time.min()))
    shift += 1e-3 * float(np.ptp(sample.time)) * (sample.time.min() <= 0)  # Learners want t > 0.
    baselines, own = [], np.zeros(len(sample))
    for cell, times in wanted:
        baselines.append(np.zeros((len(times), len(sample))))
        if not weight[cell.rows].dot(marked[cell.rows]):
            continue
        y = _records(sample.time[cell.rows] + shift, marked[cell.rows])
        predict = _training(learner.estimator).fitted(sample, x[cell.rows], y, weight[cell.rows])
        rows: IntArray = cell.rows if ending == "censoring" else np.arange(len(sample))
        for block in np.array_split(rows, 1 + len(rows) * len(y) // _VALUES_A_BLOCK):
            for i, curve in zip(block, predict(x[block]), strict=True):
                at = np.append(times, sample.time[i]) + shift
                at = np.nextafter(at, -np.inf) if ending == "censoring" else at
                hazard = -np.log(_evaluate(curve, at).clip(1e-300, 1))
                baselines[-1][:, i], own[i] = hazard[:-1], hazard[-1]
    return Hazards(tuple(baselines), np.ones(len(sample)), own)


def _training(learner: Learner) -> Training:
    """In the trial of weights, half of the spells end before time 2 and half after it."""

    def outcomes(count: int) -> NDArray[np.void]:
        early = 1 + np.random.default_rng(0).random(count)
        return _records(np.append(early, early[::-1] + 1), np.ones(2 * count))

    def chance(curves: Sequence[Learner]) -> float:
        return 1 - float(np.mean([_evaluate(curve, np.array([2.0])) for curve in curves]))

    return Training(learner, "predict_survival_function", outcomes, chance)


def _records(time: FloatArray, marked: FloatArray) -> NDArray[np.void]:
    """A cell's rows, in order. One that goes first at a tied time leaves a moment earlier."""
    following = np.append(np.flatnonzero(marked), len(time))
    next_marked = np.append(time, np.inf)[following[following.searchsorted(np.arange(len(time)))]]
    earlier = (marked == 0) & (next_marked == time)
    records = np.empty(len(time), dtype=[("event", bool), ("time", np.float64)])
    records["event"], records["time"] = marked == 1, time * np.where(earlier, 1 - _A_MOMENT, 1.0)
    return records


def _evaluate(curve: Learner, times: FloatArray) -> FloatArray:
    """A step function of scikit-survival is read directly: it is 1 before its first time."""
    if not (hasattr(curve, "x") and hasattr(curve, "y")):
        return np.asarray(curve(times), dtype=np.float64)
    steps = np.append(1.0, getattr(curve, "a", 1.0) * curve.y + getattr(curve, "b", 0.0))
    values: FloatArray = steps[np.searchsorted(curve.x, times, side="right")]
    return values
