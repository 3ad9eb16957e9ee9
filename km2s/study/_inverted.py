"""Quantile effects whose band is the inverse of a joint band for the two CDFs."""

import numpy as np
from attrs import evolve

from km2s.core import silenced
from km2s.core.engine import merged
from km2s.inference import CdfAt, Confidence, Inverted, inversion_grid
from km2s.results import AnyResult
from km2s.study._effects import Question
from km2s.study._run import Request

_REMARK = "Band", "by inverting a joint band for the two CDFs"


def inverted_quantiles(asked: Question) -> AnyResult:
    """The work of `Study.inverted_quantiles`, whose functional is `Quantile`."""
    # The quantiles have the review of the weights, and the CDFs behind their band need no second.
    effect, setup = asked.estimate(), evolve(asked.setup, weighting=None)
    arms = setup.treated, setup.control
    with silenced():
        treated, control = map(inversion_grid, arms[0].pair(arms[1])(asked.data.sample))
    times, floors = (treated[0], control[0]), (treated[1], control[1])
    wanted = [arm >> CdfAt(grid) for arm, grid in zip(arms, times, strict=True) if grid.size]
    # If no spell ends there is no CDF to bound, and any point serves to run the inference.
    cdfs = asked.run([Request.of(cdf, "") for cdf in wanted or [arms[0] >> CdfAt(np.zeros(1))]])
    joint = Confidence.joined([cdf.limits.confidence for cdf in cdfs if cdf.limits.confidence])

    def banded(part: AnyResult, arm: int | None) -> AnyResult:
        assert part.index is not None
        limits = Inverted(
            part.values, joint.pivot, times, floors, part.index, arm, joint, scale=part.limits.scale
        )
        about = evolve(part.description, method=cdfs[0].description.method, remarks=(_REMARK,))
        caveats = merged(sum((cdf.caveats for cdf in cdfs), part.caveats))
        return evolve(part, limits=limits, description=about, caveats=tuple(caveats))

    return evolve(banded(effect, None), arms=(banded(effect.treated, 0), banded(effect.control, 1)))
