"""What a model of the outcome adds to the two-step estimator, in one cell.

Summed by parts, the doubly robust estimator is the two-step estimator plus the endings that the
model predicts for all the weight that is not seen to end. A row starts with its gap. At each bin
it gains what censoring takes from its weight, less what the inverse probabilities give back:

    Bₗ = Bₗ₋₁·sₗ₋₁ + weight·(Rₗ₋₁ − Rₗ),      massₗ = mean of Bₗ·hₗ

where h is the model's chance of the event in a bin and s that of no ending at all, and R is 1 / G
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
from km2s.estimators._bins import Bins, bins_of
from km2s.estimators._grouped import grouped_masses
from km2s.nuisance import Hazards

# The sample; each row's weight, gap and 1 / G(Y−); the hazards of censoring, of the event, and of
# any competing event.
Given: TypeAlias = tuple[Sample, FloatArray, FloatArray, FloatArray, Hazards, Hazards, Hazards]

_ROWS_A_BLOCK = 2048  # An array of bins × rows is then about a megabyte, and stays in the cache.
# The derivative needs the same blocks for every point of a curve. So many values of each array are
# kept from one point to the next, and the blocks beyond them are worked out again.
_VALUES_KEPT = 3_000_000


@frozen
class Imputation:
    """`Given` → the signed distribution that the model adds in the cell `codes`.

    The cumulative hazard of censoring is held at `cap`, so that 1 / G cannot explode.
    """

    roles: tuple[str, ...]
    codes: Codes
    cap: float

    def __call__(self, given: Given, /) -> Distribution:
        sample, weight, gap, boost = given[:4]
        bins = sample.once(bins_of, self.roles).get(self.codes)
        empty = bins is None or not sample.weight.take(bins.cell.rows).any()
        if empty and sample.weight.dot(gap**2):
            name = ", ".join(map(sample.label, self.roles, self.codes))
            raise IdentificationError(f"The group {name} has no rows to fit the outcome model to.")
        total = None  # All that B ever receives, whether or not the model places it in time.
        if sample.is_observed:
            own = np.empty(0, dtype=np.intp) if bins is None else bins.cell.rows
            total = (
                sample.mean(gap)
                + sample.weight[own].dot((weight * (1 - boost))[own]) / sample.total
            )
        if bins is None or not bins.atoms.size:
            return Distribution([], [], total=total)
        mass = self._masses(given, bins)
        return Distribution(bins.atoms, mass[bins.bin_of] * bins.share / sample.total, total=total)

    def pullback(self, given: Given, /) -> Pullback:
        sample = given[0]
        bins = sample.once(bins_of, self.roles).get(self.codes)
        kept: dict[int, _Block] = {}

        def back(gradient: FloatArray) -> object:
            if bins is None or not gradient.any():
                return None
            in_mass = np.bincount(bins.bin_of, gradient * bins.share) / sample.total
            # Bins after the last that matters, as for an early point of a curve, need no work.
            in_mass = in_mass[: np.flatnonzero(in_mass).max(initial=0) + 1]
            case, weight, gap, boost = np.zeros((4, len(sample)))
            escape, ending, competing = map(_zeros_like, given[4:])
            found = (case, weight, gap, boost, escape, ending, competing)
            for i, (rows, stratum) in enumerate(self._blocks(sample)):
                if i * _ROWS_A_BLOCK * len(bins.knots) < _VALUES_KEPT and i not in kept:
                    kept[i] = _Block.of(given, bins, rows, stratum, self.cap)
                block = kept.get(i) or _Block.of(given, bins, rows, stratum, self.cap, len(in_mass))
                block.pull(in_mass, *found)
            case -= sample.mean(case)  # A case weight also enters the total that divides the mean.
            return (*found[:-1], competing if competing.baselines else None)

        return back

    def _masses(self, given: Given, bins: Bins) -> FloatArray:
        sample, mass = given[0], np.zeros(len(bins.knots))
        if not sample.is_observed:
            grouped = grouped_masses(sample, given[1:4], given[4:], bins, self.roles, self.cap)
            if grouped is not None:
                return grouped
        for rows, stratum in self._blocks(sample):
            block = _Block.of(given, bins, rows, stratum, self.cap)
            mass += (block.held * block.hazard) @ sample.weight[rows]
        return mass

    def _blocks(self, sample: Sample) -> Iterator[tuple[IntArray, int | None]]:
        """Rows, with the number of their stratum's cell if they are this cell's own."""
        for number, cell in enumerate(split(sample, self.roles)):
            own = cell.codes[: len(self.codes)] == self.codes
            for start in range(0, len(cell.rows), _ROWS_A_BLOCK):
                yield cell.rows[start : start + _ROWS_A_BLOCK], number if own else None


@frozen(eq=False)
class _Block:
    """Some rows through time, shape (bins, rows).

    The weight B is `held`. The model gives the `hazard`, the chance of `staying`, and that of being
    `spared` by a competing event until the bin's own events.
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
        bins: Bins,
        rows: IntArray,
        stratum: int | None,
        cap: float,
        count: int | None = None,
    ) -> "_Block":
        sample, weight, gap, boost, escape, ending, competing = given
        staying = np.exp(_increments(ending, rows, count))
        hazard, spared, lead = 1 - staying, None, bins.lead[:count, None]
        if competing.baselines:
            exponent = _increments(competing, rows, count)
            spared = np.exp(lead * exponent)
            hazard *= spared
            staying *= np.exp(exponent)
        held = np.zeros(hazard.shape)
        boosts, following, ended = np.empty(0), np.empty(0, bool), np.empty(0, bool)
        if stratum is not None:
            ended = sample.time[rows] < bins.edges[:count, None]
            exponent = _baseline(escape, stratum, rows)[:count] * escape.ratio[rows]
            following = (exponent < cap) & ~ended
            boosts = np.where(ended, boost[rows], np.exp(np.minimum(exponent, cap)))
            held -= weight[rows] * np.diff(boosts, axis=0, prepend=1.0)
        held[0] += gap[rows]
        for j in range(1, len(held)):
            held[j] += held[j - 1] * staying[j - 1]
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
        """Add these rows' part to the gradient in each of the given values.

        This runs the recursion for B backwards. With gₗ the gradient in the mass of bin l, a unit
        of weight that is held there is worth what it places now and what it carries on:

            Wₗ = gₗ·hₗ + sₗ·Wₗ₊₁

        The gap enters B in the first bin, and so is worth W₀. A rise in a bin's hazard moves the
        weight Bₗ·sₗ from later bins to this one, and is worth Bₗ·sₗ·(gₗ − Wₗ₊₁). Rₗ is taken from B
        in one bin and given back in the next, and is worth weight·(Wₗ₊₁ − Wₗ).
        """
        sample, weight, _, _, escape, ending, competing = self.given
        rows, count, case = self.rows, len(in_mass), sample.weight[self.rows]
        held, hazard = self.held[:count], self.hazard[:count]
        worth, staying = np.zeros((count + 1, len(rows))), self.staying[:count]
        np.multiply(in_mass[:, None], hazard, out=worth[:-1])
        for j in range(count - 2, -1, -1):
            worth[j] += staying[j] * worth[j + 1]
        in_case[rows] = in_mass @ (held * hazard)
        in_gap[rows] = case * worth[0]
        if self.spared is None:
            in_hazards = held * staying * (in_mass[:, None] - worth[1:])
        else:  # A competing hazard takes from all later bins, and by its lead from this one.
            later, now = staying * worth[1:], in_mass[:, None] * hazard
            in_hazards = held * (in_mass[:, None] * self.spared[:count] - now - later)
            in_other = -held * (self.lead[:count] * now + later)
            _add(in_competing, competing, 0, rows, -np.diff(in_other, axis=0, append=0.0), case)
        in_hazards[:-1] -= in_hazards[1:]  # From each bin's own hazard to the cumulative one.
        _add(in_ending, ending, 0, rows, in_hazards, case)
        if self.stratum is not None:
            in_boosts, boosts = np.diff(worth, axis=0), self.boosts[:count]
            both = in_boosts * boosts
            in_weight[rows] = case * (worth[0] + both.sum(axis=0))
            in_boost[rows] = case * weight[rows] * (in_boosts * self.ended[:count]).sum(axis=0)
            both *= self.following[:count]
            _add(in_escape, escape, self.stratum, rows, both, case * weight[rows])


def _increments(hazards: Hazards, rows: IntArray, count: int | None) -> FloatArray:
    """Minus the hazard of each bin."""
    bins = np.diff(_baseline(hazards, 0, rows)[:count], axis=0, prepend=0.0).clip(0.0)
    exponent: FloatArray = -bins * hazards.ratio[rows]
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
