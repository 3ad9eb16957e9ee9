"""The grid on which the doubly robust estimator follows its models through time.

Only the models' part of the estimate is on it, and that part is smooth. The rest is exact.
"""

import numpy as np
from attrs import frozen

from km2s.core import Cell, FloatArray, IntArray, KaplanMeier, Sample, split
from km2s.estimators._arm import Codes

EXACT_UP_TO = 128
STEPS = 64


@frozen(eq=False)
class Steps:
    """A cell's times of ending, in runs. With up to 128 of them, each is a step by itself.

    Attributes
    ----------
    knots, edges : array, shape (k,)
        The last and the middle time of each step. Censoring counts as if at the nearest knot.
    lead : array, shape (k,)
        The part of a step's competing hazard that comes before its events: none at a single time.
    atoms, step, share : array, shape (m,)
        The times, the step of each, and its part of that step's mass.
    """

    cell: Cell
    knots: FloatArray
    edges: FloatArray
    lead: FloatArray
    atoms: FloatArray
    step: IntArray
    share: FloatArray


def steps_of(sample: Sample, roles: tuple[str, ...]) -> dict[Codes, Steps]:
    """The steps of each cell, with its strata pooled."""
    cells = split(sample, roles, strata=False)
    mass = KaplanMeier()(sample, cells)
    return {cell.codes: _steps(sample, cell, mass) for cell in cells}


def _steps(sample: Sample, cell: Cell, mass: FloatArray) -> Steps:
    rows = cell.rows[cell.events]
    times, place = np.unique(sample.time[rows], return_inverse=True)
    jumps, ends = np.bincount(place, mass[rows]), np.arange(1, len(times) + 1)
    if len(times) > EXACT_UP_TO:  # Even in the events and in the CDF, whose late jumps are large.
        progress = (jumps / jumps.sum() + 1 / len(times)).cumsum() / 2
        inner = progress.searchsorted(np.arange(1, STEPS) / STEPS) + 1
        ends = np.union1d(inner, ends[-2:])
    sizes = np.diff(ends, prepend=0)
    step = np.repeat(np.arange(len(ends)), sizes)
    own = np.bincount(place, (mass * sample.ended)[rows])
    own = np.where(np.bincount(step, own)[step] > 0, own, 1.0)
    share, edges = own / np.bincount(step, own)[step], times[ends - sizes + (sizes - 1) // 2]
    return Steps(cell, times[ends - 1], edges, (sizes - 1) / (2 * sizes), times, step, share)


@frozen
class Knots:
    """Where a model of the outcome is wanted: in one cell, if it has rows that can end so."""

    roles: tuple[str, ...]
    codes: Codes
    competing: bool

    def __call__(self, sample: Sample, /) -> list[tuple[Cell, FloatArray]]:
        steps = sample.once(steps_of, self.roles).get(self.codes)
        wanted = steps is not None and (steps.cell.tail.competing or not self.competing)
        return [] if steps is None or not wanted else [(steps.cell, steps.knots)]


@frozen
class Edges:
    """Where a model of censoring is wanted: in every stratum of every cell."""

    roles: tuple[str, ...]

    def __call__(self, sample: Sample, /) -> list[tuple[Cell, FloatArray]]:
        steps = sample.once(steps_of, self.roles)
        cells = split(sample, self.roles)
        return [(cell, steps[cell.codes[: len(self.roles)]].edges) for cell in cells]
