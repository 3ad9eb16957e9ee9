"""What an arm of weighted rows has at risk over time, as Cox's model counts it."""

from collections.abc import Callable

import numpy as np
from attrs import frozen

from km2s.core import BoolArray, Cell, FloatArray, KaplanMeier, RiskSet, Sample, split


@frozen(eq=False)
class Exposure:
    """The rows of a `sample` under an arm's `weights`, which are 0 for the rows of other arms.

    Attributes
    ----------
    size : float
        The arm's rows, counted by their case weights.
    share : array
        The share of the arm's weight that is at risk at each time. As in Fine and Gray's (1999)
        model, a row stays at risk after a competing event, for as long as it would have escaped
        censoring. That multiplies the share by 1 + C / S, where C of the arm have had a competing
        event and S have had no event at all.
    pullback : callable
        From gradients in `size` and `share` to those in the case weights and the arm's weights.
    """

    size: float
    share: FloatArray
    pullback: Callable[[float, FloatArray], tuple[FloatArray, FloatArray]]

    @staticmethod
    def of(sample: Sample, weights: FloatArray, times: FloatArray) -> "Exposure":
        (cell,) = split(sample, [], strata=False)
        rows, at_risk = sample.replicate(weights), cell.tail.at_risk.at(times)
        total = rows.total or np.inf  # A replicate may lack the arm.
        seen = at_risk.sums(rows.weight[cell.rows]) / total
        to_leave = RiskSet(at_risk.exits, at_risk.gone)  # Whether they have entered or not.
        factor, back_from_factor = _for_competing_events(rows, cell, to_leave)

        def pullback(in_size: float, in_share: FloatArray) -> tuple[FloatArray, FloatArray]:
            in_seen = in_share * factor
            in_rows = back_from_factor(in_share * seen)
            in_rows[cell.rows] += (at_risk.spread(in_seen) - in_seen @ seen) / total
            return in_rows * weights + in_size * (weights != 0), in_rows * sample.weight

        return Exposure(float(sample.weight @ (weights != 0)), seen * factor, pullback)


def _for_competing_events(
    rows: Sample, cell: Cell, to_leave: RiskSet
) -> tuple[FloatArray | float, Callable[[FloatArray], FloatArray]]:
    """1 + C / S at each time, and its pullback to the rows' weights."""
    if rows.competing is None or not rows.total:
        return 1.0, lambda _: np.zeros(len(rows))
    mass, competing = KaplanMeier()(rows, (cell,))[cell.rows], rows.competing[cell.rows]
    # Each is the whole, less the part of the rows that have yet to leave.
    competed = mass @ competing - to_leave.sums(mass * competing)
    free = 1 - mass.sum() + to_leave.sums(mass)
    free[free < 1e-12] = np.inf  # Nobody is at risk then, so any factor will do.

    def before(values: FloatArray) -> FloatArray:
        """For each row, the sum of the values at the times by which it has left."""
        return float(values.sum()) - to_leave.spread(values)

    def pullback(gradient: FloatArray) -> FloatArray:
        in_mass = np.zeros(len(rows))
        in_mass[cell.rows] = competing * before(gradient / free)
        in_mass[cell.rows] += before(gradient * competed / free**2)
        in_rows: FloatArray = KaplanMeier().pullback(rows, (cell,))(in_mass)
        return in_rows

    return 1 + competed / free, pullback


@frozen(eq=False)
class Aftermath:
    """An arm's events once its curve has nothing left, as it can before later rows enter.

    The curve shows no hazard from then on, but Cox's model goes on counting.

    Attributes
    ----------
    reached : array of bool
        The times by which all who were at risk have ended at once.
    ending : array
        The share of the arm's weight that has the event at each of those.
    pullback : callable
        From a gradient in `ending` to that in case weight × the arm's weight.
    """

    reached: BoolArray
    ending: FloatArray
    pullback: Callable[[FloatArray], FloatArray | float]

    @staticmethod
    def of(sample: Sample, weights: FloatArray, times: FloatArray) -> "Aftermath":
        nothing = Aftermath(np.zeros(len(times), dtype=bool), np.zeros(len(times)), lambda _: 0.0)
        if sample.entry is None:
            return nothing
        (cell,) = split(sample, [], strata=False)
        rows = sample.replicate(weights)
        left = cell.tail.at_risk.after(cell.events).sums(rows.weight[cell.rows])
        events = cell.rows[cell.events]
        emptied = sample.time[events[(left == 0) & (rows.weight[events] > 0)]]
        if not emptied.size:
            return nothing
        own = np.flatnonzero(
            sample.ended * (sample.time > emptied[0]) * np.isin(sample.time, times)
        )
        place = times.searchsorted(sample.time[own])
        ending = np.bincount(place, rows.weight[own], len(times)) / rows.total

        def pullback(gradient: FloatArray) -> FloatArray:
            in_rows = np.full(len(sample), -(gradient @ ending))
            in_rows[own] += gradient[place]
            in_rows /= rows.total
            return in_rows

        return Aftermath(times > emptied[0], ending, pullback)
