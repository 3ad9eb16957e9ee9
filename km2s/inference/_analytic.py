"""Inference from influence functions, assembled by the chain rule."""

from numbers import Integral

import numpy as np
from attrs import field, frozen

from km2s.core import Curve, DataError, Estimand, FloatArray, IdentificationError, Sample
from km2s.core.trace import Trace
from km2s.inference._progress import progress_bar
from km2s.inference._uncertainty import Gaussian
from km2s.inference._units import units

MAX_POINTS = 2_000
MAX_INFLUENCE_VALUES = 1_000_000_000
MAX_SIMULATED_VALUES = 100_000_000


@frozen
class Analytic:
    """Standard errors from influence functions, and bands from their Gaussian limit.

    A row's influence is the derivative of the estimate in its case weight. It is put together
    from the derivatives of the pieces (the paper's Theorem 2 and Corollary 2), so every piece
    must have one. The variance is the sum of squares of weight × influence over rows or clusters.

    Parameters
    ----------
    simulations : int
        Draws from the Gaussian limit, for bands and tests. They do not touch the rows.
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
    progress: bool = field(default=True, kw_only=True)

    @simulations.validator
    def _check(self, _: object, count: object) -> None:
        if not isinstance(count, Integral) or not 100 <= int(count) <= 10**6:
            raise DataError(f"simulations must be a whole number from 100 to 10^6; got {count!r}.")

    def _run(self, trace: Trace, sample: Sample, rng: np.random.Generator) -> list[Gaussian]:
        estimates = [np.atleast_1d(np.asarray(value)) for value in trace.outputs]
        widest, total = max(map(len, estimates)), sum(map(len, estimates))
        limit = min(MAX_POINTS, MAX_SIMULATED_VALUES // self.simulations)
        if widest > limit or total * len(sample) > MAX_INFLUENCE_VALUES:
            raise DataError(
                f"Analytic() takes up to {limit:,} points a curve and {MAX_INFLUENCE_VALUES:,} "
                f"influence values, and this is {widest:,} points and {total * len(sample):,} "
                "values (rows x points, for the effect and both arms). Use a shorter grid."
            )
        seed = int(rng.integers(2**63))
        return [
            Gaussian(estimate, _covariance(values, sample), values, self.simulations, seed)
            for estimate, values in zip(
                estimates, _jacobians(trace, sample, self.progress), strict=True
            )
        ]

    def _describe(self) -> str:
        return "analytic (influence functions)"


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
    (values,) = _jacobians(trace, sample, progress=False)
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
    return float(np.sqrt(_covariance(influence(estimand, sample)[None], sample).clip(0.0)[0, 0]))


def _jacobians(trace: Trace, sample: Sample, progress: bool) -> list[FloatArray]:
    """One pass backwards for each point. An output made of earlier ones reuses theirs."""
    known: dict[int, FloatArray] = {}
    with progress_bar(sum(map(np.size, trace.outputs)), "points", progress) as advance:
        for output, value in enumerate(trace.outputs):
            points = np.atleast_1d(np.asarray(value))
            jacobian = np.empty((len(points), len(sample)))
            for i, row in enumerate(jacobian):
                row[:] = np.nan if np.isnan(points[i]) else _pull(trace, output, i, known)
                advance(1)
            known[output] = jacobian
    return list(known.values())


def _pull(
    trace: Trace, output: int, point: int, known: dict[int, FloatArray]
) -> FloatArray | float:
    shape = np.shape(trace.outputs[output])
    gradient = (np.arange(shape[0]) == point).astype(np.float64) if shape else 1.0
    pulled: FloatArray | None = trace.pull(output, gradient, known)
    if pulled is not None and not np.isfinite(pulled.sum()):
        raise IdentificationError(
            "A derivative is NaN or infinite at this sample, as that of a log or a root is at "
            "zero. Check the derivatives that you gave, or use inference=km2s.Bootstrap()."
        )
    return 0.0 if pulled is None else pulled


def _covariance(jacobian: FloatArray, sample: Sample) -> FloatArray:
    unit, count = sample.once(units)
    if unit is not None:
        totals = np.array([np.bincount(unit, row * sample.weight) for row in jacobian])
    else:
        totals = jacobian if (sample.weight == 1).all() else jacobian * sample.weight
    sums = totals.sum(axis=1)
    covariance: FloatArray = totals @ totals.T - np.outer(sums, sums) / count
    return covariance
