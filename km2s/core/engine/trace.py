"""Running a wiring: forwards for values, backwards for derivatives."""

import math
from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from operator import attrgetter
from typing import Any, TypeVar, TypeVarTuple

import numpy as np
from attrs import evolve

from km2s.core.arrays import FloatArray, guarded
from km2s.core.caveats import Caveat, collecting, report
from km2s.core.curve import Curve
from km2s.core.distribution import Distribution
from km2s.core.engine.calls import NoDerivative, call, pullback_of, require_type
from km2s.core.engine.gradients import (
    add_multiple,
    added,
    dense,
    multiple_of,
    pulled_back,
    takes_sparse,
)
from km2s.core.engine.numerical.automatic import automatic
from km2s.core.engine.numerical.directions import REPLICATES
from km2s.core.engine.program import Flattening, Piece, Program, Step, Wiring, fingerprint
from km2s.core.engine.slots import Slot
from km2s.core.engine.subsamples import Subset
from km2s.core.errors import IdentificationError
from km2s.core.parts import Parts
from km2s.core.protocols import Gradient, Pullback
from km2s.core.sample import Sample

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


class Trace:
    """Some outputs computed from one input, with all that was needed on the way.

    This is all that the rest of km2s knows of a run. It reads values and their origins through
    `slots`, derivatives through `pull`, and replays the run through `program`. With `derive`, a
    piece that has no derivative is given an automatic one. It goes on `after` an earlier trace of
    the same input, if one is given, and does not run that one's steps again.

    Attributes
    ----------
    outputs : list
        The value of each output.
    program : Program
        The same steps with every choice settled, to be run again on replicates.
    """

    def __init__(
        self,
        outputs: Iterable[Wiring],
        source: object,
        derive: bool = True,
        after: "Trace | None" = None,
    ) -> None:
        self._automatic = derive
        self._flat: Flattening = Flattening(after._flat if after else None)
        ends = tuple([self._flat.emit(output) for output in outputs])
        self.program: Program = Program(after.program.steps if after else (), ends)
        # The values are of whatever types the pieces return.
        self._values: dict[int, Any] = dict(after._values) if after else {0: source}
        self._slots: list[Slot] = [*after.slots] if after else []
        self._caveats: dict[int, dict[Caveat, None]] = dict(after._caveats) if after else {}
        self._pullbacks: dict[int, Pullback] = {}
        self._waiting: list[int] = []
        self._run_new_steps()
        self.outputs = [self._values[slot] for slot in self.program.outputs]
        report([caveat for caveats in self._caveats.values() for caveat in caveats])

    @property
    def slots(self) -> Sequence[Slot]:
        """Every value in the order in which it was computed. The first is the input."""
        if len(self._slots) > len(self.program.steps):
            return self._slots
        if not self._slots:
            self._slots.append(Slot(0, self._values[0], self._values[0]))
        for step in self.program.steps[len(self._slots) - 1 :]:
            number, inputs = len(self._slots), tuple(self._slots[i] for i in step.inputs)
            value, sample = self._values[number], self._values[step.scope]
            self._slots.append(Slot(number, value, sample, step.piece, inputs))
        return self._slots

    def slot_of(self, output: int) -> Slot:
        """The slot that holds an output."""
        return self.slots[self.program.outputs[output]]

    def slots_beside(self, wirings: Mapping[Slot, Wiring]) -> dict[Slot, Slot | None]:
        """For each slot, the one that holds a wiring's value on the same sample, if any does."""
        flat, found = Flattening(self._flat), {}
        for slot, wiring in wirings.items():
            number = flat.emit(wiring, self._scope(slot), self._scope(slot))
            found[slot] = self.slots[number] if number <= len(self._flat.steps) else None
        return found

    def add_step(self, wiring: Wiring, given: Slot) -> Slot:
        """Apply more pieces to the value in a slot, and return the slot that they fill."""
        return self._extended(wiring, given.number, self._scope(given))

    def add_beside(self, wiring: Wiring, slot: Slot) -> Slot:
        """The same, for pieces that start from the sample on which this slot's piece worked."""
        return self._extended(wiring, self._scope(slot), self._scope(slot))

    def add_output(self, slot: Slot) -> int:
        """Make a slot one more output, and return its number."""
        self.program = evolve(self.program, outputs=(*self.program.outputs, slot.number))
        self.outputs = [*self.outputs, slot.value]
        return len(self.outputs) - 1

    def caveats(self, output: int) -> list[Caveat]:
        """The caveats of the pieces that an output rests on."""
        history = self.slot_of(output).history() if self._caveats else ()
        return [caveat for slot in history for caveat in self._caveats.get(slot.number, ())]

    def add_caveat(self, outputs: Iterable[int], caveat: Caveat) -> None:
        """Keep a caveat as one of these outputs'."""
        self._keep([self.program.outputs[output] for output in outputs], [caveat])

    def pull(
        self,
        start: int | Slot,
        gradient: Gradient,
        batch: int | None = None,
        known: dict[int, tuple[Gradient, FloatArray]] | None = None,
        shortcut: Callable[[Slot, Gradient], FloatArray | None] | None = None,
    ) -> Gradient:
        """The chain rule: from a gradient in an output, or in a slot, to the gradient in the input.

        With `batch`, the gradient is so many of them along its first axis, and so is the result.

        Calls that share `known`, a dict, share work if the input is a sample. It is filled with
        gradients that went through a slot, and what they came to. A multiple of one goes no
        further, so an effect costs little once its arms are done.

        `shortcut` is shown each slot that the whole of the gradient goes through. If it returns
        anything but None, that is the result.
        """
        first = start.number if isinstance(start, Slot) else self.program.outputs[start]
        pending, passed_whole = {first: gradient}, {}
        own = None  # An array made here. No piece holds it, so it can be added to in place.
        while pending and (slot := max(pending)):
            here, step = pending.pop(slot), self.program.steps[slot - 1]
            earlier = known.get(slot) if known else None
            if earlier and (factors := multiple_of(here, earlier[0], batch)) is not None:
                if own is not None and pending.get(0) is own:
                    add_multiple(pending[0], factors, earlier[1])
                    continue
                passed = [(0, factors * earlier[1])]
                own = own if 0 in pending else passed[0][1]
            elif step.piece is None:
                passed = list(zip(step.inputs, here, strict=True))
            else:
                if not pending and slot in self._junctions:
                    passed_whole[slot] = here
                rest = shortcut(self.slots[slot], here) if shortcut and not pending else None
                if rest is not None:
                    passed = [(0, rest)]
                else:
                    pulled = self._heard([slot], self._through, step.piece, slot, here, batch)
                    passed = [(step.inputs[0], pulled)]
            for target, part in passed:
                if part is None:
                    continue
                if own is not None and pending.get(target) is own:
                    own += dense(part)
                else:
                    pending[target] = added(pending.get(target), part)
        if known is not None and pending:
            known.update({slot: (here, pending[0]) for slot, here in passed_whole.items()})
        return dense(pending.get(0))

    def takes_sparse(self, slot: Slot) -> bool:
        """Whether the pullback of the piece in a slot may be given a `Sparse` gradient."""
        assert slot.piece is not None
        return takes_sparse(self._heard([slot.number], self._kept, slot.piece, slot.number))

    def free_pullbacks(self) -> None:
        """Let go of the arrays that derivatives keep. A later `pull` makes them again."""
        self._pullbacks.clear()

    def with_values(self, changes: Mapping[Slot, object]) -> list[object]:
        """The outputs if some slots held other values. One that is then not identified is None."""
        changed = {slot.number: value for slot, value in changes.items()}
        values, stale = {**self._values, **changed}, set(changed)
        for slot, step in enumerate(self.program.steps, start=1):
            if slot not in changed and not stale.isdisjoint(step.inputs):
                stale.add(slot)
                del values[slot]
                with suppress(IdentificationError):
                    if all(source in values for source in step.inputs):
                        inputs = tuple(values[source] for source in step.inputs)
                        values[slot] = inputs if step.piece is None else step.piece(*inputs)
        return [values.get(slot) for slot in self.program.outputs]

    def _scope(self, slot: Slot) -> int:
        """The number of the slot that holds the sample on which this one's piece worked."""
        return self.program.steps[slot.number - 1].scope

    def _extended(self, wiring: Wiring, start: int, scope: int) -> Slot:
        number = self._flat.emit(wiring, start, scope)
        self._run_new_steps()
        return self.slots[number]

    def _heard(self, slots: Sequence[int], work: Callable[[*Ts], T], *arguments: *Ts) -> T:
        """Do some work, and keep its caveats as these slots'. In a subgroup they name it."""
        try:
            with collecting() as caveats:
                value = work(*arguments)
        except IdentificationError as error:
            if where := self._where(slots[0]):
                placed = IdentificationError(error.finding, error.remedy, where=where)
                placed.horizon = error.horizon
                raise placed from error
            raise
        self._keep(slots, caveats)
        return value

    def _keep(self, slots: Sequence[int], caveats: Iterable[Caveat]) -> None:
        for caveat in caveats:
            named = evolve(caveat, where=(where,)) if (where := self._where(slots[0])) else caveat
            for slot in slots:  # Not in place, since an earlier trace may share the dict.
                self._caveats[slot] = {**self._caveats.get(slot, {}), named: None}

    def _where(self, slot: int) -> str:
        if not (scope := self.program.steps[slot - 1].scope):
            return ""
        entry = self.program.steps[scope - 1]
        if not isinstance(entry.piece, Subset):
            return self._where(scope)
        own = entry.piece.name(self._values[entry.inputs[0]])
        return ", ".join(filter(None, (self._where(scope), own)))

    def _through(self, piece: Piece, slot: int, gradient: Gradient, batch: int | None) -> Gradient:
        """A gradient in a slot, as one in the input of its piece."""
        (given,) = self.program.steps[slot - 1].inputs
        return pulled_back(self._kept(piece, slot), gradient, batch, self._values[given], piece)

    def _kept(self, piece: Piece, slot: int) -> Pullback:
        """The pullback of the piece in a slot, made when it is first needed."""
        if slot not in self._pullbacks:
            self._pullbacks[slot] = self._pullback(piece, slot)
        return self._pullbacks[slot]

    def _pullback(self, piece: Piece, slot: int) -> Pullback:
        """The piece's own derivative or, if it has none, an automatic one."""
        (given,) = self.program.steps[slot - 1].inputs
        try:
            return pullback_of(piece, self._values[given])
        except NoDerivative as error:
            missing = error

        def nearby() -> list[object]:
            return [values[given] for values, failed in self._nearby if given not in failed]

        value, output = self._values[given], self._values[slot]
        if found := self._automatic and automatic(piece, value, output, nearby):
            return found
        raise missing

    @cached_property
    def _junctions(self) -> set[int]:
        """The slots that hold a number, a curve or a distribution, and have several uses."""
        inputs = (slot for step in self.program.steps for slot in step.inputs)
        return {
            slot
            for slot, uses in Counter([*inputs, *self.program.outputs]).items()
            if uses > 1
            and isinstance(value := self._values[slot], float | Curve | Distribution)
            and 0 not in np.shape(value)
        }

    @cached_property
    def _nearby(self) -> list[tuple[list[object], Container[int]]]:
        """Every slot in a few replicates, and the slots that failed in each.

        Their weights are mild, so that no cell is emptied. They vary about half as much as the
        bootstrap's do.
        """
        source, rng = self._values[0], np.random.default_rng(0)
        found: list[tuple[list[object], Container[int]]] = []
        for _ in range(REPLICATES if isinstance(source, Sample) else 0):
            values: list[object] = []
            replicate = source.replicate(rng.uniform(0.2, 1.8, len(source)))
            found.append((values, self.program.fill(replicate, values)))
        return found

    def _run_new_steps(self) -> None:
        """Take the steps that have been wired since the last run into the program, and run them."""
        first, new = len(self.program.steps) + 1, self._flat.steps[len(self.program.steps) :]
        self.program = Program((*self.program.steps, *new), self.program.outputs)
        self._waiting = [*range(first, first + len(new))]
        unsettled = {slot for slot, step in enumerate(new, first) if Parts.of(step.piece).settle}
        self._advance(unsettled)
        while unsettled:
            unsettled.difference_update(self._settle(sorted(unsettled)))
            self._advance(unsettled)

    def _advance(self, unsettled: set[int]) -> None:
        """Run every step that has its inputs and waits for no choice.

        If several arms end too soon, the error is that of the first to end, so that its advice
        serves for all.
        """
        too_short: list[IdentificationError] = []
        for slot in self._waiting:
            step = self.program.steps[slot - 1]
            if slot in unsettled or not self._values.keys() >= {*step.inputs}:
                continue
            try:
                self._run(slot, step)
            except IdentificationError as error:
                if error.horizon == math.inf:
                    raise
                too_short.append(error)
        if too_short:
            raise min(too_short, key=attrgetter("horizon"))
        self._waiting = [slot for slot in self._waiting if slot not in self._values]

    def _run(self, slot: int, step: Step) -> None:
        value = inputs = tuple([self._values[source] for source in step.inputs])
        if step.piece is not None:
            value = self._heard([slot], call, step.piece, *inputs)
        self._values[slot] = guarded(value) if isinstance(value, np.ndarray) else value

    def _settle(self, waiting: list[int]) -> list[int]:
        """Let one piece choose, for preference one that can see all its inputs by now."""
        steps = list(self.program.steps)
        uses: dict[object, list[int]] = {}
        for slot in waiting:
            step = steps[slot - 1]
            uses.setdefault((fingerprint(step.piece), step.scope), []).append(slot)

        def ready(slot: int) -> bool:
            return steps[slot - 1].inputs[0] in self._values

        complete = (slots for slots in uses.values() if all(map(ready, slots)))
        slots = list(filter(ready, next(complete, next(iter(uses.values())))))
        piece = steps[slots[0] - 1].piece
        settle = Parts.of(piece).settle
        assert settle is not None
        inputs = [self._values[steps[slot - 1].inputs[0]] for slot in slots]
        for value in inputs:
            require_type(piece, value)
        chosen = self._heard(slots, settle, inputs)
        for slot in slots:
            steps[slot - 1] = Step(chosen, steps[slot - 1].inputs, steps[slot - 1].scope)
        self.program = Program(tuple(steps), self.program.outputs)
        return slots
