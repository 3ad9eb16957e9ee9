"""From requests to results: evaluate, run the inference, and gather what must be said."""

import uuid
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from attrs import evolve, field, frozen

from km2s.core import Curve, DataError, Distribution, Estimand, Sample, name_of
from km2s.core.engine import Caveat, Masses, Trace, collecting, report
from km2s.frames import Origin
from km2s.inference import (
    Confidence,
    Inference,
    RivalEstimates,
    Scale,
    Uncertainty,
    advise_on_size,
    beyond_range,
    gaps_in,
    sampled,
    weak_limits,
)
from km2s.results import AnyResult, Result, Timeline, header

Seed: TypeAlias = (
    int
    | np.integer
    | Sequence[int]
    | np.random.SeedSequence
    | np.random.BitGenerator
    | np.random.Generator
    | None
)


@frozen(eq=False)
class Request:
    """A result that is wanted: its estimand, what to call it, and its arms if it is a contrast.

    `code` is that of its arm, `where` names its subgroup, `about` are lines to head it, and `facts`
    are numbers to report with it. One that is not `shown` serves another, and gives no warning.
    """

    estimand: Estimand[object]
    name: str
    title: str
    quantity: str
    functional: str = ""
    contrast: str = ""
    code: int = 1
    where: str = ""
    null: float | None = None
    arms: "tuple[Request, ...]" = ()
    about: tuple[tuple[str, str], ...] = ()
    facts: Mapping[str, Estimand[float]] = field(factory=dict)
    shown: bool = True


def run(
    requests: Sequence[Request],
    sample: Sample,
    origin: Origin,
    inference: Inference | None,
    rng: Seed,
    *,
    joint: bool = False,
) -> list[AnyResult]:
    """A result for each request, all from one set of replicates or influence values.

    With `joint` they keep what it takes to set them against one another.
    """
    generator = _generator(inference, rng)
    outputs = [part for request in requests for part in (*request.arms, request)]
    edges = np.cumsum([0, *(len(request.arms) + 1 for request in requests)]).tolist()
    groups = list(map(range, edges, edges[1:]))
    with collecting():  # Each result reports the caveats that it rests on.
        trace = Trace([output.estimand for output in outputs], sample)
    rivals = RivalEstimates.of(trace)
    with collecting() as caveats:
        found = {} if inference is None else sampled(inference, trace, groups, generator, joint)
    done = _Run(
        trace, rivals, origin, inference, found, tuple(caveats), uuid.uuid4().hex if joint else None
    )
    return [done.result(request, group) for request, group in zip(requests, groups, strict=True)]


def _generator(inference: object, rng: Seed) -> np.random.Generator:
    if inference is not None and (isinstance(inference, type) or not callable(inference)):
        raise DataError(
            f"inference is km2s.Bootstrap(), km2s.Analytic(), your own or None; got {inference!r}."
        )
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise DataError(f"rng is a seed, such as 0, or a numpy Generator; got {rng!r}.") from error


