"""From requests to results: evaluate, run the inference, and gather what must be said."""

import uuid
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from attrs import evolve, field, frozen

from km2s.core import Caveat, Curve, DataError, Distribution, Estimand, Sample, name_of
from km2s.core.engine import Masses, Slot, Trace, collecting, report
from km2s.diagnostics import Review, Weighted, measured
from km2s.frames import Origin
from km2s.inference import Inference, Scale, sampled, sources_of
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
    kind: str = ""
    code: int = 1
    where: str = ""
    null: float | None = None
    arms: "tuple[Request, ...]" = ()
    about: tuple[tuple[str, str], ...] = ()
    facts: Mapping[str, Estimand[float]] = field(factory=dict)
    weighted: Weighted | None = None
    shown: bool = True


def run(
    requests: Sequence[Request],
    sample: Sample,
    origin: Origin,
    inference: Inference | None,
    rng: Seed,
    *,
    joint: bool = False,
    arms: Trace | None = None,
) -> list[AnyResult]:
    """A result for each request, all from one set of replicates or influence values.

    With `joint` they keep what it takes to set them against one another. `arms` is a trace of
    the setup's arms, if all the requests begin with those.
    """
    _check(inference, rng)
    outputs = [part for request in requests for part in (*request.arms, request)]
    edges = np.cumsum([0, *(len(request.arms) + 1 for request in requests)]).tolist()
    groups = list(map(range, edges, edges[1:]))
    with collecting():  # Each result reports the caveats that it rests on.
        trace = Trace([output.estimand for output in outputs], sample, after=arms)
    with collecting() as general:
        found = (
            {}
            if inference is None
            else sampled(inference, trace, groups, np.random.default_rng(rng), joint)
        )
    weighted = [request.weighted for request in requests if request.weighted]
    review = Review(trace, origin, found, general, weighted)
    done = _Run(review, inference, uuid.uuid4().hex if joint else None)
    return [done.result(request, group) for request, group in zip(requests, groups, strict=True)]


def _check(inference: object, rng: Seed) -> None:
    if inference is not None and (isinstance(inference, type) or not callable(inference)):
        raise DataError(
            f"inference is km2s.Bootstrap(), km2s.Analytic(), your own or None; got {inference!r}."
        )
    try:
        if rng is not None:
            np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise DataError(f"rng is a seed, such as 0, or a numpy Generator; got {rng!r}.") from error


@frozen(eq=False)
class _Run:
    review: Review
    inference: Inference | None
    token: str | None

    def result(self, request: Request, group: range) -> AnyResult:
        """The result of a request, whose outputs are its arms and then itself."""
        trace, origin = self.review.trace, self.review.origin
        sample, measure = measured(trace, group[-1])
        values, of_facts = trace.slots[0].once(_evaluated, tuple(request.facts.values()))
        facts = dict(zip(request.facts, values, strict=True))
        about = (
            *request.about,
            *((name.capitalize(), f"{value:.4g}") for name, value in facts.items()),
            *trace.slots[0].once(_header, sample, origin, measure),
            ("Inference", self._method(group[-1])),
        )
        facts = {"rows": len(sample), "events": sample.once(_events), **origin.facts, **facts}
        parts = {
            output: part
            for output, part in zip(group, (*request.arms, request), strict=True)
            if not isinstance(trace.outputs[output], Distribution)
        }
        names = {output: part.name for output, part in parts.items()}
        caveats = self.review.caveats(names, request.weighted, request.where, of_facts)
        report(caveats[group[-1]] if request.shown else [])  # An effect warns for its arms.
        sizes = [_counts(trace.slot_of(i)) for i in group[: len(request.arms)]]
        own_facts = dict(zip(group, (*sizes, {}), strict=True))
        *arms, effect = (
            self._output(part, output, caveats[output], about, facts | own_facts[output])
            for output, part in parts.items()
        )
        named = zip(request.arms, sizes, strict=True) if all(sizes) else ()
        counts = tuple((arm.name, own["events"], own["rows"]) for arm, own in named)
        if arms and effect._axis == "index" and effect._values.shape == arms[0]._values.shape:
            # A contrast that returns a plain array is taken to be point by point.
            effect = evolve(effect, index=arms[0].index, axis=arms[0]._axis, style=arms[0]._style)
        return evolve(
            effect, arms=(arms[0], arms[1]) if arms else None, run=self.token, counts=counts
        )

    def _method(self, output: int) -> str:
        if output not in self.review.found:
            return "none"
        return name_of(self.inference) + self.review.found[output][0].remark

    def _output(
        self,
        request: Request,
        output: int,
        caveats: Sequence[Caveat],
        about: tuple[tuple[str, str], ...],
        facts: Mapping[str, float],
    ) -> AnyResult:
        slot, origin = self.review.trace.slot_of(output), self.review.origin
        uncertainty, confidence = self.review.found.get(output, (None, None))
        curve = slot.value if isinstance(slot.value, Curve) else None
        by_row = uncertainty is None or uncertainty.keeps_rows
        return Result(
            name=request.name,
            title=request.title,
            quantity=request.quantity,
            values=np.array(slot.value, ndmin=1),
            index=None if curve is None else curve.index,
            axis="" if curve is None else curve.axis,
            style="line" if curve is None else curve.style,
            time=origin.time,
            uncertainty=uncertainty,
            confidence=confidence,
            about=about,
            caveats=tuple(evolve(caveat, category=None) for caveat in caveats),
            facts=facts,
            frame=origin.frame,
            kept=origin.kept if by_row else np.empty(0, dtype=bool),
            firsts=origin.firsts if by_row else None,
            null=request.null,
            scale=Scale.of(slot),
            functional=request.functional,
            contrast=request.contrast,
            code=request.code,
            kind=request.kind,
            course=None if request.arms else Timeline.of(slot, by_row),
        )


def _evaluated(
    source: Slot, facts: tuple[Estimand[float], ...]
) -> tuple[list[float], list[Caveat]]:
    with collecting() as caveats:
        return Trace(facts, source.sample).outputs, caveats


def _header(
    _: Slot, sample: Sample, origin: Origin, measure: Masses | None
) -> list[tuple[str, str]]:
    return header(sample, origin, measure)


def _events(sample: Sample) -> int:
    return int(sample.ended.sum())


def _counts(arm: Slot) -> dict[str, int]:
    """The rows and events that an arm stands on, if it stands on any."""
    laws = [slot.value for slot in sources_of(arm) or arm.history()]
    tails = {
        t.cell: t for f in laws if isinstance(f, Distribution) for t in f.tails if t.times.size
    }
    if not tails:
        return {}
    return {
        "rows": sum(len(tail.times) for tail in tails.values()),
        "events": sum(len(tail.ended) for tail in tails.values()),
    }
