"""Proportional hazards where many endings share a time, as they do in whole weeks or months.

Breslow's likelihood understates the coefficients under heavy ties. This is the exact one of
Prentice and Gloeckler (1978). A row with the hazard ratio r lasts through a run with the chance
exp(−r·h), and ends in it otherwise. Each run's jump h is solved for, which leaves a likelihood in
the coefficients alone. With no covariates the jumps are Kaplan and Meier's.
"""

from functools import cached_property

import numpy as np
from attrs import frozen
from scipy import special

from km2s.core import FloatArray, IntArray
from km2s.nuisance._risk import Counts, Runs, index

_MOST_STEPS, _SETTLED = 100, 1e-8  # After a Newton step of this share, the next is rounding.


@frozen(eq=False, slots=False)
class GroupedRisk:
    """The likelihood in one cell, with the methods of `Risk`.

    Attributes
    ----------
    rows, run : array of int
        The rows that end in this way, and the run of each.
    outlasting : array
        For each run, the sum of weight × ratio over the rows that last through it.
    logs : array
        Each row's log ratio.
    """

    runs: Runs
    counts: Counts
    ratio: FloatArray
    rows: IntArray
    run: IntArray
    outlasting: FloatArray
    logs: FloatArray

    @staticmethod
    def of(counts: Counts, coefficients: FloatArray) -> "GroupedRisk":
        logs = index(coefficients, counts.runs.x)
        runs, rows, ratio = counts.runs, counts.ending, np.exp(logs)
        outlasting = runs.outlasting.sums(counts.weight * ratio)
        outlasting[~counts.live] = 1.0
        return GroupedRisk(runs, counts, ratio, rows, runs.run[rows], outlasting, logs)

    @cached_property
    def spread(self) -> FloatArray:
        """The log ratios less their mean. The ridge is on its square, under the case weights."""
        return _centred(self.logs, self.counts.weight)

    @cached_property
    def jumps(self) -> FloatArray:
        """The h that solves Σ weight·φ(r·h) = h·outlasting, where φ(u) = u / (exp(u) − 1).

        The left side is convex and falls, so Newton's steps from 0 rise to the root.
        """
        jumps = self.counts.lost / (self.outlasting + self._by_run(self.ratio[self.rows]) / 2)
        for _ in range(_MOST_STEPS):
            score, _, information = self._at(jumps)
            step = (self._by_run(score) - jumps * self.outlasting) / information
            jumps = jumps * (1 + step)
            if np.abs(step).max(initial=0.0) < _SETTLED:
                break
        return jumps

    def gradient(self) -> FloatArray:
        gradient: FloatArray = self.runs.x @ (self.counts.weight * self._penalised_scores)
        return gradient

    def likelihood(self) -> tuple[float, FloatArray, FloatArray]:
        """The log likelihood, its gradient and the information, with the jumps profiled out."""
        x, (_, curvature, information) = self.runs.x, self._terms
        ending = np.log(-np.expm1(-self.ratio[self.rows] * self.jumps[self.run]))
        curved = self.ratio * self.runs.outlasting.spread(self.jumps)
        curved[self.rows] += curvature
        weight = self.counts.weight
        penalty = self.runs.ridge * weight @ self.spread**2 / 2
        return (
            float(self._by_run(ending).sum() - self.jumps @ self.outlasting - penalty),
            self.gradient(),
            ((x * curved + self.runs.ridge * _centred(x, weight)) * weight) @ x.T
            - (self._centre * information) @ self._centre.T,
        )

    def residuals(self, direction: FloatArray) -> FloatArray:
        """The derivative of direction·gradient in each row's case weight."""
        along = direction @ self.runs.x
        mean = (along @ self.counts.weight)[..., None] / (self.counts.weight.sum() or 1.0)
        residuals: FloatArray = (
            along * self._penalised_scores + self.runs.ridge * mean * self.spread
        )
        return residuals - self._scores(direction @ self._centre)

    def pullback(self, in_jumps: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A gradient in the jumps, as one in the cell's weights and one in the coefficients."""
        in_logs = in_jumps * self.jumps
        return self._scores(in_logs / self._terms[2]), -self._centre @ in_logs

    @cached_property
    def _penalised_scores(self) -> FloatArray:
        """Each row's score in its log ratio."""
        scores = self._scores(1.0)
        scores -= self.runs.ridge * self.spread
        return scores

    @cached_property
    def _counted(self) -> FloatArray:
        return self.counts.weight[self.rows]

    @cached_property
    def _terms(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        return self._at(self.jumps)

    @cached_property
    def _centre(self) -> FloatArray:
        """How far each run's log jump falls as each coefficient rises: a covariate's mean."""
        x, (_, curvature, information) = self.runs.x, self._terms
        later = self.runs.outlasting.sums(x * (self.counts.weight * self.ratio))
        own = np.reshape(
            [self._by_run(row * curvature) for row in x[:, self.rows]], (len(x), len(information))
        )
        centre: FloatArray = (own + self.jumps * later) / information
        return centre

    def _at(self, jumps: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """In the log jump: each ending's score and curvature, and each run's information."""
        u = self.ratio[self.rows] * jumps[self.run]
        score = 1 / special.exprel(u)
        curvature = score * (score + u - 1)
        information = self._by_run(curvature) + jumps * self.outlasting
        return score, curvature, np.where(jumps > 0, information, 1.0)

    def _scores(self, by_run: FloatArray | float) -> FloatArray:
        """For each row, the sum over runs of these numbers times its score in the log jump."""
        factors = np.broadcast_to(by_run, self.jumps.shape)
        scores: FloatArray = self.runs.outlasting.spread(-factors * self.jumps)
        scores *= self.ratio
        scores[self.rows] += self._terms[0] * factors[self.run]
        return scores

    def _by_run(self, values: FloatArray) -> FloatArray:
        sums = np.bincount(self.run, self._counted * values, len(self.outlasting))
        return np.asarray(sums, dtype=np.float64)


def _centred(values: FloatArray, weight: FloatArray) -> FloatArray:
    centred: FloatArray = values - (values @ weight)[..., None] / (weight.sum() or 1.0)
    return centred