@frozen(eq=False)
class _Run:
    trace: Trace
    rivals: RivalEstimates
    origin: Origin
    inference: Inference | None
    found: Mapping[int, tuple[Uncertainty, Confidence]]
    caveats: tuple[Caveat, ...]
    token: str | None

    def result(self, request: Request, group: range) -> AnyResult:
        """The result of a request, whose outputs are its arms and then itself."""
        sample, measure = self._measured(group[-1])
        with collecting() as caveats:
            values = Trace(request.facts.values(), self.trace.slots[0].sample).outputs
            if self.inference is not None:
                advise_on_size(sample, measure)
        facts = dict(zip(request.facts, values, strict=True))
        about = (
            *request.about,
            *((name.capitalize(), f"{value:.4g}") for name, value in facts.items()),
            *header(sample, self.origin, measure),
            ("Inference", self._method(group[-1])),
        )
        facts = {
            "rows": len(sample),
            "events": int(sample.ended.sum()),
            **self.origin.facts,
            **facts,
        }
        *arms, effect = (
            self._output(part, output, caveats, about, facts, loud=part is request and part.shown)
            for part, output in zip((*request.arms, request), group, strict=True)
            if not isinstance(self.trace.outputs[output], Distribution)
        )
        if arms and effect._axis == "index" and effect._values.shape == arms[0]._values.shape:
            # A contrast that returns a plain array is taken to be point by point.
            effect = evolve(effect, index=arms[0].index, axis=arms[0]._axis, style=arms[0]._style)
        return evolve(effect, arms=(arms[0], arms[1]) if arms else None, run=self.token)

    def _measured(self, output: int) -> tuple[Sample, Masses | None]:
        """The sample that an output is about, and its finest correction for censoring."""
        history = self.trace.slot_of(output).history()
        measures = [(slot.piece, slot.sample) for slot in history if isinstance(slot.piece, Masses)]
        samples = {sample for _, sample in measures}
        finest = max((piece for piece, _ in measures), key=lambda m: len(m.by), default=None)
        return samples.pop() if len(samples) == 1 else self.trace.slots[0].sample, finest

    def _method(self, output: int) -> str:
        if output not in self.found:
            return "none"
        return name_of(self.inference) + self.found[output][0].remark

    def _moved_arms(self, request: Request, output: int) -> list[Caveat]:
        """A note, if a doubt moves an arm though not the effect, since the table shows both."""
        for i, arm in enumerate(request.arms, output - len(request.arms)):
            for caveat in self.rivals.caveats(i, self.found[i][0].se) if i in self.found else ():
                return [Caveat(f"Of the {arm.name} arm by itself: {caveat.message}")]
        return []

    def _output(
        self,
        request: Request,
        output: int,
        more: Sequence[Caveat],
        about: tuple[tuple[str, str], ...],
        facts: Mapping[str, float],
        loud: bool,
    ) -> AnyResult:
        """One output as a result. An arm only notes its caveats, since its effect warns of them."""
        slot, value = self.trace.slot_of(output), self.trace.outputs[output]
        uncertainty, confidence = self.found.get(output, (None, None))
        caveats = [*self.origin.caveats, *self.trace.caveats(output), *self.caveats, *more]
        caveats = [evolve(c, advice=False) for c in caveats if uncertainty or not c.advice]
        caveats += gaps_in(value, uncertainty, confidence, any(c.category for c in caveats))
        scale = Scale.of(slot)
        caveats += weak_limits(uncertainty, confidence, scale) if uncertainty and confidence else []
        caveats += beyond_range(slot)
        if loud or uncertainty:
            moved = self.rivals.caveats(output, uncertainty.se if uncertainty else None)
            caveats += moved or self._moved_arms(request, output)
        lead = f"Where {request.where}: " * bool(request.where)
        caveats = [
            evolve(c, message=lead + c.message.removeprefix(lead)) if c.category else c
            for c in caveats
        ]
        report(caveats if loud else [])
        curve = value if isinstance(value, Curve) else None
        by_row = uncertainty is None or uncertainty.keeps_rows
        return Result(
            name=request.name,
            title=request.title,
            quantity=request.quantity,
            values=np.array(value, ndmin=1),
            index=None if curve is None else curve.index,
            axis="" if curve is None else curve.axis,
            style="line" if curve is None else curve.style,
            time=self.origin.time,
            uncertainty=uncertainty,
            confidence=confidence,
            about=about,
            notes=tuple(dict.fromkeys(caveat.message for caveat in caveats)),
            facts=facts,
            frame=self.origin.frame,
            kept=self.origin.kept if by_row else np.empty(0, dtype=bool),
            firsts=self.origin.firsts if by_row else None,
            null=request.null,
            scale=scale,
            functional=request.functional,
            contrast=request.contrast,
            code=request.code,
            course=None if request.arms else Timeline.of(slot, by_row),
        )
