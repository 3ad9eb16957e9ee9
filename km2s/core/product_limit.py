"""Kaplan-Meier masses when rows enter late, and their derivative.

With R the weight at risk just before an event, and A = R − w what is left after it,

    massᵢ = (the cell's share of all weight) · (wᵢ / Rᵢ) · Π Aⱼ / Rⱼ  over the events j before i.

Without late entry that is the formula in `measure`, which is quicker.
"""

import numpy as np
from attrs import frozen

from km2s.core.arrays import FloatArray, IntArray, tail_sums
from km2s.core.cells import Cell
from km2s.core.protocols import Batched, Pullback
from km2s.core.risk import RiskSet
from km2s.core.sample import Sample


def masses(sample: Sample, cells: tuple[Cell, ...]) -> FloatArray:
    """Each row's mass."""
    mass = np.zeros(len(sample))
    for curve in _curves(sample, cells):
        mass[curve.event_rows] = curve.share * curve.weight * curve.boost
    return mass


def pullback(sample: Sample, cells: tuple[Cell, ...]) -> Pullback:
    """From a gradient in the masses to the gradient in the case weights."""
    curves = _curves(sample, cells)

    def back(gradient: FloatArray) -> FloatArray:
        found = []
        for curve in curves:
            on_events = gradient.take(curve.event_rows, axis=-1)
            if on_events.any():
                found.append((curve, *curve.pullback(on_events * curve.share)))
        # Each row's weight is part of its cell's, and of the total by which that is divided.
        shared = -sum((integral for *_, integral in found), np.zeros(1)) / sample.total
        result = np.full(gradient.shape[::-1], shared.T)
        for curve, in_cell, integral in found:
            in_cell += shared + integral / (curve.share * sample.total)
            result[curve.cell.rows] = in_cell.T
        return result.T

    return Batched(back)


@frozen(eq=False)
class _Curve:
    """One cell's product limit. Each array has an entry for each event.

    Attributes
    ----------
    outlasting : RiskSet
        The rows at risk just after each event.
    weight, boost : array
        The event's own weight, and the survival just before it over the weight at risk.
    over_risk, over_left : array
        1 / R and 1 / A, or 0 where there is no such weight.
    """

    cell: Cell
    event_rows: IntArray
    outlasting: RiskSet
    share: float
    weight: FloatArray
    boost: FloatArray
    over_risk: FloatArray
    over_left: FloatArray

    def pullback(self, gradient: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The derivative of Σ gradient·weight·boost in the cell's weights, and that sum.

        An event's R divides its own term and all later ones, and its A multiplies the later ones.
        A row that outlasts the event is in both. The event's own row is in R alone.
        """
        direct = gradient * self.boost
        terms = direct * self.weight
        from_here_on = tail_sums(terms)
        in_risk = from_here_on * self.over_risk
        result = self.outlasting.spread((from_here_on - terms) * self.over_left - in_risk)
        result.T[self.cell.events] += (direct - in_risk).T
        return result, from_here_on[..., :1]


def _curves(sample: Sample, cells: tuple[Cell, ...]) -> list[_Curve]:
    curves = []
    for cell, event_rows, outlasting in sample.once(_events, cells):
        weights = sample.weight.take(cell.rows)
        own, left = weights.take(cell.events), outlasting.sums(weights)
        over_risk = _inverse(own + left)
        escaping = np.where(own > 0, left * over_risk, 1.0)
        lasting = np.append(1.0, escaping.cumprod())[:-1]
        share = float(weights.sum()) / sample.total
        boost = lasting * over_risk
        curves.append(
            _Curve(cell, event_rows, outlasting, share, own, boost, over_risk, _inverse(left))
        )
    return curves


def _events(_: Sample, cells: tuple[Cell, ...]) -> list[tuple[Cell, IntArray, RiskSet]]:
    return [(cell, cell.rows[cell.events], cell.tail.at_risk.after(cell.events)) for cell in cells]


def _inverse(weight: FloatArray) -> FloatArray:
    return 1 / np.where(weight > 0, weight, np.inf)
