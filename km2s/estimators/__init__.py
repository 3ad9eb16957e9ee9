"""Estimators: from an arm's weights to its distribution."""

from km2s.estimators._arm import Arm, Estimator
from km2s.estimators._doubly_robust import DoublyRobust
from km2s.estimators._doubt import REVIEW as REVIEW
from km2s.estimators._doubt import dependence as dependence
from km2s.estimators._weighting import TwoStep, WeightedKaplanMeier

__all__ = ["Arm", "DoublyRobust", "Estimator", "TwoStep", "WeightedKaplanMeier"]
