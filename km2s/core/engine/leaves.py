"""Taking values apart into arrays. They are of any of the types that pieces pass, hence `Any`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from km2s.core.arrays import FloatArray, IntArray, guarded
from km2s.core.curve import Curve
from km2s.core.distribution import Distribution
from km2s.core.protocols import Gradient
from km2s.core.sample import Sample


def leaves_of(value: Any) -> Iterator[Any]:
    """The parts that are neither tuples nor dicts."""
    if isinstance(value, tuple | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from leaves_of(part)
    else:
        yield np.asarray(value, dtype=np.float64) if isinstance(value, list) else value


def rebuilt(like: Any, leaves: Iterator[Any], gradient: bool = False) -> Any:
    """The same nesting about other leaves. A gradient has tuples for dicts."""
    if not isinstance(like, tuple | dict):
        return next(leaves)
    parts = [
        rebuilt(p, leaves, gradient) for p in (like.values() if isinstance(like, dict) else like)
    ]
    if isinstance(like, dict) and not gradient:
        return dict(zip(like, parts, strict=True))
    return tuple_like(like, parts)


def tuple_like(like: Any, parts: list[Any]) -> Any:
    """The parts as a tuple, which is a named one if `like` is."""
    return type(like)(*parts) if hasattr(like, "_fields") else tuple(parts)


def numbers_of(leaf: Any) -> FloatArray:
    """The numbers in a leaf that can move. A sample has none."""
    if leaf is None or isinstance(leaf, Sample):
        return np.empty(0)
    return leaf.mass if isinstance(leaf, Distribution) else np.asarray(leaf, np.float64).ravel()


def refilled(leaf: Any, values: FloatArray) -> Any:
    """The same kind of leaf with other numbers."""
    if isinstance(leaf, Distribution):
        return leaf.with_mass(values)
    if isinstance(leaf, Curve):
        return leaf.with_values(values)
    if isinstance(leaf, np.ndarray):
        return guarded(values.reshape(leaf.shape))
    return float(values[0]) if len(values) else leaf


def flattened(value: Any) -> FloatArray:
    """All the numbers, end to end."""
    return np.concatenate([numbers_of(leaf) for leaf in leaves_of(value)])


def flat_gradient(gradient: Gradient, like: Any) -> FloatArray:
    """A gradient in the order of `flattened`."""
    if gradient is None:
        return np.zeros(len(flattened(like)))
    if isinstance(like, tuple | dict) and isinstance(gradient, tuple):
        parts = like.values() if isinstance(like, dict) else like
        return np.concatenate([*map(flat_gradient, gradient, parts)])
    return np.ravel(gradient)


def with_rows(value: Any, rows: IntArray, count: int) -> Any:
    """The same value, with these rows of each array in it that has `count` of them."""
    if isinstance(value, tuple):
        return tuple_like(value, [with_rows(part, rows, count) for part in value])
    if isinstance(value, dict):
        return {key: with_rows(part, rows, count) for key, part in value.items()}
    by_row = isinstance(value, np.ndarray) and value.shape[:1] == (count,)
    return value[rows] if by_row else value
