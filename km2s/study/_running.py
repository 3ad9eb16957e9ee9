"""From estimands to results: evaluate, run the inference, and gather what must be said."""

import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import TypeAlias

import numpy as np
from attrs import frozen

from km2s.core import (
    Curve,
    DataError,
    Estimand,
    Sample,
)
from km2s.core.caveats import Caveat, collecting, report
from km2s.core.trace import Trace
from km2s.inference import Analytic, Bootstrap
from km2s.inference._inversion import Inverted
from km2s.inference._uncertainty import Replicates, Uncertainty
from km2s.inference._workers import one_blas_thread
from km2s.study._advice import advise_on_clusters, gaps_in
from km2s.study._describing import Origin, describe, measure_of
from km2s.study._result import AnyResult, Result

Inference: TypeAlias = Bootstrap | Analytic | None
Seed: TypeAlias = (
    int
    | np.integer
    | Sequence[int]
    | np.random.SeedSequence
    | np.random.BitGenerator
    | np.random.Generator
    | None
)


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back all warnings inside the block, a plugin's too, and then give each one once."""
    caught: list[warnings.WarningMessage] = []
    with one_blas_thread(), collecting() as caveats, ExitStack() as stack:
        # Python's filters are the whole process's. Threads that swapped them in turn could leave
        # every later warning swallowed, so elsewhere a plugin's own warnings go straight through.
        if threading.current_thread() is threading.main_thread():
            caught = stack.enter_context(warnings.catch_warnings(record=True))
            warnings.simplefilter("always")
        yield
    # One place in a plugin's code warns once, even if its text changes from replicate to replicate.
    first = {(w.category, w.filename, w.lineno): w for w in reversed(caught)}
    foreign = [Caveat(str(w.message), w.category) for w in reversed(first.values())]
    report([*caveats, *foreign])


@frozen(eq=False)
class Run:
    """Outputs that were evaluated together, with their uncertainty."""

    trace: Trace
    uncertainty: Sequence[Uncertainty | Inverted | None]
    origin: Origin
    about: tuple[tuple[str, str], ...]
    caveats: tuple[Caveat, ...]
    facts: Mapping[str, float]

    def result(
        self, output: int, *, name: str, title: str, quantity: str, arm: bool = False
    ) -> AnyResult:
        """One output as a result. An arm only notes its gaps, since its effect warns of them."""
        value, uncertainty = self.trace.outputs[output], self.uncertainty[output]
        caveats = [*self.origin.caveats, *self.trace.caveats(output), *self.caveats]
        gaps = gaps_in(value, uncertainty, explained=any(c.category for c in caveats))
        report([] if arm else gaps)
        curve = value if isinstance(value, Curve) else None
        axis = "" if curve is None else curve.axis
        return Result(
            name=name,
            title=title,
            quantity=quantity,
            values=np.array(value, ndmin=1),
            index=None if curve is None else curve.index,
            axis=axis,
            style="line" if curve is None else curve.style,
            time=self.origin.time,
            uncertainty=uncertainty,
            about=self.about,
            notes=tuple(dict.fromkeys(caveat.message for caveat in caveats + gaps)),
            facts=self.facts,
            frame=self.origin.frame,
            kept=self.origin.kept,
        )


def run(
    outputs: Sequence[Estimand[float | Curve]],
    sample: Sample,
    origin: Origin,
    inference: Inference,
    rng: Seed,
) -> Run:
    """Evaluate the outputs, and give them all one set of replicates or influence values."""
    if not isinstance(inference, Bootstrap | Analytic | None):
        raise DataError(
            f"inference is km2s.Bootstrap(), km2s.Analytic() or None; got {inference!r}."
        )
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise DataError(f"rng is a seed, such as 0, or a numpy Generator; got {rng!r}.") from error
    trace = Trace(outputs, sample)
    uncertainty: Sequence[Uncertainty | None] = [None] * len(outputs)
    method = "none"
    with collecting() as caveats:
        if inference is not None:
            uncertainty, method = inference._run(trace, sample, generator), inference._describe()
            advise_on_clusters(sample, measure_of(trace.program))
    report(caveats)
    if isinstance(uncertainty[0], Replicates):
        method += f", {uncertainty[0].failed:,} failed"
    facts = {"rows": len(sample), "events": int(sample.event.sum()), **origin.facts}
    about = (*describe(sample, origin, trace.program), ("Inference", method))
    return Run(trace, uncertainty, origin, about, tuple(caveats), facts)
