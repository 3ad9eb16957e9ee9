"""A first step given by estimating equations."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, overload

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike

from km2s.core import (
    DataError,
    Estimand,
    FloatArray,
    IdentificationError,
    Integrand,
    PluginError,
    Pullback,
    Sample,
    name_of,
)
from km2s.nuisance._fitting import refine

_MOVE = 1e-5  # How far a finite difference moves ψ, relative to its size.
_FEW_EQUATIONS, _MAX_WORK = 100, 10_000_000
_RESIDUAL = 1e-8  # At a root the mean of ψ is within this share of its size, or is rounding.
_SINGULAR = 1e-8  # The least singular value of a Jacobian whose rows and columns are scaled to 1.
# Along a path of 24 steps, a row jumps if its step changes at once by this share of all that it
# travels, and by this share of the size of ψ.
_SUDDEN, _SIZEABLE = 0.7, 0.1


@overload
def solve(psi: Callable[[Sample, float], ArrayLike], start: float) -> Estimand[float]: ...
@overload
def solve(
    psi: Callable[[Sample, FloatArray], ArrayLike], start: FloatArray | list[float]
) -> Estimand[FloatArray]: ...
def solve(psi: Callable[[Sample, Any], ArrayLike], start: ArrayLike) -> Estimand[object]:
    """The θ at which the weighted mean of ψ(row, θ) is zero, with its derivative for free.

    The mean is over all rows, censored or not. Replicates start from the observed root. No root,
    or a singular Jacobian, is an `IdentificationError`. Over 100 equations are refused unless rows
    × equations² is at most 10⁷.

    Parameters
    ----------
    psi : callable
        ``psi(sample, theta)`` has shape (n, k). It is smooth in θ, each row of it depends on that
        row alone, and it does not read the weights.
    start : float or array, shape (k,)
        Where the search begins. If it is a number, so is θ, and ψ may have shape (n,).

    Examples
    --------
    >>> geometric_mean = solve(lambda sample, theta: np.log(sample.time / theta), 1.0)
    >>> round(geometric_mean(Sample([1, 9], [1, 1])), 6)
    3.0
    """
    begin = np.array(start, dtype=np.float64)
    if begin.ndim > 1 or not begin.size or not np.isfinite(begin).all():
        raise DataError(
            f"start is a number, or a sequence of one for each equation; got {start!r}."
        )
    return Estimand.of(_Root(psi, begin))


@frozen(eq=False)
class _Root:
    psi: Callable[[Sample, Any], ArrayLike]  # Of a float or an array, as `start` is.
    start: FloatArray

    @property
    def label(self) -> str:
        return f"the root of {name_of(self.psi)}"

    def __call__(self, sample: Sample, /) -> float | FloatArray:
        return self._shaped(self._root(sample))

    def row_function(self, sample: Sample, /) -> tuple[Integrand[Any], Sample, object]:
        return self.psi, sample, self(sample)

    def pullback(self, sample: Sample, /) -> Pullback:
        """By the implicit function theorem a row moves θ by −J⁻¹ψ, with J the mean of ∂ψ/∂θ."""
        root = self._root(sample)
        rows, near = self._rows(sample, root), self._jacobian(sample, root)
        other = sample.replicate(np.linspace(1.0, 2.0, len(sample)))
        if not np.array_equal(rows, self._rows(other, root)):
            raise PluginError(f"{name_of(self.psi)} reads the case weights, which solve applies.")
        if self._jumps(sample, root):
            raise PluginError(
                f"{name_of(self.psi)} has no derivative: it is not smooth in theta, as an "
                "indicator is not.",
                "Use inference=km2s.Bootstrap().",
            )
        moves = -rows @ np.linalg.inv(near).T / sample.total
        return lambda gradient: moves @ np.atleast_1d(gradient)

    def _jumps(self, sample: Sample, root: FloatArray) -> bool:
        """Whether some row's ψ changes mostly at one stroke, within three errors of the root."""
        reach = 3 * sample.once(self._observed)[2] / np.sqrt(len(sample))
        least = _SIZEABLE * _sizes(sample, self._rows(sample, root))
        for way in np.diag(reach):
            path = (self._rows(sample, root + t * way) for t in np.linspace(-1, 1, 25))
            steps = (after - before for before, after in pairwise(path))
            bend, travel = np.zeros((2, len(sample), len(root)))
            for before, after in pairwise(steps):
                bend = np.fmax(bend, np.abs(after - before))
                travel = travel + np.abs(after + before) / 2
            if ((bend > least) & (bend > _SUDDEN * travel)).any():
                return True
        return False

    def _shaped(self, theta: FloatArray) -> float | FloatArray:
        return theta.copy() if self.start.ndim else float(theta[0])

    def _rows(self, sample: Sample, theta: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            rows = np.asarray(self.psi(sample, self._shaped(theta)), dtype=np.float64)
        rows = rows[:, None] if rows.ndim == 1 == len(theta) else rows
        if rows.shape != (len(sample), len(theta)):
            raise PluginError(
                f"{name_of(self.psi)} returned shape {rows.shape}; expected "
                f"{(len(sample), len(theta))}, an equation for each element of start."
            )
        return rows

    def _mean(self, sample: Sample, theta: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            return sample.weight @ self._rows(sample, theta) / sample.total

    def _root(self, sample: Sample) -> FloatArray:
        root, inverse, units = sample.once(self._observed)
        if sample.is_observed:
            return root

        def newton(move: FloatArray) -> FloatArray:
            return -inverse @ self._mean(sample, root + move * units) / units

        move = refine(newton, np.zeros(len(root)), np.eye(len(root)))
        return self._search(sample, root)[0] if move is None else root + move * units

    def _observed(self, sample: Sample) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The root, the inverse Jacobian there, and the natural unit of each element."""
        if (k := self.start.size) > _FEW_EQUATIONS and len(sample) * k**2 > _MAX_WORK:
            raise DataError(
                "solve finds derivatives numerically, at a cost of rows × equations². With over "
                f"{_FEW_EQUATIONS} equations the limit is {_MAX_WORK:,}, and there are {k:,} on "
                f"{len(sample):,} rows.",
                "Use fewer, or write a first step of your own.",
            )
        root, jacobian = self._search(sample, np.atleast_1d(self.start))
        inverse = np.linalg.inv(jacobian).astype(np.float64)
        return root, inverse, _sizes(sample, self._rows(sample, root) @ inverse.T)

    def _search(self, sample: Sample, start: FloatArray) -> tuple[FloatArray, FloatArray]:
        from scipy.optimize import least_squares  # Slow to import, and needed only here.

        scale = _sizes(sample, self._rows(sample, start))

        def residuals(theta: FloatArray, /) -> FloatArray:
            # Where ψ overflows, a huge residual makes the search step back. NaN would stop it.
            return np.nan_to_num(self._mean(sample, theta) / scale, nan=1e50).clip(-1e50, 1e50)

        def slopes(theta: FloatArray, /) -> FloatArray:
            return np.nan_to_num(self._jacobian(sample, theta) / scale[:, None])

        theta: FloatArray = least_squares(
            residuals, start, slopes, method="lm", x_scale="jac", ftol=1e-14, xtol=1e-14, gtol=1e-14
        ).x
        scale = _sizes(sample, self._rows(sample, theta))
        jacobian, left = self._jacobian(sample, theta), np.abs(self._mean(sample, theta))
        if not (left <= _RESIDUAL * scale + 1e-13 * np.abs(jacobian) @ np.abs(theta)).all():
            raise IdentificationError(
                f"No root of {name_of(self.psi)} was found.",
                "Try another start. If there is none, the equations ask too much of these data, or "
                "are a step function of theta.",
            )
        balanced = jacobian / scale[:, None]
        balanced /= np.abs(balanced).max(axis=0) + 1e-300
        if not (np.isfinite(balanced).all() and np.linalg.svd(balanced)[1].min() > _SINGULAR):
            raise IdentificationError(
                f"The Jacobian of {name_of(self.psi)} is singular, so the equations do not pin "
                "theta down.",
                "Look for a redundant equation, or one that is a step function of theta.",
            )
        return theta, jacobian

    def _jacobian(self, sample: Sample, theta: FloatArray) -> FloatArray:
        """The Jacobian of the mean of ψ, by central differences.

        The units of θ are not known. So each step is scaled, by at most 10⁴ in each of a few tries,
        until it moves ψ by about `_MOVE`. It is kept long enough to change θ in floating point.
        """
        rows = self._rows(sample, theta)
        scale, columns = _sizes(sample, rows), []
        for unit, size in zip(np.eye(len(theta)), np.abs(theta), strict=True):
            step = _MOVE * (size or 1.0)
            for _ in range(8):
                with np.errstate(all="ignore"):
                    up, down = (self._rows(sample, theta + s * unit) for s in (step, -step))
                    moved = float((sample.weight @ np.abs(up - down) / sample.total / scale).max())
                    column = sample.weight @ (up - down) / sample.total / (2 * step)
                if _MOVE / 10 < moved < 10 * _MOVE:
                    break
                wanted = (
                    np.clip(_MOVE / (moved or 1e-300), 1e-4, 1e4) if np.isfinite(moved) else 1e-4
                )
                step = max(step * wanted, 1e-9 * size)
            columns.append(column)
        return np.transpose(columns)


def _sizes(sample: Sample, rows: FloatArray) -> FloatArray:
    """The mean absolute value of each column, or 1 if that is of no use as a scale."""
    with np.errstate(all="ignore"):
        sizes = sample.weight @ np.abs(rows) / sample.total
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
