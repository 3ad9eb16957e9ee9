"""The limits of any formula in estimated parts, from the limits of those parts.

At a deviate z, the parts may together lie anywhere in an ellipsoid that reaches each one's own
lower and upper limit at z. The formula's limits are its least and greatest value there. For a sum
that is `Sum`, for a ratio it is Fieller's argument, and a monotone function of either gets the
image of its limits. No scale has to be known on which the formula is a sum.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
from attrs import frozen

from km2s.core import BoolArray, FloatArray
from km2s.inference._confidence import Confidence
from km2s.inference._joint_rules import Tabled

Function: TypeAlias = Callable[[FloatArray], FloatArray]

_NUDGE = 1e-5  # Of the distance to a part's limit, for a slope.


@frozen(eq=False, slots=False)
class Ellipsoid:
    """p parts at k points, at each of d deviates.

    Attributes
    ----------
    formula : callable
        From the parts, shape (p, d, k), to its values, shape (d, k).
    centre, down, up : array, shape (p, d, k)
        Each part's value, and its distances to its two limits.
    correlation : array, shape (p, p, k)
    """

    formula: Function
    centre: FloatArray
    down: FloatArray
    up: FloatArray
    correlation: FloatArray

    @staticmethod
    def of(
        formula: Function,
        parts: Sequence[Confidence],
        correlation: FloatArray,
    ) -> "Ellipsoid":
        z = Tabled.DEVIATES + np.zeros(correlation.shape[-1])
        centre = np.array([part.rule.centre + 0 * z for part in parts])
        lower, upper = (
            np.array([part.rule.limit(side * z).clip(part.low, part.high) for part in parts])
            for side in (-1, 1)
        )
        return Ellipsoid(formula, centre, centre - lower, upper - centre, correlation)

    @property
    def tangent(self) -> list[FloatArray]:
        """The formula's slope in each part at the estimates."""
        return [*self._at_centre[:, 0]]

    @cached_property
    def _at_centre(self) -> FloatArray:
        return self._slopes(self.centre)

    def rule(self, centre: FloatArray, poles: bool) -> Tabled:
        """The limits about this centre. With `poles` the formula may pass through infinity."""
        here, tangent = self.formula(self.centre), self._at_centre
        secants = self._secants(here).cumsum(axis=2)  # The sum over deviates evens out steps.
        distances, broken = [], np.zeros(here.shape, dtype=bool)
        folds = [self._fold()] if poles and len(self.centre) == 1 else []
        for side in (-1, 1):
            points = self._candidates(side * tangent, side * secants, side) + folds
            reached = np.array([side * (self.formula(point) - here) for point in points])
            broken |= poles & _past_a_pole(reached[0])
            distances.append(np.nan_to_num(reached, nan=np.inf, posinf=np.inf).max(axis=0))
        return Tabled.of(centre, np.where(broken, np.inf, distances))

    def _candidates(self, tangent: FloatArray, secants: FloatArray, side: int) -> list[FloatArray]:
        """Points of the ellipsoid that may take the formula furthest to one side."""
        # The moves of each part alone see past kinks and steps: up to this deviate, and up to all.
        near, far = (self._towards(_greater_gain(*own)) for own in (secants, secants[:, :, -1:]))
        return [
            self._towards(self._gains(tangent)),
            near,
            far,
            self._towards(self._gains(side * self._slopes(near))),
            # Parts that are much correlated go the same way, whatever their slopes.
            self._towards(tangent * self.down),
            self._towards(tangent * self.up),
        ]

    def _fold(self) -> FloatArray:
        """0 where a formula in one part turns back there, as x² does, and else the part itself.

        That holds from the last deviate before the part's limit reaches 0, to err on the safe side.
        """
        reach = np.where(self.centre > 0, self.down, self.up)
        next_reach = np.hstack([reach[:, 1:], reach[:, -1:]])
        turns = self._at_centre * self._slopes(-self.centre) < 0
        return np.where(turns & (np.abs(self.centre) <= next_reach), 0.0, self.centre)

    def _slopes(self, at: FloatArray) -> FloatArray:
        """The formula's slope in each part, from whichever sides it has one."""
        steps = _NUDGE * np.nan_to_num(np.maximum(self.down, self.up), posinf=np.abs(at).max())
        here, found = self.formula(at), []
        for step in np.eye(len(at))[..., None, None] * steps:
            below, above = self.formula(at - step), self.formula(at + step)
            sides = np.array([here - below, above - here]) / step.sum(axis=0)
            usable = np.isfinite(sides)
            found.append(np.where(usable, sides, 0.0).sum(axis=0) / usable.sum(axis=0).clip(1))
        return np.array(found)

    def _secants(self, here: FloatArray) -> FloatArray:
        """The formula's move when each part alone goes to its lower limit, and to its upper."""
        alone = np.eye(len(self.centre), dtype=bool)[..., None, None]
        ends = self.centre - self.down, self.centre + self.up
        return np.array(
            [
                [self.formula(np.where(own, end, self.centre)) - here for own in alone]
                for end in ends
            ]
        )

    def _gains(self, slopes: FloatArray) -> FloatArray:
        """What a line with these slopes gains from each part's limit, signed by the way it lies."""
        return np.where(slopes == 0, 0.0, slopes * np.where(slopes > 0, self.up, self.down))

    def _towards(self, gains: FloatArray) -> FloatArray:
        """The point of the ellipsoid at which a line with these gains is highest."""
        gains = np.nan_to_num(gains).clip(-1e100, 1e100)
        direction = np.einsum("ijk,jdk->idk", self.correlation, gains)
        share = np.nan_to_num(
            direction / np.sqrt((direction * gains).sum(axis=0)), posinf=0, neginf=0
        )
        move = np.where(share == 0, 0.0, share * np.where(share > 0, self.up, self.down))
        return self.centre + move


def _greater_gain(down: FloatArray, up: FloatArray) -> FloatArray:
    """The greater of each part's two gains, if it has any, with the sign of its move."""
    down, up = (np.nan_to_num(gain, nan=np.inf).clip(0.0) for gain in (down, up))
    return np.where(up > down, up, -down)


def _past_a_pole(path: FloatArray) -> BoolArray:
    """From where a rising path jumps to below its start, and rises again, as 1 / x does past 0."""
    before = np.vstack([0 * path[:1], path[:-1]])
    after = np.vstack([path[1:], path[-1:]])
    return np.logical_or.accumulate((before >= 0) & (path < 0) & (after > path), axis=0)
