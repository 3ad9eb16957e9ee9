"""The scale on which limits and tests are made, so that none is impossible."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve, frozen
from scipy import special

from km2s.core import BoolArray, Distribution, FloatArray, Parts, Range
from km2s.core.engine import Trace
from km2s.inference._protocol import points
from km2s.inference._uncertainty import Gaussian, Limits, Replicates, Uncertainty, band

_SPARSE = 5.0  # Standard errors from a bound. That is about 25 events.


@frozen(eq=False)
class Scale:
    """For each point the range of its values, and the `least` error to allow beside the estimated.

    That is infinite where the estimate supports no claim at all, as a ratio of 0 does not.
    """

    low: FloatArray
    high: FloatArray
    least: FloatArray

    @staticmethod
    def open(size: int) -> "Scale":
        """That of numbers about which nothing is declared."""
        return Scale(np.full(size, -np.inf), np.full(size, np.inf), np.zeros(size))

    @staticmethod
    def of(trace: Trace, output: int) -> "Scale":
        """What the pieces at the end of an output declare."""
        estimate = np.atleast_1d(points(trace.outputs[output]))
        (low, high), least = _declared(trace, trace.program.outputs[output])
        low, high, least = (
            np.array(np.broadcast_to(v, estimate.shape)) for v in (low, high, least)
        )
        return Scale(
            low, high, np.where((estimate == 0) & (low == 0) & (high == np.inf), np.inf, least)
        )

    @staticmethod
    def joined(scales: Sequence["Scale"]) -> "Scale":
        """Several end to end."""
        return Scale(*np.hstack([(scale.low, scale.high, scale.least) for scale in scales]))

    def minus(self, other: "Scale") -> "Scale":
        """That of a difference."""
        return Scale(
            self.low - other.high, self.high - other.low, np.hypot(self.least, other.least)
        )

    def interval(self, uncertainty: Uncertainty, level: float) -> Limits:
        """Normal limits on the working scale, or percentiles, which need none.

        Near a bound the draws are too coarse, and the limits are the wider of the two.
        """
        plain, bent = self._plain(uncertainty), self._bent(uncertainty, logit=True)
        working = self._working(uncertainty, bent)
        margin, centre = special.ndtri((1 + level) / 2) * working.se, working.estimate
        lower, upper = self._back(centre - margin, bent), self._back(centre + margin, bent)
        if isinstance(plain, Replicates):
            room = np.minimum(plain.estimate - self.low, self.high - plain.estimate)
            sparse, (low, high) = bent & (room < _SPARSE * plain.se), plain.interval(level)
            lower = np.where(sparse, np.fmin(lower, low), low)
            upper = np.where(sparse, np.fmax(upper, high), high)
        return self._kept_inside(lower, upper)

    def band(self, uncertainty: Uncertainty, level: float, studentize: bool) -> Limits:
        """A band on the working scale, which contains the interval if it is studentised."""
        known = np.count_nonzero(~np.isnan(uncertainty.estimate))
        if known <= 1 and (studentize or isinstance(uncertainty, Gaussian)):
            return self.interval(uncertainty, level)
        bent = self._bent(uncertainty, logit=studentize)
        working = self._working(uncertainty, bent)
        lower, upper = (self._back(limit, bent) for limit in band(working, level, studentize))
        if studentize:
            low, high = self.interval(uncertainty, level)
            lower, upper = np.minimum(lower, low), np.maximum(upper, high)
        return self._kept_inside(lower, upper)

    def tested(self, uncertainty: Uncertainty, null: float, together: bool = True) -> Uncertainty:
        """The departures from a null value, on the working scale, at the points that can speak."""
        bent = self._bent(uncertainty, logit=True) & (self.low < null) & (null < self.high)
        working = self._working(uncertainty, bent)
        shift = self._to(np.full(len(bent), null), bent)
        if isinstance(working, Gaussian):
            return evolve(working, estimate=working.estimate - shift)
        # A ratio that is often 0 or undefined would count against every other point.
        thin = bent & (
            np.isnan(working.draws).mean(axis=0) > 0.002 + working.failed / len(working.draws)
        )
        thin &= together and not (thin | np.isnan(working.estimate)).all()
        estimate = np.where(thin, np.nan, working.estimate - shift)
        return Replicates(estimate, working.draws - shift, working.failed)

    def _bent(self, uncertainty: Uncertainty, logit: bool) -> BoolArray:
        """The points that are on the log or the logit scale."""
        inside = (uncertainty.estimate > 0) & (uncertainty.estimate < self.high)
        bent: BoolArray = inside & (self.low == 0) & (logit | (self.high == np.inf))
        return bent

    def _plain(self, uncertainty: Uncertainty) -> Uncertainty:
        """On the scale of the values: about the nearest possible one, and with the least errors."""
        estimate = np.where(
            np.isinf(self.least), np.nan, uncertainty.estimate.clip(self.low, self.high)
        )
        least = np.where(np.isinf(self.least), 0.0, self.least)
        if isinstance(uncertainty, Gaussian):
            covariance = uncertainty.covariance + np.outer(least, least)
            return evolve(uncertainty, estimate=estimate, covariance=covariance)
        draws, count = uncertainty.draws, len(uncertainty.draws)
        if least.any() or not np.array_equal(estimate, uncertainty.estimate, equal_nan=True):
            normal = np.random.default_rng(0).permutation(
                special.ndtri((np.arange(count) + 0.5) / count)
            )
            draws = draws + (estimate - uncertainty.estimate) + np.outer(normal, least)
        return Replicates(estimate, draws, uncertainty.failed)

    def _working(self, uncertainty: Uncertainty, bent: BoolArray) -> Uncertainty:
        plain = self._plain(uncertainty)
        if not bent.any():
            return plain
        estimate, slope = self._to(plain.estimate, bent), self._slope(plain.estimate, bent)
        if isinstance(plain, Gaussian):
            return evolve(
                plain, estimate=estimate, covariance=plain.covariance * np.outer(slope, slope)
            )
        # A probability's draws often touch a bound, so they are carried over along the tangent.
        logs = bent & (self.high == np.inf)
        draws = np.where(logs, self._to(plain.draws, logs), estimate + plain.deviations * slope)
        return Replicates(estimate, np.where(np.isinf(draws), np.nan, draws), plain.failed)

    def _to(self, values: FloatArray, bent: BoolArray) -> FloatArray:
        with np.errstate(all="ignore"):
            return np.where(bent, np.log(values) - np.log1p(-values / self.high), values)

    def _back(self, values: FloatArray, bent: BoolArray) -> FloatArray:
        with np.errstate(all="ignore"):
            return np.where(bent, 1 / (np.exp(-values) + 1 / self.high), values)

    def _slope(self, values: FloatArray, bent: BoolArray) -> FloatArray:
        with np.errstate(all="ignore"):
            return np.where(bent, 1 / values + 1 / (self.high - values), 1.0)

    def _kept_inside(self, lower: FloatArray, upper: FloatArray) -> Limits:
        silent = np.isinf(self.least)
        return (
            np.where(silent, self.low, lower.clip(self.low, self.high)),
            np.where(silent, self.high, upper.clip(self.low, self.high)),
        )


def _declared(trace: Trace, slot: int) -> tuple[Range, FloatArray | float]:
    """A slot's range and least error. A piece with a method for its range passes both along."""
    if not slot or isinstance(trace.values[slot], Distribution):
        return (-np.inf, np.inf), 0.0
    step = trace.program.steps[slot - 1]
    if step.piece is None:
        return (-np.inf, np.inf), 0.0
    parts, given = Parts.of(step.piece), trace.values[step.inputs[0]]
    least = 0.0 if parts.least_error is None else parts.least_error(given)
    if not callable(parts.value_range):
        return parts.value_range, least
    before = trace.program.steps[step.inputs[0] - 1]
    paired = step.inputs[0] and before.piece is None
    ranges, errors = zip(
        *(_declared(trace, s) for s in (before if paired else step).inputs), strict=True
    )
    if parts.pullback is not None and any(np.any(error) for error in errors):
        slopes = parts.pullback(given)(np.ones(np.shape(trace.values[slot])))
        passed = zip(slopes if paired else [slopes], errors, strict=True)
        least = np.sqrt(
            sum(
                np.where(error, np.nan_to_num(slope, posinf=0, neginf=0) * error, 0.0) ** 2
                for slope, error in passed
            )
        )
    return parts.value_range(given, *ranges), least
