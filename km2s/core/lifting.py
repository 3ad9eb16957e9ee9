"""Pieces made of plain functions, with or without a derivative."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Generic, TypeVar, get_args, overload

import numpy as np
from attrs import evolve, frozen

from km2s.core.arrays import ArrayLike, FloatArray
from km2s.core.distribution import Distribution
from km2s.core.engine.calls import per_row
from km2s.core.errors import PluginError
from km2s.core.parts import NAMES, Monotone, Parts, Range, name_of
from km2s.core.postmap import Composable
from km2s.core.protocols import Pullback
from km2s.core.sample import Sample
from km2s.core.shapes import Shape
from km2s.core.terms import Term

A = TypeVar("A")
B = TypeVar("B")
H = TypeVar("H")


@frozen(eq=False, repr=False)
class Function(Composable[A, B]):
    """A plain function as a post-map or a first step. `functional` and `first_step` make one."""

    function: Callable[[A], B]
    label: str
    pullback: Callable[[A], Pullback] | None = None
    value_range: Range | Callable[..., Range] | None = None
    null: float | None = None
    monotone: Monotone | None = None
    value_shape: Shape | Callable[..., Shape] | None = None
    term: Term | None = None

    def __call__(self, value: A, /) -> B:
        return self.function(value)

    def __repr__(self) -> str:
        return self.label

    @property
    def allows_entry(self) -> bool:
        """Whether the function has declared it."""
        return Parts.of(self.function).allows_entry

    if not TYPE_CHECKING:  # Or a type checker would accept any attribute.

        def __getattr__(self, name):
            if name not in NAMES:
                raise AttributeError(f"A post-map has no attribute {name!r}.")
            return getattr(self.function, name)

    def with_derivative(self, derivative: Callable[[A], ArrayLike]) -> "Function[A, B]":
        """The same function with its gradient.

        For a `Distribution` that is the derivative in each atom's mass, shape (m,), and for a
        `Sample` in each case weight, shape (n,). If the function has k values, it has k rows.
        For a contrast it is the pair of partial derivatives, point by point.
        """
        return self.with_pullback(partial(_from_gradient, self.function, derivative, self.label))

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
        return per_row(self.function(sample, h), sample, self, columns=True)

    @property
    def allows_entry(self) -> bool:
        """Whether the function has declared it."""
        return Parts.of(self.function).allows_entry

    def __repr__(self) -> str:
        return self.label

    def with_derivative(self, derivative: Callable[[Sample, H], ArrayLike]) -> "RowFunction[H]":
        """The same integrand with ∂φ/∂h in each row, where h is one number or one number a row."""
        return self.with_pullback(partial(_from_slope, derivative))

    def with_pullback(self, pullback: Callable[[Sample, H], Pullback]) -> "RowFunction[H]":
        """The same integrand with the `Pullback` from its rows to an h of any kind."""
        return evolve(self, pullback=pullback)


def _from_gradient(
    function: Callable[[A], object], derivative: Callable[[A], ArrayLike], label: str, value: A
) -> Pullback:
    if isinstance(output := function(value), Distribution):
        raise PluginError(f"{label} returns a Distribution, so its derivative is with_pullback.")
    jacobian = np.asarray(derivative(value), dtype=np.float64)
    outer = np.shape(np.asarray(output))
    pair = isinstance(value, tuple)
    expected = (
        (len(value), *outer) if isinstance(value, tuple) else outer + getattr(value, "shape", ())
    )
    if jacobian.shape != expected:
        raise PluginError(
            f"The derivative of {label} returned shape {jacobian.shape}; expected {expected}."
        )
    # Points that are not identified may hold NaN, so only those in use are read.
    if pair:
        return lambda gradient: tuple(gradient * np.where(gradient == 0, 0.0, jacobian))
    if outer:
        return lambda gradient: gradient[gradient != 0] @ jacobian[gradient != 0]
    return lambda gradient: gradient * jacobian


def _from_slope(derivative: Callable[[Sample, H], ArrayLike], sample: Sample, h: H) -> Pullback:
    slope = per_row(derivative(sample, h), sample, derivative)
    return lambda gradient: gradient.dot(slope) if isinstance(h, float) else gradient * slope


# A type checker is to take a lambda for one of a distribution, unless a null makes it a contrast.
@overload
def functional(
    function: Callable[[A], B],
    /,
    *,
    derivative: Callable[[A], ArrayLike] | None = ...,
    value_range: tuple[float, float] | None = ...,
    null: float,
    monotone: Monotone | None = ...,
) -> Function[A, B]: ...
@overload
def functional(
    function: Callable[[Distribution], B],
    /,
    *,
    derivative: Callable[[Distribution], ArrayLike] | None = ...,
    value_range: tuple[float, float] | None = ...,
    null: None = ...,
    monotone: Monotone | None = ...,
) -> Function[Distribution, B]: ...
@overload
def functional(
    function: Callable[[A], B],
    /,
    *,
    derivative: Callable[[A], ArrayLike] | None = ...,
    value_range: tuple[float, float] | None = ...,
    null: float | None = ...,
    monotone: Monotone | None = ...,
) -> Function[A, B]: ...
def functional(
    function: Callable[[A], B],
    /,
    *,
    derivative: Callable[[A], ArrayLike] | None = None,
    value_range: tuple[float, float] | None = None,
    null: float | None = None,
    monotone: Monotone | None = None,
) -> Function[A, B]:
    """Make a typed, composable post-map of a plain function.

    Parameters
    ----------
    function : callable
        Usually from a `Distribution` to a float, a `Curve` or an array.
    derivative : callable, optional
        As for `Function.with_derivative`. Without it, `Analytic` finds one automatically.
    value_range : (low, high), optional
        The values that are possible, which intervals and bands then keep to: see `Parts`.
    null : float, optional
        For a contrast, its value when there is no effect, if that is not its value at equal arms.
    monotone : {"increasing", "decreasing"}, optional
        Which way it moves whenever spells get longer. With that it has `Study.bounds`.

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
    if monotone not in (None, *get_args(Monotone)):
        raise PluginError(f'monotone is "increasing" or "decreasing"; got {monotone!r}.')
    parts = Parts.of(function)
    lifted = Function(
        function,
        name_of(function),
        parts.pullback,
        value_range or parts.value_range,
        parts.null if null is None else null,
        monotone or parts.monotone,
        parts.value_shape,
        parts.term,
    )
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
        Returns φ for every row, shape (n,) or (n, k).
    derivative : callable, optional
        As for `RowFunction.with_derivative`. Without it, `Analytic` finds one automatically.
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
