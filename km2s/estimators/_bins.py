"""The grid on which the doubly robust estimator follows its models through time.

Only the models' part of the estimate is on it, and that part is smooth. The rest is exact.
"""

import numpy as np
from attrs import frozen

from km2s.core import Cell, FloatArray, IntArray, KaplanMeier, Sample, split
from km2s.estimators._arm import Codes

EXACT_UP_TO = 128  # With up to so many times of ending, each is a bin by itself.
_BINS = 64  # Otherwise about so many, as time and memory grow with rows × bins.


@frozen(eq=False)
class Bins:
    """A cell's times of ending, grouped into k bins of neighbours.

    Attributes
    ----------
    knots, edges : array, shape (k,)
        The last and the middle time of each bin. Censoring counts as if at the nearest knot.
    lead : array, shape (k,)
        The part of a bin's competing hazard that comes before its events: none at a single time.
    atoms, bin_of, share : array, shape (m,)
        The times, the bin of each, and its part of that bin's mass.
    """

    cell: Cell
    knots: FloatArray
    edges: FloatArray
    lead: FloatArray
    atoms: FloatArray
    bin_of: IntArray
    share: FloatArray


def bins_of(sample: Sample, roles: tuple[str, ...]) -> dict[Codes, Bins]:
    """The bins of each cell, with its strata pooled."""
    cells = split(sample, roles, strata=False)
    mass = KaplanMeier()(sample, cells)
    return {cell.codes: _bins(sample, cell, mass) for cell in cells}


def _bins(sample: Sample, cell: Cell, mass: FloatArray) -> Bins:
    rows = cell.rows[cell.events]
    times, place = np.unique(sample.time[rows], return_inverse=True)
    jumps, ends = np.bincount(place, mass[rows]), np.arange(1, len(times) + 1)
    if len(times) > EXACT_UP_TO:
        # Space them half by the count of times and half by the CDF, whose late jumps are large.
        progress = (jumps / jumps.sum() + 1 / len(times)).cumsum() / 2
        inner = progress.searchsorted(np.arange(1, _BINS) / _BINS) + 1
        ends = np.union1d(inner, ends[-2:])
    sizes = np.diff(ends, prepend=0)
    bin_of = np.repeat(np.arange(len(ends)), sizes)
    own = np.bincount(place, (mass * sample.ended)[rows])
    own = np.where(np.bincount(bin_of, own)[bin_of] > 0, own, 1.0)
    share, edges = own / np.bincount(bin_of, own)[bin_of], times[ends - sizes + (sizes - 1) // 2]
    return Bins(cell, times[ends - 1], edges, (sizes - 1) / (2 * sizes), times, bin_of, share)


@frozen
class Knots:
    """Where a model of the outcome is wanted: in one cell, if it has rows that can end so."""

    roles: tuple[str, ...]
    codes: Codes
    competing: bool

    def __call__(self, sample: Sample, /) -> list[tuple[Cell, FloatArray]]:
        bins = sample.once(bins_of, self.roles).get(self.codes)
        wanted = bins is not None and (bins.cell.tail.competing or not self.competing)
        return [] if bins is None or not wanted else [(bins.cell, bins.knots)]


@frozen
class Edges:
    """Where a model of censoring is wanted: in every stratum of every cell."""

    roles: tuple[str, ...]

    def __call__(self, sample: Sample, /) -> list[tuple[Cell, FloatArray]]:
        bins = sample.once(bins_of, self.roles)
        cells = split(sample, self.roles)
        return [(cell, bins[cell.codes[: len(self.roles)]].edges) for cell in cells]
