"""Cells: the groups of rows within which censoring is taken to be independent."""

import math
from collections.abc import Sequence

import numpy as np
from attrs import evolve, frozen

from km2s.core.arrays import FloatArray, IntArray, in_order
from km2s.core.entry import with_doubts
from km2s.core.errors import DataError
from km2s.core.risk import RiskSet
from km2s.core.sample import Sample
from km2s.core.tails import Tail

MAX_CELLS = 10_000
_HANDFUL = 5


@frozen(eq=False)
class Cell:
    """The rows of one cell in order of time, with events first and censorings last at a tie.

    Attributes
    ----------
    name : str
        How messages name the cell.
    codes : tuple of int
        The code of each role that defines the cell, with the stratum last.
    rows : array of int
        Positions in the sample.
    events, censorings : array of int
        Positions in `rows` of the spells that ended in any way, and of those that did not.
    tail : Tail
        What censoring hides in the observed sample. Its horizon is the longest time if a spell is
        censored there, and otherwise infinite.
    """

    name: str
    codes: tuple[int, ...]
    rows: IntArray
    events: IntArray
    censorings: IntArray
    tail: Tail


def split(sample: Sample, by: Sequence[str], *, strata: bool = True) -> tuple[Cell, ...]:
    """The cells that the roles `by` and the sample's strata make. Empty ones are left out.

    Rows are sorted once, and every replicate gets the same cells. ``strata=False`` pools the
    strata.

    Examples
    --------
    >>> sample = Sample([1, 2, 2], [1, 0, 1])
    >>> (cell,) = split(sample, [])
    >>> cell.rows.tolist(), cell.tail.horizon
    ([0, 2, 1], 2.0)
    """
    roles = (by,) if isinstance(by, str) else tuple(by)
    stratified = strata and "stratum" in sample.roles and "stratum" not in roles
    return sample.once(_split, (*roles, "stratum") if stratified else roles)


def _split(sample: Sample, roles: tuple[str, ...]) -> tuple[Cell, ...]:
    key = np.zeros(len(sample))
    for role in roles:
        key = key * (sample[role].max() + 1) + sample[role]
    keys = np.unique(key)
    if len(keys) > MAX_CELLS:
        raise DataError(
            f"{' and '.join(roles)} make {len(keys):,} cells, and the limit is {MAX_CELLS:,}.",
            "Use coarser strata, or CoxCensoring for a continuous covariate.",
        )
    number = keys.searchsorted(key).astype(np.uint16)
    groups = np.split(number.argsort(kind="stable"), np.bincount(number).cumsum()[:-1])
    turns = 2 - (sample.event + sample.ended).astype(np.intp)
    cells = [_cell(sample, roles, in_order(rows, sample.time, turns)) for rows in groups]
    if sample.entry is None or sample.since is None:
        return tuple(cells)
    endings = [cell.tail.times[cell.events] for cell in cells]
    tails = with_doubts([cell.tail for cell in cells], endings, sample.since)
    return tuple(evolve(cell, tail=tail) for cell, tail in zip(cells, tails, strict=True))


def _cell(sample: Sample, roles: tuple[str, ...], rows: IntArray) -> Cell:
    time = sample.time[rows]
    ended = sample.event[rows] == 1
    events, censorings = np.flatnonzero(ended), np.flatnonzero(~ended)
    codes = tuple(int(sample[role][rows[0]]) for role in roles)
    name = ", ".join(map(sample.label, roles, codes)) or "(all rows)"
    weight, at_risk = sample.weight[rows], RiskSet(time)
    if sample.entry is not None:
        at_risk = at_risk.entering(sample.once(_late_entry)[rows])
    if not ended[-1]:
        tail = Tail(name, float(time[-1]), _survival(at_risk, weight, events))
    else:
        last = time.searchsorted(time[-1])
        lasting = _survival(at_risk, weight, events[events < last])
        inherited = lasting - weight[last:].sum() / weight.sum()
        # Not if many spells share that time, nor in a cell so small that all of it is a handful.
        inherited = float(inherited) if len(rows) - last < _HANDFUL < len(rows) / 4 else 0.0
        tail = Tail(name, math.inf, 0.0, longest=float(time[-1]), inherited=inherited)
    own = time[events] if sample.competing is None else time[sample.ended[rows] == 1]
    tail = evolve(
        tail,
        times=time,
        ended=own,
        competing=len(own) < len(events),
        entering=None if sample.entry is None else at_risk,
        since=sample.since,
    )
    return Cell(name, codes, rows, events, censorings, tail)


def _late_entry(sample: Sample) -> FloatArray:
    return sample.late_entry


def _survival(at_risk: RiskSet, weight: FloatArray, events: IntArray) -> float:
    """The product limit over these events."""
    return float(np.prod(1 - weight[events] / at_risk.before(events).sums(weight)))
