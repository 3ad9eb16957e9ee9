"""How much an instrument moves the treatment."""

import math

from attrs import frozen

from km2s.core import (
    Batched,
    Distribution,
    Estimand,
    FloatArray,
    IdentificationError,
    IdentificationWarning,
    Pullback,
    Sample,
    no_nuisance,
    sample_mean,
    warn,
)
from km2s.inference import standard_error
from km2s.setups._setup import Columns

_WEAK_F = 10.0  # Staiger and Stock's (1997) rule of thumb.
_NOBODY, _NO_ERROR = 1e-9, 1e-12  # A share and a standard error that are rounding.


def _take_up(sample: Sample, e: FloatArray, z: int) -> Estimand[float]:
    """The share treated if everyone had the instrument at z.

    The score is held fixed, so that there is a standard error whatever estimated it.
    """
    weight = sample["instrument"] / e if z else (1 - sample["instrument"]) / (1 - e)
    treated = sample_mean(lambda s, _: weight * s["treatment"], no_nuisance)
    return treated / sample_mean(lambda s, _: weight, no_nuisance)


def complier_share(given: tuple[Sample, FloatArray]) -> float:
    """How much the instrument raises take-up, once the covariates are balanced."""
    return (_take_up(*given, 1) - _take_up(*given, 0))(given[0])


def _strength(sample: Sample, e: FloatArray) -> tuple[float, float, float]:
    """The complier share, its standard error, and the first stage's F."""
    share = _take_up(sample, e, 1) - _take_up(sample, e, 0)
    value, se = share(sample), standard_error(share, sample)
    return (
        value,
        se,
        (value / se) ** 2 if se > _NO_ERROR else math.inf if abs(value) > _NOBODY else 0.0,
    )


def first_stage(given: tuple[Sample, FloatArray]) -> Columns:
    """The shares of the three kinds of subject, and the strength of the instrument."""
    share, se, f = _strength(*given)
    return {
        "complier_share": [share],
        "std_error": [se],
        "f_statistic": [f],
        "always_takers": [_take_up(*given, 0)(given[0])],
        "never_takers": [1 - _take_up(*given, 1)(given[0])],
    }


def warn_if_weak(given: tuple[Sample, FloatArray]) -> None:
    """Warn of an instrument that is weak, or that works backwards."""
    if not given[0].is_observed:
        return
    share, se, f = _strength(*given)
    found = f"The complier share is {share:.3f} (standard error {se:.3f}, F = {f:.1f})"
    if f < _WEAK_F:
        verdict = "cannot be told from zero" if f < 1.96**2 else "is close to zero"
        warn(
            f"{found} and {verdict}. The instrument is weak: the estimate is unstable. The limits "
            "of a difference in risks or in means allow for that, and any others need not cover.",
            IdentificationWarning,
            kind="weak instrument",
        )
    elif share < 0:
        warn(
            f"{found}: the instrument lowers take-up. The effect is then for those whom it keeps "
            "from treatment, and holds only if it draws nobody in.",
            IdentificationWarning,
            remedy="Check its coding.",
            kind="coding",
        )


@frozen(eq=False)
class Compliers:
    """(κ, the check of strength, their distribution) → that distribution.

    `diluted` is everyone's distribution under the instrument's value for this arm, and the
    compliers' share.
    """

    diluted: tuple[Estimand[Distribution], Estimand[float]]
    label = "an arm"

    def __call__(self, given: tuple[float, None, Distribution], /) -> Distribution:
        return given[2]

    def pullback(self, _: object, /) -> Pullback:
        return Batched(lambda gradient: (None, None, gradient))


def require_compliers(share: float) -> float:
    """κ, unless it is zero."""
    if abs(share) < _NOBODY:
        raise IdentificationError(
            "The instrument moves nobody: take-up is the same with and without it, so the "
            "complier share is zero and there is no effect on compliers to estimate."
        )
    return share
