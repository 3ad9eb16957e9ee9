"""Derivatives of a black box from vector to vector by finite differences, and checks on them."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import TypeAlias

import numpy as np
from numpy.polynomial import chebyshev

from km2s.core.arrays import FloatArray

Box: TypeAlias = Callable[[FloatArray], FloatArray]
"""From a change in the input to the output."""

STEP = 1e-3  # Of a typical change in the input. Central differences then err by about 1e-6.
SHORT = 64
_NODES = (1 - np.cos(np.linspace(0, np.pi, 5))) / 2


def slope(box: Box, change: FloatArray) -> FloatArray:
    """The derivative along a change of typical size."""
    return (box(STEP * change) - box(-STEP * change)) / (2 * STEP)


def jacobian(box: Box, sizes: FloatArray, position: FloatArray, noise: FloatArray) -> FloatArray:
    """Shape (outputs, inputs), for inputs whose typical changes are `sizes`.

    Over many inputs, such as atoms, a gradient is nearly always piecewise smooth in their
    `position`. So a few are probed and the rest interpolated. A random direction then tests each
    stretch, which is halved if it fails. That finds jumps, and at worst probes every input.
    """
    rng, order = np.random.default_rng(0), position.argsort(kind="stable")
    position, result = position[order], np.zeros((len(noise), len(sizes)))

    def along(places: np.ndarray, steps: FloatArray | float) -> FloatArray:
        change = np.zeros(len(sizes))
        change[order[places]] = steps * sizes[order[places]]
        return slope(box, change)

    @cache
    def probe(place: int) -> FloatArray:
        size = sizes[order[place]]
        return along(np.array([place]), 1.0) / size if size else np.zeros(len(noise))

    def shaken() -> FloatArray:
        steps = rng.standard_normal(len(sizes))
        return along(np.arange(len(sizes)), steps - steps @ sizes[order] / sizes.sum())

    stretches, allowed = [np.arange(len(sizes))], noise
    if len(sizes) > SHORT:
        allowed = noise + 1e-4 * np.sqrt(np.mean([shaken() ** 2 for _ in range(3)], axis=0))
    while stretches:
        places = stretches.pop()
        if len(places) <= (SHORT if len(places) == len(sizes) else 12):
            result[:, order[places]] = np.transpose([probe(place) for place in places.tolist()])
            continue
        x = (position[places] - position[places[0]]) / (np.ptp(position[places]) or 1.0)
        nodes = np.unique(x.searchsorted(x[x.searchsorted(_NODES * x[-1]).clip(max=len(x) - 1)]))
        probed = np.array([probe(place) for place in places[nodes].tolist()])
        curve = np.linalg.lstsq(
            chebyshev.chebvander(2 * x[nodes] - 1, len(nodes) - 1), probed, None
        )[0]
        guess, steps = chebyshev.chebval(2 * x - 1, curve), rng.standard_normal(len(places))
        if (np.abs(guess @ (steps * sizes[order[places]]) - along(places, steps)) <= allowed).all():
            result[:, order[places]] = guess
        else:
            stretches += np.array_split(places, 2)
    return result


def fault(
    lines: Sequence[Callable[[float], FloatArray]], claimed: Sequence[FloatArray], pooled: bool
) -> str | None:
    """What is wrong with the slopes that are claimed along some lines through the observed input.

    A line reaches about a standard error at ±1. `pooled` outputs are rows, and are judged in sum.
    """

    def size(values: FloatArray) -> FloatArray:
        return np.abs(values).sum(keepdims=True) if pooled else np.abs(values)

    here = lines[0](0.0)
    sides = [((line(STEP) - here) / STEP, (here - line(-STEP)) / STEP) for line in lines]
    typical = np.mean([size(up) + size(down) for up, down in sides], axis=0) / 2
    noise = 1e-9 * size(here) + 1e-300
    for (up, down), slopes in zip(sides, claimed, strict=True):
        if not np.isfinite([up, down, slopes]).all():
            return "is NaN or infinite next to this sample"
        if (size(up - down) > 0.3 * typical + noise).any():
            return "has a kink or a jump at this sample"
        if (size((up + down) / 2 - slopes) > 0.01 * typical + noise).any():
            return "does not move as its parts do one at a time"
    if any(_jumps(line, lambda gap: size(gap) / (1e-5 * typical + noise)) for line in lines):
        return "moves in jumps, as an indicator or a search among the atoms does"
    for line, slopes in zip(lines, claimed, strict=True):
        near, far = line(0.5) - line(-0.5), (line(1.0) - line(-1.0)) / 2
        allowed = 0.15 * np.maximum(size(far), typical) + noise
        # A smooth function's secants extrapolate to its slope, however much it bends.
        if ((size(far - slopes) > allowed) & (size((4 * near - far) / 3 - slopes) > allowed)).any():
            return "has a slope that changes erratically, as an interpolation between atoms does"
    return None


def _jumps(line: Callable[[float], FloatArray], excess: Callable[[FloatArray], FloatArray]) -> bool:
    """Follow by halving the change that the slopes do not explain. Only a jump survives that."""
    at = cache(line)

    def unexplained(ends: tuple[float, float]) -> float:
        middle, step = sum(ends) / 2, STEP * (ends[1] - ends[0]) / 2
        gap = at(ends[1]) - at(ends[0]) - (line(middle + step) - line(middle - step)) / STEP
        return float(np.nan_to_num(excess(gap)).max())

    low, high = -1.0, 1.0
    for _ in range(26):
        worst, (low, high) = max(
            (unexplained(half), half)
            for half in ((low, (low + high) / 2), ((low + high) / 2, high))
        )
        if worst <= 1:
            return False
    return True
