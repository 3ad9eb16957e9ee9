"""From requests to results: evaluate, run the inference, and gather what must be said."""

import uuid
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from attrs import evolve, field, frozen

from km2s.core import Caveat, Curve, DataError, Estimand, Sample, Term, name_of
from km2s.core.engine import Masses, Slot, Trace, collecting, merged, report
from km2s.diagnostics import Review, measured
from km2s.frames import Origin
from km2s.inference import Inference, Limits, Ruled, Scale, default_seed, sampled
from km2s.results import AnyResult, Description, Result, Source, Timeline
from km2s.study._counts import counts_of, events_so_far
from km2s.study._null import null_of
from km2s.study._output import Output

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
    """A result that is wanted: its estimand, what it is of, and its arms if it is an effect.

    `facts` are numbers to report with it. One that is not `shown` serves another, and gives no
    warning.
    """

    estimand: Estimand[object]
    name: str
    description: Description
    arms: "tuple[Request, ...]" = ()
    facts: Mapping[str, Estimand[float]] = field(factory=dict)
    shown: bool = True

    @staticmethod
    def of(estimand: Estimand[object], name: str) -> "Request":
        """The request for any number or curve."""
        return Request(estimand >> Output.after(estimand), name, Description(term=Term(name)))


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
    with collecting():  # Each result reports the caveats that it rests on.
        trace = Trace([output.estimand for output in outputs], sample, after=arms)
    groups = [_with_arms(trace, [*range(start, end)]) for start, end in pairwise(edges)]
    found, seed = {}, default_seed() if rng is None else rng
    with collecting() as general:
        if inference is not None:
            found = sampled(inference, trace, groups, np.random.default_rng(seed), joint)
    review = Review(trace, origin, found, general)
    done = _Run(review, inference, uuid.uuid4().hex if joint else None)
    return [done.result(request, group) for request, group in zip(requests, groups, strict=True)]


def _with_arms(trace: Trace, group: list[int]) -> list[int]:
    """A request's outputs. A contrast that is spelled by hand gets its arms, to be reviewed."""
    value = trace.slot_of(group[-1]).inputs[0]
    if len(group) > 1 or not value.is_contrast:
        return group
    return [*map(trace.add_output, value.operands), *group]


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

    def result(self, request: Request, group: Sequence[int]) -> AnyResult:
        """The result of a request, whose outputs are any arms and then itself."""
        trace, origin, (*sides, whole) = self.review.trace, self.review.origin, group
        sample, measure = measured(trace, whole)
        values, of_facts = trace.slots[0].once(_evaluated, tuple(request.facts.values()))
        figures = tuple(zip(request.facts, values, strict=True))
        facts = {
            "rows": len(sample),
            "events": sample.once(_events),
            **origin.facts,
            **dict(figures),
        }
        source = trace.slots[0].once(_source, sample, origin, measure)
        names = dict(zip(sides, request.description.arms or ("first", "second"), strict=False))
        numeric = {side: name for side, name in names.items() if trace.slot_of(side).numbers.size}
        caveats = self.review.caveats(whole, numeric, request.description.subgroup, of_facts)
        null, of_null = null_of(trace.slot_of(whole))
        if of_null and whole in self.review.found:
            caveats[whole] = merged([*caveats[whole], *of_null])
        report(caveats[whole] if request.shown else [])  # An effect warns for its arms.

        method = self._method(whole)

        def built(part: Request, output: int, own: Mapping[str, int]) -> AnyResult:
            about, value = part.description, trace.slot_of(output).value
            drawn = value if isinstance(value, Curve) else about
            about = evolve(
                about,
                figures=figures,
                source=source,
                method=method,
                axis=drawn.axis,
                style=drawn.style,
            )
            return self._output(part, about, output, caveats[output], {**facts, **own})

        slots = [trace.slot_of(side) for side in sides[: len(request.arms)]]
        sizes = [*map(counts_of, slots)]
        arms = [
            built(*arm)
            for arm in zip(request.arms, sides, sizes, strict=False)
            if arm[1] in numeric
        ]
        effect = built(request, whole, {})
        about, index, limits = effect.description, effect.index, effect.limits
        if about.null is None and null is not None:
            about = evolve(about, null=null)
        if arms and about.axis == "index" and effect.values.shape == arms[0].values.shape:
            # A contrast that returns a plain array is taken to be point by point.
            first = arms[0].description
            about, index = evolve(about, axis=first.axis, style=first.style), arms[0].index
        if sizes and all(sizes):
            counts = tuple((own["events"], own["rows"]) for own in sizes)
            about = evolve(about, counts=counts, events_so_far=events_so_far(slots, about, index))
        if self.token is not None:
            limits = evolve(limits, run=self.token)
        return evolve(effect, index=index, description=about, limits=limits, arms=tuple(arms))

    def _method(self, output: int) -> str:
        if output not in self.review.found:
            return "none"
        return name_of(self.inference) + self.review.found[output][0].remark

    def _output(
        self,
        request: Request,
        about: Description,
        output: int,
        caveats: Sequence[Caveat],
        facts: Mapping[str, float],
    ) -> AnyResult:
        slot, origin = self.review.trace.slot_of(output), self.review.origin
        limits = Limits(scale=Scale.of(slot))
        if output in self.review.found:
            uncertainty, confidence = self.review.found[output]
            limits = Ruled(scale=limits.scale, uncertainty=uncertainty, confidence=confidence)
        by_row = limits.uncertainty is None or limits.uncertainty.keeps_rows
        return Result(
            name=request.name,
            values=np.array(slot.value, ndmin=1),
            index=slot.value.index if isinstance(slot.value, Curve) else None,
            description=about,
            limits=limits,
            caveats=tuple(evolve(caveat, category=None) for caveat in caveats),
            facts=facts,
            timeline=None if request.arms else Timeline.of(slot, by_row),
            kept=origin.kept if by_row else np.empty(0, dtype=bool),
            first_copies=origin.firsts if by_row else None,
        )


def _evaluated(
    source: Slot, facts: tuple[Estimand[float], ...]
) -> tuple[list[float], list[Caveat]]:
    with collecting() as caveats:
        return Trace(facts, source.sample).outputs, caveats


def _source(_: Slot, sample: Sample, origin: Origin, measure: Masses | None) -> Source:
    return Source.of(sample, origin, measure)


def _events(sample: Sample) -> int:
    return int(sample.ended.sum())
