"""Rubin's (1987) rules, for estimates from several imputations of the same data.

With Q̄ their mean, W the mean of their covariances, and B their covariance about Q̄, the pooled
covariance of m of them is T = W + (1 + 1/m)·B.
"""

import operator
from collections.abc import Sequence
from functools import reduce

import numpy as np
from attrs import frozen

from km2s.core import BoolArray, FloatArray
from km2s.inference._confidence import Confidence
from km2s.inference._gaussian import Gaussian
from km2s.inference._joint_rules import Pooled
from km2s.inference._sparse import Matrix, dense, identity, scaled
from km2s.inference._uncertainty import Uncertainty

_SIMULATIONS = 10_000  # As `Analytic` draws by default.


@frozen(eq=False)
class Pooling:
    """k pooled estimates. The points marked `logs` are pooled on the log scale.

    Attributes
    ----------
    within, factors : matrix, shape (k, k), and array, shape (r, k)
        T, carried back to the scale of the estimates, is within + factorsᵀ·factors. B is among the
        factors, since it would fill the matrix of subgroups that share no rows.
    between : array, shape (k,)
        The diagonal of (1 + 1/m)·B, on the scale of the pooling.
    share : array, shape (k,)
        Its share of the variance, λ.
    """

    estimate: FloatArray
    within: Matrix
    factors: FloatArray
    between: FloatArray
    share: FloatArray
    logs: BoolArray

    @staticmethod
    def of(parts: Sequence[Uncertainty], logs: BoolArray) -> "Pooling":
        """Pool the same estimates from each imputation. One that any lacks is NaN."""
        values = np.array([part.estimate for part in parts])
        with np.errstate(all="ignore"):
            working = np.where(logs, np.log(values), values)
            slopes = np.where(logs, 1 / values, 1.0)
            known = np.isfinite(working).all(axis=0)
            working, slopes = np.where(known, working, 0.0), np.where(known, slopes, 0.0)
        count, mean = len(parts), working.mean(axis=0)
        estimate = np.where(known, np.where(logs, np.exp(mean * logs), mean), np.nan)
        back = np.where(logs & known, estimate, 1.0)
        apart = (working - mean) * np.sqrt((1 + 1 / count) / (count - 1))
        matrices, factors = [], [apart * back]
        for part, slope in zip(parts, slopes * back / np.sqrt(count), strict=True):
            matrix, own = part.covariance_in_parts
            matrices.append(scaled(matrix, slope))
            factors.append(np.nan_to_num(own) * slope)
        within, stacked = reduce(operator.add, matrices), np.vstack(factors)
        between = np.square(apart).sum(axis=0)
        total = within.diagonal() + np.square(stacked).sum(axis=0)
        share = between * back**2 / np.where(total > 0, total, np.inf)
        return Pooling(estimate, within, stacked, between, share, logs)

    def confidence(self, own: slice, parts: Sequence[Confidence]) -> tuple[Confidence, FloatArray]:
        """The limits of some of the points, and their share of missing information.

        The degrees of freedom are Barnard and Rubin's (1999), from those of the complete data.
        """
        share, complete = self.share[own], np.min([part.df for part in parts], axis=0)
        observed = (complete + 1) / (complete + 3) * complete * (1 - share)
        df = observed / (1 + observed * share**2 / (len(parts) - 1))
        low, high = np.min([p.low for p in parts], axis=0), np.max([p.high for p in parts], axis=0)
        estimate, loadings = self.estimate[own], identity(len(self.estimate))[own]
        covariance, factors = dense(self.within[own, own]), self.factors[:, own]
        pivot = Gaussian(
            estimate, covariance, None, _SIMULATIONS, 0, self.within, loadings, factors
        )
        rules = tuple(part.rule for part in parts)
        rule = Pooled(estimate.clip(low, high), rules, self.between[own], self.logs[own])
        missing = np.where(share > 0, share + (1 - share) * 2 / (df + 3), 0.0)
        return Confidence(rule, pivot, df, parts[0].units, low, high), missing
