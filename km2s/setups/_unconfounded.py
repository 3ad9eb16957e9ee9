"""Selection on observables: the paper's section 5.1."""

from collections.abc import Collection
from functools import partial

from attrs import evolve

from km2s.core import (
    SAMPLE,
    Censoring,
    DataError,
    Estimand,
    FloatArray,
    KaplanMeier,
    Nuisance,
    Parts,
)
from km2s.estimators import Arm, Estimator, TwoStep
from km2s.nuisance import Logit, SeriesLogit, scores
from km2s.setups._balancing import ARM_OF, Balancing, Gap, Target
from km2s.setups._hidden import HiddenConfounding
from km2s.setups._present import of_arms_present
from km2s.setups._setup import Setup, Weighting, among, first_step_of, fitted_by

TARGETS = {  # Whose effect it is, and the end of its acronyms.
    "all": ("everyone", "E"),
    "treated": ("the treated", "T"),
    "control": ("the controls", "C"),
    "overlap": ("the overlap population", "O"),
}
_NEW_TARGET = "which asks instead about those who could be in either arm"
_ACRONYMS = {"mean": "AT", "distribution": "DT", "quantile": "QT"}


def unconfounded(
    *,
    propensity: Nuisance[FloatArray] = Logit(),
    target: Target = "all",
    normalize: bool = True,
    censoring: Censoring = KaplanMeier(),
    estimator: Estimator = TwoStep(),
    arms: int = 2,
) -> Setup:
    """The setup behind `km2s.unconfounded`, for a sample with the role "treatment".

    F₁(y) = Σ massᵢ·1{Yᵢ ≤ y}·Tᵢ / p(Xᵢ),    F₀(y) = Σ massᵢ·1{Yᵢ ≤ y}·(1 − Tᵢ) / (1 − p(Xᵢ))

    Of the treatment's `arms`, the control has the code 0 and the treated the code 1.
    """
    if target not in TARGETS:
        raise DataError(f"target must be one of {list(TARGETS)}; got {target!r}.")
    if normalize not in (True, False):
        raise DataError(f"normalize must be True or False; got {normalize!r}.")
    if not normalize:
        if not isinstance(estimator, TwoStep):
            raise DataError("normalize=False is the formula of TwoStep, and goes with no other.")
        estimator = evolve(estimator, normalize=False)
    score = first_step_of(estimator, propensity)
    spare = range(arms) if target == "overlap" else [ARM_OF[target]] if target != "all" else []

    def checked(model: Nuisance[FloatArray], spare: Collection[int]) -> Estimand[FloatArray]:
        p = scores(model, spare=spare)
        return p if arms == 2 else of_arms_present(p)

    def weights(model: Nuisance[FloatArray], target: Target) -> Estimand[FloatArray]:
        return SAMPLE.pair(checked(model, spare)) >> Balancing("treatment", target)

    weight, flexible = weights(score, target), SeriesLogit(2)
    designs = [
        Arm(
            cells=("treatment",),
            signs={(t,): 1.0},
            weight=weight,
            censoring=censoring,
            gaps={(t,): SAMPLE.pair(weight) >> Gap(t, target)},
        )
        for t in range(arms)
    ]
    distributions, (population, letter) = [*map(estimator, designs)], TARGETS[target]
    setup = Setup(
        treated=distributions[1],
        control=distributions[0],
        arms=distributions,
        among=partial(among, estimator, designs[1], designs[0]),
        name=f"unconfounded, for {population}",
        options=fitted_by(score, estimator) + ([] if normalize else ["weights not normalised"]),
        acronyms={kind: start + letter for kind, start in _ACRONYMS.items()},
        weighting=Weighting(
            "treatment",
            checked(score, range(arms)),
            on_treated=target == "treated",
            weights=weight,
            alternatives={
                "propensity=SeriesLogit(2)": weights(flexible, target),
                f'target="overlap", {_NEW_TARGET}': weights(Logit(), "overlap"),
                f'propensity=SeriesLogit(2) and target="overlap", {_NEW_TARGET}': weights(
                    flexible, "overlap"
                ),
            },
            backed=Parts.of(estimator).kind == "doubly robust",
        ),
    )
    return evolve(setup, bounds=HiddenConfounding(setup, estimator, designs, target))
