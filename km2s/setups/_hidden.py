"""Bounds on each arm's distribution if a confounder was not measured, in Tan's (2006) model.

What is unseen multiplies or divides a row's odds of being in an arm by at most Λ. The rows that are
not in the arm would then have had durations whose density is within that factor of the one that the
covariates imply. Their spells are shortest if the factor is Λ up to some time and 1 / Λ after it,
and longest if it is the reverse. With G their CDF as estimated and π their share of the population,
the arm's CDF F lies between F + π·(g(G) − G) for

    g(u) = min(Λu, 1 − (1 − u) / Λ)    and    g(u) = max(u / Λ, 1 − Λ(1 − u))

With no covariates these bounds are sharp. With covariates they are valid, and may be wider than
need be, since the time at which the factor changes is one for all rows.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import TypeAlias

import numpy as np
from attrs import evolve, frozen

from km2s.core import (
    SAMPLE,
    Batched,
    DataError,
    Distribution,
    Estimand,
    FloatArray,
    Pullback,
    Sample,
    Shape,
    gather,
    no_nuisance,
    sample_mean,
)
from km2s.estimators import Arm, Estimator
from km2s.functionals import MapCDF
from km2s.setups._balancing import ARM_OF, Target
from km2s.setups._setup import Setup


@frozen(eq=False, slots=False)
class HiddenConfounding:
    """`Setup.bounds` for an unconfounded `setup`, whose `arms` are in the order of their codes."""

    setup: Setup
    estimator: Estimator
    arms: Sequence[Arm]
    target: Target

    def __call__(self, odds: float | None, /) -> tuple[Setup, Setup]:
        if self.target == "overlap":
            raise DataError(
                "The overlap population is defined by the propensity score, so a hidden confounder "
                "would change who is in it.",
                'For bounds, use target="all", "treated" or "control".',
            )
        if isinstance(odds, bool) or not isinstance(odds, Real) or not 1 <= odds < math.inf:
            raise DataError(
                "Say how strong a hidden confounder may be, as a finite factor on the odds of "
                f"treatment of 1 or more, such as odds=1.5; got {odds!r}.",
                "study.sensitivity tries a range of them.",
            )
        shorter, longer = (
            evolve(
                self.setup, treated=self._bound(1, odds, way), control=self._bound(0, odds, -way)
            )
            for way in (1, -1)
        )
        return shorter, longer

    def _bound(self, code: int, odds: float, sooner: int) -> Estimand[Distribution]:
        """An arm's distribution if its spells end as soon (1) or as late (−1) as they can."""
        f, arm = self.setup.arms[code], self.arms[code]
        if odds == 1 or ARM_OF.get(self.target) == code:  # The target's own arm is observed.
            return f
        outsiders, move = self._outsiders[code], _Shift(float(odds), sooner)
        shift = outsiders >> MapCDF(move)
        if self.target == "all":
            shift = shift * (1 - sample_mean(arm, no_nuisance))
        rows = gather(SAMPLE, arm.weight, outsiders)
        return gather(f + shift, f, rows) >> _Tilted(arm, move, 1.0 * (self.target == "all"))

    @cached_property
    def _outsiders(self) -> list[Estimand[Distribution]]:
        """G for each arm. Among all rows, one with the weight 1 / p stands for 1 / p − 1 others."""
        if self.target != "all":
            return list(self.setup.arms)
        return [self.estimator(evolve(arm, weight=arm.weight - 1)) for arm in self.arms[:2]]


@frozen
class _Shift:
    """G → g(G) − G. Weighting can take G outside [0, 1], and it is not moved there."""

    odds: float
    sooner: int
    label = "hidden confounding"

    def __call__(self, cdf: FloatArray, /) -> FloatArray:
        gaining, losing = (cdf, 1 - cdf)[:: self.sooner]
        moved = np.minimum((self.odds - 1) * gaining, (1 - 1 / self.odds) * losing)
        return self.sooner * np.maximum(moved, 0.0)


_Given: TypeAlias = tuple[Distribution, Distribution, tuple[Sample, FloatArray, Distribution]]


@frozen
class _Tilted:
    """(bound, estimate, (sample, weights, G)) → the bound, declared as a reweighting of the arm.

    It draws on the arm's rows twice, through F and G, and they must count once. Of a row's weight,
    `own` stands for itself, and the rest is multiplied by Λ or 1 / Λ. That makes the weights more
    uneven than the estimate's, which limits have to allow for.
    """

    arm: Arm
    move: _Shift
    own: float
    label = "a bound"
    value_shape = Shape("same")
    allows_entry = True

    def __call__(self, given: _Given, /) -> Distribution:
        return evolve(given[0], tails=given[1].tails, total=given[1].total)

    def pullback(self, _: object, /) -> Pullback:
        return Batched(lambda gradient: (gradient, None, None))

    def row_weights(self, given: _Given, /) -> FloatArray:
        (sample, weight, g), odds = given[2], self.move.odds
        turn = g.support[g.mass.cumsum() >= 1 / (1 + odds**self.move.sooner)].min(initial=math.inf)
        early = (sample.time < turn) & (sample.ended == 1)
        tilt = np.where(early == (self.move.sooner > 0), odds, 1 / odds)
        return self.arm(sample, self.own + (weight - self.own) * tilt)
