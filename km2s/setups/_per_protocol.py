"""The effect of staying on a treatment: leaving it is censoring, which weights make up for."""

from collections.abc import Mapping, Sequence

import numpy as np
from attrs import evolve

from km2s.core import (
    Censoring,
    Estimand,
    FloatArray,
    KaplanMeier,
    Nuisance,
    Parts,
    Sample,
    allowing_entry,
    gather,
    name_of,
)
from km2s.estimators import Arm, WeightedForLeaving
from km2s.nuisance import Logit
from km2s.setups._balancing import Target
from km2s.setups._setup import Caption, Columns, Setup
from km2s.setups._unconfounded import TARGETS, unconfounded

_ARMS = {"treated": 1, "control": 0}
_TIMES_SHOWN = 10
_CAPTIONS = {
    "leaving": Caption(
        "In each arm: the subjects that have left the protocol, those that still follow it, what "
        "they are worth under their weights, and the largest weight, where 1 is the mean at first.",
        "Subjects who follow the protocol",
        {f"{arm}_following": f"{arm}, following" for arm in _ARMS}
        | {f"{arm}_effective": f"{arm}, effective size" for arm in _ARMS},
    ),
    "leaving_model": Caption(
        "The log hazard ratios of leaving in each arm, by current values. They mean little where "
        "only a few have left."
    ),
}


def per_protocol(
    *,
    covariates: Sequence[str] | None = None,
    propensity: Nuisance[FloatArray] = Logit(),
    target: Target = "all",
    censoring: Censoring = KaplanMeier(),
    arms: int = 2,
) -> Setup:
    """The setup behind `km2s.per_protocol`, for the roles "treatment" and "left the protocol".

    It is `unconfounded` at the start, with the estimator `WeightedForLeaving` on these covariates.
    """
    estimator = WeightedForLeaving(None if covariates is None else tuple(covariates))
    setup = unconfounded(
        propensity=propensity, target=target, censoring=censoring, estimator=estimator, arms=arms
    )
    assert setup.weighting is not None
    weighting, weight = setup.weighting, setup.weighting.weights
    if Parts.of(propensity).extras or propensity == Logit([]):  # It has variables of its own.
        whole = unconfounded(target=target, arms=arms).weighting
        assert whole is not None
        option = "all the covariates in the score, as when baseline= is left out"
        weighting = evolve(weighting, alternatives={option: whole.weights})
    pair = [Arm(cells=("treatment",), signs={(t,): 1.0}, weight=weight) for t in _ARMS.values()]
    courses = gather(*(estimator.over_time(arm, _times) for arm in pair))
    population, _ = TARGETS[target]
    return evolve(
        setup,
        name=f"per protocol, for {population}",
        options=[
            f"propensity: {name_of(propensity)}",
            "leaving: Cox model on the current covariates",
        ],
        footnote="Events count only until a subject leaves the protocol.",
        facts={"share leaving": Estimand.of(_share_leaving)},
        tables={
            "leaving": courses.pair(_times) >> _side_by_side,
            "leaving_model": gather(*map(estimator.coefficients, pair)) >> _by_covariate,
        },
        captions=_CAPTIONS,
        weighting=weighting,
        among=None,
        bounds=None,
    )


@allowing_entry
def _share_leaving(sample: Sample) -> float:
    return sample.mean(np.sign(sample["left the protocol"]))


@allowing_entry
def _times(sample: Sample) -> FloatArray:
    levels = np.arange(_TIMES_SHOWN) / _TIMES_SHOWN + 0.5 / _TIMES_SHOWN
    return np.unique(np.quantile(sample.time, levels, method="lower"))


def _side_by_side(given: tuple[Sequence[Mapping[str, list[float]]], FloatArray]) -> Columns:
    courses, times = given
    columns = {
        f"{arm}_{name}": values
        for arm, course in zip(_ARMS, courses, strict=True)
        for name, values in course.items()
    }
    return {"time": times.tolist(), **columns}


def _by_covariate(models: Sequence[Mapping[str, FloatArray]]) -> Columns:
    columns = {
        arm: [float(value) for values in model.values() for value in values]
        for arm, model in zip(_ARMS, models, strict=True)
    }
    return {"covariate": [name for name, values in models[0].items() for _ in values], **columns}
