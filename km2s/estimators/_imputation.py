"""What a model of the outcome adds to the two-step estimator, in one cell.

Summed by parts, the doubly robust estimator is the two-step estimator plus the endings that the
model predicts for all the weight that is not seen to end. A row starts with its gap. At each step
it gains what censoring takes from its weight, less what the inverse probabilities give back:

    Bₗ = Bₗ₋₁·sₗ₋₁ + weight·(Rₗ₋₁ − Rₗ),      massₗ = mean of Bₗ·hₗ

where h is the model's chance of the event in a step and s that of no ending at all, and R is 1 / G
while the row is uncensored and 0 afterwards. Nothing is divided by a survival probability, and rows
are taken in blocks.
"""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from attrs import frozen

from km2s.core import (
    BoolArray,
    Distribution,
    FloatArray,
    IdentificationError,
    IntArray,
    Pullback,
    Sample,
    split,
)
from km2s.estimators._arm import Codes
from km2s.estimators._steps import Steps, steps_of
from km2s.nuisance import Hazards

# The sample; each row's weight, gap and 1 / G(Y−); the hazards of censoring, of the event, and of
# any competing event.
Given: TypeAlias = tuple[Sample, FloatArray, FloatArray, FloatArray, Hazards, Hazards, Hazards]

_ROWS_A_BLOCK = 2048
_VALUES_KEPT = 3_000_000  # Between the points of a curve. Blocks beyond are worked out again.


@frozen
class Imputation:
    """`Given` → the signed distribution that the model adds in the cell `codes`."""

    roles: tuple[str, ...]
    codes: Codes
    cap: float

    def __call__(self, given: Given, /) -> Distribution:
        sample, weight, gap, boost = given[:4]
        steps = sample.once(steps_of, self.roles).get(self.codes)
        if (steps is None or not sample.weight[steps.cell.rows].any()) and sample.weight.dot(
            gap**2
        ):
            name = ", ".join(map(sample.label, self.roles, self.codes))
            raise IdentificationError(f"The cell {name} has no rows to fit the outcome model to.")
        total = None
        if sample.is_observed:
            own = np.empty(0, dtype=np.intp) if steps is None else steps.cell.rows
            total = (
                sample.mean(gap)
                + sample.weight[own].dot((weight * (1 - boost))[own]) / sample.total
            )
        if steps is None or not steps.atoms.size:
            return Distribution([], [], total=total)
        mass = np.zeros(len(steps.knots))
        for rows, stratum in self._blocks(sample):
            block = _Block.of(given, steps, rows, stratum, self.cap)
            mass += (block.held * block.hazard) @ sample.weight[rows]
        return Distribution(steps.atoms, mass[steps.step] * steps.share / sample.total, total=total)

    def pullback(self, given: Given, /) -> Pullback:
        sample = given[0]
        steps = sample.once(steps_of, self.roles).get(self.codes)
        kept: dict[int, _Block] = {}

        def back(gradient: FloatArray) -> object:
            if steps is None or not gradient.any():
                return None
            in_mass = np.bincount(steps.step, gradient * steps.share) / sample.total
            in_mass = in_mass[: np.flatnonzero(in_mass).max(initial=0) + 1]
            case, weight, gap, boost = np.zeros((4, len(sample)))
            escape, ending, competing = map(_zeros_like, given[4:])
            found = (case, weight, gap, boost, escape, ending, competing)
            for i, (rows, stratum) in enumerate(self._blocks(sample)):
                if i * _ROWS_A_BLOCK * len(steps.knots) < _VALUES_KEPT and i not in kept:
                    kept[i] = _Block.of(given, steps, rows, stratum, self.cap)
                block = kept.get(i) or _Block.of(
                    given, steps, rows, stratum, self.cap, len(in_mass)
                )
                block.pull(in_mass, *found)
            case -= sample.mean(case)
            return (*found[:-1], competing if competing.baselines else None)

        return back

    def _blocks(self, sample: Sample) -> Iterator[tuple[IntArray, int | None]]:
        """Rows, with the number of their stratum's cell if they are this cell's own."""
        for number, cell in enumerate(split(sample, self.roles)):
            own = cell.codes[: len(self.codes)] == self.codes
            for start in range(0, len(cell.rows), _ROWS_A_BLOCK):
                yield cell.rows[start : start + _ROWS_A_BLOCK], number if own else None


