"""Running a wiring: forwards for values, backwards for derivatives."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from attrs import evolve

from km2s.core.arrays import FloatArray, guarded
from km2s.core.caveats import Caveat, collecting, report
from km2s.core.errors import PluginError
from km2s.core.program import Program, Wiring, flatten, identity
from km2s.core.protocols import (
    Gradient,
    Pullback,
    call,
    name_of,
    pullback_of,
    require_type,
)


class Trace:
    """Some outputs computed from one input, with all that was needed on the way.

    Attributes
    ----------
    outputs : list
        The value of each output.
    program : Program
        The same steps with every choice settled, to be run again on replicates.
    """

    def __init__(self, outputs: Iterable[Wiring], source: object) -> None:
        self.program: Program = flatten(outputs)
        self._values: dict[int, Any] = {0: source}  # Of whatever types the pieces return.
        self._caveats: dict[int, list[Caveat]] = {}
        self._pullbacks: dict[int, Pullback] = {}
        settled: set[int] = set()
        while waiting := self._advance(settled):
            settled.update(self._settle(waiting))
        self.outputs = [self._values[slot] for slot in self.program.outputs]
        report(caveat for caveats in self._caveats.values() for caveat in caveats)

    def caveats(self, output: int) -> list[Caveat]:
        """The caveats of the pieces that an output rests on."""
        slots = self.program.ancestors(self.program.outputs[output])
        return [caveat for slot in slots for caveat in self._caveats.get(slot, ())]

    def pull(
        self, output: int, gradient: Gradient, known: Mapping[int, FloatArray] | None = None
    ) -> Gradient:
        """The chain rule: from a gradient in one output to the gradient in the input.

        `known` gives the Jacobians, shape (k, n), of other outputs. The way back stops at those.
        """
        jacobians = {self.program.outputs[i]: jacobian for i, jacobian in (known or {}).items()}
        pending = {self.program.outputs[output]: gradient}
        for slot in range(self.program.outputs[output], 0, -1):
            if (here := pending.pop(slot, None)) is None:
                continue
            step = self.program.steps[slot - 1]
            if slot in jacobians:
                here = np.ravel(here)
                passed = [(0, here[i] * jacobians[slot][i]) for i in np.flatnonzero(here)]
            elif step.piece is None:
                passed = list(zip(step.inputs, here, strict=True))
            else:
                value = self._values[step.inputs[0]]
                if slot not in self._pullbacks:
                    self._pullbacks[slot] = pullback_of(step.piece, value)
                passed = [(step.inputs[0], mirror(self._pullbacks[slot](here), value, step.piece))]
            for target, part in passed:
                pending[target] = _add(pending.get(target), part)
        return pending.get(0)

    def _advance(self, settled: set[int]) -> list[int]:
        """Run every step that can run, and return the slots that wait for a choice."""
        waiting: list[int] = []
        for slot, step in enumerate(self.program.steps, start=1):
            if slot in self._values:
                continue
            if hasattr(step.piece, "settle") and slot not in settled:
                waiting.append(slot)
            elif all(source in self._values for source in step.inputs):
                inputs = tuple(self._values[source] for source in step.inputs)
                with collecting() as caveats:
                    value = inputs if step.piece is None else call(step.piece, *inputs)
                self._values[slot] = guarded(value) if isinstance(value, np.ndarray) else value
                self._caveats.setdefault(slot, []).extend(caveats)
        return waiting

    def _settle(self, waiting: list[int]) -> list[int]:
        """Let one piece choose, for preference one that can see all its inputs by now."""
        steps = list(self.program.steps)
        uses: dict[object, list[int]] = {}
        for slot in waiting:
            uses.setdefault(identity(steps[slot - 1].piece), []).append(slot)

        def ready(slot: int) -> bool:
            return steps[slot - 1].inputs[0] in self._values

        complete = (slots for slots in uses.values() if all(map(ready, slots)))
        slots = list(filter(ready, next(complete, next(iter(uses.values())))))
        piece = steps[slots[0] - 1].piece
        assert piece is not None and hasattr(piece, "settle")
        inputs = [self._values[steps[slot - 1].inputs[0]] for slot in slots]
        for value in inputs:
            require_type(piece, value)
        with collecting() as caveats:
            chosen = piece.settle(inputs)
        for slot in slots:
            steps[slot - 1] = evolve(steps[slot - 1], piece=chosen)
            self._caveats[slot] = list(caveats)
        self.program = evolve(self.program, steps=tuple(steps))
        return slots


def mirror(gradient: Gradient, value: object, piece: object) -> Gradient:
    """What the pullback of `piece` returned, checked to have the shape of `value`."""
    if gradient is None:
        return None
    if isinstance(value, tuple):
        if isinstance(gradient, tuple) and len(gradient) == len(value):
            return tuple(mirror(g, v, piece) for g, v in zip(gradient, value, strict=True))
        came, expected = type(gradient).__name__, f"a tuple of {len(value)} gradients"
    else:
        shape = () if isinstance(value, float) else getattr(value, "shape", None)
        if shape is None or np.shape(gradient) == shape:
            return gradient
        came, expected = f"shape {np.shape(gradient)}", f"shape {shape}"
    raise PluginError(f"The derivative of {name_of(piece)} returned {came}; expected {expected}.")


def _add(left: Gradient, right: Gradient) -> Gradient:
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, tuple):
        return tuple(map(_add, left, right))
    return left + right
