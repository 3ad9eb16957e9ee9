"""First steps: propensity scores and models of survival and of censoring.

The public names are those in `__all__`. The others serve km2s's own packages.
"""

from km2s.core import KaplanMeier
from km2s.nuisance._binary import Logit, Probit
from km2s.nuisance._cox import Cox
from km2s.nuisance._cox_censoring import CoxCensoring
from km2s.nuisance._dependence import score_tests as score_tests
from km2s.nuisance._equations import solve
from km2s.nuisance._given import Classifier, KnownScore
from km2s.nuisance._hazards import Ending as Ending
from km2s.nuisance._hazards import Hazards, SurvivalModel
from km2s.nuisance._kernel import Kernel
from km2s.nuisance._scores import check_overlap, scores
from km2s.nuisance._scores import column_names as column_names
from km2s.nuisance._series import SeriesLogit
from km2s.nuisance._survival_learner import SurvivalLearner

__all__ = [
    "Classifier",
    "Cox",
    "CoxCensoring",
    "Hazards",
    "KaplanMeier",
    "Kernel",
    "KnownScore",
    "Logit",
    "Probit",
    "SeriesLogit",
    "SurvivalLearner",
    "SurvivalModel",
    "check_overlap",
    "scores",
    "solve",
]
