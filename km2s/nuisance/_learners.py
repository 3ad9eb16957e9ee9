"""Fitting the user's own learner as scikit-learn would, and leaving it as it was."""

import copy
import importlib
import inspect
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from km2s.core import FloatArray, Km2sWarning, PluginError, Sample, advise

# Anything in the style of scikit-learn. Its own stubs fit no protocol that a type checker accepts.
Learner: TypeAlias = Any


def require_methods(learner: object, owner: str, *methods: str) -> None:
    """Refuse what is not an instance with these methods."""
    if isinstance(learner, type) or not all(hasattr(learner, method) for method in methods):
        raise PluginError(
            f"{owner} needs an instance with {' and '.join(methods)}; got {learner!r}."
        )


def features(sample: Sample, names: tuple[str, ...] | None) -> FloatArray:
    """The design, with a column of zeros if it has none."""
    x = sample.design(names)
    return x if x.shape[1] else np.zeros((len(sample), 1))


def trained(learner: Learner, x: FloatArray, y: NDArray[Any], weight: FloatArray) -> Learner:
    """A fresh copy, fitted to the rows that have weight. `y` holds classes or survival records.

    Weights go in as ``sample_weight`` where that is accepted. Otherwise counts repeat the rows.
    """
    model, keywords, name = _fresh(learner), _weight_keywords(learner), type(learner).__name__
    rows, counts = np.flatnonzero(weight), np.rint(weight)
    if not keywords and any(key.split("__")[-1] == "cv" for key in _parameters(learner)):
        advise(
            f"{name} cross-validates but takes no sample_weight, so the copies of a row in a "
            "bootstrap replicate leak across its folds. Tune it beforehand, or cross-fit it with "
            "DoublyRobust(folds=5).",
            Km2sWarning,
        )
    if np.allclose(weight[rows], 1.0, rtol=1e-12, atol=0):
        keywords = []
    elif not keywords and np.allclose(weight, counts, rtol=1e-12, atol=0):
        rows = np.repeat(np.arange(len(y)), counts.astype(int))
    elif not keywords:
        raise PluginError(
            f"{name} takes no sample_weight, which sampling weights and exponential draws need. "
            "Choose a learner that does."
        )
    try:
        model.fit(x[rows], y[rows], **dict.fromkeys(keywords, weight[rows]))
    except ValueError as error:
        if "dataframe" not in str(error).casefold():
            raise
        raise PluginError(
            f"{name} picks columns by name, but is given an array: the covariates in order, with "
            "categories already made dummies. Pick them by position, or leave that step out."
        ) from error
    return model


def _parameters(learner: Learner) -> dict[str, object]:
    return dict(learner.get_params()) if hasattr(learner, "get_params") else {}


def _fresh(learner: Learner) -> Learner:
    if hasattr(learner, "__sklearn_clone__"):
        return importlib.import_module("sklearn.base").clone(learner)
    return copy.deepcopy(learner)


def _weight_keywords(learner: Learner) -> list[str]:
    """The keywords of ``fit`` that take weights, through pipelines and searches. Empty if none."""
    if steps := getattr(learner, "steps", None):
        found = [[f"{name}__{key}" for key in _weight_keywords(step)] for name, step in steps]
        return [key for keys in found for key in keys] if found[-1] else []
    if not hasattr(learner, "fit"):
        return []
    parameters = inspect.signature(learner.fit).parameters
    if "sample_weight" in parameters:
        return ["sample_weight"]
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return []
    if hasattr(learner, "estimator"):
        return _weight_keywords(learner.estimator)
    return [] if hasattr(learner, "transform") else ["sample_weight"]
