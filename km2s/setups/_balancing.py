"""From propensity scores to weights that make the arms alike (Li, Morgan and Zaslavsky 2018)."""

from typing import Literal, TypeAlias

import numpy as np
from attrs import frozen

from km2s.core import FloatArray, Pullback, Sample

Target: TypeAlias = Literal["all", "treated"]


@frozen
class Balancing:
    """(sample, scores) → the target's density at each row, over the row's chance of its own arm."""

    role: str
    target: Target
    label = "the inverse propensity weight"

    def __call__(self, given: tuple[Sample, FloatArray], /) -> FloatArray:
        sample, p = given
        own: FloatArray = np.abs(p - sample.once(_is_control, self.role))
        return np.divide(1.0 if self.target == "all" else p, own, out=own)

    def pullback(self, given: tuple[Sample, FloatArray], /) -> Pullback:
        sample, p = given
        tilt = 0.0 if self.target == "all" else 1 / p
        slope = self(given) * (tilt - 1 / (p - sample.once(_is_control, self.role)))
        return lambda gradient: (None, gradient * slope)


@frozen
class Gap:
    """(sample, weights) → each row's share in the target, less its weight in the arm `code`."""

    code: int
    target: Target

    def __call__(self, given: tuple[Sample, FloatArray], /) -> FloatArray:
        arm, weight = given[0]["treatment"], given[1]
        gap: FloatArray = (1.0 if self.target == "all" else arm) - weight * (arm == self.code)
        return gap

    def pullback(self, given: tuple[Sample, FloatArray], /) -> Pullback:
        slope = -1.0 * (given[0]["treatment"] == self.code)
        return lambda gradient: (None, gradient * slope)


def _is_control(sample: Sample, role: str) -> FloatArray:
    return 1 - sample[role]
