"""Selection on observables: the paper's section 5.1."""

from typing import Literal

import numpy as np

from km2s.core import (
    Censoring,
    Cumulative,
    DataError,
    Distribution,
    Estimand,
    FloatArray,
    Integrand,
    KaplanMeier,
    Nuisance,
    Sample,
    integrand,
    name_of,
    sample_mean,
    two_step,
)
from km2s.nuisance import Logit, scores
from km2s.setups._setup import Setup, Weighting


def _t(sample: Sample) -> FloatArray:
    return sample["treatment"]


# The weights of the treated and the control arm for each target, with their derivatives in p.
_WEIGHTS: dict[str, list[Integrand[FloatArray]]] = {
    target: [integrand(a, derivative=slope, takes=np.ndarray) for a, slope in arms]
    for target, arms in {
        "all": [
            (lambda s, p: _t(s) / p, lambda s, p: -_t(s) / p**2),
            (lambda s, p: (1 - _t(s)) / (1 - p), lambda s, p: (1 - _t(s)) / (1 - p) ** 2),
        ],
        "treated": [
            (lambda s, p: _t(s), lambda s, p: 0 * p),
            (lambda s, p: (1 - _t(s)) * p / (1 - p), lambda s, p: (1 - _t(s)) / (1 - p) ** 2),
        ],
    }.items()
}
_ACRONYMS = {
    "all": {"mean": "ATE", "distribution": "DTE", "quantile": "QTE"},
    "treated": {"mean": "ATT", "distribution": "DTT", "quantile": "QTT"},
}


def unconfounded(
    *,
    propensity: Nuisance[FloatArray] = Logit(),
    target: Literal["all", "treated"] = "all",
    normalize: bool = True,
    censoring: Censoring = KaplanMeier(),
) -> Setup:
    """The setup behind `km2s.unconfounded`, for a sample with the role "treatment".

    F₁(y) = Σ massᵢ·1{Yᵢ ≤ y}·Tᵢ / p(Xᵢ),    F₀(y) = Σ massᵢ·1{Yᵢ ≤ y}·(1 − Tᵢ) / (1 − p(Xᵢ))
    """
    if target not in ("all", "treated"):
        raise DataError(f'target must be "all" or "treated"; got {target!r}.')
    if normalize not in (True, False):
        raise DataError(f"normalize must be True or False; got {normalize!r}.")
    p = scores(propensity, needs_both=target == "all")
    to_treated, to_control = _WEIGHTS[target]

    def arm(a: Integrand[FloatArray]) -> Estimand[Distribution]:
        f = two_step(Cumulative(a), p, cells=["treatment"], censoring=censoring)
        if normalize:
            return f / sample_mean(a, p)
        return f if target == "all" else f / sample_mean(to_treated, p)

    population = "everyone" if target == "all" else "the treated"
    return Setup(
        treated=arm(to_treated),
        control=arm(to_control),
        name=f"unconfounded, for {population}; propensity: {name_of(propensity)}"
        + ("" if normalize else "; weights not normalised"),
        acronyms=_ACRONYMS[target],
        weighting=Weighting("treatment", p, on_treated=target == "treated"),
    )
