"""What a plugin is. A plain function with the right signature satisfies each protocol.

A piece may add any of three optional parts: `Differentiable`, for analytic inference;
`Adaptive`, to make a choice from the data; and the attributes ``takes`` and ``gives``, the
classes that it accepts and returns, which are then checked without a type checker.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from km2s.core.arrays import FloatArray
from km2s.core.cells import Cell
from km2s.core.errors import PluginError
from km2s.core.sample import Sample

A_contra = TypeVar("A_contra", contravariant=True)
B_co = TypeVar("B_co", covariant=True)

# A gradient mirrors its value, which Python's types cannot express: a float for a float, an
# array of `value.shape` for an array, Curve, Distribution (its masses) or Sample (its case
# weights), a tuple for a tuple, and None for zero.
Gradient: TypeAlias = Any

Pullback: TypeAlias = Callable[[Gradient], Gradient]
"""Turns the gradient of some number in a piece's output into its gradient in the input."""


class PostMap(Protocol[A_contra, B_co]):
    """A Hadamard-differentiable map from A to B. A functional is one from a `Distribution`."""

    def __call__(self, value: A_contra, /) -> B_co: ...


class Nuisance(Protocol[B_co]):
    """A first step: it fits an H, such as propensity scores, to a weighted sample."""

    def __call__(self, sample: Sample, /) -> B_co: ...


class Integrand(Protocol[A_contra]):
    """φ(row, h) for every row, shape (n,). It reads the columns, never the case weights."""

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


class NoDerivative(PluginError):
    """A derivative was needed of a piece that has none."""


def name_of(piece: object) -> str:
    """What messages and titles call a piece: its ``label``, its name, or its class."""
    return str(getattr(piece, "label", None) or getattr(piece, "__name__", type(piece).__name__))


def pullback_of(piece: object, *arguments: object) -> Pullback:
    """The piece's pullback at these arguments, or an error that names the piece."""
    if not isinstance(piece, Differentiable) or piece.pullback is None:
        raise NoDerivative(
            f"{name_of(piece)} has no derivative, which Analytic() needs. "
            "Use inference=km2s.Bootstrap(), or give it one."
        )
    return piece.pullback(*arguments)


def require_type(piece: object, value: object) -> None:
    """Refuse a value that is not of the class that the piece says it takes."""
    takes = getattr(piece, "takes", object)
    if not isinstance(value, takes):
        raise PluginError(
            f"{name_of(piece)} takes {type_names(takes)}, but was given {type(value).__name__}."
        )


def call(piece: Callable[..., B_co], *arguments: object) -> B_co:
    """Call a piece, and say so plainly if its last argument may be of the wrong type."""
    require_type(piece, arguments[-1])
    try:
        return piece(*arguments)
    except (AttributeError, TypeError) as error:
        if not isinstance(error, PluginError) and not hasattr(error, "__notes__"):
            given = type(arguments[-1]).__name__
            error.add_note(f"{name_of(piece)} was given {given}. Is that the type it takes?")
        raise


def type_names(classes: type | tuple[type, ...]) -> str:
    """A declared ``takes`` or ``gives``, in words."""
    return " or ".join(c.__name__ for c in (classes if isinstance(classes, tuple) else [classes]))


def per_row(values: object, sample: Sample, piece: object) -> FloatArray:
    """What `piece` returned, checked to be one number a row."""
    array = np.asarray(values)
    if array.shape != sample.shape or array.dtype.kind not in "fiub":
        raise PluginError(
            f"{name_of(piece)} returned {type(values).__name__} of shape "
            f"{getattr(values, 'shape', array.shape)}; expected numbers of shape {sample.shape}, "
            "one a row."
        )
    return array.astype(np.float64, copy=False)
