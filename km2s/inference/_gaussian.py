"""Uncertainty as a normal limit."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from attrs import Factory, evolve, frozen
from scipy import sparse, special

from km2s.core import BoolArray, FloatArray
from km2s.inference._rules import Rule, Symmetric
from km2s.inference._sparse import Matrix, dense, independent_blocks
from km2s.inference._uncertainty import Interval, Uncertainty

# For over 2,000 points, as many subgroups have together, draws are cut to keep to so many values.
_MANY_POINTS, _MAX_DRAWN, _LEAST_DRAWS = 2_000, 20_000_000, 2_000


@frozen(eq=False, slots=False)
class Gaussian(Uncertainty):
    """A normal law about the estimate, from which bands and tests draw so many `simulations`.

    Where it is one of several joint results, it is `loadings` times estimates whose covariance is
    `shared`, and so can be set against the others.

    Each row of `factors` is a further error that moves all points at once, as the choice of an
    imputation does. It is kept out of both covariances, so that they can stay sparse.
    """

    estimate: FloatArray
    covariance: Matrix
    influence: Matrix | None
    simulations: int
    seed: int
    shared: Matrix | None = None
    loadings: Matrix | None = None
    factors: FloatArray = Factory(lambda self: np.empty((0, len(self.estimate))), takes_self=True)
    exact = True

    @cached_property
    def se(self) -> FloatArray:
        variance = self.covariance.diagonal().clip(0.0) + np.square(self.factors).sum(axis=0)
        return self._without_rounding(np.sqrt(variance))

    @property
    def count(self) -> int:
        if len(self.estimate) <= _MANY_POINTS:
            return self.simulations
        return min(self.simulations, max(_MAX_DRAWN // len(self.estimate), _LEAST_DRAWS))

    @cached_property
    def deviations(self) -> FloatArray:
        # Simulating correlations keeps points of very different scales equally accurate. Their
        # matrix is often singular, which a root by eigenvalues allows and Cholesky's does not.
        scale = np.where(self.se > 0, self.se, np.inf)
        rng = np.random.default_rng(self.seed)
        draws = rng.standard_normal((self.count, len(scale)))
        for own, block in independent_blocks(self.covariance):
            values, vectors = np.linalg.eigh(
                np.nan_to_num(block) / np.outer(scale[own], scale[own])
            )
            draws[:, own] = draws[:, own] @ ((vectors * np.sqrt(values.clip(0.0))) @ vectors.T)
        draws *= self.se
        if self.factors.size:
            draws += rng.standard_normal((self.count, len(self.factors))) @ self.factors
        return draws

    @property
    def covariance_in_parts(self) -> tuple[Matrix, FloatArray]:
        return self.covariance, self.factors

    @property
    def keeps_rows(self) -> bool:
        return self.influence is not None

    def interval(self, level: float) -> Interval:
        margin = special.ndtri((1 + level) / 2) * self.se
        return self.estimate - margin, self.estimate + margin

    def pvalues(self, distance: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            return np.where(distance == 0, 1.0, 2 * special.ndtr(-distance / self.se))

    def rule(self, centre: FloatArray, stretch: float, least: FloatArray) -> Rule:
        return Symmetric(centre, np.hypot(stretch * self.se, least))

    def joined(self, others: Sequence[Self]) -> Self:
        if not others:
            return self
        estimate = np.concatenate([part.estimate for part in (self, *others)])
        loadings = sparse.vstack([part._own() for part in (self, *others)])
        factors = np.hstack([part.factors for part in (self, *others)])
        return self._loaded(estimate, sparse.csr_array(loadings), None, factors)

    def minus(self, other: Self) -> Self:
        influence = None
        if self.influence is not None and other.influence is not None:
            influence = dense(self.influence) - dense(other.influence)
        estimate, factors = self.estimate - other.estimate, self.factors - other.factors
        return self._loaded(estimate, self._own() - other._own(), influence, factors)

    def blank(self) -> Self:
        return evolve(self, estimate=self.estimate * np.nan, influence=None)

    def recentred(self, estimate: FloatArray, extra: FloatArray) -> Self:
        if not extra.any():
            return evolve(self, estimate=estimate)
        covariance = dense(self.covariance) + np.outer(extra, extra)
        return evolve(self, estimate=estimate, covariance=covariance)

    def transformed(
        self, function: Callable[[FloatArray], FloatArray], slope: FloatArray, whole: BoolArray
    ) -> Self:
        covariance = dense(self.covariance) * np.outer(slope, slope)
        estimate, factors = function(self.estimate), self.factors * slope
        return evolve(self, estimate=estimate, covariance=covariance, factors=factors)

    def _own(self) -> sparse.csr_array:
        assert self.loadings is not None  # Only joint results are ever combined.
        return sparse.csr_array(self.loadings)

    def _loaded(
        self,
        estimate: FloatArray,
        loadings: sparse.csr_array,
        influence: FloatArray | None,
        factors: FloatArray,
    ) -> Self:
        assert self.shared is not None
        product = loadings @ (loadings @ self.shared).T
        covariance = product if isinstance(product, np.ndarray) else sparse.csr_array(product)
        return evolve(
            self,
            estimate=estimate,
            covariance=covariance,
            influence=influence,
            loadings=loadings,
            factors=factors,
        )
