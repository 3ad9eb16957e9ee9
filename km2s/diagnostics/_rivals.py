"""Whether a doubt bears on a number: does an estimate that is free of it lie an error away?"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from attrs import evolve, frozen

from km2s.core import (
    Batched,
    Caveat,
    Curve,
    Estimand,
    FloatArray,
    IdentificationError,
    IdentificationWarning,
    Km2sError,
    Nuisance,
    OverlapWarning,
    Pullback,
    Sample,
    silenced,
)
from km2s.core.engine import Slot, Trace
from km2s.inference import error_at
from km2s.setups import Weighting

_APART = 1.0  # Standard errors of the result itself.
# A rival settles nothing if its error is so many times the result's, and it lies within two of
# them.
_VAGUE = 3.0
_HEAVY = 10.0  # Times the mean weight of its arm.
# Capping takes a share of an arm's weight. Below this over √(its effective size), that cannot move
# an average by half an error, and the work of trying is saved.
_NEGLIGIBLE = 0.25


@frozen(eq=False, slots=False)
class Doubt:
    """What a sample holds against a slot's value, and the `other` estimand that is free of that.

    A `grave` one is a warning even if the other has no value, so that its weight cannot be judged.
    """

    caveat: Caveat
    other: Nuisance[object]
    sample: Sample
    grave: bool = False

    @cached_property
    def value(self) -> object:
        with suppress(IdentificationError), silenced():
            return self.other(self.sample)
        return None


def declared_doubt(slot: Slot) -> Doubt | None:
    """The doubt that a slot's piece declares, as an estimator may about censoring."""
    with silenced():
        found = slot.parts.rival and slot.parts.rival(slot.sample)
    if not found:
        return None
    caveat, other = found
    return Doubt(Caveat(caveat) if isinstance(caveat, str) else caveat, other, slot.sample)


@frozen(eq=False)
class Rival:
    """A trace as it would be if some of its slots did without what is in doubt.

    Attributes
    ----------
    doubts : mapping
        For each such slot, what the data hold against it.
    instead : mapping
        For each, the estimand that takes its place.
    outputs : sequence
        The value of each output then, or None if it has none.
    name : str
        What a message calls it, after the doubt.
    grave : bool
        As for `Doubt`.
    """

    trace: Trace
    doubts: Mapping[Slot, Caveat]
    instead: Mapping[Slot, Estimand[object]]
    outputs: Sequence[object]
    name: str = "it"
    grave: bool = False

    @staticmethod
    def of(trace: Trace, doubted: Mapping[Slot, Doubt | None]) -> "Rival | None":
        """The rival that is free of all these doubts, if there are any."""
        found = {slot: doubt for slot, doubt in doubted.items() if doubt}
        if not found:
            return None
        caveats = {slot: _warning(d.caveat, IdentificationWarning) for slot, d in found.items()}
        instead = {slot: _recipe_for(d.sample, trace) >> d.other for slot, d in found.items()}
        outputs: list[object] = [None] * len(trace.outputs)
        if all(doubt.value is not None for doubt in found.values()):
            with silenced():
                outputs = trace.with_values({slot: doubt.value for slot, doubt in found.items()})
        return Rival(trace, caveats, instead, outputs, grave=any(d.grave for d in found.values()))

    @staticmethod
    def capped(trace: Trace, weights: Slot, how: Weighting) -> "Rival | None":
        """The rival in which no row weighs over ten times its arm's mean, if that could matter."""
        if (found := weights.once(_too_heavy, how)) is None:
            return None
        cap, doubt = found
        with silenced():
            outputs = trace.with_values({weights: cap(weights.value)})
        own: Estimand[FloatArray] = Estimand(weights.wiring({}))
        instead = own >> cap
        doubts = {weights: _warning(doubt, OverlapWarning)}
        return Rival(trace, doubts, {weights: instead}, outputs, "cutting those weights down")

    @staticmethod
    def balanced(
        trace: Trace, weights: Slot, others: Estimand[FloatArray], doubt: Caveat
    ) -> "Rival":
        """The rival with other weights, which balance the covariates."""
        with silenced():
            outputs = trace.with_values({weights: weights.once(_instead, others)})
        instead = _recipe_for(weights.sample, trace) >> others
        doubts = {weights: _warning(doubt, OverlapWarning)}
        return Rival(trace, doubts, {weights: instead}, outputs, "balancing that")

    def caveats(self, output: int, se: FloatArray | None, arm: str = "") -> list[Caveat]:
        """A warning with the other figure and its error, where the two are furthest apart.

        If the output is an `arm` of a result that does not move itself, it is only a note.
        """
        slot = self.trace.slot_of(output)
        doubts = [self.doubts[s] for s in slot.history() if s in self.doubts] if self.doubts else []
        if not doubts or not (ours := slot.numbers).size:
            return []
        doubt = doubts[0]
        if self.outputs[output] is None:
            finding = f"{doubt.finding} But it gives no figure to compare with on these data."
            return [
                evolve(doubt, finding=finding) if self.grave else Caveat(finding, kind=doubt.kind)
            ]
        theirs = np.array(self.outputs[output], dtype=np.float64, ndmin=1)
        if not (move := np.nan_to_num(np.abs(ours - theirs))).any():
            return []
        if se is None:  # With no inference, the analytic error at one point serves.
            point = int(move.argmax())
            se = np.where(np.arange(len(move)) == point, _error(self.trace, output, point), 0.0)
        apart = np.divide(move, se, out=np.zeros_like(move), where=se > 0)
        if apart[i := int(apart.argmax())] <= _APART:
            return []
        with silenced():
            error = _error(Trace([slot.wiring(self.instead)], self.trace.slots[0].sample), 0, i)
        lead = f"for the {arm} arm by itself, " * bool(arm)
        if isinstance(curve := slot.value, Curve):
            lead += f"at {curve.axis} {curve.index[i]:.4g} "
        lead += self.name
        own_error = f"standard error {error:.2g}" if error >= 0 else "its error is not known"
        finding = (
            f"{doubt.finding} {lead[0].upper()}{lead[1:]} gives {theirs[i]:.3g} ({own_error}) in "
            f"place of {ours[i]:.3g} ({se[i]:.2g})."
        )
        doubt = Caveat("", doubt.remedy, kind=doubt.kind) if arm else doubt
        if error > _VAGUE * se[i] and move[i] < 2 * error:
            finding += " That is too uncertain to show how much this matters."
            return [evolve(doubt, finding=finding, remedy="See study.diagnose().")]
        return [evolve(doubt, finding=finding)]


