"""What a result says about the sample behind it."""

from collections.abc import Mapping

import numpy as np
from attrs import frozen

from km2s.core import (
    BoolArray,
    Sample,
    name_of,
    split,
)
from km2s.core.caveats import Caveat
from km2s.core.integrals import Masses
from km2s.core.program import Program
from km2s.inference._units import units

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
