"""What a result says about the sample behind it."""

from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from attrs import field, frozen

from km2s.core import Cell, Sample, name_of, split
from km2s.core.engine import Masses, counted, listed, rounded_down
from km2s.frames import Origin, text_of

T = TypeVar("T")
Lines: TypeAlias = tuple[tuple[str, str], ...]
"""Lines that head a printout, each a key and a text. They are for printing, and never read back."""

_CELLS_SHOWN, _NAMES_SHOWN = 8, 60
_WORDS = {"weights": "sampling weights"}


@frozen(kw_only=True)
class Source:
    """The data behind a result.

    Attributes
    ----------
    frame, time, roles, outcome
        The `frame`, `time`, `design` and `outcome` of their `Origin`.
    size, cells, censoring, covariates
        In words: the counts of the sample and of its cells, the correction, and the covariates.
    periods : tuple of str
        In a study of two periods, the earlier and the later, each with the name of its column.
    since : float or None
        The time that every spell is known to outlast, on which results are conditional.
    """

    frame: str = "dict"
    time: str = ""
    roles: dict[str, str] = field(factory=dict)
    outcome: str = ""
    size: str = ""
    cells: tuple[str, ...] = ()
    censoring: str = ""
    covariates: str = ""
    periods: tuple[str, ...] = ()
    since: float | None = None

    @staticmethod
    def of(sample: Sample, origin: Origin, measure: Masses | None) -> "Source":
        size = _counts(len(sample), int(sample.ended.sum()), int(sample.event.sum()))
        if sample.history is not None:
            size += (
                f" (a row is a subject, and they have {counted(len(sample.history), 'interval')})"
            )
        if "cluster" in sample.roles:
            size += f", {len(np.unique(sample['cluster'])):,} clusters"
        cells = split(sample, measure.by) if measure else ()
        shown = [*map(_cell, cells[:_CELLS_SHOWN])]
        if len(cells) > _CELLS_SHOWN:
            shown.append(f"and {counted(len(cells) - _CELLS_SHOWN, 'more group')}")
        covariates = [
            name if reference is None else f"{name} ({len(dummies) + 1} levels)"
            for name, (reference, dummies) in origin.columns.items()
        ]
        periods = sample.levels.get("period", ())
        column = origin.design.get("period", "period") if len(periods) == 2 else None
        return Source(
            frame=origin.frame,
            time=origin.time,
            roles=dict(origin.design),
            outcome=origin.outcome,
            size=size,
            cells=tuple(shown),
            censoring=name_of(measure.censoring) if measure else "",
            covariates=listed(covariates, _NAMES_SHOWN),
            periods=tuple(f"{column} = {text_of(level)}" for level in periods if column),
            since=origin.since,
        )

    @property
    def columns(self) -> str:
        """The column of each role."""
        roles = {"time": self.time, **self.roles}
        return "; ".join(f"{_WORDS.get(role, role)}: {name}" for role, name in roles.items())

    @property
    def lines(self) -> Lines:
        cells = [("", cell) for cell in self.cells]
        fitting = [("Censoring", self.censoring), ("Covariates", self.covariates)]
        lines = [("Columns", self.columns), ("Sample", self.size), *cells, *fitting]
        return tuple((key, text) for key, text in lines if text)


def _cell(cell: Cell) -> str:
    text = f"{cell.name}: {_counts(len(cell.rows), len(cell.tail.ended), len(cell.events))}"
    if np.isfinite(cell.tail.horizon):
        text += f", horizon {rounded_down(cell.tail.horizon)}"
    return text


def _counts(rows: int, events: int, endings: int) -> str:
    text = f"{counted(rows, 'row')}, {counted(events, 'event')}"
    return f"{text}, {endings - events:,} competing" if endings > events else text


def common(groups: Sequence[Sequence[T]]) -> tuple[T, ...]:
    """What all the groups have, in the order of the first."""
    return tuple(item for item in groups[0] if all(item in other for other in groups))
