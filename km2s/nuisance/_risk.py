"""Risk sets of one kind of ending within one cell, and Cox's partial likelihood on them."""

from functools import cached_property

import numpy as np
from attrs import frozen

from km2s.core import Cell, FloatArray, IntArray, Sample, tail_sums
from km2s.nuisance._hazards import Ending, marks

# A penalty on the variance of the log hazard ratio. It moves a usual coefficient's fifth digit.
RIDGE = 1e-5

_LARGEST = 300.0  # The exponential of this, and its square, are still floats.


@frozen(eq=False, slots=False)
class RiskSets:
    """One cell's rows in order, and its runs of rows that end in one way at one time.

    A row that comes earlier at the same time is no longer at risk in the run.

    Attributes
    ----------
    x : array, shape (k, m)
        The covariates of the cell's rows.
    marked : array, shape (m,)
        1 for the rows that end in this way.
    times, starts, ends : array, shape (runs,)
        Each run is ``starts[j]:ends[j]``.
    begun, passed : array of int, shape (m,)
        For each row, the number of runs that it was at risk in, and that it outlasted.
    """

    cell: Cell
    x: FloatArray
    marked: FloatArray
    times: FloatArray
    starts: IntArray
    ends: IntArray
    begun: IntArray
    passed: IntArray

    @classmethod
    def of(cls, sample: Sample, cell: Cell, ending: Ending, basis: FloatArray) -> "RiskSets":
        marked = marks(sample, ending).take(cell.rows)
        places = np.flatnonzero(marked)
        time = sample.time[cell.rows[places]]
        first = np.diff(time, prepend=-np.inf) > 0
        starts, ends = places[first], places[np.diff(time, append=np.inf) > 0] + 1
        begun, passed = (
            np.bincount(at, None, len(marked) + 1)[:-1].cumsum() for at in (starts, ends)
        )
        x = basis.take(cell.rows, axis=1)
        return cls(cell, x, marked, time[first], starts, ends, begun, passed)

    @cached_property
    def from_end(self) -> IntArray:
        """Where each run starts, counting from the last row."""
        return len(self.marked) - 1 - self.starts

    def weighted(self, weights: FloatArray) -> "Counts":
        """The totals of the runs under these case weights."""
        weight = weights.take(self.cell.rows)
        sums = np.append(tail_sums(weight), 0.0)
        after = sums.take(self.ends)
        # A run that takes all who are left, such as the end of follow-up, says nothing about who
        # goes first. Counting it would drag the coefficients towards zero.
        live = int(np.count_nonzero(after))
        counted = weight * self.marked
        counted[self.starts[live] if live < len(after) else len(counted) :] = 0.0
        lost = np.bincount(self.begun, counted, len(after) + 1)[1:].astype(np.float64)
        left = sums.take(self.starts)
        last = live if live < len(left) and left[live] else None
        left[live:] = after[live:] = 1.0
        return Counts(self, weight, counted, left, lost, after, live, last)


@frozen(eq=False)
class Counts:
    """By row, the case `weight` and the weight `counted` as ending.

    By run, the weight `left` before it, `lost` in it and left `after` it. The first `live` runs
    leave some behind, and the run `last`, if any, takes the rest.
    """

    sets: RiskSets
    weight: FloatArray
    counted: FloatArray
    left: FloatArray
    lost: FloatArray
    after: FloatArray
    live: int
    last: int | None

    def at(self, coefficients: FloatArray) -> "Risk":
        """The sums over the risk sets, under these coefficients."""
        eta = index(coefficients, self.sets.x)
        ratio = np.exp(eta)
        exposed = self.weight * ratio
        risk = np.add.accumulate(exposed[::-1]).take(self.sets.from_end)
        risk[self.live :] = 1.0
        return Risk(self.sets, self, eta, ratio, exposed, risk)


@frozen(eq=False, slots=False)
class Risk:
    """Breslow's partial likelihood in one cell: each row's hazard `ratio`, each run's `risk`.

    `exposed` is weight × ratio.
    """

    sets: RiskSets
    counts: Counts
    eta: FloatArray
    ratio: FloatArray
    exposed: FloatArray
    risk: FloatArray

    @cached_property
    def centre(self) -> FloatArray:
        """The risk-weighted mean of the covariates in each run."""
        sums = tail_sums(self.sets.x * self.exposed)
        centre: FloatArray = sums[:, self.sets.starts] / self.risk
        return centre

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
        hazard = running(self.counts.lost / self.risk, self.sets.begun)
        hazard *= self.exposed
        return hazard

    def gradient(self) -> FloatArray:
        """The gradient of the log likelihood: Σ x·(weight that ends − weight expected to)."""
        gradient: FloatArray = self.sets.x.dot(self.counts.counted - self.exposure())
        return gradient

    def likelihood(self) -> tuple[float, FloatArray, FloatArray]:
        """The log likelihood, its gradient and the information."""
        x, counted, lost = self.sets.x, self.counts.counted, self.counts.lost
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
        x, centre, begun = direction @ self.sets.x, direction @ self.centre, self.sets.begun
        hazard = self.counts.lost / self.risk
        own = self.sets.marked * np.append(0.0, self.counts.lost > 0)[begun]
        residuals: FloatArray = running(hazard * centre, begun)
        residuals *= self.ratio
        x *= own - self.ratio * running(hazard, begun)
        residuals += x
        residuals -= own * _after_zero(centre).take(begun, axis=-1)
        return residuals

    def pullback(self, in_jumps: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A gradient in the jumps, as one in the cell's weights and one in the coefficients.

        The three terms are the derivatives of log(left / after)·left / risk. A row's weight is in
        `left`, and times its ratio in `risk`, for each run in which it was at risk. It is in
        `after` for each that it outlasted. The coefficients move `risk` alone, by risk·x̄.
        """
        sets, counts, ahead = self.sets, self.counts, in_jumps * (self.counts.lost > 0)
        in_weights = (
            running(ahead * (1 + np.log1p(counts.lost / counts.after)) / self.risk, sets.begun)
            - running(ahead * self.jumps / self.risk, sets.begun) * self.ratio
            - running(ahead * counts.left / (self.risk * counts.after), sets.passed)
        )
        return in_weights, -self.centre @ (ahead * self.jumps)


def index(coefficients: FloatArray, x: FloatArray) -> FloatArray:
    """x'β, kept where its exponential is a number."""
    eta: FloatArray = coefficients.dot(x)
    return eta if np.maximum.reduce(np.abs(eta)) < _LARGEST else eta.clip(-_LARGEST, _LARGEST)


def running(by_run: FloatArray, count: IntArray) -> FloatArray:
    """For each row, the sum over the first ``count[row]`` runs."""
    sums = np.zeros((*by_run.shape[:-1], by_run.shape[-1] + 1))
    np.add.accumulate(by_run, axis=-1, out=sums[..., 1:])
    return sums.take(count, axis=-1)


def _after_zero(values: FloatArray) -> FloatArray:
    return np.concatenate((np.zeros((*values.shape[:-1], 1)), values), axis=-1)
