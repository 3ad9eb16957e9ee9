"""Logit and probit propensity scores, by weighted maximum likelihood."""

import math
from typing import Protocol

import numpy as np
from attrs import field, frozen
from scipy import special

from km2s.core import Batched, FloatArray, IdentificationError, Pullback, Sample
from km2s.nuisance._asked import OfAnyRole
from km2s.nuisance._fitting import (
    CONTRACTION,
    NO_CONVERGENCE,
    QUICK_STEPS,
    has_converged,
    invert,
    maximise,
    orthonormal,
)
from km2s.nuisance._multinomial import Multinomial, arms_of, require_two_arms
from km2s.nuisance._scores import optional_names

_CURVATURE_CHANGES = 0.02  # After a first step this long, a new Hessian saves more than it costs.
_VALUES_A_BLOCK, _LEAST_BLOCK = 100_000, 2048
_ON_THE_BOUNDARY = 1e-6  # If every row's index is further than this on its own side, arms separate.


class Link(Protocol):
    """A binary model, row by row, in terms of the linear index η and the outcome y."""

    def probability(self, eta: FloatArray) -> FloatArray: ...
    def density(self, eta: FloatArray) -> FloatArray: ...
    def index(self, probability: float) -> float: ...
    def log_likelihood(self, eta: FloatArray, y: FloatArray) -> FloatArray: ...
    def residual(self, eta: FloatArray, y: FloatArray) -> FloatArray:
        """The derivative of the log likelihood in η."""

    def curvature(self, eta: FloatArray, residual: FloatArray) -> FloatArray:
        """Minus its second derivative."""


@frozen
class Logistic:
    def probability(self, eta: FloatArray) -> FloatArray:
        # The same as scipy's expit, but numpy's exp is vectorised and several times as fast.
        p: FloatArray = np.negative(eta)
        with np.errstate(over="ignore"):
            np.exp(p, out=p)
        p += 1.0
        np.divide(1.0, p, out=p)
        return p

    def density(self, eta: FloatArray) -> FloatArray:
        p = self.probability(eta)
        return p * (1 - p)

    def index(self, probability: float) -> float:
        return math.log(probability / (1 - probability))

    def log_likelihood(self, eta: FloatArray, y: FloatArray) -> FloatArray:
        margin = (2 * y - 1) * eta
        return np.minimum(margin, 0.0) - np.log1p(np.exp(-np.abs(margin)))

    def residual(self, eta: FloatArray, y: FloatArray) -> FloatArray:
        p = self.probability(eta)
        np.subtract(y, p, out=p)
        return p

    def curvature(self, eta: FloatArray, residual: FloatArray) -> FloatArray:
        size: FloatArray = np.abs(residual)
        return size - size * size


@frozen
class StandardNormal:
    def probability(self, eta: FloatArray) -> FloatArray:
        return special.ndtr(eta)

    def density(self, eta: FloatArray) -> FloatArray:
        return np.exp(-eta * eta / 2) / math.sqrt(2 * math.pi)

    def index(self, probability: float) -> float:
        return float(special.ndtri(probability))

    def log_likelihood(self, eta: FloatArray, y: FloatArray) -> FloatArray:
        return special.log_ndtr((2 * y - 1) * eta)

    def residual(self, eta: FloatArray, y: FloatArray) -> FloatArray:
        sign = 2 * y - 1
        # The inverse Mills ratio, in a form that holds far into both tails.
        return sign * math.sqrt(2 / math.pi) / special.erfcx(-sign * eta / math.sqrt(2))

    def curvature(self, eta: FloatArray, residual: FloatArray) -> FloatArray:
        return residual * (residual + eta)


@frozen(eq=False)
class Fit:
    """A model fitted to the observed sample, from which every replicate starts."""

    link: Link
    basis: FloatArray
    outcome: FloatArray
    coefficients: FloatArray
    residual: FloatArray
    inverse: FloatArray

    @classmethod
    def of(cls, sample: Sample, link: Link, design: FloatArray) -> "Fit":
        require_two_arms(sample)
        outcome = sample["treatment"]
        basis = np.concatenate((np.ones((1, len(sample))), orthonormal(design)[0]))
        start = np.zeros(len(basis))
        start[0] = link.index(_share(sample, outcome))
        coefficients, information = _newton(link, basis, sample, start)
        residual = link.residual(coefficients @ basis, outcome)
        return cls(link, basis, outcome, coefficients, residual, invert(information))

    def scores(self, sample: Sample) -> FloatArray:
        """The fitted probabilities under this sample's case weights."""
        return self.link.probability(self._refit(sample).dot(self.basis))

    def pullback(self, sample: Sample) -> Pullback:
        """The κ of the paper's Theorem 2: a row moves the coefficients by its score."""
        eta = self._refit(sample) @ self.basis
        residual, density = self.link.residual(eta, self.outcome), self.link.density(eta)
        curvature = sample.weight * self.link.curvature(eta, residual)
        inverse = invert(_gram(self.basis, curvature))

        def back(gradient: FloatArray) -> FloatArray:
            moved: FloatArray = (gradient * density) @ self.basis.T @ inverse @ self.basis
            moved *= residual
            return moved

        return Batched(back, sparse=True)

    def _refit(self, sample: Sample) -> FloatArray:
        """Quasi-Newton steps from the observed fit, or Newton's method if they do not contract."""
        if sample.is_observed:
            return self.coefficients
        weight, scale = sample.weight, 1 / sample.total
        point: FloatArray = self.coefficients
        inverse, gradient = self.inverse, self.basis.dot(weight * self.residual) * scale
        first = last = math.inf
        for turn in range(QUICK_STEPS):
            step: FloatArray = inverse.dot(gradient)
            size = math.sqrt(abs(step.dot(gradient)))
            if not size < CONTRACTION * last:
                break
            point, first = point + step, first if turn else size
            if has_converged(size, last, first):
                return point
            eta, last = point.dot(self.basis), size
            residual = self.link.residual(eta, self.outcome)
            if turn == 0 and size > _CURVATURE_CHANGES:
                curvature = weight * self.link.curvature(eta, residual)
                inverse = invert(_gram(self.basis, curvature) * scale)
            residual *= weight
            gradient = self.basis.dot(residual) * scale
        _share(sample, self.outcome)
        return _newton(self.link, self.basis, sample, self.coefficients)[0]


