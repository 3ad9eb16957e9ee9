"""Sampling uncertainty of k estimates, and the intervals and bands that follow from it."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
from attrs import frozen
from scipy import special

from km2s.core import BoolArray, FloatArray, IntArray
from km2s.inference._limits import Percentiles, Rule, Symmetric

Limits: TypeAlias = tuple[FloatArray, FloatArray]

# So many fix a critical value to about 1%, and so many replicates a correlation to 0.02.
_NORMAL_DRAWS = 1_999


@frozen(eq=False, slots=False)
class Replicates:
    """Bootstrap draws, shape (B, k). A draw is NaN where it failed or was undefined."""

    estimate: FloatArray
    draws: FloatArray
    failed: int

    @property
    def deviations(self) -> FloatArray:
        return self.draws - self.estimate

    @cached_property
    def normal_deviations(self) -> FloatArray:
        """Normal draws with the covariance of these, and undefined just as often.

        Limits allow for skewness at each point, so a critical value from skewed draws would allow
        for it twice. Each new draw is a sum of the old ones with normal multipliers.
        """
        deviations, count = self.deviations, len(self.draws)
        undefined = np.resize(
            np.isnan(deviations), (np.clip(count, _NORMAL_DRAWS, 5 * _NORMAL_DRAWS), len(self.se))
        )
        basis = np.nan_to_num(deviations[:_NORMAL_DRAWS])
        length = np.linalg.norm(basis, axis=0)
        basis *= self.se / np.where(length > 0, length, np.inf)
        multipliers = np.random.default_rng(0).standard_normal((len(undefined), len(basis)))
        return np.where(undefined, np.nan, multipliers @ basis)

    @property
    def undefined(self) -> IntArray:
        """At each identified point, the replicates that ran but gave it no value."""
        missing = np.isnan(self.draws).sum(axis=0) - self.failed
        return np.where(np.isnan(self.estimate), 0, missing)

    @cached_property
    def se(self) -> FloatArray:
        """The standard deviation of the draws that are defined."""
        deviations = self.deviations
        enough = (~np.isnan(deviations)).sum(axis=0) > 1
        se = np.full(len(self.estimate), np.nan)
        se[enough] = np.nanstd(deviations[:, enough], axis=0, ddof=1)
        return _without_rounding(se, self.estimate)

    @property
    def undefined_share(self) -> FloatArray:
        """At each point, the share of draws that failed or are undefined."""
        share: FloatArray = np.isnan(self.draws).sum(axis=0) / (len(self.draws) + 1)
        return share

    @property
    def least_pvalue(self) -> float:
        """So many draws cannot show a smaller one."""
        return 1 / (len(self.draws) + 1)

    def rule(self, centre: FloatArray, stretch: float, least: FloatArray) -> Rule:
        """The limits of a quantity of unknown kind: percentiles, unless an error is to be added."""
        if least.any():
            return Symmetric(centre, np.hypot(stretch * self.se, least))
        return Percentiles(centre, self.deviations, self.se, stretch)

    def linearised(
        self, parts: Sequence["Uncertainty"], slopes: Sequence[FloatArray]
    ) -> "Replicates":
        """The same estimates, as if each moved only by these parts times their slopes."""
        moves = [part.deviations * slope for part, slope in zip(parts, slopes, strict=True)]
        return Replicates(self.estimate, self.estimate + np.sum(moves, axis=0), self.failed)

    def on_log_scale(self) -> "Replicates":
        """The same, with estimate·log(draw / estimate) as the deviation where all are positive."""
        with np.errstate(all="ignore"):
            draws = self.estimate * (1 + np.log(self.draws / self.estimate))
        positive = ~(self.draws <= 0).any(axis=0) & (self.estimate > 0)
        return Replicates(self.estimate, np.where(positive, draws, self.draws), self.failed)

    def interval(self, level: float) -> Limits:
        """Percentile limits, with each undefined draw counted against the limit in question."""
        rank = tail_count((1 - level) / 2, len(self.draws)) - 1
        undefined = np.isnan(self.draws)
        lower = np.sort(np.where(undefined, -np.inf, self.draws), axis=0)[rank]
        upper = np.sort(np.where(undefined, np.inf, self.draws), axis=0)[-1 - rank]
        return where_identified(self.estimate, lower, upper)


@frozen(eq=False, slots=False)
class Gaussian:
    """The normal limit, with the influence values, shape (k, n), if it came from any.

    Where it is one of several joint results, it is `loadings` times estimates whose covariance is
    `shared`, and so can be set against the others.
    """

    estimate: FloatArray
    covariance: FloatArray
    influence: FloatArray | None
    simulations: int
    seed: int
    shared: FloatArray | None = None
    loadings: FloatArray | None = None
    undefined_share, least_pvalue = 0.0, 0.0

    @cached_property
    def deviations(self) -> FloatArray:
        # Simulating correlations keeps points of very different scales equally accurate.
        scale = np.where(self.se > 0, self.se, np.inf)
        values, vectors = np.linalg.eigh(np.nan_to_num(self.covariance) / np.outer(scale, scale))
        root = (vectors * np.sqrt(values.clip(0.0))) @ vectors.T
        normal = np.random.default_rng(self.seed).standard_normal((self.simulations, len(root)))
        deviations: FloatArray = normal @ root * self.se
        return deviations

    @property
    def normal_deviations(self) -> FloatArray:
        """The deviations, which are normal already."""
        return self.deviations

    @cached_property
    def se(self) -> FloatArray:
        return _without_rounding(np.sqrt(self.covariance.diagonal().clip(0.0)), self.estimate)

    def rule(self, centre: FloatArray, stretch: float, least: FloatArray) -> Rule:
        """The limits of a quantity of unknown kind."""
        return Symmetric(centre, np.hypot(stretch * self.se, least))

    def linearised(
        self, parts: Sequence["Uncertainty"], slopes: Sequence[FloatArray]
    ) -> "Gaussian":
        """Itself, since a normal limit is linear in its parts already."""
        return self

    def on_log_scale(self) -> "Gaussian":
        """Itself, since to first order estimate·log(draw / estimate) is the deviation."""
        return self

    def interval(self, level: float) -> Limits:
        margin = special.ndtri((1 + level) / 2) * self.se
        return self.estimate - margin, self.estimate + margin


Uncertainty: TypeAlias = Replicates | Gaussian


def band(uncertainty: Uncertainty, level: float, studentize: bool = True) -> Limits:
    """Limits that hold at all identified points at once: estimate ± c·se, or ± c.

    A draw that is undefined at a point counts as infinitely far off. If too many are for c to be
    finite, the worst points get infinite limits and the band is found on the others. A point with
    no variance takes no part in a studentised c.
    """
    estimate = uncertainty.estimate
    identified = ~np.isnan(estimate)
    if identified.sum() <= 1 and (studentize or isinstance(uncertainty, Gaussian)):
        return uncertainty.interval(level)
    distance = np.abs(uncertainty.deviations)
    tail = tail_count(1 - level, len(distance))
    bounded = boundable(np.isnan(distance), identified, tail)
    scale = uncertainty.se if studentize else np.ones(len(estimate))
    scaled = distance[:, bounded] / np.where(scale > 0, scale, np.inf)[bounded]
    critical = np.sort(scaled.max(axis=1, initial=0.0))[-tail]  # NaN sorts last.
    margin = np.where(bounded, critical * np.nan_to_num(scale), np.inf)
    lower, upper = estimate - margin, estimate + margin
    if studentize:  # Skewed draws can carry a percentile interval past a symmetric band.
        low, high = uncertainty.interval(level)
        lower, upper = np.minimum(lower, low), np.maximum(upper, high)
    return lower, upper


def boundable(undefined: BoolArray, identified: BoolArray, tail: int) -> BoolArray:
    """The points, most often defined first, at which fewer than `tail` draws in all are not."""
    if not undefined.any():
        return identified
    order = np.flatnonzero(identified)
    order = order[undefined[:, order].sum(axis=0).argsort(kind="stable")]
    spoilt = np.logical_or.accumulate(undefined[:, order], axis=1).sum(axis=0)
    bounded = np.zeros(len(identified), dtype=bool)
    bounded[order[spoilt < tail]] = True
    return bounded


def tail_count(probability: float, draws: int) -> int:
    """Which draw from the extreme cuts off this probability: the 25th of 999 for 2.5%."""
    return max(1, math.floor(probability * (draws + 1) + 1e-9))


def _without_rounding(se: FloatArray, estimate: FloatArray) -> FloatArray:
    noise = 1e-12 * np.where(estimate == 0, np.nan_to_num(se).max(initial=1.0), np.abs(estimate))
    return np.where(np.isnan(estimate), np.nan, np.where(se <= noise, 0.0, se))


def where_identified(estimate: FloatArray, lower: FloatArray, upper: FloatArray) -> Limits:
    """The limits, with NaN wherever the estimate is."""
    unknown = np.isnan(estimate)
    return np.where(unknown, np.nan, lower), np.where(unknown, np.nan, upper)