@frozen(eq=False)
class _Capped:
    limits: FloatArray

    def __call__(self, weight: FloatArray, /) -> FloatArray:
        return np.minimum(weight, self.limits)

    def pullback(self, weight: FloatArray, /) -> Pullback:
        return Batched(lambda gradient: gradient * (weight < self.limits))


def _too_heavy(weights: Slot, how: Weighting) -> tuple[_Capped, Caveat] | None:
    """The cap on the weights and what is to be said of them, unless it takes too little off."""
    sample, weight = how.view(weights.sample), weights.value
    arm, case, flat = sample[how.role].astype(np.intp), sample.weight, weight.ravel()
    if weight.ndim == 2:  # Each row is in every arm in which it has weight.
        arm, case = np.indices(weight.shape)[1].ravel(), (case[:, None] * (weight > 0)).ravel()
    with np.errstate(all="ignore"):  # A subgroup may lack an arm.
        mean = (np.bincount(arm, case * flat) / np.bincount(arm, case))[arm]
        if not (heavy := flat > _HEAVY * mean).any():
            return None
        cap = _Capped(_HEAVY * mean.reshape(weight.shape))
        excess = np.bincount(arm, case * (weight - cap(weight)).ravel())
        if not (excess > _NEGLIGIBLE * np.sqrt(np.bincount(arm, (case * flat) ** 2))).any():
            return None
    doubt = Caveat(
        f"The arms overlap poorly, so a few rows stand in for many: {heavy.sum():,} of "
        f"{len(sample):,} had over {_HEAVY:g} times their arm's mean weight, and up to "
        f"{(flat / mean).max():.0f} times.",
        how._overlap_remedy,
        kind="overlap",
    )
    return cap, doubt


def _instead(weights: Slot, others: Estimand[FloatArray]) -> FloatArray:
    return others(weights.sample)


def _recipe_for(sample: Sample, trace: Trace) -> Estimand[Sample]:
    """The recipe for a sample that some piece worked on, which may be a subgroup."""
    return Estimand(next(slot for slot in trace.slots if slot.value is sample).wiring({}))


def _warning(doubt: Caveat, category: type[Warning]) -> Caveat:
    return Caveat(doubt.finding, doubt.remedy, kind=doubt.kind, category=doubt.category or category)


def _error(trace: Trace, output: int, point: int) -> float:
    """The analytic error of one point, or NaN if some piece has no derivative."""
    with suppress(Km2sError), silenced():
        return error_at(trace, output, point)
    return np.nan
