"""Estimates that share their replicates or their normal limit, set side by side or subtracted."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve

from km2s.core import FloatArray
from km2s.inference._uncertainty import Gaussian, Replicates, Uncertainty


def joined(parts: Sequence[Uncertainty]) -> Uncertainty:
    """All the estimates end to end."""
    estimate, first = np.concatenate([part.estimate for part in parts]), parts[0]
    if isinstance(first, Gaussian):
        return _loaded(first, estimate, np.concatenate([_loadings(part) for part in parts]), None)
    return Replicates(estimate, np.hstack([_draws(part) for part in parts]), 0)


def difference(left: Uncertainty, right: Uncertainty) -> Uncertainty:
    """Left minus right, point by point. A single number goes with every point of a curve."""
    estimate = left.estimate - right.estimate
    if isinstance(left, Gaussian) and isinstance(right, Gaussian):
        influence = None
        if left.influence is not None and right.influence is not None:
            influence = left.influence - right.influence
        return _loaded(left, estimate, _loadings(left) - _loadings(right), influence)
    draws = _draws(left) - _draws(right)
    known = ~np.isnan(estimate)
    return Replicates(estimate, draws, int(np.isnan(draws[:, known]).all(axis=1).sum()))


def blank(like: Uncertainty) -> Uncertainty:
    """The uncertainty of as many estimates, none of them identified."""
    if isinstance(like, Gaussian):
        return evolve(like, estimate=like.estimate * np.nan, influence=None)
    return Replicates(like.estimate * np.nan, like.draws * np.nan, 0)


def _loaded(
    like: Gaussian, estimate: FloatArray, loadings: FloatArray, influence: FloatArray | None
) -> Gaussian:
    assert like.shared is not None
    covariance = loadings @ like.shared @ loadings.T
    return evolve(
        like, estimate=estimate, covariance=covariance, influence=influence, loadings=loadings
    )


def _loadings(part: Uncertainty) -> FloatArray:
    assert isinstance(part, Gaussian) and part.loadings is not None
    return part.loadings


def _draws(part: Uncertainty) -> FloatArray:
    assert isinstance(part, Replicates)
    return part.draws
