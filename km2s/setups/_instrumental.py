"""A binary instrument: the paper's section 5.2."""

from collections.abc import Callable
from functools import partial

import numpy as np
from attrs import frozen

from km2s.core import (
    SAMPLE,
    Censoring,
    Estimand,
    FloatArray,
    KaplanMeier,
    Nuisance,
    Parts,
    Pullback,
    Sample,
    gather,
    name_of,
    sample_mean,
)
from km2s.estimators import Arm, Estimator, TwoStep
from km2s.nuisance import Logit, SeriesLogit, scores
from km2s.setups._balancing import Balancing
from km2s.setups._first_stage import (
    Compliers,
    complier_share,
    first_stage,
    require_compliers,
    warn_if_weak,
)
from km2s.setups._setup import (
    Caption,
    Setup,
    Weighting,
    among,
    denominator_of,
    first_step_of,
    fitted_by,
)

_CELLS = "treatment", "instrument"


def instrumental(
    *,
    propensity: Nuisance[FloatArray] = Logit(),
    censoring: Censoring = KaplanMeier(),
    estimator: Estimator = TwoStep(),
) -> Setup:
    """The setup behind `km2s.instrumental`, for the roles "treatment" and "instrument".

    Fₜ(y) = Σ massᵢ·1{Yᵢ ≤ y}·aᵢ / κₜ,    a = 1{T = t}·(Z / e − (1 − Z) / (1 − e)),    κₜ = mean a

    For `DoublyRobust`, the model of the outcome includes one of take-up at each value of the
    instrument: a logit, or `propensity` if that is a `Classifier`.
    """
    score = first_step_of(estimator, propensity)
    e = scores(score, of="instrument")
    weight = SAMPLE.pair(e) >> Balancing("instrument", "all")
    model = propensity if Parts.of(propensity).kind == "classifier" else Logit()
    take_up = [first_step_of(estimator, _TakeUp(model, z)) for z in (0, 1)]

    gaps: dict[tuple[int, ...], Estimand[FloatArray]] = {
        (t, z): gather(SAMPLE, weight, take_up[z]) >> _Gap(t, z) for t in (0, 1) for z in (0, 1)
    }

    def of_cells(signs: dict[tuple[int, ...], float]) -> Arm:
        own = {cell: gap for cell, gap in gaps.items() if cell in signs}
        return Arm(cells=_CELLS, signs=signs, weight=weight, censoring=censoring, gaps=own)

    def taking(z: int) -> Estimand[float]:
        """The share treated if everyone had the instrument at z."""
        return denominator_of(estimator, of_cells({(1, z): 1.0})) / denominator_of(
            estimator, offers[z]
        )

    designs = [of_cells({(t, t): 1.0, (t, 1 - t): -1.0}) for t in (0, 1)]
    offers = [of_cells({(0, z): 1.0, (1, z): 1.0}) for z in (0, 1)]
    strength, share = SAMPLE.pair(e) >> warn_if_weak, taking(1) - taking(0)
    arms = [
        gather(sample_mean(arm, weight) >> require_compliers, strength, estimator(arm))
        >> Compliers((estimator(offer), share))
        for arm, offer in zip(designs, offers, strict=True)
    ]
    return Setup(
        treated=arms[1],
        control=arms[0],
        arms=arms,
        among=partial(among, estimator, designs[1], designs[0]),
        name="binary instrument, for the compliers",
        options=fitted_by(score, estimator),
        acronyms={"mean": "LATE", "distribution": "LDTE", "quantile": "LQTE"},
        facts={"complier share": SAMPLE.pair(e) >> complier_share},
        weighting=Weighting(
            "instrument",
            scores(score, of="instrument", spare=(0, 1)),
            weights=weight,
            alternatives={
                "propensity=SeriesLogit(2)": SAMPLE.pair(scores(SeriesLogit(2), of="instrument"))
                >> Balancing("instrument", "all")
            },
            backed=Parts.of(estimator).kind == "doubly robust",
        ),
        tables={"first_stage": SAMPLE.pair(e) >> first_stage},
        captions={
            "first_stage": Caption("The standard error takes the instrument's score as known.")
        },
    )


@frozen
class _TakeUp:
    """P(T = 1 | Z = z, X) on every row. Where all at z do alike, it is what they do."""

    model: Nuisance[FloatArray]
    z: int

    @property
    def label(self) -> str:
        return name_of(self.model)

    @property
    def pullback(self) -> Callable[[Sample], Pullback] | None:
        derivative = Parts.of(self.model).pullback

        def pullback(sample: Sample) -> Pullback:
            if derivative is None or len(self._taken(sample)) < 2:
                return lambda gradient: None
            inside = 1.0 * (sample["instrument"] == self.z)
            back = derivative(sample.replicate(inside))
            return lambda gradient: back(gradient) * inside

        return derivative and pullback

    def __call__(self, sample: Sample, /) -> FloatArray:
        if len(taken := self._taken(sample)) < 2:
            return np.full(len(sample), taken.sum())
        return self.model(sample.replicate(1.0 * (sample["instrument"] == self.z)))

    def _taken(self, sample: Sample) -> FloatArray:
        return np.unique(
            sample["treatment"][(sample["instrument"] == self.z) & (sample.weight > 0)]
        )


@frozen
class _Gap:
    """(sample, weights, take-up) → P(T = t | Z = z, X)·(1 − 1{Z = z}·weight)."""

    t: int
    z: int

    def __call__(self, given: tuple[Sample, FloatArray, FloatArray], /) -> FloatArray:
        sample, weight, q = given
        gap: FloatArray = (q if self.t else 1 - q) * (1 - (sample["instrument"] == self.z) * weight)
        return gap

    def pullback(self, given: tuple[Sample, FloatArray, FloatArray], /) -> Pullback:
        sample, weight, q = given
        inside = sample["instrument"] == self.z
        in_weight = -(q if self.t else 1 - q) * inside
        in_q = (2 * self.t - 1) * (1 - inside * weight)
        return lambda gradient: (None, gradient * in_weight, gradient * in_q)
