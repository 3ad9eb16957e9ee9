"""The root of a weighted sum of estimating functions, by finite differences."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from attrs import frozen

from km2s.core import FloatArray, IdentificationError
from km2s.nuisance._fitting import refine

_MOVE = 1e-5  # How far a finite difference moves ψ, relative to its size.
_RESIDUAL = 1e-8  # At a root the mean of ψ is within this share of its size, or is rounding.
_SINGULAR = 1e-8  # The least singular value of a Jacobian whose rows and columns are scaled to 1.
# Along a path of 24 steps, a row jumps if its step changes at once by this share of all that it
# travels, and by this share of the size of ψ.
_SUDDEN, _SIZEABLE = 0.7, 0.1


@frozen(eq=False)
class Root:
    """θ, the inverse of the Jacobian there, and the natural unit of each element of θ."""

    theta: FloatArray
    inverse: FloatArray
    units: FloatArray


@frozen(eq=False)
class Equations:
    """Σ mass·ψ(θ) = 0, where `psi` gives shape (n, k). `name` is for messages."""

    psi: Callable[[FloatArray], FloatArray]
    mass: FloatArray
    name: str

    def solved(self, start: FloatArray) -> Root:
        """The root that a search from this start finds."""
        theta, jacobian = self._search(start)
        inverse = np.linalg.inv(jacobian).astype(np.float64)
        return Root(theta, inverse, self._sizes(self._rows(theta) @ inverse.T))

    def solved_near(self, near: Root) -> Root:
        """The root in a replicate, from the observed one. That one's Jacobian serves if it can."""

        def newton(move: FloatArray) -> FloatArray:
            return -near.inverse @ self._mean(near.theta + move * near.units) / near.units

        move = refine(newton, np.zeros(len(near.theta)), np.eye(len(near.theta)))
        if move is None:
            return self.solved(near.theta)
        return Root(near.theta + move * near.units, near.inverse, near.units)

    def jumps(self, root: Root) -> bool:
        """Whether some row's ψ changes mostly at one stroke, within three errors of the root."""
        reach = 3 * root.units / np.sqrt(len(self.mass))
        least = _SIZEABLE * self._sizes(self._rows(root.theta))
        for way in np.diag(reach):
            path = (self._rows(root.theta + t * way) for t in np.linspace(-1, 1, 25))
            steps = (after - before for before, after in pairwise(path))
            bend, travel = np.zeros((2, len(self.mass), len(reach)))
            for before, after in pairwise(steps):
                bend = np.fmax(bend, np.abs(after - before))
                travel = travel + np.abs(after + before) / 2
            if ((bend > least) & (bend > _SUDDEN * travel)).any():
                return True
        return False

    def jacobian(self, theta: FloatArray) -> FloatArray:
        """The Jacobian of the sum, by central differences.

        The units of θ are not known. So each step is scaled, by at most 10⁴ in each of a few tries,
        until it moves ψ by about `_MOVE`. It is kept long enough to change θ in floating point.
        """
        scale, columns = self._sizes(self._rows(theta)), []
        for unit, size in zip(np.eye(len(theta)), np.abs(theta), strict=True):
            step = _MOVE * (size or 1.0)
            for _ in range(8):
                with np.errstate(all="ignore"):
                    change = self._rows(theta + step * unit) - self._rows(theta - step * unit)
                    moved = float((np.abs(self.mass) @ np.abs(change) / scale).max())
                    column = self.mass @ change / (2 * step)
                if _MOVE / 10 < moved < 10 * _MOVE:
                    break
                wanted = _MOVE / (moved or 1e-300) if np.isfinite(moved) else 0.0
                step = max(step * np.clip(wanted, 1e-4, 1e4), 1e-9 * size)
            columns.append(column)
        return np.transpose(columns)

    def _rows(self, theta: FloatArray) -> FloatArray:
        """ψ, where a row with no mass counts for nothing even if its value is not finite."""
        with np.errstate(all="ignore"):
            rows = self.psi(theta)
        return rows if np.isfinite(rows).all() else np.where(self.mass[:, None], rows, 0.0)

    def _mean(self, theta: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            return self.mass @ self._rows(theta)

    def _sizes(self, rows: FloatArray) -> FloatArray:
        """The mean absolute value of each column, or 1 if that is of no use as a scale."""
        with np.errstate(all="ignore"):
            sizes = np.abs(self.mass) @ np.abs(rows)
        return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)

    def _search(self, start: FloatArray) -> tuple[FloatArray, FloatArray]:
        from scipy.optimize import least_squares  # Slow to import, and needed only here.

        scale = self._sizes(self._rows(start))

        def residuals(theta: FloatArray, /) -> FloatArray:
            # Where ψ overflows, a huge residual makes the search step back. NaN would stop it.
            return np.nan_to_num(self._mean(theta) / scale, nan=1e50).clip(-1e50, 1e50)

        def slopes(theta: FloatArray, /) -> FloatArray:
            return np.nan_to_num(self.jacobian(theta) / scale[:, None])

        theta: FloatArray = least_squares(
            residuals, start, slopes, method="lm", x_scale="jac", ftol=1e-14, xtol=1e-14, gtol=1e-14
        ).x
        scale = self._sizes(self._rows(theta))
        jacobian, left = self.jacobian(theta), np.abs(self._mean(theta))
        if not (left <= _RESIDUAL * scale + 1e-13 * np.abs(jacobian) @ np.abs(theta)).all():
            if bad := np.count_nonzero(~np.isfinite(self._rows(start)).all(axis=1)):
                raise IdentificationError(
                    f"At the start, {self.name} is NaN or infinite on {bad:,} of the rows with "
                    "weight, and no root was found.",
                    "Look for the log of a time of 0, or try another start. After a competing "
                    "event the time is infinite.",
                )
            raise IdentificationError(
                f"No root of {self.name} was found.",
                "Try another start. If there is none, the equations ask too much of these data, or "
                "are a step function of theta.",
            )
        balanced = jacobian / scale[:, None]
        balanced /= np.abs(balanced).max(axis=0) + 1e-300
        if not (np.isfinite(balanced).all() and np.linalg.svd(balanced)[1].min() > _SINGULAR):
            raise IdentificationError(
                f"The Jacobian of {self.name} is singular, so the equations do not pin theta down.",
                "Look for a redundant equation, or one that is a step function of theta.",
            )
        return theta, jacobian
