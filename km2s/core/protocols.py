"""What a plugin is. A plain function with the right signature satisfies each protocol.

What else a piece may declare is listed in `parts`.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar, runtime_checkable

from attrs import field, frozen

from km2s.core.arrays import ArrayLike, FloatArray
from km2s.core.cells import Cell
from km2s.core.sample import Sample

A_contra = TypeVar("A_contra", contravariant=True)
B_co = TypeVar("B_co", covariant=True)

# A gradient mirrors its value, which Python's types cannot express: a float for a float, an
# array of `value.shape` for an array, Curve, Distribution (its masses) or Sample (its case
# weights), a tuple for a tuple, and None for zero.
Gradient: TypeAlias = Any

Pullback: TypeAlias = Callable[[Gradient], Gradient]
"""Turns the gradient of some number in a piece's output into its gradient in the input."""


@frozen
class Batched:
    """Marks a `Pullback` that also takes several gradients at once, along a new first axis.

    It then returns as many, in the same way. On small data that lets the points of a curve share
    each call. A pullback without the mark is called for one point at a time.

    Parameters
    ----------
    sparse : bool
        True promises that it uses its gradient g only as ``g * x``, ``x * g``, ``g / x`` and
        ``g @ x``, or returns it as it is. On large data g may then be no array, but an object that
        holds its few entries that are not 0.

    Examples
    --------
    >>> import numpy as np
    >>> of_a_sum_of_three = Batched(lambda gradient: np.multiply.outer(gradient, np.ones(3)))
    >>> of_a_sum_of_three(2.0).shape, of_a_sum_of_three(np.array([2.0, 5.0])).shape
    ((3,), (2, 3))
    """

    pullback: Pullback
    sparse: bool = field(default=False, kw_only=True)

    def __call__(self, gradient: Gradient, /) -> Gradient:
        return self.pullback(gradient)


class PostMap(Protocol[A_contra, B_co]):
    """A Hadamard-differentiable map from A to B. A functional is one from a `Distribution`."""

    def __call__(self, value: A_contra, /) -> B_co: ...


class Nuisance(Protocol[B_co]):
    """A first step: it fits an H, such as propensity scores, to a weighted sample."""

    def __call__(self, sample: Sample, /) -> B_co: ...


class Integrand(Protocol[A_contra]):
    """φ(row, h) for every row, shape (n,) or (n, k). It reads that row, and no case weights."""

    def __call__(self, sample: Sample, h: A_contra, /) -> ArrayLike: ...


class Censoring(Protocol):
    """A censoring correction: each row's mass in the measure, shape (n,).

    With no censoring that must be the row's share of the total case weight.
    """

    def __call__(self, sample: Sample, cells: tuple[Cell, ...], /) -> FloatArray: ...


@runtime_checkable
class Differentiable(Protocol):
    """A piece with a derivative.

    ``piece.pullback`` takes the arguments of a call and returns the `Pullback` at that point. It
    leads to the input of a post-map, to the h of an integrand, and to the case weights of a
    nuisance or a censoring correction. It must not change the gradient that it is given.
    """

    @property
    def pullback(self) -> Callable[..., Pullback]: ...


@runtime_checkable
class Adaptive(Protocol):
    """A post-map that makes a choice, such as a grid, which must hold in every replicate.

    ``piece.settle(inputs)`` is given all that the piece is applied to in the observed sample,
    both arms for instance, and returns the post-map to use in its place.
    """

    @property
    def settle(self) -> Callable[[Sequence[Any]], PostMap[Any, object]]: ...  # Of any types.
