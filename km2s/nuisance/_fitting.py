"""What the likelihood models share: a well-conditioned design and Newton's method."""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from km2s.core import FloatArray, IdentificationError

_COLLINEAR = 1e-7  # A column of which the others leave less than this share adds nothing.
_ROUNDING = 1e-13  # Relative to 1, what a sum over many rows can be off by.
_MAX_STEPS, _MAX_HALVINGS = 200, 60
# A Newton step promises this gain in the log likelihood, which is the square of its length. So the
# coefficients are then within 1e-11, as the finite differences of the laws' checks need.
_CONVERGED = 1e-22
# Directions with less than this share of the largest information are flat. The search goes on in
# them for longer than derivatives count them, so that it ends well inside the flat part.
_FLAT, _FLAT_IN_SEARCH = 1e-9, 1e-12
# Towards a maximum at infinity each step gains 1/e of the last one's. Once gains are small and fall
# like that, steps are lengthened, or a separated category would cost dozens of them.
_SMALL_GAIN, _ABOUT_ONE_OVER_E, _STRIDE = 1e-3, (0.3, 0.45), 6
QUICK_STEPS = 30  # The most that a replicate takes without a Hessian.
CONTRACTION = 0.6  # Each must be under this share of the last, or Newton's method takes over.
# A replicate's coefficients are found to this share of how far they move, or else to this distance.
# A standard error is 1 / √n in those units, so that is under a thousandth of one at any size.
_PRECISION, NEAR_ENOUGH = 1e-7, 2e-8
NO_CONVERGENCE = (
    "The propensity model did not converge. Its covariates may nearly determine what it predicts.",
    "Remove some, or merge rare categories.",
)

Objective = Callable[[FloatArray], tuple[float, FloatArray, FloatArray]]
"""Coefficients → a concave function, its gradient, and minus its Hessian."""


def standardise(design: FloatArray) -> FloatArray:
    """Centre and scale the columns in place, and return their scales. Constants become zero."""
    scales = np.ones(design.shape[1])
    for j, column in enumerate(design.T):
        size = np.abs(column).max() or 1.0
        column /= size
        column -= column.mean()
        spread = np.sqrt(column.dot(column) / len(column))
        if spread > _ROUNDING:
            column /= spread
            scales[j] = size * spread
        else:
            column[:] = 0.0
    return scales


def orthonormal(design: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Uncorrelated variables of unit variance that span the centred columns, shape (rank, n).

    Constant and collinear columns add nothing. The second array, shape (k, rank), turns
    coefficients on the new variables into coefficients on the columns. `design` is overwritten.
    """
    n, k = design.shape
    if not k:
        return np.empty((0, n)), np.empty((0, 0))
    scales = standardise(design)
    q, r, order = linalg.qr(
        design, overwrite_a=True, mode="economic", pivoting=True, check_finite=False
    )
    rank = int((np.abs(r.diagonal()) > _COLLINEAR * np.sqrt(n)).sum())
    back = np.zeros((k, rank))
    back[order[:rank]] = np.linalg.inv(r[:rank, :rank]) * np.sqrt(n)
    q *= np.sqrt(n)
    return np.asarray(q[:, :rank].T, dtype=np.float64), back / scales[:, None]


def invert(information: FloatArray, cutoff: float = _FLAT) -> FloatArray:
    """The inverse in the directions that the data speak of, and zero in the others."""
    if information.size:
        # Cholesky's method is several times as fast. The traces bound the ratio of the greatest
        # eigenvalue to the least, and so show when no direction is flat.
        _, inverse, failed = linalg.lapack.dposv(information, np.eye(len(information)))
        if not failed and information.trace() * inverse.trace() * cutoff < 1:
            return np.asarray(inverse, dtype=np.float64)
    values, vectors = np.linalg.eigh(information)
    keep = values > max(cutoff * values.max(initial=0.0), 1e-300)
    return np.asarray((vectors[:, keep] / values[keep]) @ vectors[:, keep].T, dtype=np.float64)


def maximise(
    objective: Objective, start: FloatArray, failure: tuple[str, str]
) -> tuple[FloatArray, FloatArray]:
    """The maximiser and the information there, by Newton's method with step halving.

    Where the maximum lies at infinity in some direction, as when one category holds treated rows
    only, the fitted values still converge. The search stops when that direction has gone flat.
    """
    point = start
    value, gradient, information = objective(point)
    last = np.inf
    for _ in range(_MAX_STEPS):
        step = invert(information, _FLAT_IN_SEARCH) @ gradient
        gain = step.dot(gradient)
        if gain < _CONVERGED:
            return point, information
        if gain < _SMALL_GAIN and _ABOUT_ONE_OVER_E[0] < gain / last < _ABOUT_ONE_OVER_E[1]:
            step = step * _STRIDE
        last = gain
        for _ in range(_MAX_HALVINGS):
            trial = objective(point + step)
            if trial[0] >= value - _ROUNDING * (1 + abs(value)):
                break
            step = step / 2
        else:
            break
        point = point + step
        value, gradient, information = trial
    raise IdentificationError(*failure)


def refine(
    gradient: Callable[[FloatArray], FloatArray],
    start: FloatArray,
    inverse: FloatArray,
    near_enough: float = NEAR_ENOUGH,
) -> FloatArray | None:
    """The maximiser by Broyden's steps from an inverse information, or None if they stall.

    From the observed fit, that serves most replicates without a Hessian.
    """
    point, first, last = start, 0.0, np.inf
    step = np.zeros(len(start))
    for turn in range(QUICK_STEPS):
        slope = gradient(point)
        onward = inverse @ slope
        # Broyden's update of the inverse, unless it would come near to dividing by zero.
        if turn and abs(share := step @ onward / (step @ step)) < 0.5:
            inverse = inverse + np.outer(onward, step @ inverse) / (step @ step * (1 - share))
            onward = onward / (1 - share)
        step, size = onward, math.sqrt(abs(onward @ slope))
        if not size < CONTRACTION * last:
            break
        point, first = point + step, first or size
        if has_converged(size, last, first, near_enough):
            return point
        last = size
    return None


def has_converged(size: float, last: float, first: float, near_enough: float = NEAR_ENOUGH) -> bool:
    """Whether the step after one of this size, if it shrinks as this one did, would not matter."""
    return size < _ROUNDING or (
        last < np.inf and size * size / last < max(_PRECISION * first, near_enough)
    )
