"""Risk sets of the censoring time within one cell, and Cox's partial likelihood on them."""

import numpy as np
from attrs import frozen

from km2s.core import Cell, FloatArray, IntArray, Sample, tail_sums


@frozen(eq=False)
class RiskSets:
    """One cell's rows in order, and its runs of censorings at one time.

    A spell that ends at a time is no longer at risk of being censored at that time.

    Attributes
    ----------
    x : array, shape (k, m)
        The covariates of the cell's rows.
    starts, ends : array of int, shape (runs,)
        Each run is ``starts[j]:ends[j]``.
    begun, passed : array of int, shape (m,)
        For each row, the number of runs that it was at risk in, and that it outlasted.
    """

    cell: Cell
    x: FloatArray
    censored: FloatArray
    starts: IntArray
    ends: IntArray
    begun: IntArray
    passed: IntArray

    @classmethod
    def of(cls, sample: Sample, cell: Cell, basis: FloatArray) -> "RiskSets":
        time = sample.time[cell.rows[cell.censorings]]
        starts = cell.censorings[np.diff(time, prepend=-np.inf) > 0]
        ends = cell.censorings[np.diff(time, append=np.inf) > 0] + 1
        position = np.arange(len(cell.rows))
        return cls(
            cell,
            basis.take(cell.rows, axis=1),
            1 - sample.event[cell.rows],
            starts,
            ends,
            starts.searchsorted(position, side="right"),
            ends.searchsorted(position, side="right"),
        )

    def at(self, weights: FloatArray, coefficients: FloatArray) -> "Risk":
        """The sums over the risk sets, under these case weights and coefficients."""
        weight = weights.take(self.cell.rows)
        eta = coefficients @ self.x
        eta -= eta[weight > 0].max(initial=-np.inf) if weight.any() else 0.0
        eta = eta.clip(-300.0, 300.0)
        ratio = np.exp(eta)
        sums = np.append(tail_sums(weight), 0.0)
        # A run that censors all who are left, such as the end of follow-up, says nothing about
        # who is censored first. Counting it would drag the coefficients towards zero.
        live = sums[self.ends] > 0
        counted = weight * self.censored * np.append(False, live)[self.begun]
        risk = np.where(live, tail_sums(weight * ratio)[self.starts], 1.0)
        return Risk(
            self,
            weight,
            eta,
            ratio,
            counted,
            left=np.where(live, sums[self.starts], 1.0),
            lost=np.bincount(self.begun, counted, len(live) + 1)[1:].astype(np.float64),
            after=np.where(live, sums[self.ends], 1.0),
            risk=risk,
            centre=tail_sums(self.x * (weight * ratio))[:, self.starts] / risk,
        )


@frozen(eq=False)
class Risk:
    """Breslow's partial likelihood in one cell.

    By row: the case `weight`, the index `eta`, the hazard `ratio`, and the weight `counted` as
    censored. By run: the weight `left` before it, `lost` in it and left `after` it, the total
    `risk`, and the risk-weighted `centre` of the covariates.
    """

    sets: RiskSets
    weight: FloatArray
    eta: FloatArray
    ratio: FloatArray
    counted: FloatArray
    left: FloatArray
    lost: FloatArray
    after: FloatArray
    risk: FloatArray
    centre: FloatArray

    def likelihood(self) -> tuple[float, FloatArray, FloatArray]:
        """The log likelihood, its gradient and the information."""
        x = self.sets.x
        exposure = self.weight * self.ratio * running(self.lost / self.risk, self.sets.begun)
        return (
            float(self.counted.dot(self.eta) - self.lost.dot(np.log(self.risk))),
            x @ self.counted - self.centre @ self.lost,
            (x * exposure) @ x.T - (self.centre * self.lost) @ self.centre.T,
        )

    def residuals(self, direction: FloatArray) -> FloatArray:
        """The derivative of direction·gradient in each row's case weight. Directions may stack."""
        x, centre, begun = direction @ self.sets.x, direction @ self.centre, self.sets.begun
        hazard = self.lost / self.risk
        own = self.sets.censored * np.append(0.0, self.lost > 0)[begun]
        observed = own * (x - _after_zero(centre).take(begun, axis=-1))
        expected = self.ratio * (x * running(hazard, begun) - running(hazard * centre, begun))
        residuals: FloatArray = observed - expected
        return residuals


def running(by_run: FloatArray, count: IntArray) -> FloatArray:
    """For each row, the sum over the first ``count[row]`` runs."""
    return _after_zero(by_run.cumsum(axis=-1)).take(count, axis=-1)


def _after_zero(values: FloatArray) -> FloatArray:
    return np.concatenate((np.zeros((*values.shape[:-1], 1)), values), axis=-1)
