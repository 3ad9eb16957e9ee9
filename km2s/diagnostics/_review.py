"""What a result has to say: the one place where that is decided.

Pieces report what only they can see, such as a horizon. The review adds what takes the whole result
to judge, keeps a doubt only where it bears on this number, and says each cause once.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

from attrs import evolve, frozen

from km2s.core import Caveat, Sample
from km2s.core.engine import Masses, Slot, Trace, heard, merged
from km2s.diagnostics._balance import arm_codes
from km2s.diagnostics._dependence import doubts_of_censoring
from km2s.diagnostics._entry import entry_caveats
from km2s.diagnostics._imbalance import imbalance
from km2s.diagnostics._reliability import (
    beyond_range,
    small_samples,
    undefined_draws,
    unexplained_gaps,
    weak_limits,
)
from km2s.diagnostics._rivals import Rival, declared_doubt
from km2s.frames import Origin
from km2s.inference import Confidence, Uncertainty, sources_of
from km2s.setups import ArmOf, Weighting


@frozen(eq=False, slots=False)
class Review:
    """The caveats of the outputs of one run.

    Attributes
    ----------
    found : mapping
        The uncertainty and the limits of each output that has any.
    general : sequence of Caveat
        Those of the method of inference, which touch every output.
    """

    trace: Trace
    origin: Origin
    found: Mapping[int, tuple[Uncertainty, Confidence]]
    general: Sequence[Caveat]

    def caveats(
        self, whole: int, arms: Mapping[int, str], where: str, more: Sequence[Caveat]
    ) -> dict[int, list[Caveat]]:
        """Those of one result, for its own output, `whole`, and for those of its named arms.

        `where` names its subgroup, and `more` are caveats of the numbers that head it.
        """
        shared, rivals = [*more], []
        if whole in self.found:
            sample, measure = measured(self.trace, whole)
            shared += sample.once(small_samples, measure)
        if heard():
            imbalances, of_weights = self._of_weights(self.trace.slot_of(whole))
            shared, rivals = [*shared, *imbalances], [*self._rivals, *of_weights]
            shared += self._of_entry(self.trace.slot_of(whole))
        found = {output: [*shared, *self._own(output)] for output in (*arms, whole)}
        errors = {output: self.found[output][0].se for output in found if output in self.found}
        for rival in rivals:
            moved = rival.caveats(whole, errors.get(whole))
            for arm in filter(errors.__contains__, arms):
                own = rival.caveats(arm, errors[arm])
                found[arm] += own
                if own and not moved:  # A table shows the arms too.
                    moved = rival.caveats(arm, errors[arm], arms[arm])
            found[whole] += moved
        place = (where,) if where else ()
        return {
            output: merged(
                [
                    *self.origin.caveats,
                    *self.general,
                    *(evolve(c, where=place) if place and not c.where else c for c in own),
                ]
            )
            for output, own in found.items()
        }

    def _own(self, output: int) -> list[Caveat]:
        """What the pieces behind an output reported, and what its own numbers show."""
        slot = self.trace.slot_of(output)
        caveats = [
            evolve(caveat, errors_only=False)
            for caveat in self.trace.caveats(output)
            if output in self.found or not caveat.errors_only
        ]
        if not any(caveat.category for caveat in caveats):
            caveats += unexplained_gaps(slot)
        if output in self.found:
            caveats += undefined_draws(slot, *self.found[output])
            caveats += weak_limits(slot, *self.found[output])
        return [*caveats, *beyond_range(slot)]

    def _of_entry(self, output: Slot) -> list[Caveat]:
        """What speaks against the product limits behind an output, if rows enter late."""
        if output.sample.entry is None:
            return []
        return [caveat for slot in output.history() for caveat in slot.once(entry_caveats)]

    def _of_weights(self, output: Slot) -> tuple[list[Caveat], list[Rival]]:
        """The imbalance and the rivals of the weights behind the arms that an output is made of."""
        arms: dict[tuple[Slot, Weighting], set[int]] = {}
        for slot in output.history():
            weights = self._weights.get(slot)
            if weights is not None and isinstance(slot.piece, ArmOf):
                arms.setdefault((weights, slot.piece.weighting), set()).add(slot.piece.code)
        caveats, rivals = [], []
        for (weights, how), used in arms.items():
            rivals.append(Rival.capped(self.trace, weights, how))
            codes = sorted(used - {0}) or [1]
            if how.role != "treatment":  # Each arm draws on all the groups of any other role.
                codes = weights.once(_other_codes, how)
            gaps = (
                imbalance(weights.sample, how, weights.value, self.origin.columns, c) for c in codes
            )
            if left := next(filter(None, gaps), None):
                caveats.append(left.caveat)
                if left.balancing:
                    rivals.append(Rival.balanced(self.trace, weights, left.balancing, left.caveat))
        return caveats, [*filter(None, rivals)]

    @cached_property
    def _rivals(self) -> list[Rival]:
        """Those that pieces declare, and that of integrals whose censoring no piece reviews."""
        declared = {
            slot: slot.once(declared_doubt) for slot in self.trace.slots if slot.parts.rival
        }
        every = (
            Rival.of(self.trace, declared),
            Rival.of(self.trace, doubts_of_censoring(self.trace)),
        )
        return [*filter(None, every)]

    @cached_property
    def _weights(self) -> dict[Slot, Slot | None]:
        """For the last step of each arm of a setup, the slot that holds its weights."""
        pieces = {slot: slot.piece for slot in self.trace.slots if isinstance(slot.piece, ArmOf)}
        return self.trace.slots_beside(
            {slot: arm.weighting.weights for slot, arm in pieces.items()}
        )


def _other_codes(weights: Slot, how: Weighting) -> list[int]:
    return [*arm_codes(how.view(weights.sample)[how.role])[:-1]]


def measured(trace: Trace, output: int) -> tuple[Sample, Masses | None]:
    """The sample that an output is about, and its finest correction for censoring."""
    slot = trace.slot_of(output)
    measures = [step.piece for step in slot.history() if isinstance(step.piece, Masses)]
    finest = max(measures, key=lambda measure: len(measure.by), default=None)
    samples = {source.sample for source in sources_of(slot)}
    return samples.pop() if len(samples) == 1 else trace.slots[0].sample, finest