@frozen(eq=False)
class _Block:
    """Some rows through time, shape (steps, rows).

    The weight B is `held`. The model gives the `hazard`, the chance of `staying`, and that of being
    `spared` by a competing event until the step's own events.
    For the cell's own rows, `boosts` is R, which follows the model of censoring where `following`.
    """

    given: Given
    rows: IntArray
    stratum: int | None
    held: FloatArray
    lead: FloatArray
    hazard: FloatArray
    staying: FloatArray
    spared: FloatArray | None
    boosts: FloatArray
    following: BoolArray
    ended: BoolArray

    @classmethod
    def of(
        cls,
        given: Given,
        steps: Steps,
        rows: IntArray,
        stratum: int | None,
        cap: float,
        count: int | None = None,
    ) -> "_Block":
        sample, weight, gap, boost, escape, ending, competing = given
        staying = np.exp(_increments(ending, rows, count))
        hazard, spared, lead = 1 - staying, None, steps.lead[:count, None]
        if competing.baselines:
            exponent = _increments(competing, rows, count)
            spared = np.exp(lead * exponent)
            hazard *= spared
            staying *= np.exp(exponent)
        held = np.zeros(hazard.shape)
        boosts, following, ended = np.empty(0), np.empty(0, bool), np.empty(0, bool)
        if stratum is not None:
            ended = sample.time[rows] < steps.edges[:count, None]
            exponent = _baseline(escape, stratum, rows)[:count] * escape.ratio[rows]
            following = (exponent < cap) & ~ended
            boosts = np.where(ended, boost[rows], np.exp(np.minimum(exponent, cap)))
            held -= weight[rows] * np.diff(boosts, axis=0, prepend=1.0)
        held[0] += gap[rows]
        for step in range(1, len(held)):
            held[step] += held[step - 1] * staying[step - 1]
        return cls(
            given, rows, stratum, held, lead, hazard, staying, spared, boosts, following, ended
        )

    def pull(
        self,
        in_mass: FloatArray,
        in_case: FloatArray,
        in_weight: FloatArray,
        in_gap: FloatArray,
        in_boost: FloatArray,
        in_escape: Hazards,
        in_ending: Hazards,
        in_competing: Hazards,
    ) -> None:
        """Add these rows' part to the gradient in each of the given values."""
        sample, weight, _, _, escape, ending, competing = self.given
        rows, count, case = self.rows, len(in_mass), sample.weight[self.rows]
        held, hazard = self.held[:count], self.hazard[:count]
        # What a unit of weight that is held at each step, and after the last, is worth.
        worth, staying = np.zeros((count + 1, len(rows))), self.staying[:count]
        np.multiply(in_mass[:, None], hazard, out=worth[:-1])
        for step in range(count - 2, -1, -1):
            worth[step] += staying[step] * worth[step + 1]
        in_case[rows] = in_mass @ (held * hazard)
        in_gap[rows] = case * worth[0]
        if self.spared is None:
            in_steps = held * staying * (in_mass[:, None] - worth[1:])
        else:
            later, now = staying * worth[1:], in_mass[:, None] * hazard
            in_steps = held * (in_mass[:, None] * self.spared[:count] - now - later)
            in_other = -held * (self.lead[:count] * now + later)
            _add(in_competing, competing, 0, rows, -np.diff(in_other, axis=0, append=0.0), case)
        in_steps[:-1] -= in_steps[1:]
        _add(in_ending, ending, 0, rows, in_steps, case)
        if self.stratum is not None:
            in_boosts, boosts = np.diff(worth, axis=0), self.boosts[:count]
            both = in_boosts * boosts
            in_weight[rows] = case * (worth[0] + both.sum(axis=0))
            in_boost[rows] = case * weight[rows] * (in_boosts * self.ended[:count]).sum(axis=0)
            both *= self.following[:count]
            _add(in_escape, escape, self.stratum, rows, both, case * weight[rows])


def _increments(hazards: Hazards, rows: IntArray, count: int | None) -> FloatArray:
    """Minus the hazard of each step."""
    steps = np.diff(_baseline(hazards, 0, rows)[:count], axis=0, prepend=0.0).clip(0.0)
    exponent: FloatArray = -steps * hazards.ratio[rows]
    return exponent


def _baseline(hazards: Hazards, cell: int, rows: IntArray) -> FloatArray:
    baseline = hazards.baselines[cell]
    return baseline if baseline.shape[1] == 1 else baseline[:, rows]


def _zeros_like(hazards: Hazards) -> Hazards:
    baselines = tuple(np.zeros(baseline.shape) for baseline in hazards.baselines)
    return Hazards(baselines, np.zeros(len(hazards.ratio)), np.zeros(len(hazards.own)))


def _add(
    total: Hazards, at: Hazards, cell: int, rows: IntArray, gradient: FloatArray, scale: FloatArray
) -> None:
    """Add scale × a gradient in the cumulative hazards. A learner's, by row, are held fixed."""
    if (baseline := at.baselines[cell]).shape[1] == 1:
        count = len(gradient)
        total.baselines[cell][:count, 0] += gradient @ (scale * at.ratio[rows])
        total.ratio[rows] += scale * (baseline[:count, 0] @ gradient)
