"""Estimators: from an arm's weights to its distribution."""

from km2s.estimators._arm import Arm, Estimator
from km2s.estimators._doubly_robust import DoublyRobust
from km2s.estimators._doubt import REVIEW as REVIEW
from km2s.estimators._doubt import censoring_depends as censoring_depends
from km2s.estimators._doubt import dependence as dependence
from km2s.estimators._doubt import p_equals as p_equals
from km2s.estimators._doubt import suits_doubly_robust as suits_doubly_robust
from km2s.estimators._leaving import WeightedForLeaving
from km2s.estimators._waits import LEFT as LEFT
from km2s.estimators._waits import for_dropout as for_dropout
from km2s.estimators._weighting import TwoStep, WeightedKaplanMeier

__all__ = [
    "Arm",
    "DoublyRobust",
    "Estimator",
    "TwoStep",
    "WeightedForLeaving",
    "WeightedKaplanMeier",
]
