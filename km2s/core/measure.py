"""The Kaplan-Meier measure: the mass that each row holds once censoring is allowed for."""

import numpy as np
from attrs import frozen

from km2s.core.arrays import FloatArray, IntArray, padded, tail_sums
from km2s.core.cells import Cell
from km2s.core.protocols import Batched, Pullback
from km2s.core.sample import Sample


@frozen
class KaplanMeier:
    """The paper's Kaplan-Meier weights (its Corollary 1), and the default `Censoring`.

    A censored row hands its weight on to the later rows of its cell, in proportion to theirs:

        massᵢ = δᵢ · (wᵢ / Σw) · Π (1 + wⱼ / weight after j)  over censored j before i.

    The product telescopes over tied censorings, so that ties need no code of their own. It
    assumes that, within a cell, censoring depends on neither the outcome nor the covariates.

    Examples
    --------
    >>> from km2s.core import split
    >>> sample = Sample([1, 2, 2, 3], [1, 1, 0, 1])
    >>> KaplanMeier()(sample, split(sample, []))
    array([0.25, 0.25, 0.  , 0.5 ])
    """

    label, kind = "Kaplan-Meier", "product limit"

    def __call__(self, sample: Sample, cells: tuple[Cell, ...], /) -> FloatArray:
        boost = np.zeros(len(sample))
        for cell, rows, before in sample.once(_events, cells):
            weight = sample.weight.take(cell.rows)
            boost[rows] = _boosts(weight.take(cell.censorings), _after(weight, cell)).take(before)
        boost *= sample.weight
        boost *= 1 / sample.total
        return boost

    def pullback(self, sample: Sample, cells: tuple[Cell, ...], /) -> Pullback:
        """The η of the paper's Theorem 2, exact in the sample and under ties."""
        total = sample.total
        parts = [_CellPullback.at(sample.weight, cell) for cell in cells]

        def back(gradient: FloatArray) -> FloatArray:
            # Rows run down the first axis here, so that a batch is moved by whole rows.
            result, integral = np.zeros(gradient.shape[::-1]), np.zeros((*gradient.shape[:-1], 1))
            for cell, part in zip(cells, parts, strict=True):
                if (on_events := gradient.take(part.event_rows, axis=-1)).any():
                    in_cell, share = part(on_events)
                    result[cell.rows] = in_cell.T
                    integral += share
            result = result.T - integral / total
            result *= 1 / total
            return result

        return Batched(back)


def _events(_: Sample, cells: tuple[Cell, ...]) -> list[tuple[Cell, IntArray, IntArray]]:
    """Each cell, the rows of its events, and the number of censorings before each."""
    return [(c, c.rows[c.events], c.events - np.arange(len(c.events))) for c in cells]


def _after(weight: FloatArray, cell: Cell) -> FloatArray:
    """The weight that outlasts each censored row. Where there is none, nothing is handed on."""
    sums = np.zeros(len(weight) + 1)
    np.add.accumulate(weight[::-1], out=sums[-2::-1])
    after = sums[1:].take(cell.censorings)
    after[after == 0] = np.inf
    return after


def _boosts(censored: FloatArray, after: FloatArray) -> FloatArray:
    """The inverse chance of escaping the first 0, 1, 2, ... censorings."""
    factors = np.ones(len(after) + 1)
    factors[1:] += censored / after
    return np.multiply.accumulate(factors, out=factors)


@frozen(eq=False)
class _CellPullback:
    """The derivative of Σ gradientᵢ·wᵢ·boostᵢ over one cell's events, in its rows' weights."""

    cell: Cell
    event_rows: IntArray
    weight: FloatArray
    boost: FloatArray
    events_before: IntArray
    censorings_before: IntArray
    own: FloatArray
    later: FloatArray

    @classmethod
    def at(cls, weights: FloatArray, cell: Cell) -> "_CellPullback":
        weight = weights[cell.rows]
        censored, after = weight[cell.censorings], _after(weight, cell)
        is_censored = np.zeros(len(weight), dtype=np.intp)
        is_censored[cell.censorings] = 1
        before = is_censored.cumsum() - is_censored
        return cls(
            cell,
            cell.rows[cell.events],
            weight[cell.events],
            _boosts(censored, after)[before[cell.events]],
            cell.censorings - np.arange(len(after)),
            before,
            own=1 / (after + censored),
            later=1 / (after + censored) - 1 / after,
        )

    def __call__(self, gradient: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return that derivative, and the sum itself.

        A censored row with weight w, outlasted by the weight a, boosts all later events by
        (a + w) / a. Its own weight moves the log of that by `own`, and a later row's by `later`.
        """
        direct = gradient * self.boost
        sums = padded(tail_sums(direct * self.weight), after=1)
        ahead = sums.take(self.events_before, axis=-1)
        handed_on = padded((ahead * self.later).cumsum(axis=-1), before=1)
        result = handed_on.take(self.censorings_before, axis=-1)
        result.T[self.cell.events] += direct.T
        result.T[self.cell.censorings] += (ahead * self.own).T
        return result, sums[..., :1]
