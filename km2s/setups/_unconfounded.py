"""Selection on observables: the paper's section 5.1."""

from typing import Literal

from attrs import frozen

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
    Pullback,
    Sample,
    name_of,
    sample_mean,
    two_step,
)
from km2s.nuisance import Logit, scores
from km2s.setups._setup import Setup, Weighting


@frozen
class _Weight:
    """1{T = t} / P(T = t | X), and that times p(X) for an effect on the treated."""

    t: int
    on_treated: bool
    label = "the inverse propensity weight"

    def __call__(self, sample: Sample, p: FloatArray, /) -> FloatArray:
        t = sample["treatment"]
        if self.t:
            return t if self.on_treated else t / p
        return (1 - t) * p / (1 - p) if self.on_treated else (1 - t) / (1 - p)

    def pullback(self, sample: Sample, p: FloatArray, /) -> Pullback:
        if self.t and self.on_treated:
            return lambda gradient: None
        t = sample["treatment"]
        slope = -t / p**2 if self.t else (1 - t) / (1 - p) ** 2
        return lambda gradient: gradient * slope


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
    to_treated, to_control = _Weight(1, target == "treated"), _Weight(0, target == "treated")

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
