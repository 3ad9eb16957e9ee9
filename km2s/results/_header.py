"""What a result says about the sample behind it."""

from collections.abc import Sequence

import numpy as np

from km2s.core import Sample, name_of, split
from km2s.core.engine import Masses, counted, rounded_down
from km2s.frames import Origin

_CELLS_SHOWN, _NAMES_SHOWN = 8, 60
_WORDS = {"weights": "sampling weights"}


def header(sample: Sample, origin: Origin, measure: Masses | None) -> list[tuple[str, str]]:
    """The lines about the sample that head a result."""
    counts = _counts(len(sample), int(sample.ended.sum()), int(sample.event.sum()))
    if "cluster" in sample.roles:
        counts += f", {len(np.unique(sample['cluster'])):,} clusters"
    roles = (f"{_WORDS.get(role, role)}: {name}" for role, name in origin.design.items())
    lines = [("Columns", "; ".join([f"time: {origin.time}", *roles])), ("Sample", counts)]
    if measure is not None:
        cells = split(sample, measure.by)
        for cell in cells[:_CELLS_SHOWN]:
            end = (
                f", horizon {rounded_down(cell.tail.horizon)}"
                if np.isfinite(cell.tail.horizon)
                else ""
            )
            own = _counts(len(cell.rows), len(cell.tail.ended), len(cell.events))
            lines.append(("", f"{cell.name}: {own}{end}"))
        if len(cells) > _CELLS_SHOWN:
            lines.append(("", f"and {counted(len(cells) - _CELLS_SHOWN, 'more group')}"))
        lines.append(("Censoring", name_of(measure.censoring)))
    if sample.covariates:
        names = [
            name if reference is None else f"{name} ({len(dummies) + 1} levels)"
            for name, (reference, dummies) in origin.columns.items()
        ]
        more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
        lines.append(("Covariates", ", ".join(names[:_NAMES_SHOWN]) + more))
    return lines


def _counts(rows: int, events: int, endings: int) -> str:
    return (
        f"{counted(rows, 'row')}, {counted(events, 'event')}"
        + f", {endings - events:,} competing" * (endings > events)
    )


def common_lines(headers: Sequence[Sequence[tuple[str, str]]]) -> tuple[tuple[str, str], ...]:
    """The lines that several results share."""
    return tuple(line for line in headers[0] if all(line in other for other in headers))
