"""Selection on observables: the paper's section 5.1."""

from attrs import evolve

from km2s.core import SAMPLE, Censoring, DataError, FloatArray, KaplanMeier, Nuisance, name_of
from km2s.estimators import Arm, Estimator, TwoStep
from km2s.nuisance import Logit, scores
from km2s.setups._balancing import Balancing, Gap, Target
from km2s.setups._setup import Setup, Weighting, estimated_by, first_step_of

_ACRONYMS = {
    "all": {"mean": "ATE", "distribution": "DTE", "quantile": "QTE"},
    "treated": {"mean": "ATT", "distribution": "DTT", "quantile": "QTT"},
}


def unconfounded(
    *,
    propensity: Nuisance[FloatArray] = Logit(),
    target: Target = "all",
    normalize: bool = True,
    censoring: Censoring = KaplanMeier(),
    estimator: Estimator = TwoStep(),
) -> Setup:
    """The setup behind `km2s.unconfounded`, for a sample with the role "treatment".

    F₁(y) = Σ massᵢ·1{Yᵢ ≤ y}·Tᵢ / p(Xᵢ),    F₀(y) = Σ massᵢ·1{Yᵢ ≤ y}·(1 − Tᵢ) / (1 − p(Xᵢ))
    """
    if target not in ("all", "treated"):
        raise DataError(f'target must be "all" or "treated"; got {target!r}.')
    if normalize not in (True, False):
        raise DataError(f"normalize must be True or False; got {normalize!r}.")
    if not normalize:
        if not isinstance(estimator, TwoStep):
            raise DataError("normalize=False is the formula of TwoStep, and goes with no other.")
        estimator = evolve(estimator, normalize=False)
    score = first_step_of(estimator, propensity)
    p = scores(score, needs_both=target == "all")
    weight = SAMPLE.pair(p) >> Balancing("treatment", target)
    control, treated = (
        Arm(
            cells=("treatment",),
            signs={(t,): 1.0},
            weight=weight,
            censoring=censoring,
            gaps={(t,): SAMPLE.pair(weight) >> Gap(t, target)},
        )
        for t in (0, 1)
    )
    population = "everyone" if target == "all" else "the treated"
    return Setup(
        treated=estimator(treated),
        control=estimator(control),
        name=f"unconfounded, for {population}; propensity: {name_of(score)}"
        + ("" if normalize else "; weights not normalised")
        + estimated_by(estimator),
        acronyms=_ACRONYMS[target],
        weighting=Weighting("treatment", p, on_treated=target == "treated", weights=weight),
    )
