"""The limits that results have today: those of a rule."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from attrs import evolve, frozen

from km2s.core import BoolArray, FloatArray, IntArray
from km2s.inference._confidence import Confidence
from km2s.inference._hypotheses import Hypothesis, TestResult, claim_of, sup_test
from km2s.inference._uncertainty import Interval
from km2s.inference._wald import Wald


@frozen(eq=False, kw_only=True)
class Ruled(Wald):
    """Limits and tests from the `confidence`. Only the paper's band is still that of `Wald`."""

    confidence: Confidence

    @property
    def testable(self) -> BoolArray:
        return self.confidence.testable

    def interval(self, level: float) -> Interval:
        return self.confidence.interval(level)

    def band(self, level: float, studentize: bool = True) -> Interval:
        if studentize:
            return self.confidence.band(level)
        lower, upper = Wald(scale=self.scale, uncertainty=self.uncertainty).band(level, False)
        # The paper's band has no width if nothing varies, and that is no certainty.
        if (empty := (lower == upper) | self.confidence.silent).any():
            lower, upper = np.where(empty, self.confidence.band(level), (lower, upper))
        return lower, upper

    def pvalues(self, null: float) -> FloatArray:
        return self.confidence.pvalues(null)

    def test(
        self, hypothesis: Hypothesis, null: float | FloatArray, name: str, peers: IntArray
    ) -> TestResult:
        claim = claim_of(hypothesis, null, name, self.uncertainty.estimate)
        return sup_test(self.confidence, hypothesis, null, claim, peers)

    def minus(self, other: Self, remains: Sequence[Confidence] | None = None) -> Self:
        confidence = self.confidence.minus(other.confidence, remains)
        return evolve(super().minus(other), confidence=confidence)

    def joined(self, others: Sequence[Self]) -> Self:
        whole, parts = super().joined(others), [part.confidence for part in (self, *others)]
        # As a rule one object gives both errors and limits, and it is then joined only once.
        same = all(part.confidence.pivot is part.uncertainty for part in (self, *others))
        return evolve(
            whole, confidence=Confidence.joined(parts, whole.uncertainty if same else None)
        )
