"""What a model of survival has to supply."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, Protocol, TypeAlias, runtime_checkable

from km2s.core import Cell, FloatArray, Nuisance, Sample

Ending: TypeAlias = Literal["event", "competing", "censoring"]
Schedule: TypeAlias = Callable[[Sample], Sequence[tuple[Cell, FloatArray]]]
"""From the observed sample to some of its cells, each with the times that are wanted of it."""


class Hazards(NamedTuple):
    """Cumulative hazards at the times wanted. Row i's in cell c is ``baselines[c] * ratio[i]``.

    Attributes
    ----------
    baselines : tuple of arrays, shape (k, 1) or (k, n)
        One for each cell, common to all rows or with a column for each.
    ratio : array, shape (n,)
    own : array, shape (n,)
        For censoring, that of each row just before its own time, in its own cell.
    """

    baselines: tuple[FloatArray, ...]
    ratio: FloatArray
    own: FloatArray


@runtime_checkable
class SurvivalModel(Protocol):
    """A model of the time to an ending given covariates, such as `Cox`."""

    def hazards(self, ending: Ending, schedule: Schedule, /) -> Nuisance[Hazards]:
        """The first step that fits it to the schedule's cells.

        A model of either event predicts for every row. One of censoring serves each cell's own
        rows, and stops just short of each time.
        """


def marks(sample: Sample, ending: Ending) -> FloatArray:
    """1 on the rows that end in this way."""
    if ending == "competing":
        return sample.event - sample.ended
    return sample.ended if ending == "event" else 1 - sample.event
