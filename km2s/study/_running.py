"""From estimands to results: evaluate, run the inference, and gather what must be said."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import TypeAlias

import numpy as np
from attrs import evolve, frozen

from km2s.core import (
    BoolArray,
    Curve,
    DataError,
    Estimand,
    IdentificationWarning,
    IntArray,
    PluginError,
    Pullback,
    Sample,
    name_of,
    split,
    warn,
)
from km2s.core.caveats import Caveat, collecting, report
from km2s.core.integrals import Masses
from km2s.core.program import Program, flatten
from km2s.core.trace import Trace
from km2s.inference import Analytic, Bootstrap
from km2s.inference._inversion import Inverted
from km2s.inference._uncertainty import Replicates, Uncertainty
from km2s.inference._units import units
from km2s.inference._workers import one_blas_thread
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

_FEW_CLUSTERS = 20
_CELLS_SHOWN = 8


@frozen(eq=False)
class Origin:
    """Where a sample came from: the kind of frame, the names of columns, and the rows kept."""

    frame: str
    time: str
    kept: BoolArray
    design: Mapping[str, str]
    caveats: tuple[Caveat, ...]
    facts: Mapping[str, float]


@frozen(eq=False)
class Reported:
    """The last step of an output. It checks for a number or a curve, the same in every use."""

    label: str
    like: float | Curve | None = None

    @classmethod
    def after(cls, estimand: Estimand[object]) -> "Reported":
        pieces = [step.piece for step in flatten([estimand]).steps if step.piece is not None]
        return cls(name_of(pieces[-1]) if pieces else "The estimand")

    def __call__(self, value: object, /) -> float | Curve:
        value = value if isinstance(value, Curve) or type(value) is float else self._convert(value)
        like = value if self.like is None else self.like
        if isinstance(like, Curve) and isinstance(value, Curve):
            if value.same_index(like):
                return value
        elif isinstance(like, float) and isinstance(value, float):
            return value
        raise PluginError(
            f"{self.label} returned shape {np.shape(value)}; expected shape {np.shape(like)} and "
            "the index that it gave first. The index must be the same in every arm and replicate."
        )

    def settle(self, values: Sequence[object], /) -> "Reported":
        return evolve(self, like=self(values[0]))

    def pullback(self, _: object, /) -> Pullback:
        return lambda gradient: gradient

    def _convert(self, value: object) -> float | Curve:
        array = np.asarray(
            value if isinstance(value, Real | np.generic | np.ndarray | list | tuple) else None
        )
        if array.dtype.kind not in "fiub" or array.ndim > 1 or not array.size:
            shape = f" of shape {array.shape}" if array.ndim else ""
            raise PluginError(
                f"{self.label} returned {type(value).__name__}{shape}; expected a number, of shape "
                "(), or a Curve or an array of shape (k,). End it with a functional such as Mean()."
            )
        return Curve(np.arange(len(array)), array) if array.ndim else float(array)


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back all warnings inside the block, a plugin's too, and then give each one once."""
    with one_blas_thread(), collecting() as caveats, warnings.catch_warnings(record=True) as caught:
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
        gaps = _gaps(value, uncertainty, explained=any(c.category for c in caveats))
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


def _gaps(value: float | Curve, uncertainty: object, explained: bool) -> list[Caveat]:
    """Caveats about values that are missing from the estimate or from its replicates."""
    found = []
    if not explained and not np.isfinite(np.asarray(value)).all():
        found.append("The estimate is NaN or infinite. Check for a log of zero or the like.")
    if isinstance(uncertainty, Replicates) and (undefined := uncertainty.undefined).any():
        places = np.flatnonzero(undefined)
        places = places[np.argsort(-undefined[places], kind="stable")[:4]]
        counts = ", ".join(
            f"{undefined[i]:,}" + (f" at {value.index[i]:g}" if isinstance(value, Curve) else "")
            for i in places
        )
        found.append(
            f"Of {len(uncertainty.draws):,} replicates, some leave the result undefined: {counts}"
            f"{', ...' if np.count_nonzero(undefined) > 4 else ''}. They count against its "
            "limits, which are infinite if they are too many for the level, and the standard "
            "error is of the others."
        )
    return [Caveat(message, IdentificationWarning) for message in found]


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
            _warn_about_clusters(sample, measure_of(trace.program))
    report(caveats)
    if isinstance(uncertainty[0], Replicates):
        method += f", {uncertainty[0].failed:,} failed"
    facts = {"rows": len(sample), "events": int(sample.event.sum()), **origin.facts}
    about = (*describe(sample, origin, trace.program), ("Inference", method))
    return Run(trace, uncertainty, origin, about, tuple(caveats), facts)


def _warn_about_clusters(sample: Sample, measure: Masses | None) -> None:
    unit, count = sample.once(units)
    if unit is None:
        return
    arms: dict[tuple[int, ...], list[IntArray]] = {}
    for cell in split(sample, measure.by) if measure else ():
        arms.setdefault(cell.codes[: len(measure.by if measure else ())], []).append(
            unit[cell.rows]
        )
    found = [f"{count} clusters"] * (count < _FEW_CLUSTERS)
    for codes, parts in arms.items():
        rows = np.concatenate(parts)
        if measure and (own := len(np.unique(rows))) < min(_FEW_CLUSTERS / 2, len(rows)):
            found.append(
                f"{own} clusters in the cell {', '.join(map(sample.label, measure.by, codes))}"
            )
    if found:
        warn(f"With only {found[0]}, standard errors and bands may be far too small.")


def measure_of(program: Program) -> Masses | None:
    """The censoring correction and the cells that a program uses: the finest, if several."""
    measures = [step.piece for step in program.steps if isinstance(step.piece, Masses)]
    return max(measures, key=lambda measure: len(measure.by), default=None)


def describe(sample: Sample, origin: Origin, program: Program) -> list[tuple[str, str]]:
    """The lines about the sample that head a result."""
    counts = f"{len(sample):,} rows, {int(sample.event.sum()):,} events; time: {origin.time}"
    counts += "".join(f"; {role}: {name}" for role, name in origin.design.items())
    if "cluster" in sample.roles:
        counts += f"; {sample.once(units)[1]:,} clusters"
    lines = [("Sample", counts)]
    if (measure := measure_of(program)) is not None:
        cells = split(sample, measure.by)
        for cell in cells[:_CELLS_SHOWN]:
            end = f", horizon {cell.tail.horizon:g}" if np.isfinite(cell.tail.horizon) else ""
            lines.append(
                ("", f"{cell.name}: {len(cell.rows):,} rows, {len(cell.events):,} events{end}")
            )
        if len(cells) > _CELLS_SHOWN:
            lines.append(("", f"and {len(cells) - _CELLS_SHOWN:,} more cells"))
        lines.append(("Censoring", name_of(measure.censoring)))
    if sample.covariates:
        names = list(sample.covariates)
        more = f" and {len(names) - 10} more" if len(names) > 10 else ""
        lines.append(("Covariates", ", ".join(names[:10]) + more))
    return lines
