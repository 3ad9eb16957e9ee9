"""From propensity scores to weights that make the arms alike (Li, Morgan and Zaslavsky 2018).

Scores are P(role = 1 | X), shape (n,), or with several arms have a column for each.
"""

from typing import Literal, TypeAlias

import numpy as np
from attrs import frozen

from km2s.core import Batched, FloatArray, IntArray, OverlapWarning, Pullback, Sample, advise

Target: TypeAlias = Literal["all", "treated", "control", "overlap"]
_FEW, _SHRUNK = 10, 5  # An arm is worth under 10 rows, and under a fifth of its own.
ARM_OF = {"control": 0, "treated": 1}


@frozen
class Balancing:
    """(sample, scores) → the target's density at each row, over the row's chance of its own arm.

    That density is 1 for all, an arm's chance for that arm, and 1 / Σ(1 / chance) for the overlap.
    """

    role: str
    target: Target
    label = "the inverse propensity weight"
    allows_entry = True

    def __call__(self, given: tuple[Sample, FloatArray], /) -> FloatArray:
        sample, p = given
        if p.ndim == 1:
            own: FloatArray = np.abs(p - sample.once(_is_control, self.role))
        else:
            own = p[np.arange(len(p)), sample.once(_codes, self.role)]
        np.divide(1.0 if self.target == "all" else self._density(_columns(p)), own, out=own)
        if sample.is_observed:
            self._warn_if_few_count(sample, own)
        return own

    def pullback(self, given: tuple[Sample, FloatArray], /) -> Pullback:
        sample, p = given
        chances, arms = _columns(given[1]), np.arange(2 if p.ndim == 1 else p.shape[1])
        powers = -1.0 * (sample.once(_codes, self.role)[:, None] == arms)
        if self.target == "overlap":
            powers += self._density(chances)[:, None] / chances
        elif self.target != "all":
            powers += arms == ARM_OF[self.target]
        slope = self(given)[:, None] * powers / chances
        if p.ndim == 2:
            return Batched(lambda gradient: (None, gradient[..., None] * slope))
        slope = slope[:, 1] - slope[:, 0]
        return Batched(lambda gradient: (None, gradient * slope), sparse=True)

    def _warn_if_few_count(self, sample: Sample, weight: FloatArray) -> None:
        arm, weight = sample.once(_codes, self.role), weight * sample.weight
        sums, squares = np.bincount(arm, weight), np.bincount(arm, weight**2)
        for code, rows in enumerate(np.bincount(arm)):
            if rows and (size := sums[code] ** 2 / squares[code]) < min(_FEW, rows / _SHRUNK):
                advise(
                    f"A few weights dominate the arm {sample.label(self.role, code)}: its "
                    f"{rows:,} rows are worth {size:.1f}. Its standard errors are unreliable.",
                    OverlapWarning,
                    remedy=overlap_remedy(self.role),
                    kind="overlap",
                )

    def _density(self, chances: FloatArray) -> FloatArray:
        if self.target != "overlap":
            return chances[:, ARM_OF[self.target]]
        density: FloatArray = 1 / (1 / chances).sum(axis=1)
        return density


@frozen
class Gap:
    """(sample, weights) → each row's share in the target, less its weight in the arm `code`.

    The overlap population is defined by the scores. A row's share in it is taken as its weight
    squared, whose mean is that density, and which small errors in the scores do not move.
    """

    code: int
    target: Target

    def __call__(self, given: tuple[Sample, FloatArray], /) -> FloatArray:
        arm, weight = given[0]["treatment"], given[1]
        gap: FloatArray = -weight * (arm == self.code)
        if self.target == "overlap":
            return gap + weight**2
        gap += 1.0 if self.target == "all" else arm == ARM_OF[self.target]
        return gap

    def pullback(self, given: tuple[Sample, FloatArray], /) -> Pullback:
        slope = 2 * given[1] * (self.target == "overlap") - (given[0]["treatment"] == self.code)
        return Batched(lambda gradient: (None, gradient * slope))


def overlap_remedy(role: str) -> str:
    """What to do about extreme weights for this role. Caveats merge only if they say the same."""
    ways = {"treatment": 'pass target="overlap" or trim=', "instrument": "pass trim="}
    way = ways.get(role, "use fewer covariates")
    return f"See study.diagnose(), merge rare categories, or {way}."


def _columns(p: FloatArray) -> FloatArray:
    return np.array([1 - p, p]).T if p.ndim == 1 else p


def _is_control(sample: Sample, role: str) -> FloatArray:
    return 1 - sample[role]


def _codes(sample: Sample, role: str) -> IntArray:
    return sample[role].astype(np.intp)
