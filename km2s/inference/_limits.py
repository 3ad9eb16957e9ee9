"""The limits of a result, whatever gave them. `Wald`, `Ruled` and `Inverted` each fill them in."""

from collections.abc import Sequence
from numbers import Real
from typing import ClassVar, Self

import numpy as np
from attrs import evolve, frozen

from km2s.core import BoolArray, DataError, FloatArray, IntArray, Km2sError, warn
from km2s.inference._confidence import Confidence
from km2s.inference._hypotheses import Hypothesis, TestResult
from km2s.inference._scale import Scale
from km2s.inference._uncertainty import Interval, Uncertainty


@frozen(eq=False, kw_only=True)
class Limits:
    """How k estimates vary. By itself it is for a result with no inference, and refuses everything.

    Attributes
    ----------
    scale : Scale
        The values that are possible.
    run : str or None
        Shared by the results that are known to vary together.
    uncertainty, confidence
        The law of the estimates' errors, and the rule for their limits, where there is one.
    """

    scale: Scale
    run: str | None = None
    uncertainty: Uncertainty | None = None
    confidence: Confidence | None = None
    has_band: ClassVar[bool] = False

    @property
    def se(self) -> FloatArray:
        """The standard errors. That of a positive quantity that is estimated as 0 is infinite."""
        if self.uncertainty is None:
            raise self.lacking("standard error")
        return np.where(np.isinf(self.scale.least), np.inf, self.uncertainty.se)

    @property
    def least_pvalue(self) -> float:
        """The smallest p-value that can be shown for a single point."""
        return self.uncertainty.least_pvalue if self.uncertainty else 0.0

    @property
    def testable(self) -> BoolArray:
        """The points that a test covers."""
        raise self.lacking("test")

    def interval(self, level: float) -> Interval:
        """Limits that hold at each point by itself."""
        raise self.lacking("pointwise interval")

    def band(self, level: float, studentize: bool = True) -> Interval:
        """Limits that hold at all points at once."""
        raise self.lacking("band")

    def pvalues(self, null: float) -> FloatArray:
        """What the test of "zero" gives at each point by itself."""
        raise self.lacking("p-value")

    def test(
        self, hypothesis: Hypothesis, null: float | FloatArray, name: str, peers: IntArray
    ) -> TestResult:
        """Test all points at once. "constant" compares those that have one number in `peers`."""
        raise self.lacking("test")

    def minus(self, other: Self, remains: Sequence[Confidence] | None = None) -> Self:
        """The limits of these estimates less others of the same run. See `Confidence.minus`."""
        return evolve(self, scale=self.scale.minus(other.scale))

    def joined(self, others: Sequence[Self]) -> Self:
        """The limits of these estimates and then others of the same run, end to end."""
        return evolve(self, scale=Scale.joined([part.scale for part in (self, *others)]))

    def blank(self) -> Self:
        """The limits of as many estimates, of which none is identified."""
        return evolve(
            self,
            scale=Scale.open(len(self.scale.low)),
            uncertainty=self.uncertainty and self.uncertainty.blank(),
            confidence=self.confidence and self.confidence.blank(),
        )

    def lacking(self, what: str) -> Km2sError:
        """The error for asking what these limits do not have."""
        return Km2sError(
            f"This result has no {what}.",
            "For that, pass inference=km2s.Bootstrap() or km2s.Analytic().",
        )

    def warn_if_beyond_replicates(self, level: float) -> None:
        """Too few for 95% is among the caveats already."""
        needed = round(2 / (1 - level)) - 1
        if level > 0.95 and self.least_pvalue > 1 / (needed + 1):
            warn(f"The level {level} needs {needed:,} replicates. These limits are too narrow.")


def checked_level(level: float) -> float:
    """A confidence level, once it is seen to be one."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise DataError(f"level lies strictly between 0 and 1, as 0.95 for 95%; got {level!r}.")
    return level
