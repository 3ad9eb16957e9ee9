"""Risk sets of one kind of ending within one cell, and Cox's partial likelihood on them."""

from functools import cached_property

import numpy as np
from attrs import frozen

from km2s.core import BoolArray, Cell, FloatArray, IntArray, RiskSet, Sample
from km2s.nuisance._hazards import Ending, marks

# A penalty on the variance of the log hazard ratio. It moves a usual coefficient's fifth digit.
RIDGE = 1e-5

_LARGEST = 300.0  # The exponential of this, and its square, are still floats.


@frozen(eq=False, slots=False)
class Runs:
    """One cell's rows in order, and its runs of rows that end in one way at one time.

    A row that comes earlier at the same time is no longer at risk in the run.

    Attributes
    ----------
    x : array, shape (k, m)
        The covariates of the cell's rows.
    marked : array of int
        The rows that end in this way.
    times : array, shape (runs,)
    at_risk, outlasting : RiskSet
        The rows that are there when each run begins, and those that are left after it.
    run : array of int, shape (m,)
        For each marked row, the run that it is in.
    ridge : float
        The penalty on each row's weight. It is less where a subject has many rows, one at a time.
    """

    cell: Cell
    x: FloatArray
    marked: IntArray
    times: FloatArray
    at_risk: RiskSet
    outlasting: RiskSet
    run: IntArray
    ridge: float

    @classmethod
    def of(cls, sample: Sample, cell: Cell, ending: Ending, basis: FloatArray) -> "Runs":
        places = np.flatnonzero(marks(sample, ending).take(cell.rows))
        time = sample.time[cell.rows[places]]
        first, last = np.diff(time, prepend=-np.inf) > 0, np.diff(time, append=np.inf) > 0
        run = np.full(len(cell.rows), first.sum())  # One past the last, for rows that are in none.
        run[places] = first.cumsum() - 1
        rows, x = cell.tail.at_risk, basis.take(cell.rows, axis=1)
        at_risk, outlasting = rows.before(places[first]), rows.after(places[last])
        ridge = RIDGE
        if sample.entry is not None and places.size:
            weight = sample.weight[cell.rows]
            ridge *= float(at_risk.sums(weight).max() / weight.sum())
        return cls(cell, x, places, time[first], at_risk, outlasting, run, ridge)

    def weighted(self, weights: FloatArray) -> "Counts":
        """The totals of the runs under these case weights."""
        weight = weights.take(self.cell.rows)
        left, after = self.at_risk.sums(weight), self.outlasting.sums(weight)
        # A run that takes all who are left, such as the end of follow-up, says nothing about who
        # goes first. Counting it would drag the coefficients towards zero.
        live = after > 0
        ending = self.marked[live[self.run[self.marked]] & (weight[self.marked] > 0)]
        lost = np.bincount(self.run[ending], weight[ending], len(after)).astype(np.float64)
        taking_all = np.flatnonzero(~live & (left > 0))
        last = int(taking_all[0]) if taking_all.size else None
        left[~live] = after[~live] = 1.0
        return Counts(self, weight, ending, left, lost, after, live, last)


@frozen(eq=False, slots=False)
class Counts:
    """Each row's case `weight`, and the rows that are counted as `ending`.

    By run, the weight `left` before it, `lost` in it and left `after` it. The `live` runs leave
    some behind, and the run `last`, if any, is the first to take the rest.
    """

    runs: Runs
    weight: FloatArray
    ending: IntArray
    left: FloatArray
    lost: FloatArray
    after: FloatArray
    live: BoolArray
    last: int | None

    @cached_property
    def counted(self) -> FloatArray:
        """The weight of each row that is counted as ending, and 0 for the others."""
        counted = np.zeros(len(self.weight))
        counted[self.ending] = self.weight[self.ending]
        return counted

    def at(self, coefficients: FloatArray) -> "Risk":
        """The sums over the risk sets, under these coefficients."""
        eta = index(coefficients, self.runs.x)
        ratio = np.exp(eta)
        exposed = self.weight * ratio
        risk = self.runs.at_risk.sums(exposed)
        risk[~self.live] = 1.0
        return Risk(self.runs, self, eta, ratio, exposed, risk)


