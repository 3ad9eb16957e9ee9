"""A question about an effect: setup × functional × contrast × inference, on some data."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from attrs import evolve, frozen

from km2s.core import Distribution, Estimand, Parts, PostMap, Term, silenced
from km2s.core.engine import Trace, flatten, term_of
from km2s.functionals import Difference
from km2s.inference import Inference, value_at_equal_arms
from km2s.results import AnyResult, Comparison, Description, Design, Source
from km2s.setups import Setup
from km2s.study._dataset import Dataset
from km2s.study._output import Output
from km2s.study._run import Request, Seed, run

Functional: TypeAlias = PostMap[Distribution, object]
# A post-map of (treated, control), each a float, a Curve or a Distribution, as the functional
# gives.
Contrast: TypeAlias = PostMap[tuple[Any, Any], object]


@frozen(eq=False)
class Question:
    """What a method of `Study` was asked."""

    data: Dataset
    setup: Setup
    functional: Functional
    contrast: Contrast = Difference()
    inference: Inference | None = None
    rng: Seed = None

    def request(self, arms: Sequence[Estimand[Distribution]] = (), code: int = 1) -> Request:
        """Apply the functional to each arm, and contrast the two.

        The `arms` are by default the setup's own, and `code` is that of the treated one.
        """
        setup, origin, names = self.setup, self.data._origin, self.setup.labels
        if setup.arms and origin.arms:
            names = origin.arms[code], origin.arms[0]
        steps = flatten([self.functional]).steps
        about = Description(
            term=self._term(self.functional),
            kind=Parts.of(steps[-1].piece).kind if steps else "",
            design=Design(setup.name, tuple(setup.options), setup.footnote, setup.counterfactual),
            source=Source(since=origin.since),  # For titles. The run fills in the rest.
        )
        check = Output(about.term.label, as_it_is=True)
        treated, control = (
            Request(arm >> self.functional >> check, name, evolve(about, arms=(name,), code=own))
            for arm, name, own in zip(
                arms or (setup.treated, setup.control), names, (code, 0), strict=True
            )
        )
        declared = Parts.of(self.contrast)
        acronym = setup.acronyms.get(about.kind, "") if declared.kind == "difference" else ""
        comparison = Comparison(self._term(self.contrast).label, declared.kind, acronym)
        about = evolve(
            about, comparison=comparison, arms=tuple(names), code=code, null=declared.null
        )
        both = treated.estimand.pair(control.estimand)
        effect = both >> self.contrast >> Output(f"The {about.quantity}")
        return Request(effect, acronym or about.quantity, about, (treated, control), setup.facts)

    def run(self, requests: Sequence[Request]) -> list[AnyResult]:
        """Their results, which can be set against one another."""
        sample, origin = self.data.sample, self.data._origin
        return run(requests, sample, origin, self.inference, self.rng, joint=True)

    def estimate(self) -> AnyResult:
        """The effect, without inference."""
        return run([self.request()], self.data.sample, self.data._origin, None, None)[0]

    def null(self, request: Request) -> float | None:
        """The contrast's value when there is no effect, for when that is needed before the run."""
        if request.description.null is not None:
            return request.description.null
        with silenced():
            return value_at_equal_arms(Trace([request.estimand], self.data.sample).slot_of(0))

    def _term(self, piece: object) -> Term:
        term = term_of(piece)
        return term if self.data.sample.competing is None else term.competing or term
