"""Each subject's mass in an arm from which some leave, and the derivative of that."""

from typing import Any, TypeAlias

import numpy as np
from attrs import frozen

from km2s.core import (
    Cell,
    Distribution,
    FloatArray,
    IdentificationError,
    IntArray,
    KaplanMeier,
    Pullback,
    Sample,
    split,
)
from km2s.estimators._arm import Arm
from km2s.estimators._stretches import Stretches
from km2s.estimators._waits import Lasting, Waits
from km2s.nuisance import Hazards

Fitted: TypeAlias = tuple[Sample, FloatArray, Hazards]
"""The sample, each row's weight at the start, and the arm's hazards of leaving."""


@frozen
class Plan:
    """What an arm's observed sample and its replicates share. Its methods are for `Sample.once`."""

    arm: Arm
    covariates: tuple[str, ...] | None
    name: str

    def named(self, sample: Sample) -> str:
        """What messages call the arm."""
        cell = ", ".join(map(sample.label, self.arm.cells, next(iter(self.arm.signs))))
        return f"the arm {cell}" if cell else self.name

    def cells(self, sample: Sample) -> list[Cell]:
        cells = split(sample, self.arm.cells)
        own = [cell for cell in cells if cell.codes[: len(self.arm.cells)] in self.arm.signs]
        if not own:
            raise IdentificationError("An arm has no rows.")
        return own

    def waits(self, sample: Sample) -> Waits:
        subjects = np.sort(np.concatenate([cell.rows for cell in sample.once(self.cells)]))
        names = tuple(sample.covariates) if self.covariates is None else self.covariates
        return Waits.of(sample, subjects, names)

    def stretches(self, sample: Sample) -> list[tuple[Cell, Stretches]]:
        cells, waits = sample.once(self.cells), sample.once(self.waits)
        return [(cell, Stretches.of(sample, cell, waits)) for cell in cells if cell.events.size]

    def at_events(self, sample: Sample) -> tuple[IntArray, Lasting]:
        waits = sample.once(self.waits)
        ended = np.flatnonzero(sample.event[waits.subjects])
        rows = waits.subjects[ended]
        return rows, waits.at(ended, waits.times.searchsorted(sample.time[rows]))

    def atoms(self, sample: Sample) -> tuple[IntArray, IntArray, Distribution]:
        """The rows with the event in question, the atom of each, and a law with no mass yet."""
        rows = sample.once(self.waits).subjects
        rows = rows[sample.ended[rows] == 1]
        support, atom = np.unique(sample.time[rows], return_inverse=True)
        tails = tuple(cell.tail for cell in sample.once(self.cells))
        horizon = min(tail.horizon for tail in tails)
        return rows, atom, Distribution(support, 0 * support, horizon, tails=tails, total=1.0)


@frozen
class WaitingRows:
    """Sample → the rows of an arm's `Waits`, each with its subject's case weight."""

    plan: Plan
    allows_entry = True

    def __call__(self, sample: Sample, /) -> Sample:
        waits = sample.once(self.plan.waits)
        if sample.is_observed:
            return waits.rows
        factors = (sample.weight / sample.observed.weight).take(waits.subjects)
        if not factors.any():
            raise IdentificationError("An arm has no rows.")
        return waits.rows.replicate(factors.take(waits.history.subject))

    def pullback(self, sample: Sample, /) -> Pullback:
        waits = sample.once(self.plan.waits)

        def back(gradient: FloatArray) -> FloatArray:
            return added_up(waits.subjects, waits.history.totals(gradient), len(sample))

        return back


@frozen
class ProductLimit:
    """→ each subject's mass: its cell's share of the arm, times the mass of its last stretch."""

    plan: Plan
    allows_entry = True

    def __call__(self, given: Fitted, /) -> FloatArray:
        mass = np.zeros(len(given[0]))
        for _, stretches, share, rows in self._cells(given):
            steps = KaplanMeier()(rows, stretches.cells)
            mass[stretches.subject[stretches.ending]] = share * steps[stretches.ending]
        return mass

    def pullback(self, given: Fitted, /) -> Pullback:
        sample, balancing, hazards = given
        weight, mass = sample.weight * balancing, self(given)
        inside = sample.once(self.plan.waits).subjects
        total = weight[inside].sum()
        parts = [
            (cell, own, share, rows, KaplanMeier().pullback(rows, own.cells))
            for cell, own, share, rows in self._cells(given)
        ]
        to_hazards = [own.lasting.pullback(hazards) for _, own, *_ in parts]

        def back(gradient: FloatArray) -> object:
            in_log_weight, in_hazards = np.zeros(len(sample)), None
            in_log_weight[inside] = -(gradient @ mass) * weight[inside] / total
            for (cell, own, share, rows, to_rows), onward in zip(parts, to_hazards, strict=True):
                in_share = gradient[cell.rows] @ mass[cell.rows] / share
                in_log_weight[cell.rows] += in_share * weight[cell.rows] / total
                in_steps = np.zeros(len(rows))
                in_steps[own.ending] = on_events = share * gradient[own.subject[own.ending]]
                # A stretch after the last event that is read has no say.
                used = slice(own.reach[on_events != 0].max(initial=0))
                in_logs = to_rows(in_steps)[used] * rows.weight[used]
                in_log_weight += np.bincount(own.subject[used], in_logs, len(sample))
                in_hazards = _together(in_hazards, onward(in_logs))
            in_balancing = in_log_weight / np.where(balancing > 0, balancing, np.inf)
            return in_log_weight / sample.weight, in_balancing, in_hazards

        return back

    def _cells(self, given: Fitted) -> list[tuple[Cell, Stretches, float, Sample]]:
        """Each with its stretches, its share of the arm, and the stretches under their weights."""
        sample, balancing, hazards = given
        weight, found = sample.weight * balancing, []
        total = weight.take(sample.once(self.plan.waits).subjects).sum()
        for cell, own in sample.once(self.plan.stretches):
            rows = own.rows.replicate(weight.take(own.subject) * own.lasting.weights(hazards))
            if rows.total:
                found.append((cell, own, float(weight.take(cell.rows).sum() / total), rows))
        return found


def _together(one: Any, other: Any) -> object:  # Two gradients in `Hazards`, or None and one.
    return other if one is None else ((one[0][0] + other[0][0],), one[1] + other[1], None)


@frozen
class AtEvents:
    """→ 1 / W just before each of the arm's events, and 0 on all other rows."""

    plan: Plan
    allows_entry = True

    def __call__(self, given: Fitted, /) -> FloatArray:
        rows, lasting = given[0].once(self.plan.at_events)
        return added_up(rows, lasting.weights(given[2]), len(given[0]))

    def pullback(self, given: Fitted, /) -> Pullback:
        rows, lasting = given[0].once(self.plan.at_events)
        weights, back = lasting.weights(given[2]), lasting.pullback(given[2])
        return lambda gradient: (None, None, back(gradient[rows] * weights))


def added_up(places: IntArray, values: FloatArray, size: int) -> FloatArray:
    return np.asarray(np.bincount(places, values, size), dtype=np.float64)