@frozen(eq=False, slots=False)
class Risk:
    """Breslow's partial likelihood in one cell: each row's hazard `ratio`, each run's `risk`.

    `exposed` is weight × ratio.
    """

    runs: Runs
    counts: Counts
    eta: FloatArray
    ratio: FloatArray
    exposed: FloatArray
    risk: FloatArray

    @cached_property
    def centre(self) -> FloatArray:
        """The risk-weighted mean of the covariates in each run."""
        return self.runs.at_risk.sums(self.runs.x * self.exposed) / self.risk

    @cached_property
    def jumps(self) -> FloatArray:
        """The rise of the baseline's cumulative hazard in each run.

            jump = log(left / after) · left / risk = −log(1 − share lost) / mean ratio

        Breslow's jump, lost / risk, is this to first order. With the logarithm, a model with no
        covariates gives exactly the Kaplan-Meier curve, ties included.
        """
        counts = self.counts
        jumps: FloatArray = np.log1p(counts.lost / counts.after) * counts.left / self.risk
        return jumps

    def exposure(self) -> FloatArray:
        """The weight of each row that is expected to have ended."""
        hazard = self.runs.at_risk.spread(self.counts.lost / self.risk)
        hazard *= self.exposed
        return hazard

    def gradient(self) -> FloatArray:
        """The gradient of the log likelihood: Σ x·(weight that ends − weight expected to)."""
        gradient: FloatArray = self.runs.x.dot(self.counts.counted - self.exposure())
        return gradient

    def likelihood(self) -> tuple[float, FloatArray, FloatArray]:
        """The log likelihood, its gradient and the information."""
        x, counted, lost = self.runs.x, self.counts.counted, self.counts.lost
        return (
            float(counted.dot(self.eta) - lost.dot(np.log(self.risk))),
            x @ counted - self.centre @ lost,
            (x * self.exposure()) @ x.T - (self.centre * lost) @ self.centre.T,
        )

    def residuals(self, direction: FloatArray) -> FloatArray:
        """The derivative of direction·gradient in each row's case weight. Directions may stack.

        That is the row's score residual (Lin and Wei 1989), with x̄ the `centre` of a run:

            ends·(x − x̄ of its own run) − ratio·Σ (x − x̄)·lost / risk,  over its runs at risk
        """
        runs, hazard = self.runs, self.counts.lost / self.risk
        x, centre = direction @ runs.x, direction @ self.centre
        own = np.append(self.counts.lost > 0, 0.0)[runs.run]
        residuals = runs.at_risk.spread(hazard * centre)
        residuals *= self.ratio
        x *= own - self.ratio * runs.at_risk.spread(hazard)
        residuals += x
        residuals -= own * _then_zero(centre).take(runs.run, axis=-1)
        return residuals

    def pullback(self, in_jumps: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A gradient in the jumps, as one in the cell's weights and one in the coefficients.

        The three terms are the derivatives of log(left / after)·left / risk. A row's weight is in
        `left`, and times its ratio in `risk`, for each run in which it was at risk. It is in
        `after` for each that it outlasted. The coefficients move `risk` alone, by risk·x̄.
        """
        runs, counts, ahead = self.runs, self.counts, in_jumps * (self.counts.lost > 0)
        in_weights = (
            runs.at_risk.spread(ahead * (1 + np.log1p(counts.lost / counts.after)) / self.risk)
            - runs.at_risk.spread(ahead * self.jumps / self.risk) * self.ratio
            - runs.outlasting.spread(ahead * counts.left / (self.risk * counts.after))
        )
        return in_weights, -self.centre @ (ahead * self.jumps)


def index(coefficients: FloatArray, x: FloatArray) -> FloatArray:
    """x'β, kept where its exponential is a number."""
    eta: FloatArray = coefficients.dot(x)
    inside = np.minimum.reduce(eta) > -_LARGEST and np.maximum.reduce(eta) < _LARGEST
    return eta if inside else eta.clip(-_LARGEST, _LARGEST)


def _then_zero(values: FloatArray) -> FloatArray:
    return np.concatenate((values, np.zeros((*values.shape[:-1], 1))), axis=-1)