def _share(sample: Sample, outcome: FloatArray) -> float:
    for code, rows in enumerate((1 - outcome, outcome)):
        if not sample.weight.dot(rows):
            raise IdentificationError(f"No row is {sample.label('treatment', code)}.")
    return sample.mean(outcome)


def _gram(basis: FloatArray, weight: FloatArray) -> FloatArray:
    """Σ weight·xx', in blocks that stay in the cache."""
    block = max(_VALUES_A_BLOCK // len(basis), _LEAST_BLOCK)
    total = np.zeros((len(basis), len(basis)))
    for start in range(0, len(weight), block):
        part = basis[:, start : start + block]
        total += (part * weight[start : start + block]) @ part.T
    return total


def _newton(
    link: Link, basis: FloatArray, sample: Sample, start: FloatArray
) -> tuple[FloatArray, FloatArray]:
    outcome, weight = sample["treatment"], sample.weight / sample.total

    def objective(point: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        eta = point @ basis
        if not weight.dot((outcome - 0.5) * eta <= _ON_THE_BOUNDARY):
            raise IdentificationError(
                f"The covariates separate the arms {sample.label('treatment', 1)} and "
                f"{sample.label('treatment', 0)} perfectly, so no row has a counterpart.",
                "Remove the covariate that determines the assignment, or use fewer covariates.",
            )
        residual = link.residual(eta, outcome)
        return (
            float(weight.dot(link.log_likelihood(eta, outcome))),
            basis @ (weight * residual),
            _gram(basis, weight * link.curvature(eta, residual)),
        )

    return maximise(objective, start, NO_CONVERGENCE)


def _linear(sample: Sample, link: Link) -> Fit:
    return Fit.of(sample, link, sample.design())


def _logit(sample: Sample) -> Fit | Multinomial:
    return Multinomial.of(sample) if arms_of(sample) > 2 else _linear(sample, Logistic())


@frozen
class Logit(OfAnyRole):
    """The propensity score P(T = 1 | X) = logistic(a + X'b), shape (n,).

    The scores do not depend on the covariates' units, and constant or collinear covariates
    change nothing. If the covariates separate the arms it raises `IdentificationError`. With more
    than two arms it is the multinomial logit, and has a column for each.

    Parameters
    ----------
    variables : sequence of str, optional
        The X: covariates, extras or roles. By default the covariates.
    of : str
        The role that it predicts, as in ``Logit(["age", "treatment"], of="mediator")``.

    Examples
    --------
    >>> sample = Sample([1] * 5, [1] * 5, roles={"treatment": [0, 1, 0, 1, 1]},
    ...                 covariates={"x": [0, 0, 1, 1, 1]})
    >>> Logit()(sample).round(3)
    array([0.5  , 0.5  , 0.667, 0.667, 0.667])
    """

    variables: tuple[str, ...] | None = field(default=None, converter=optional_names)
    gives = np.ndarray
    allows_entry = True

    @property
    def label(self) -> str:
        return self._labelled("logit")

    def __call__(self, sample: Sample, /) -> FloatArray:
        sample = self._asked(sample)
        return sample.once(_logit).scores(sample)

    def pullback(self, sample: Sample, /) -> Pullback:
        sample = self._asked(sample)
        return sample.once(_logit).pullback(sample)


@frozen
class Probit(OfAnyRole):
    """The propensity score P(T = 1 | X) = Φ(a + X'b), shape (n,). In all else it is as `Logit`.

    Examples
    --------
    >>> Probit()(Sample([1] * 4, [1] * 4, roles={"treatment": [0, 1, 1, 1]})).round(3)
    array([0.75, 0.75, 0.75, 0.75])
    """

    variables: tuple[str, ...] | None = field(default=None, converter=optional_names)
    gives = np.ndarray
    allows_entry = True

    @property
    def label(self) -> str:
        return self._labelled("probit")

    def __call__(self, sample: Sample, /) -> FloatArray:
        sample = self._asked(sample)
        return sample.once(_linear, StandardNormal()).scores(sample)

    def pullback(self, sample: Sample, /) -> Pullback:
        sample = self._asked(sample)
        return sample.once(_linear, StandardNormal()).pullback(sample)
