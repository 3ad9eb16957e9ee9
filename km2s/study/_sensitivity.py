"""Bounds over a range of odds, which is chosen so that the breakdown lies inside it."""

from collections.abc import Sequence

import numpy as np

from km2s.core import DataError, IdentificationError, name_of, silenced
from km2s.core.engine import Trace
from km2s.diagnostics import omitted
from km2s.results import Sensitivity
from km2s.study._bounded import bounded, requests_at, require_monotone
from km2s.study._effects import Question

# The range ends at the first of these odds at which the bounds themselves hold no effect. The
# interval does so sooner.
_ENDS = (1.1, 1.25, 1.5, 2.0, 3.0, 5.0, 10.0, 30.0, 100.0)
# The odds are even in their logarithm, in which a limit is nearly straight. So few steps find the
# breakdown to about 1%, and each costs about as much as an effect.
_STEPS = 8


def sensitivity(asked: Question, further: Sequence[float], level: float) -> Sensitivity:
    """The work of `Study.sensitivity`."""
    sample, functional = asked.data.sample, asked.functional

    def estimates(odds: float) -> list[object]:
        with silenced():
            return Trace([request.estimand for request in requests_at(asked, odds)], sample).outputs

    def holds_null(odds: float) -> bool:
        lower, upper = np.array(estimates(odds))
        return not (lower > null or upper < null)

    estimate, null = estimates(1.0)[0], asked.null(asked.request()) or 0.0
    require_monotone(asked)
    if not isinstance(estimate, float):
        raise DataError(
            f"Sensitivity is of one number, such as Survival(365), and {name_of(functional)} is a "
            "curve.",
            "For a curve, use study.bounds at some odds.",
        )
    if np.isnan(estimate):
        raise IdentificationError(
            f"The effect on the {name_of(functional)} is not identified even with no hidden "
            "confounding.",
            "See study.effect for the reason.",
        )
    end = next(filter(holds_null, _ENDS), _ENDS[-1])
    for one in np.ravel(further).tolist():  # Each is checked before they are sorted.
        requests_at(asked, one)
    odds = np.union1d(np.geomspace(1, end, _STEPS + 1).round(3), further).tolist()
    covariates = omitted(sample, asked.data._origin, asked.setup.weighting)
    return Sensitivity.of(bounded(asked, odds), covariates, level, null)
