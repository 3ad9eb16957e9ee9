"""Changes in a piece's input, along which its derivative is sized and checked.

A direction is a list with the change in the numbers of each leaf of the input.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from km2s.core.arrays import FloatArray
from km2s.core.distribution import Distribution
from km2s.core.engine.leaves import leaves_of, numbers_of

Direction: TypeAlias = list[FloatArray]

REPLICATES = 3
# No mass moves by more than this share of itself, so none changes sign. Code such as
# np.cov(aweights=f.mass) would fail if one did.
_MOST = 0.9
_ROUNDING = 1e-11  # A number that moves by less than this share in a replicate is a constant.
_RANDOM, _RANDOM_AT_ZERO = 0.01, 1e-3  # A share of each number, and what stands in for a 0.
# The replicates are mild, so the largest of three moves an output by about 0.6 standard errors.
_TO_TWO_ERRORS = 3.0


def as_in_replicates(leaves: Sequence[object], nearby: Sequence[object]) -> list[Direction]:
    """How the input moves in each of three replicates or, for want of one, at random."""
    rng, found = np.random.default_rng(0), []
    for other in [*nearby, *[None] * REPLICATES][:REPLICATES]:
        direction, others = [], [None] * len(leaves) if other is None else leaves_of(other)
        for leaf, there in zip(leaves, map(numbers_of, others), strict=True):
            here = numbers_of(leaf)
            if there.shape != here.shape:
                size = _RANDOM * np.where(here, here, _RANDOM_AT_ZERO)
                there = here + size * rng.uniform(-1, 1, here.shape)
            change = np.nan_to_num(there - here, posinf=0.0, neginf=0.0)
            change[np.abs(change) <= _ROUNDING * np.abs(here)] = 0.0
            direction.append(_kept_in_sign(here, change) if _has_masses(leaf) else change)
        found.append(direction)
    return found


def tilted(leaves: Sequence[object], size: float | None = None) -> Direction:
    """Move mass from each distribution's early atoms to its late ones, in turn with the reverse.

    The ends move by the share `size`. By default that moves a mean by about a standard error.
    """
    direction, sign = [], 1.0
    for leaf in leaves:
        mass = numbers_of(leaf)
        if _has_masses(leaf) and mass.any():
            # An even tilt of s moves a mean by about s / 2 deviations, and 1 / √n is √Σmass².
            own = size or min(2.5 * np.sqrt(mass @ mass) / np.abs(mass).sum(), 0.5)
            tilt, sign = sign * own * np.linspace(-1, 1, len(mass)), -sign
            direction.append(_kept_in_sign(mass, np.abs(mass) * _centred(tilt, mass)))
        else:
            direction.append(np.zeros(len(mass)))
    return direction


def steepest(
    leaves: Sequence[object], gradients: Sequence[FloatArray], replicate: Direction
) -> Direction:
    """A change that moves a number, which has these gradients, by about two standard errors.

    Masses vary as a multinomial's do, so the likeliest such change is mass × centred gradient.
    How other numbers go together is not known. They move as in the `replicate`, but further.
    """
    direction = []
    for leaf, gradient, change in zip(leaves, gradients, replicate, strict=True):
        mass = numbers_of(leaf)
        if not (_has_masses(leaf) and mass.any()):
            direction.append(_TO_TWO_ERRORS * change)
            continue
        centred, one_row = _centred(gradient, mass), np.median(np.abs(mass[mass != 0]))
        spread = np.abs(mass) @ centred**2 or np.inf
        direction.append(
            _kept_in_sign(mass, 2 * np.abs(mass) * centred * np.sqrt(one_row / spread))
        )
    return direction


def _has_masses(leaf: object) -> bool:
    return isinstance(leaf, Distribution)


def _centred(values: FloatArray, mass: FloatArray) -> FloatArray:
    centred: FloatArray = values - np.abs(mass) @ values / np.abs(mass).sum()
    return centred


def _kept_in_sign(mass: FloatArray, change: FloatArray) -> FloatArray:
    return change.clip(-_MOST * np.abs(mass), _MOST * np.abs(mass))
