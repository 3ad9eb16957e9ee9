"""Pieces made of plain functions, with or without a derivative."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
from attrs import evolve, frozen
from numpy.typing import ArrayLike

from km2s.core.arrays import FloatArray
from km2s.core.errors import PluginError
from km2s.core.postmap import Composable
from km2s.core.protocols import Gradient, Pullback, name_of, per_row
from km2s.core.sample import Sample

A = TypeVar("A")
B = TypeVar("B")
H = TypeVar("H")


@frozen(eq=False, repr=False)
class Function(Composable[A, B]):
    """A plain function as a post-map or a first step. `functional` and `first_step` make one."""

    function: Callable[[A], B]
    label: str
    pullback: Callable[[A], Pullback] | None = None

    def __call__(self, value: A, /) -> B:
        return self.function(value)

    def __repr__(self) -> str:
        return self.label

    def with_derivative(self, derivative: Callable[[A], ArrayLike]) -> "Function[A, B]":
        """The same function with its gradient.

        For a `Distribution` that is the derivative in each atom's mass, shape (m,), and for a
        `Sample` in each case weight, shape (n,). If the function has k values, it has k rows.
        """

        def pullback(value: A) -> Pullback:
            jacobian = np.asarray(derivative(value), dtype=np.float64)
            outer = np.shape(np.asarray(self.function(value)))
            expected = outer + getattr(value, "shape", ())
            if jacobian.shape != expected:
                raise PluginError(
                    f"The derivative of {self.label} returned shape {jacobian.shape}; "
                    f"expected {expected}."
                )
            if not outer:
                return lambda gradient: gradient * jacobian
            # Rows of points that are not identified may hold NaN, so only those in use are read.
            return lambda gradient: gradient[gradient != 0] @ jacobian[gradient != 0]

        return self.with_pullback(pullback)

    def with_pullback(self, pullback: Callable[[A], Pullback]) -> "Function[A, B]":
        """The same function with its `Pullback`, for when a whole Jacobian would be too large."""
        return evolve(self, pullback=pullback)


@frozen(eq=False, repr=False)
class RowFunction(Generic[H]):
    """A plain function as an integrand. `integrand` makes one."""

    function: Callable[[Sample, H], ArrayLike]
    label: str
    takes: type | tuple[type, ...] = object
    pullback: Callable[[Sample, H], Pullback] | None = None

    def __call__(self, sample: Sample, h: H, /) -> FloatArray:
        return per_row(self.function(sample, h), sample, self)

    def __repr__(self) -> str:
        return self.label

    def with_derivative(self, derivative: Callable[[Sample, H], ArrayLike]) -> "RowFunction[H]":
        """The same integrand with ∂φ/∂h in each row, where h is one number or one number a row."""

        def pullback(sample: Sample, h: H) -> Pullback:
            slope = per_row(derivative(sample, h), sample, derivative)

            def back(gradient: FloatArray) -> Gradient:
                return gradient.dot(slope) if isinstance(h, float) else gradient * slope

            return back

        return self.with_pullback(pullback)

    def with_pullback(self, pullback: Callable[[Sample, H], Pullback]) -> "RowFunction[H]":
        """The same integrand with the `Pullback` from its rows to an h of any kind."""
        return evolve(self, pullback=pullback)


def functional(
    function: Callable[[A], B], /, *, derivative: Callable[[A], ArrayLike] | None = None
) -> Function[A, B]:
    """Make a typed, composable post-map of a plain function.

    Parameters
    ----------
    function : callable
        Usually from a `Distribution` to a float, a `Curve` or an array.
    derivative : callable, optional
        As for `Function.with_derivative`. Only `Analytic` inference needs it.

    Examples
    --------
    >>> from km2s import Distribution
    >>> @functional
    ... def second_moment(f: Distribution) -> float:
    ...     return f.integrate(lambda y: y**2)
    >>> second_moment = second_moment.with_derivative(lambda f: f.support**2)
    >>> (second_moment**0.5)(Distribution([1, 7], [0.5, 0.5]))
    5.0
    """
    lifted = Function(function, name_of(function), getattr(function, "pullback", None))
    return lifted if derivative is None else lifted.with_derivative(derivative)


def first_step(
    function: Callable[[Sample], H], /, *, derivative: Callable[[Sample], ArrayLike] | None = None
) -> Function[Sample, H]:
    """Make a `Nuisance` of a plain function of the sample, which must honour its case weights.

    Examples
    --------
    >>> @first_step
    ... def share_treated(sample: Sample) -> float:
    ...     return sample.mean(sample["treatment"])
    >>> share_treated(Sample([1, 2], [1, 1], weight=[3, 1], roles={"treatment": [0, 1]}))
    0.25
    """
    return functional(function, derivative=derivative)


def integrand(
    function: Callable[[Sample, H], ArrayLike],
    /,
    *,
    derivative: Callable[[Sample, H], ArrayLike] | None = None,
    takes: type | tuple[type, ...] = object,
) -> RowFunction[H]:
    """Make an `Integrand` of a plain function of the sample and the fitted nuisance.

    Parameters
    ----------
    function : callable
        Returns φ for every row, shape (n,).
    derivative : callable, optional
        As for `RowFunction.with_derivative`. Only `Analytic` inference needs it.
    takes : type, optional
        The class of h, to have it checked without a type checker.

    Examples
    --------
    >>> @integrand
    ... def spread(sample: Sample, centre: float) -> FloatArray:
    ...     return (sample.time - centre) ** 2
    >>> spread(Sample([1, 4], [1, 1]), 2.0)
    array([1., 4.])
    """
    lifted = RowFunction(function, name_of(function), takes)
    return lifted if derivative is None else lifted.with_derivative(derivative)
