"""Derivatives of a black box from vector to vector, by finite differences."""

from collections.abc import Callable
from functools import cache
from typing import TypeAlias

import numpy as np
from numpy.polynomial import chebyshev

from km2s.core.arrays import FloatArray, IntArray

Box: TypeAlias = Callable[[FloatArray], FloatArray]
"""From a change in the input to the output."""

LinearMap: TypeAlias = tuple[Box, Box]
"""A derivative, as the maps from a change in the input and back from a gradient in the output."""

STEP = 1e-3  # Of a typical change in the input. Central differences then err by about 1e-6.
SHORT = 64  # With up to so many inputs, each is probed.
_SHORT_STRETCH = 12  # Probing so few costs no more than interpolating them and testing that.
# Chebyshev's five points in [0, 1]. Evenly spaced ones would let a polynomial swing at the ends.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 5))) / 2
_ACCURACY = 1e-4  # An interpolated stretch may be off by this share of the output's whole error.


def slope(box: Box, change: FloatArray) -> FloatArray:
    """The derivative along a change of typical size."""
    return (box(STEP * change) - box(-STEP * change)) / (2 * STEP)


def jacobian(box: Box, sizes: FloatArray, position: FloatArray, noise: FloatArray) -> FloatArray:
    """Shape (outputs, inputs), for inputs whose typical changes are `sizes`.

    Over many inputs, such as atoms, a gradient is nearly always piecewise smooth in their
    `position`. So a few are probed and the rest interpolated. Random directions then test each
    stretch, which is halved if it fails. That finds jumps, and at worst probes every input.
    `noise` is what rounding does to each output.
    """
    rng, order = np.random.default_rng(0), position.argsort(kind="stable")
    position, result = position[order], np.zeros((len(noise), len(sizes)))

    def along(places: IntArray, steps: FloatArray | float) -> FloatArray:
        change = np.zeros(len(sizes))
        change[order[places]] = steps * sizes[order[places]]
        return slope(box, change)

    @cache
    def probe(place: int) -> FloatArray:
        size = sizes[order[place]]
        return along(np.array([place]), 1.0) / size if size else np.zeros(len(noise))

    def random_error() -> FloatArray:
        """The outputs' change when all inputs move at random and keep their sum, as masses do."""
        steps = rng.standard_normal(len(sizes))
        return along(np.arange(len(sizes)), steps - steps @ sizes[order] / sizes.sum())

    stretches, allowed = [np.arange(len(sizes))], noise
    if len(sizes) > SHORT:
        error = np.sqrt(np.mean([random_error() ** 2 for _ in range(3)], axis=0))
        allowed = noise + _ACCURACY * error
    while stretches:
        places = stretches.pop()
        if len(places) <= (SHORT if len(places) == len(sizes) else _SHORT_STRETCH):
            result[:, order[places]] = np.transpose([probe(place) for place in places.tolist()])
            continue
        x = (position[places] - position[places[0]]) / (np.ptp(position[places]) or 1.0)
        # The first input at or after each node, and of inputs at one position the first.
        nodes = np.unique(x.searchsorted(x[x.searchsorted(_NODES * x[-1]).clip(max=len(x) - 1)]))
        probed = np.array([probe(place) for place in places[nodes].tolist()])
        curve = np.linalg.lstsq(
            chebyshev.chebvander(2 * x[nodes] - 1, len(nodes) - 1), probed, None
        )[0]
        guess = chebyshev.chebval(2 * x - 1, curve)
        misses = (
            np.abs(guess @ (steps * sizes[order[places]]) - along(places, steps))
            for steps in rng.standard_normal((2, len(places)))  # One can be passed by luck.
        )
        if all((miss <= allowed).all() for miss in misses):
            result[:, order[places]] = guess
        else:
            stretches += np.array_split(places, 2)
    return result


def row_by_row(
    box: Box, sizes: FloatArray, trial: FloatArray, noise: FloatArray
) -> LinearMap | None:
    """The derivative, if each row of the output depends on that row of the input alone.

    All rows can then be moved at once, so that it takes two runs for each column of `sizes`.
    `trial` is a random change, with which that is tested.
    """
    rows, columns = sizes.shape
    slopes = np.stack(
        [
            slope(box, (sizes * (np.arange(columns) == j)).ravel()).reshape(rows, -1)
            / np.where(sizes[:, [j]], sizes[:, [j]], 1.0)
            for j in range(columns)
        ]
    )

    def forward(change: FloatArray) -> FloatArray:
        return np.ravel(np.einsum("jik,ij->ik", slopes, change.reshape(rows, -1)))

    def backward(gradient: FloatArray) -> FloatArray:
        return np.ravel(np.einsum("jik,ik->ij", slopes, gradient.reshape(rows, -1)))

    # When only the odd rows move, the even ones must stay as they are.
    odd = (trial.reshape(rows, -1) * (np.arange(rows) % 2)[:, None]).ravel()
    found, resting = slope(box, odd).reshape(rows, -1), noise.reshape(rows, -1)[::2]
    return (forward, backward) if (np.abs(found[::2]) <= resting).all() else None
