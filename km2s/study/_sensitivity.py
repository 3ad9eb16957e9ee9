"""Bounds over a range of odds, which is chosen so that the breakdown lies inside it."""

from collections.abc import Sequence

import numpy as np

from km2s.core import DataError, IdentificationError, Parts, name_of, silenced
from km2s.core.engine import Trace
from km2s.diagnostics import omitted
from km2s.inference import Inference
from km2s.results import Sensitivity
from km2s.setups import Setup
from km2s.study._bounded import bounded, requests_at, require_monotone
from km2s.study._dataset import Dataset
from km2s.study._effects import Contrast, Functional
from km2s.study._run import Seed

# The range ends at the first of these odds at which the bounds themselves hold no effect. The
# interval does so sooner.
_ENDS = (1.1, 1.25, 1.5, 2.0, 3.0, 5.0, 10.0, 30.0, 100.0)
# The odds are even in their logarithm, in which a limit is nearly straight. So few steps find the
# breakdown to about 1%, and each costs about as much as an effect.
_STEPS = 8


def sensitivity(
    data: Dataset,
    setup: Setup,
    functional: Functional,
    contrast: Contrast,
    further: Sequence[float],
    level: float,
    inference: Inference | None,
    rng: Seed,
) -> Sensitivity:
    """The work of `Study.sensitivity`."""
    sample, null = data.sample, Parts.of(contrast).null or 0.0

    def estimates(odds: float) -> list[object]:
        with silenced():
            requests = requests_at(sample, setup, functional, contrast, odds)
            return Trace([request.estimand for request in requests], sample).outputs

    def holds_null(odds: float) -> bool:
        lower, upper = np.array(estimates(odds))
        return not (lower > null or upper < null)

    estimate = estimates(1.0)[0]
    require_monotone(sample, setup, functional, contrast)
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
        requests_at(sample, setup, functional, contrast, one)
    odds = np.union1d(np.geomspace(1, end, _STEPS + 1).round(3), further).tolist()
    found = bounded(data, setup, functional, contrast, odds, inference, rng)
    return Sensitivity.of(found, omitted(sample, data._origin, setup.weighting), level, null)
