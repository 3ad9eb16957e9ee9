"""The series logit of Hirano, Imbens and Ridder (2003)."""

from collections.abc import Iterator, Sequence
from numbers import Integral

import numpy as np
from attrs import field, frozen

from km2s.core import DataError, FloatArray, IdentificationError, Pullback, Sample, note
from km2s.nuisance._asked import OfAnyRole
from km2s.nuisance._binary import Fit, Logistic
from km2s.nuisance._fitting import standardise

MAX_DEGREE = 30
MAX_TERMS = 2_000
MAX_ENTRIES = 500_000_000
_HIGHEST_TRIED, _ROWS_A_TERM = 6, 10  # The limits on a degree that is chosen from the data.
_ROUNDING = 1e-9  # A degree that adds no term must not win by this, and a leverage stays below 1.
_EXHAUSTED = 1e-8  # A power of which the lower ones leave so little is no new function.

# For one variable, the columns of degree 1, of degree 2, and so on: each of shape (columns, n).
_Powers = Sequence[FloatArray]


@frozen
class SeriesLogit(OfAnyRole):
    """A logit on all powers and products of the covariates up to a total degree.

    Dummies enter products but get no powers, and nor are two dummies of one category multiplied.
    The powers are polynomials orthogonal in the sample, which keeps high degrees stable.

    Parameters
    ----------
    degree : int, optional
        By default the degree from 1 to 6 with the best leave-one-out likelihood (in its one-step
        approximation, which needs no random folds), among those with at most one term for ten
        rows. It is chosen once, on the observed sample, and printed with the result.
    variables, of
        As for `Logit`, but by keyword.

    Examples
    --------
    >>> sample = Sample([1] * 7, [1] * 7, roles={"treatment": [0, 1, 0, 1, 1, 0, 1]},
    ...                 covariates={"x": [0, 0, 1, 1, 1, 2, 2]})
    >>> SeriesLogit(degree=2)(sample).round(2)
    array([0.5 , 0.5 , 0.67, 0.67, 0.67, 0.5 , 0.5 ])
    """

    degree: int | None = field(default=None)
    gives = np.ndarray
    allows_entry = True

    @degree.validator
    def _check(self, _: object, degree: object) -> None:
        if degree is not None and not (
            isinstance(degree, Integral) and 0 < int(degree) <= MAX_DEGREE
        ):
            raise DataError(
                f"degree must be a whole number from 1 to {MAX_DEGREE}, or None to choose it by "
                f"cross-validation; got {degree!r}."
            )

    @property
    def label(self) -> str:
        return self._labelled(
            f"series logit of degree {self.degree}" if self.degree else "series logit"
        )

    def __call__(self, sample: Sample, /) -> FloatArray:
        sample = self._asked(sample)
        degree, fit = sample.once(_fit, self.degree)
        if self.degree is None:
            note(f"Cross-validation chose degree {degree} for the series logit.", kind="method")
        return fit.scores(sample)

    def pullback(self, sample: Sample, /) -> Pullback:
        sample = self._asked(sample)
        return sample.once(_fit, self.degree)[1].pullback(sample)


def _fit(sample: Sample, degree: int | None) -> tuple[int, Fit]:
    variables = [_powers(sample.design([x]), degree or _HIGHEST_TRIED) for x in sample.covariates]
    limit = min(len(sample), MAX_TERMS, MAX_ENTRIES // len(sample))

    def fit(degree: int) -> Fit:
        if (terms := _count(variables, degree)) > limit:
            raise DataError(
                f"A series of degree {degree} in {len(variables)} covariates has {terms:,} terms, "
                f"and the limit for {len(sample):,} rows is {limit:,}.",
                "Lower the degree, or use Logit with a formula that names the products you want.",
            )
        columns = list(_products(variables, degree, np.ones((1, len(sample)))))
        return Fit.of(sample, Logistic(), np.concatenate([np.empty((0, len(sample))), *columns]).T)

    if degree is not None:
        return degree, fit(degree)
    best = (1, fit(1))
    best_score = _left_out_likelihood(best[1], sample)
    for higher in range(2, _HIGHEST_TRIED + 1):
        if _count(variables, higher) > min(limit, len(sample) // _ROWS_A_TERM):
            break
        try:
            candidate = fit(higher)
        except IdentificationError:  # So flexible that it separates the arms.
            break
        if (score := _left_out_likelihood(candidate, sample)) > best_score + _ROUNDING:
            best, best_score = (higher, candidate), score
    return best


def _powers(block: FloatArray, degree: int) -> _Powers:
    """Orthogonal polynomials by Arnoldi's recurrence. They run out with the distinct values."""
    if block.shape[1] != 1:
        return [block.T]
    standardise(block)
    x, found = block[:, 0], np.ones((1, len(block)))
    for _ in range(degree):
        column = x * found[-1]
        for _ in range(2):  # The second pass removes what rounding left of the first.
            column -= (found @ column) @ found / len(x)
        if (size := column.std()) < _EXHAUSTED:
            break
        found = np.vstack((found, column / size))
    return [row[None] for row in found[1:]]


def _count(variables: Sequence[_Powers], degree: int) -> int:
    """The number of terms, the constant among them, without making any."""
    by_degree = np.ones(1)
    for powers in variables:
        by_degree = np.convolve(by_degree, [1.0, *map(len, powers)])[: degree + 1]
    return int(by_degree.sum())


def _products(
    variables: Sequence[_Powers], degree: int, factor: FloatArray
) -> Iterator[FloatArray]:
    for i, powers in enumerate(variables if degree else ()):
        for used, columns in enumerate(powers[:degree], start=1):
            product = (factor[:, None] * columns).reshape(-1, factor.shape[1])
            yield product
            yield from _products(variables[i + 1 :], degree - used, product)


def _left_out_likelihood(fit: Fit, sample: Sample) -> float:
    """The mean log likelihood of each row after one Newton step that takes the row out."""
    eta = fit.coefficients @ fit.basis
    pull = sample.weight / sample.total * ((fit.inverse @ fit.basis) * fit.basis).sum(axis=0)
    leverage = np.minimum(pull * fit.link.curvature(eta, fit.residual), 1 - _ROUNDING)
    left_out = eta - pull * fit.residual / (1 - leverage)
    return sample.mean(fit.link.log_likelihood(left_out, fit.outcome))
