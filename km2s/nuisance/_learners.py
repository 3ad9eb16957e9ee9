"""Fitting the user's own learner as scikit-learn would, and leaving it as it was."""

import copy
import inspect
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, TypeAlias

import numpy as np
from attrs import frozen
from numpy.typing import NDArray
from scipy import linalg

from km2s.core import BoolArray, FloatArray, IntArray, Km2sWarning, PluginError, Sample, advise
from km2s.nuisance._fitting import standardise

# Anything in the style of scikit-learn. Its own stubs fit no protocol that a type checker accepts.
Learner: TypeAlias = Any

# The trial of a learner's weights takes so many rows, and gives one outcome this weight.
_TRIAL_ROWS, _TRIAL_WEIGHT = 60, 4
_TRIAL_SHOWS = 0.1  # The least that repeating those rows must move a probability, to tell anything.
_ROUNDING = 1e-12  # A weight this near to a whole number is a count.
_COLLINEAR = 1e-7  # A column of which the earlier ones leave less than this share adds nothing.


@frozen(eq=False)
class Training:
    """A learner, and what it is to learn: to classify, or to predict survival.

    Attributes
    ----------
    method : str
        The name of its method of prediction.
    outcomes : callable
        For the trial of weights: from a count n to 2n outcomes, of which the first n are alike.
    chance : callable
        From its predictions to the mean chance that they give to an outcome like the first n.
    """

    learner: Learner
    method: str
    outcomes: Callable[[int], NDArray[Any]]
    chance: Callable[[Any], float]

    def require_methods(self, owner: str) -> None:
        """Refuse what cannot predict in this way. Some learners can only once they are fitted."""
        learner = self.learner
        holders = (learner, type(learner), getattr(learner, "estimator", None))
        usable = hasattr(learner, "fit") and any(hasattr(h, self.method) for h in holders)
        if isinstance(learner, type) or not usable:
            raise PluginError(
                f"{owner} needs an instance with fit and {self.method}; got {learner!r}."
            )

    def fitted(
        self, sample: Sample, x: FloatArray, y: NDArray[Any], weight: FloatArray
    ) -> Callable[[FloatArray], Any]:
        """The predictions of a fresh copy, fitted to those of these rows that have weight.

        Weights go in as ``sample_weight`` if that works. Otherwise counts repeat the rows.
        """
        rows, keywords = self._rows(sample, x, weight)
        x, y, options = x[rows], y[rows], dict.fromkeys(keywords, weight[rows])
        try:
            return self._fit(x, y, options)
        except ValueError:  # As numpy's LinAlgError is.
            # Among one arm's or one fold's rows a column can be constant, or follow from the
            # others. Columns are left out only now, since a learner may pick them by position.
            if len(kept := _independent(x)) == x.shape[1] or self._has("transformers"):
                raise
        predict = self._fit(x[:, kept], y, options)
        return lambda others: predict(others[:, kept])

    def _rows(
        self, sample: Sample, x: FloatArray, weight: FloatArray
    ) -> tuple[IntArray, list[str]]:
        """The rows to fit to, and the keywords under which their weights are to be passed."""
        name, rows, counts = type(self.learner).__name__, np.flatnonzero(weight), np.rint(weight)
        if self._has("cv") and not _keywords(self.learner):
            advise(
                f"{name} cross-validates but takes no sample_weight, so the copies of a row in a "
                "bootstrap replicate leak across its folds.",
                Km2sWarning,
                remedy="Tune it beforehand, or cross-fit it with DoublyRobust(folds=5).",
                kind="replicates",
            )
        if np.allclose(weight[rows], 1.0, rtol=_ROUNDING, atol=0):
            return rows, []
        known: dict[int, tuple[Learner, list[str]]] = sample.once(_trials)
        if id(self.learner) not in known:
            known[id(self.learner)] = self.learner, self._working_keywords(x)
        if keywords := known[id(self.learner)][1]:
            return rows, keywords
        if np.allclose(weight, counts, rtol=_ROUNDING, atol=0):
            return np.repeat(np.arange(len(weight)), counts.astype(int)), []
        fault = "does not honour its" if _keywords(self.learner) else "takes no"
        raise PluginError(
            f"{name} {fault} sample_weight, which sampling weights and exponential draws need.",
            "Choose a learner that does, or use counts= and the usual bootstrap, which repeat "
            "rows.",
        )

    def _working_keywords(self, x: FloatArray) -> list[str]:
        """Its keywords for weights, if a weight of four does what four copies of a row do.

        Some learners accept weights and then leave them out of a part of the model. In the trials
        each row has both outcomes, so that only the weights say which is likelier: first in all
        rows alike, and then along one column. A calibration can follow the first, and the second
        too if the model has nothing else to go by. So there, unweighted rows point along another.
        """
        keywords, x = _keywords(self.learner), x[:: -(-len(x) // _TRIAL_ROWS)]
        if not self._has("transformers"):
            x = x[:, _independent(x)[: len(x) // 10 + 1]] if np.ptp(x, axis=0).any() else x
        trials = [(np.ones(len(x), dtype=bool), np.empty(0, dtype=np.intp))]
        halves = [own for own in (x > np.median(x, axis=0)).T if own.any()]
        if len(halves) > 1:
            other = min(halves[1:], key=lambda own: abs(np.corrcoef(own, halves[0])[0, 1]))
            for marked, decoy in ((halves[0], other), (other, halves[0])):
                trials.append((marked, np.flatnonzero(np.append(decoy, ~decoy))))
        return [] if any(self._ignores(keywords, x, *trial) for trial in trials) else keywords

    def _ignores(
        self, keywords: list[str], x: FloatArray, marked: BoolArray, further: IntArray
    ) -> bool:
        """One trial. The first outcome is the heavier in the `marked` rows, and else the second.

        `further` are pairs of a row and an outcome that come once more, with no extra weight.
        """
        y, both = self.outcomes(len(x)), np.vstack([x, x])
        every = np.append(np.arange(len(both)), further)
        counts = np.where(np.append(marked, ~marked), _TRIAL_WEIGHT, 1)
        counts = np.append(counts, np.ones(len(further), dtype=np.intp))

        def chance(rows: IntArray, options: dict[str, FloatArray]) -> float:
            """The mean chance of the first outcome in the marked rows, less that in the rest."""
            with suppress(Exception):
                predict = self._fit(both[rows], y[rows], options)
                rest = 0.0 if marked.all() else self.chance(predict(x[~marked]))
                return self.chance(predict(x[marked])) - rest
            return np.nan

        plain, repeated = chance(every, {}), chance(every.repeat(counts), {})
        weighted = chance(every, dict.fromkeys(keywords, 1.0 * counts))
        if np.isnan(plain + repeated):  # It cannot be tried, so it is taken at its word.
            return False
        nearer_to_plain = abs(weighted - plain) < abs(weighted - repeated)
        return math.isnan(weighted) or (abs(repeated - plain) > _TRIAL_SHOWS and nearer_to_plain)

    def _fit(
        self, x: FloatArray, y: NDArray[Any], options: dict[str, FloatArray]
    ) -> Callable[[FloatArray], Any]:
        model, name = _fresh(self.learner), type(self.learner).__name__
        try:
            with _without_routing():
                model.fit(x, y, **options)
        except ValueError as error:
            if "dataframe" not in str(error).casefold():
                raise
            raise PluginError(
                f"{name} picks columns by name, but is given an array: the covariates in order, "
                "with categories already made dummies.",
                "Pick them by position, or leave that step out.",
            ) from error
        # A search passes on only scikit-learn's own methods, so others are its best model's.
        for holder in (model, getattr(model, "best_estimator_", None)):
            if callable(predict := getattr(holder, self.method, None)):
                found: Callable[[FloatArray], Any] = predict
                return found
        raise PluginError(f"Once fitted, {name} has no {self.method}.", "Check its options.")

    def _has(self, parameter: str) -> bool:
        """Whether it or any learner inside it has a parameter of this name."""
        names = self.learner.get_params() if hasattr(self.learner, "get_params") else ()
        return any(name.split("__")[-1] == parameter for name in names)


def features(sample: Sample, names: tuple[str, ...] | None) -> FloatArray:
    """The design, with a column of zeros if it has none."""
    x = sample.design(names)
    return x if x.shape[1] else np.zeros((len(sample), 1))


def _trials(_: Sample) -> dict[int, tuple[Learner, list[str]]]:
    """By the identity of each learner that has been tried: itself, and its working keywords."""
    return {}


def _independent(x: FloatArray) -> IntArray:
    """The columns that are neither constant nor a linear function of the others that are kept."""
    standardise(scaled := x.copy(order="F"))
    r, order = linalg.qr(scaled, mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(np.abs(r.diagonal()) > _COLLINEAR * np.sqrt(len(x)))])


def _fresh(learner: Learner) -> Learner:
    if hasattr(learner, "__sklearn_clone__"):
        return learner.__sklearn_clone__()
    return copy.deepcopy(learner)


def _without_routing() -> AbstractContextManager[object]:
    """Under metadata routing each part must ask for weights. Without it, `_keywords` reach them."""
    sklearn = sys.modules.get("sklearn")
    routing = sklearn and sklearn.get_config().get("enable_metadata_routing")
    return (
        sklearn.config_context(enable_metadata_routing=False)
        if sklearn and routing
        else nullcontext()
    )


def _keywords(learner: Learner) -> list[str]:
    """The keywords of ``fit`` that take weights, through pipelines and searches. Empty if none."""
    if steps := getattr(learner, "steps", None):
        found = [[f"{name}__{key}" for key in _keywords(step)] for name, step in steps]
        return [key for keys in found for key in keys] if found[-1] else []
    if not hasattr(learner, "fit"):
        return []
    parameters = inspect.signature(learner.fit).parameters
    if "sample_weight" in parameters:
        return ["sample_weight"]
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return []
    if hasattr(learner, "estimator"):
        # A search whose candidates take weights in different ways would drop some of them.
        keywords = _keywords(learner.estimator)
        return keywords if all(_keywords(one) == keywords for one in _candidates(learner)) else []
    only_transforms = hasattr(learner, "transform") and not hasattr(type(learner), "predict")
    return [] if only_transforms else ["sample_weight"]


def _candidates(search: Learner) -> Iterator[Learner]:
    """A search's estimator, with each learner that its grid puts in the place of a part."""
    grids = getattr(search, "param_grid", None) or getattr(search, "param_distributions", [])
    for grid in [grids] if isinstance(grids, dict) else grids:
        for name, options in grid.items():
            for option in options if isinstance(options, list | tuple) else ():
                if hasattr(option, "fit"):
                    yield _fresh(search.estimator).set_params(**{name: option})
