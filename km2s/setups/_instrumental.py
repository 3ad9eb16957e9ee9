"""A binary instrument: the paper's section 5.2."""

import numpy as np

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
    Sample,
    integrand,
    name_of,
    sample_mean,
    two_step,
)
from km2s.nuisance import Logit, scores
from km2s.setups._first_stage import complier_share, first_stage, usable, warn_if_weak
from km2s.setups._setup import Setup, Weighting


def _complier_weight(t: int) -> Integrand[FloatArray]:
    """1{T = t}·(Z / e − (1 − Z) / (1 − e))."""

    def a(sample: Sample, e: FloatArray) -> FloatArray:
        return np.where(sample["treatment"] == t, 1.0, 0.0) / (e - (1 - sample["instrument"]))

    return integrand(a, derivative=lambda sample, e: -(a(sample, e) ** 2), takes=np.ndarray)


def instrumental(
    *, propensity: Nuisance[FloatArray] = Logit(), censoring: Censoring = KaplanMeier()
) -> Setup:
    """The setup behind `km2s.instrumental`, for the roles "treatment" and "instrument".

    Fₜ(y) = Σ massᵢ·1{Yᵢ ≤ y}·aᵢ / κₜ,    a = 1{T = t}·(Z / e − (1 − Z) / (1 − e)),    κₜ = mean a
    """
    e = scores(propensity, of="instrument")
    strength = SAMPLE.pair(e) >> warn_if_weak

    def arm(a: Integrand[FloatArray]) -> Estimand[Distribution]:
        kappa = sample_mean(a, e).pair(strength) >> usable
        cells = ["treatment", "instrument"]
        return two_step(Cumulative(a), e, cells=cells, censoring=censoring) / kappa

    return Setup(
        treated=arm(_complier_weight(1)),
        control=arm(_complier_weight(0)),
        name=f"binary instrument, for the compliers; propensity: {name_of(propensity)}",
        acronyms={"mean": "LATE", "distribution": "LDTE", "quantile": "LQTE"},
        facts={"complier share": SAMPLE.pair(e) >> complier_share},
        weighting=Weighting("instrument", e),
        tables={"first_stage": SAMPLE.pair(e) >> first_stage},
    )
