"""The Kaplan-Meier measure: the mass that each row holds once censoring is allowed for."""

from collections.abc import Iterator
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
from attrs import frozen

from km2s.core import product_limit
from km2s.core.arrays import FloatArray, IntArray, padded, tail_sums
from km2s.core.cells import Cell
from km2s.core.protocols import Batched, Pullback
from km2s.core.risk import RiskSet
from km2s.core.sample import Sample
from km2s.core.sparse import Sparse

_Which: TypeAlias = IntArray | slice


@frozen
class KaplanMeier:
    """The paper's Kaplan-Meier weights (its Corollary 1), and the default `Censoring`.

    A censored row hands its weight on to the later rows of its cell, in proportion to theirs:

        massᵢ = δᵢ · (wᵢ / Σw) · Π (1 + wⱼ / weight after j)  over censored j before i.

    The product telescopes over tied censorings, so that ties need no code of their own. It
    assumes that, within a cell, censoring depends on neither the outcome nor the covariates.

    If rows enter late, the masses are the steps of the product limit over the rows at risk. That
    also assumes that, within a cell, the time of entry says nothing of the duration.

    Examples
    --------
    >>> from km2s.core import split
    >>> sample = Sample([1, 2, 2, 3], [1, 1, 0, 1])
    >>> KaplanMeier()(sample, split(sample, []))
    array([0.25, 0.25, 0.  , 0.5 ])
    """

    label, kind = "Kaplan-Meier", "product limit"
    allows_entry = True

    def __call__(self, sample: Sample, cells: tuple[Cell, ...], /) -> FloatArray:
        if sample.entry is not None:
            return product_limit.masses(sample, cells)
        boost = np.zeros(len(sample))
        for order in sample.once(_orders, cells):
            censored, after = order.weights(sample.weight)
            boost[order.event_rows] = _boosts(censored, after).take(order.censored_before)
        boost *= sample.weight
        boost *= 1 / sample.total
        return boost

    def pullback(self, sample: Sample, cells: tuple[Cell, ...], /) -> Pullback:
        """The η of the paper's Theorem 2, exact in the sample and under ties."""
        if sample.entry is not None:
            return product_limit.pullback(sample, cells)
        return Batched(_MassPullback.at(sample, cells), sparse=True)


@frozen(eq=False)
class _Order:
    """How a cell's events and censorings follow one another, which no replicate changes."""

    cell: Cell
    event_rows: IntArray
    censored_before: IntArray  # For each event, the number of censorings.
    outlasting: RiskSet  # Just after each censoring.

    def weights(self, case_weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each censored row's weight, and the weight that outlasts it.

        If there is none, that is made infinite, so that nothing is handed on.
        """
        weight = case_weights.take(self.cell.rows)
        after = self.outlasting.sums(weight)
        after[after == 0] = np.inf
        return weight.take(self.cell.censorings), after


def _orders(_: Sample, cells: tuple[Cell, ...]) -> list[_Order]:
    return [
        _Order(
            cell,
            cell.rows[cell.events],
            cell.events - np.arange(len(cell.events)),
            cell.tail.at_risk.after(cell.censorings),
        )
        for cell in cells
    ]


def _boosts(censored: FloatArray, after: FloatArray) -> FloatArray:
    """The inverse chance of escaping the first 0, 1, 2, ... censorings."""
    factors = np.ones(len(after) + 1)
    factors[1:] += censored / after
    return np.multiply.accumulate(factors, out=factors)


@frozen(eq=False)
class _CellPullback:
    """The derivative of Σ gradientᵢ·wᵢ·boostᵢ over one cell's events, in its rows' weights.

    A censored row with weight w, outlasted by the weight a, boosts all later events by (a + w) / a.
    Its own weight moves the log of that by 1 / (a + w), and a later row's by 1 / (a + w) − 1 / a.
    Added up over censorings, that gives each row a `rate`, at which it moves the log of the boost
    of any later event. It moves that of an earlier event at the event's own rate.
    """

    cell: Cell
    rate: FloatArray
    # These have an entry for each event.
    event_rows: IntArray
    event_rate: FloatArray
    weight: FloatArray
    boost: FloatArray

    @classmethod
    def at(cls, case_weights: FloatArray, order: _Order) -> Self:
        cell, rows = order.cell, order.event_rows
        censored, after = order.weights(case_weights)
        own = 1 / (after + censored)
        rate = order.outlasting.spread(own - 1 / after)
        rate[cell.censorings] += own
        boost = _boosts(censored, after).take(order.censored_before)
        return cls(cell, rate, rows, rate.take(cell.events), case_weights.take(rows), boost)

    def __call__(self, gradient: FloatArray, events: _Which) -> tuple[FloatArray, FloatArray]:
        """Return that derivative, and the sum itself, for a gradient on these events, in order."""
        direct, at = gradient * self.boost[events], self.cell.events[events]
        terms, gaps = direct * self.weight[events], np.diff(at, prepend=0, append=len(self.rate))
        later = padded(tail_sums(terms), after=1)
        earlier = (terms * self.event_rate[events]).cumsum(axis=-1)
        result = later.repeat(gaps, axis=-1)
        result *= self.rate
        result[..., gaps[0] :] += earlier.repeat(gaps[1:], axis=-1)
        result.T[at] += direct.T
        return result, later[..., :1]


@frozen(eq=False, slots=False)
class _MassPullback:
    """From a gradient in the rows' masses to the gradient in their case weights."""

    parts: list[_CellPullback]
    sample: Sample

    @classmethod
    def at(cls, sample: Sample, cells: tuple[Cell, ...]) -> Self:
        orders = sample.once(_orders, cells)
        return cls([_CellPullback.at(sample.weight, order) for order in orders], sample)

    def __call__(self, gradient: FloatArray | Sparse, /) -> FloatArray:
        scale = 1 / self.sample.total
        found = [
            (part.cell.rows, *part(values * scale, events))
            for part, (values, events) in zip(self.parts, self._by_cell(gradient), strict=True)
            if values.any()
        ]
        # Each row's weight is also part of the total, by which every mass is divided.
        shared = -scale * sum((integral for _, _, integral in found), np.zeros(1))
        # Rows run down the first axis here, so that a batch is moved by whole rows.
        result = np.full(gradient.shape[::-1], shared.T)
        for rows, in_cell, _ in found:
            in_cell += shared
            result[rows] = in_cell.T
        return result.T

    def _by_cell(self, gradient: FloatArray | Sparse) -> Iterator[tuple[FloatArray, _Which]]:
        """For each cell, the gradient on its events, and which of its events those are."""
        if not isinstance(gradient, Sparse):
            yield from ((gradient.take(p.event_rows, axis=-1), slice(None)) for p in self.parts)
            return
        numbers = self._event_numbers.take(gradient.at)
        order, first = numbers.argsort(), 0
        numbers, values = numbers[order], gradient.values[order]
        for part in self.parts:
            own = slice(*numbers.searchsorted([first, first + len(part.event_rows)]))
            yield values[own], numbers[own] - first
            first += len(part.event_rows)

    @cached_property
    def _event_numbers(self) -> IntArray:
        """Each row's place among the events of all cells, end to end, or −1 if it is censored."""
        rows = np.concatenate([part.event_rows for part in self.parts])
        numbers = np.full(len(self.sample), -1)
        numbers[rows] = np.arange(len(rows))
        return numbers
