"""What a result has to say: the one place where that is decided.

Pieces report what only they can see, such as a horizon. The review adds what takes the whole result
to judge, keeps a doubt only where it bears on this number, and says each cause once.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

from attrs import evolve, frozen

from km2s.core import Caveat, Estimand, FloatArray, Sample
from km2s.core.engine import Masses, Slot, Trace, heard, merged
from km2s.diagnostics._balance import arm_codes
from km2s.diagnostics._imbalance import imbalance
from km2s.diagnostics._reliability import (
    beyond_range,
    small_samples,
    undefined_draws,
    unexplained_gaps,
    weak_limits,
)
from km2s.diagnostics._rivals import Rival
from km2s.frames import Origin
from km2s.inference import Confidence, Uncertainty, sources_of
from km2s.setups import Weighting


@frozen(eq=False)
class Weighted:
    """How an effect's arms are weighted: the setup's way, as wired for it, and its arm's code.

    That is None if the effect draws on all the arms of the role.
    """

    how: Weighting
    weights: Estimand[FloatArray]
    code: int | None


@frozen(eq=False, slots=False)
class Review:
    """The caveats of the outputs of one run.

    Attributes
    ----------
    found : mapping
        The uncertainty and the limits of each output that has any.
    general : sequence of Caveat
        Those of the method of inference, which touch every output.
    weighted : sequence of Weighted
        All that the outputs use.
    """

    trace: Trace
    origin: Origin
    found: Mapping[int, tuple[Uncertainty, Confidence]]
    general: Sequence[Caveat]
    weighted: Sequence[Weighted]

    def caveats(
        self,
        outputs: Mapping[int, str],
        weighted: Weighted | None,
        where: str,
        more: Sequence[Caveat],
    ) -> dict[int, list[Caveat]]:
        """Those of one result, for each of its named outputs: any arms, and then itself.

        `where` names its subgroup, and `more` are caveats of the numbers that head it.
        """
        *arms, whole = outputs
        shared, rivals = [*more], [*filter(None, [self._declared])] if heard() else []
        if whole in self.found:
            sample, measure = measured(self.trace, whole)
            shared += sample.once(small_samples, measure)
        if weighted and (weights := self._weights[weighted]) and heard():
            how, names = weighted.how, self.origin.columns
            rivals += filter(None, [Rival.capped(self.trace, weights, how)])
            codes = weights.once(_other_codes, how) if weighted.code is None else [weighted.code]
            gaps = (imbalance(weights.sample, how, weights.value, names, code) for code in codes)
            if left := next(filter(None, gaps), None):
                shared.append(left.caveat)
                if left.balancing:
                    rivals.append(Rival.balanced(self.trace, weights, left.balancing, left.caveat))
        found = {output: [*shared, *self._own(output)] for output in outputs}
        errors = {output: self.found[output][0].se for output in outputs if output in self.found}
        for rival in rivals:
            found[whole] += (moved := rival.caveats(whole, errors.get(whole)))
            for arm in (arm for arm in arms if arm in errors):
                found[arm] += (own := rival.caveats(arm, errors[arm]))
                if own and not moved:  # A table shows the arms too.
                    found[whole] += (moved := rival.caveats(arm, errors[arm], outputs[arm]))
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

    @cached_property
    def _declared(self) -> Rival | None:
        return Rival.declared(self.trace)

    @cached_property
    def _weights(self) -> dict[Weighted, Slot | None]:
        slots = self.trace.slots_of([weighted.weights for weighted in self.weighted])
        return dict(zip(self.weighted, slots, strict=True))


def _other_codes(weights: Slot, how: Weighting) -> tuple[int, ...]:
    return arm_codes(how.view(weights.sample)[how.role])[:-1]


def measured(trace: Trace, output: int) -> tuple[Sample, Masses | None]:
    """The sample that an output is about, and its finest correction for censoring."""
    slot = trace.slot_of(output)
    measures = [step.piece for step in slot.history() if isinstance(step.piece, Masses)]
    finest = max(measures, key=lambda measure: len(measure.by), default=None)
    samples = {source.sample for source in sources_of(slot)}
    return samples.pop() if len(samples) == 1 else trace.slots[0].sample, finest
