"""What a setup tells an estimator, and what an estimator is."""

from collections.abc import Mapping
from typing import Protocol, TypeAlias

import numpy as np
from attrs import field, frozen

from km2s.core import (
    SAMPLE,
    Batched,
    Censoring,
    Distribution,
    Estimand,
    FloatArray,
    KaplanMeier,
    Pullback,
    Sample,
    sample_mean,
)

Codes: TypeAlias = tuple[int, ...]


@frozen(eq=False, kw_only=True)
class Arm:
    """One arm of a weighting design: which cells make it up, and how their rows are weighted.

    An arm is also the integrand sign × h, so ``sample_mean(arm, arm.weight)`` is its total weight.

    Attributes
    ----------
    cells : tuple of str
        The roles within whose cells censoring is independent.
    signs : mapping
        +1 or −1 for the codes of each cell in the arm. A complier's arm is a difference of two.
    weight : Estimand
        Each row's weight in its own cell, 0 or more. The arms of a setup share it.
    censoring : Censoring
    gaps : mapping of Estimand
        For each cell in `signs`, each row's share in the population that the cell stands for, less
        its weight in that cell: 1 − T / p for the treated. `DoublyRobust` fills that in by a model.
    """

    cells: tuple[str, ...]
    signs: Mapping[Codes, float]
    weight: Estimand[FloatArray]
    censoring: Censoring = KaplanMeier()
    gaps: Mapping[Codes, Estimand[FloatArray]] = field(factory=dict)
    label = "the arm's weight"
    allows_entry = True

    def __call__(self, sample: Sample, h: FloatArray | None, /) -> FloatArray:
        sign = sample.once(_signs, self.cells, tuple(self.signs.items()))
        return sign if h is None else sign * h

    def pullback(self, sample: Sample, h: FloatArray | None, /) -> Pullback:
        sign = self(sample, None)
        return Batched(lambda gradient: gradient * sign, sparse=True)

    @property
    def population(self) -> Estimand[float]:
        """The size of the population that the arm stands for: its weights and gaps together."""
        total = sample_mean(self, self.weight)
        for codes, gap in self.gaps.items():
            total += self.signs[codes] * sample_mean(_Itself(), gap)
        return total

    def of_population(self, f: Estimand[Distribution]) -> Estimand[Distribution]:
        """The same recipe, declared to have been divided by `population`.

        The test of heterogeneity multiplies by the denominator again. Any other estimator is taken
        to divide by the mean weight.
        """
        return _Divided(f.wiring, self.population)


@frozen(eq=False, repr=False)
class _Divided(Estimand[Distribution]):
    denominator: Estimand[float]


def rows_of(
    arm: Arm, sample: Estimand[Sample] = SAMPLE
) -> Mapping[str, Estimand[tuple[Sample, FloatArray]]]:
    """What an estimator's last step offers: the sample, and each row's weight in the arm."""
    return {"rows": sample.pair(arm.weight * Estimand.of(_Signs(arm)))}


class Estimator(Protocol):
    """From an arm to the recipe for its distribution, which is to have total mass 1.

    It may have a method ``first_step(nuisance)``, through which a setup passes its scores.
    """

    def __call__(self, arm: Arm, /) -> Estimand[Distribution]: ...


def _signs(
    sample: Sample, roles: tuple[str, ...], signs: tuple[tuple[Codes, float], ...]
) -> FloatArray:
    total = np.zeros(len(sample))
    for codes, sign in signs:
        inside = [sample[role] == code for role, code in zip(roles, codes, strict=True)]
        total += sign * np.all(inside, axis=0)
    return total


@frozen
class _Signs:
    arm: Arm
    allows_entry = True

    def __call__(self, sample: Sample, /) -> FloatArray:
        return self.arm(sample, None)

    def pullback(self, _: Sample, /) -> Pullback:
        return Batched(lambda gradient: None)


@frozen
class _Itself:
    def __call__(self, _: Sample, h: FloatArray, /) -> FloatArray:
        return h

    def pullback(self, _: Sample, h: FloatArray, /) -> Pullback:
        return Batched(lambda gradient: gradient)
