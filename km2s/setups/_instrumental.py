"""A binary instrument: the paper's section 5.2."""

from attrs import frozen

from km2s.core import (
    SAMPLE,
    Censoring,
    Cumulative,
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
from km2s.setups._first_stage import Usable, complier_share, first_stage, warn_if_weak
from km2s.setups._setup import Setup, Weighting


@frozen
class _Weight:
    """1{T = t}·(Z / e − (1 − Z) / (1 − e))."""

    t: int
    label = "the compliers' weight"

    def __call__(self, sample: Sample, e: FloatArray, /) -> FloatArray:
        inside = sample["treatment"] if self.t else 1 - sample["treatment"]
        return inside / (e - (1 - sample["instrument"]))

    def pullback(self, sample: Sample, e: FloatArray, /) -> Pullback:
        slope = -(self(sample, e) ** 2)
        return lambda gradient: gradient * slope


def instrumental(
    *, propensity: Nuisance[FloatArray] = Logit(), censoring: Censoring = KaplanMeier()
) -> Setup:
    """The setup behind `km2s.instrumental`, for the roles "treatment" and "instrument".

    Fₜ(y) = Σ massᵢ·1{Yᵢ ≤ y}·aᵢ / κₜ,    a = 1{T = t}·(Z / e − (1 − Z) / (1 − e)),    κₜ = mean a
    """
    e = scores(propensity, of="instrument")
    strength = SAMPLE.pair(e) >> warn_if_weak

    def arm(a: Integrand[FloatArray]) -> Estimand[Distribution]:
        kappa = sample_mean(a, e).pair(strength) >> Usable()
        cells = ["treatment", "instrument"]
        return two_step(Cumulative(a), e, cells=cells, censoring=censoring) / kappa

    return Setup(
        treated=arm(_Weight(1)),
        control=arm(_Weight(0)),
        name=f"binary instrument, for the compliers; propensity: {name_of(propensity)}",
        acronyms={"mean": "LATE", "distribution": "LDTE", "quantile": "LQTE"},
        facts={"complier share": SAMPLE.pair(e) >> complier_share},
        weighting=Weighting("instrument", e),
        tables={"first_stage": SAMPLE.pair(e) >> first_stage},
    )
