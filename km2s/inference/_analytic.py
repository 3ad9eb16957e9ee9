"""Inference from influence functions, assembled by the chain rule."""

from functools import partial
from itertools import combinations_with_replacement
from numbers import Integral

import numpy as np
from attrs import field, frozen
from scipy import sparse

from km2s.core import Curve, DataError, Estimand, FloatArray, IntArray, Sample, note
from km2s.core.engine import Trace
from km2s.inference._progress import progress_bar
from km2s.inference._protocol import Normal, Statistic, span, statistic_of
from km2s.inference._units import sampled_units

MAX_POINTS = 2_000  # A band takes a root of their covariance matrix, at a cost of points³.
MAX_INFLUENCE_VALUES = 1_000_000_000  # They take 8 GB.
MAX_SIMULATED_VALUES = 100_000_000
_BINS_A_SIMULATION = 4  # So the sketch errs half as much as the simulation of a band does.
_SPARSE = 0.2  # With a smaller share of values that are not 0, a sparse matrix is the better store.
_FEW_ROWS, _A_STRETCH = 8, 8_192
_NO_VARIANCE = 1e-12  # An eigenvalue below this share of the largest is rounding.


@frozen
class Analytic:
    """Standard errors from influence functions, and bands from their Gaussian limit.

    A row's influence is the derivative of the estimate in its case weight. It is put together
    from the derivatives of the pieces (the paper's Theorem 2 and Corollary 2). A plain function
    gets one automatically, if it is smooth. The variance is the sum of squares of weight ×
    influence over rows or clusters.

    Parameters
    ----------
    simulations : int
        Draws from the Gaussian limit, for bands and tests. They do not touch the rows.
    keep_influence : bool
        False keeps nothing about single rows, so that memory does not grow with rows × points.
        Standard errors stay exact, and a band's correlations come from a random sketch that is
        four times as long as the simulation. Above 10⁹ influence values this is chosen anyway.
    progress : bool
        Show a progress bar on long work, in a terminal or a notebook.

    Examples
    --------
    >>> import km2s
    >>> from km2s.functionals import CDF
    >>> data = km2s.prepare({"t": [1, 2, 3, 4], "d": [1, 1, 1, 1]}, time="t", event="d")
    >>> data.estimate(km2s.kaplan_meier() >> CDF(2), inference=Analytic()).se
    0.25
    """

    simulations: int = field(default=10_000)
    keep_influence: bool = field(default=True, kw_only=True)
    progress: bool = field(default=True, kw_only=True)
    label = "analytic (influence functions)"

    @simulations.validator
    def _check(self, _: object, count: object) -> None:
        if not isinstance(count, Integral) or not 100 <= int(count) <= 10**6:
            raise DataError(f"simulations must be a whole number from 100 to 10^6; got {count!r}.")

    def __call__(self, statistic: Statistic, rng: np.random.Generator, /) -> Normal:
        widest, total = statistic.widest, len(statistic.estimate) * len(statistic.sample)
        limit = min(MAX_POINTS, MAX_SIMULATED_VALUES // self.simulations)
        if widest > limit:
            raise DataError(
                f"Analytic() takes up to {limit:,} points a curve, and this has {widest:,}.",
                "Use a shorter grid.",
            )
        # A subgroup's influence is 0 on all other rows, and with many subgroups most values are.
        bins = _BINS_A_SIMULATION * self.simulations
        own_rows = statistic._reach * len(statistic.sample)
        small = own_rows * len(statistic.estimate) <= MAX_INFLUENCE_VALUES * _SPARSE
        if (
            statistic._reach < _SPARSE
            and small
            and (self.keep_influence or own_rows <= bins * _SPARSE)
        ):
            rows = _sparse_jacobian(statistic, self.progress)
            blocks = partial(_sparse_covariance, statistic, rows)
            kept = rows if self.keep_influence else None
            return Normal(blocks, simulations=self.simulations, influence=kept)
        if self.keep_influence and total <= MAX_INFLUENCE_VALUES:
            jacobian = _jacobian(statistic, self.progress)
            covariance = partial(_covariance, statistic, jacobian)
            return Normal(covariance, simulations=self.simulations, influence=jacobian)
        if self.keep_influence:
            note(
                f"The {total:,} influence values were too many to keep, as with "
                "Analytic(keep_influence=False). The standard errors are exact.",
                kind="method",
            )
        terms = _sketch(statistic, bins, self.progress)
        return Normal(lambda at: terms[at] @ terms[at].T, simulations=self.simulations)


def influence(estimand: Estimand[float] | Estimand[Curve], sample: Sample) -> FloatArray:
    """The derivative of an estimand in each case weight: shape (n,), or (n, k) for a curve.

    Examples
    --------
    >>> from km2s import kaplan_meier
    >>> from km2s.functionals import Mean
    >>> influence(kaplan_meier() >> Mean(), Sample([1, 3], [1, 1]))
    array([-0.5,  0.5])
    """
    trace = Trace([estimand], sample)
    values = _jacobian(statistic_of(trace, [range(1)]), progress=False)
    return values.T.reshape(len(sample), *np.shape(trace.outputs[0]))


def standard_error(estimand: Estimand[float], sample: Sample) -> float:
    """The analytic standard error of a number, with the sample's weights and clusters.

    Examples
    --------
    >>> from km2s import kaplan_meier
    >>> from km2s.functionals import CDF
    >>> standard_error(kaplan_meier() >> CDF(2), Sample([1, 2, 3, 4], [1, 1, 1, 1]))
    0.25
    """
    statistic = statistic_of(Trace([estimand], sample), [range(1)])
    variance = _covariance(statistic, _jacobian(statistic, progress=False), np.arange(1))
    return float(np.sqrt(variance.clip(0.0)[0, 0]))


def error_at(trace: Trace, output: int, point: int) -> float:
    """The analytic standard error of one point of an output, at the cost of that point alone."""
    shape = np.shape(trace.outputs[output])
    pulled = trace.pull(output, 1.0 * (np.arange(shape[0]) == point) if shape else 1.0)
    if pulled is None:
        return 0.0
    totals = statistic_of(trace, []).totals(pulled)
    return float(np.sqrt(len(totals)) * totals.std())


def _jacobian(statistic: Statistic, progress: bool) -> FloatArray:
    jacobian = np.empty((len(statistic.estimate), len(statistic.sample)))
    jacobian[np.isnan(statistic.estimate)] = np.nan
    with progress_bar(statistic.widest, "points", progress) as advance:
        for rows in statistic.influence():
            for position, row in rows.items():
                jacobian[position] = row
            advance(1)
    return jacobian


def _covariance(statistic: Statistic, jacobian: FloatArray, positions: IntArray) -> FloatArray:
    totals = statistic.totals(jacobian[span(positions)])
    sums = totals.sum(axis=1)
    covariance: FloatArray = totals @ totals.T - np.outer(sums, sums) / statistic.units
    return covariance


def _sparse_jacobian(statistic: Statistic, progress: bool) -> sparse.csr_array:
    found = [(np.empty(0), np.empty(0, np.int32))] * len(statistic.estimate)
    with progress_bar(statistic.widest, "points", progress) as advance:
        for rows in statistic.influence():
            for position, row in rows.items():
                found[position] = row[row != 0], np.flatnonzero(row).astype(np.int32)
            advance(1)
    values, places = map(np.concatenate, zip(*found, strict=True))
    starts = np.cumsum([0, *(len(own) for own, _ in found)])
    return sparse.csr_array((values, places, starts), (len(found), len(statistic.sample)))


def _sparse_covariance(
    statistic: Statistic, jacobian: sparse.csr_array, positions: IntArray
) -> sparse.csr_array:
    """As `_covariance`. Estimates that share no row or cluster have none, and get no entry."""
    sample, unit = statistic.sample, statistic.sample.once(sampled_units)[0]
    rows = np.arange(len(sample))
    totals = jacobian[positions] @ sparse.csr_array(
        (sample.weight, (rows, rows if unit is None else unit))
    )
    covariance, sums = sparse.csr_array(totals @ totals.T), totals.sum(axis=1)
    covariance.data -= (
        sums.repeat(np.diff(covariance.indptr)) * sums[covariance.indices] / statistic.units
    )
    return covariance


def _sketch(statistic: Statistic, size: int, progress: bool) -> FloatArray:
    """Shape (k, size at most): short rows whose products are the covariances of the k estimates.

    A covariance is a sum over units of the product of two terms. Here the terms are added up into
    `size` bins with random signs, the same for every estimate. In the product of two such rows the
    cross terms cancel on average, so it has no bias, and a correlation errs by about 1 / √size.
    That is the count sketch of Charikar, Chen and Farach-Colton (2002).

    Standard errors must be exact, though, and so must the covariance of an effect's two arms. Those
    numbers come together, so their exact covariance C is found while their terms are at hand. Their
    rows R are then replaced by C^½·(RR')^−½·R, whose products are exactly C.
    """
    size, count = min(size, statistic.units), statistic.units
    signs = np.random.default_rng(0).choice([-1.0, 1.0], count)
    # Unit i goes to bin i mod size. `ones` is the sketch of a constant, by which terms are centred.
    whole, ones = count - count % size, np.bincount(np.arange(count) % size, signs).astype(float)

    def sketched(rows: dict[int, FloatArray]) -> tuple[list[int], FloatArray]:
        totals = [statistic.totals(row) for row in rows.values()]
        means = np.array([total.sum() / count for total in totals])
        exact = _products(totals) - count * np.outer(means, means)
        binned = -np.outer(means, ones)
        for i, total in enumerate(totals):
            binned[i] += np.einsum(
                "ij,ij->j", *(v[:whole].reshape(-1, size) for v in (total, signs))
            )
            binned[i, : count - whole] += total[whole:] * signs[whole:]
        # The roots are taken of correlations, so that no estimate is lost for being small.
        scale = np.sqrt(exact.diagonal().clip(1e-300))[:, None]
        binned /= scale
        fitted = _power(exact / scale / scale.T, 0.5) @ _power(binned @ binned.T, -0.5)
        return list(rows), scale * fitted @ binned

    terms = np.zeros((len(statistic.estimate), size))
    with progress_bar(statistic.widest, "points", progress) as advance:
        # Through `map`, a point's influence is freed before that of the next is made.
        for positions, short in map(sketched, filter(None, statistic.influence())):
            terms[positions] = short
            advance(1)
    return terms


def _products(rows: list[FloatArray]) -> FloatArray:
    """The dot product of each pair. Many rows are stacked, a stretch at a time to save memory."""
    products = np.zeros((len(rows), len(rows)))
    if len(rows) <= _FEW_ROWS:
        for i, j in combinations_with_replacement(range(len(rows)), 2):
            products[i, j] = products[j, i] = rows[i] @ rows[j]
        return products
    for start in range(0, len(rows[0]), _A_STRETCH):
        block = np.array([row[start : start + _A_STRETCH] for row in rows])
        products += block @ block.T
    return products


def _power(matrix: FloatArray, exponent: float) -> FloatArray:
    """A power of a covariance matrix, in the directions in which it varies.

    It is singular as a rule, since an effect is the difference of its arms.
    """
    values, vectors = np.linalg.eigh(matrix)
    varying = values > _NO_VARIANCE * values.max()
    power: FloatArray = vectors[:, varying] * values[varying] ** exponent @ vectors[:, varying].T
    return power
