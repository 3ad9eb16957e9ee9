"""What the likelihood models share: a well-conditioned design and Newton's method."""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from km2s.core import FloatArray, IdentificationError

_COLLINEAR = 1e-7
_MAX_STEPS = 200
PRECISION = 1e-7  # Of a replicate's coefficients, relative to how far they move.
NO_CONVERGENCE = (
    "The propensity model did not converge. Its covariates may nearly determine what it predicts: "
    "remove some, or merge rare categories."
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
        if spread > 1e-13:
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


def invert(information: FloatArray, cutoff: float = 1e-9) -> FloatArray:
    """The inverse in the directions that the data speak of, and zero in the others."""
    values, vectors = np.linalg.eigh(information)
    keep = values > max(cutoff * values.max(initial=0.0), 1e-300)
    inverse: FloatArray = (vectors[:, keep] / values[keep]) @ vectors[:, keep].T
    return inverse


def maximise(
    objective: Objective, start: FloatArray, failure: str
) -> tuple[FloatArray, FloatArray]:
    """The maximiser and the information there, by Newton's method with step halving.

    Where the maximum lies at infinity in some direction, as when one category holds treated rows
    only, the fitted values still converge. The search stops when that direction has gone flat.
    """
    point = start
    value, gradient, information = objective(point)
    last = np.inf
    for _ in range(_MAX_STEPS):
        step = invert(information, 1e-12) @ gradient
        gain = step.dot(gradient)
        if gain < 1e-22:
            return point, information
        if gain < 1e-3 and 0.3 < gain / last < 0.45:  # Falling by 1/e a step: off to infinity.
            step = step * 6
        last = gain
        for _ in range(60):
            trial = objective(point + step)
            if trial[0] >= value - 1e-13 * (1 + abs(value)):
                break
            step = step / 2
        else:
            break
        point = point + step
        value, gradient, information = trial
    raise IdentificationError(failure)


def refine(
    gradient: Callable[[FloatArray], FloatArray], start: FloatArray, inverse: FloatArray
) -> FloatArray | None:
    """The maximiser by Broyden's steps from an inverse information, or None if they stall.

    From the observed fit, that serves most replicates without a Hessian.
    """
    point, first, last = start, 0.0, np.inf
    step = np.zeros(len(start))
    for turn in range(30):
        slope = gradient(point)
        onward = inverse @ slope
        if turn and abs(share := step @ onward / (step @ step)) < 0.5:
            inverse = inverse + np.outer(onward, step @ inverse) / (step @ step * (1 - share))
            onward = onward / (1 - share)
        step, size = onward, math.sqrt(abs(onward @ slope))
        if not size < 0.6 * last:
            break
        point, first = point + step, first or size
        if size < 1e-13 or (turn and size * size / last < PRECISION * first):
            return point
        last = size
    return None
