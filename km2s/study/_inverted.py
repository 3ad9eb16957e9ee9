"""Quantile effects whose band is the inverse of a joint band for the two CDFs."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve

from km2s.core import FloatArray, silenced
from km2s.core.engine import merged
from km2s.functionals import Difference, Quantile
from km2s.inference import CdfAt, Confidence, Inference, Inverted, inversion_grid
from km2s.results import AnyResult
from km2s.setups import Setup
from km2s.study._dataset import Dataset
from km2s.study._effects import effect_of
from km2s.study._run import Seed, run


def inverted_quantiles(
    data: Dataset,
    setup: Setup,
    levels: Sequence[float] | FloatArray | None,
    inference: Inference,
    rng: Seed,
) -> AnyResult:
    """The work of `Study.inverted_quantiles`."""
    quantile = Quantile(None if levels is None else np.atleast_1d(levels))
    request = effect_of(setup, data.sample, quantile, Difference())
    (effect,) = run([request], data.sample, data._origin, None, None)
    with silenced():
        treated, control = map(inversion_grid, setup.treated.pair(setup.control)(data.sample))
    times, floors = (treated[0], control[0]), (treated[1], control[1])
    requests = [
        evolve(request, estimand=arm >> CdfAt(grid), arms=(), weighted=None)
        for arm, grid in zip((setup.treated, setup.control), times, strict=True)
        if grid.size
    ]
    # If no spell ends there is no CDF to bound, and any point serves to run the inference.
    requests = requests or [evolve(request, estimand=setup.treated >> CdfAt(np.zeros(1)), arms=())]
    cdfs = run(requests, data.sample, data._origin, inference, rng, joint=True)
    joint = Confidence.joined([cdf._confidence for cdf in cdfs if cdf._confidence])

    def banded(part: AnyResult, arm: int | None) -> AnyResult:
        assert part.index is not None
        return evolve(
            part,
            uncertainty=Inverted(part._values, joint.pivot, times, floors, part.index, arm, joint),
            about=(*cdfs[0]._about, ("Band", "by inverting a joint band for the two CDFs")),
            caveats=tuple(merged(sum((cdf.caveats for cdf in cdfs), part.caveats))),
        )

    return evolve(banded(effect, None), arms=(banded(effect.treated, 0), banded(effect.control, 1)))
