"""VanderWeele and Ding's (2017) E-value, of a ratio of risks or of hazards."""

import numpy as np

from km2s.core import DataError, FloatArray
from km2s.inference import checked_level
from km2s.results._estimated import Estimated, is_share

_RARE = 0.15  # The share of an arm's rows that have the event.


class Converted(tuple[float, float]):
    """The two E-values of a hazard ratio, with the `conversion` that made it a risk ratio."""

    conversion: str

    def __repr__(self) -> str:
        return f"{super().__repr__()}, by the conversion for {self.conversion}"


def of_risk_ratio(result: Estimated, level: float) -> FloatArray:
    """Those of the estimate and of the nearer limit, shape (2, k)."""
    if not _is_risk_ratio(result):
        raise DataError(
            "An E-value is for a ratio of risks, as from effect(CDF(t), contrast=Ratio()), or for "
            "a hazard ratio.",
            "For a difference in risks, a restricted mean or a quantile, use study.sensitivity.",
        )
    return _evalue(_ratios(result, level))


def of_hazard_ratio(result: Estimated, level: float, rare: bool | None) -> Converted:
    """If the event is rare, the hazard ratio r stands for the risk ratio.

    Otherwise (1 − ½^√r) / (1 − ½^√(1/r)) does, which is nearer to 1.
    """
    if rare is None:
        about = result.description
        events = about.events_so_far[0] if about.events_so_far else [n for n, _ in about.counts]
        shares = [own / rows for own, (_, rows) in zip(events, about.counts, strict=False)]
        rare = max(shares, default=1.0) < _RARE
    ratios = _ratios(result, level)[:, 0]
    if not rare:
        with np.errstate(divide="ignore"):
            ratios = (1 - 0.5 ** np.sqrt(ratios)) / (1 - 0.5 ** np.sqrt(1 / ratios))
    found = Converted(_evalue(ratios).tolist())
    found.conversion = "a rare event" if rare else "a common event"
    return found


def _is_risk_ratio(result: Estimated) -> bool:
    arms, about = result.arms, result.description
    if not (arms and all(map(is_share, arms)) and about.null == 1):
        return False
    # Pooled arms are means, and so their ratio is not quite the pooled ratio.
    if about.comparison and about.comparison.kind == "ratio":
        return True
    top = arms[0].values + 0 * result.values
    return np.allclose(result.values * arms[1].values, top, equal_nan=True)


def _ratios(result: Estimated, level: float) -> FloatArray:
    """The estimate, and the point of its interval that is nearest to 1."""
    nearer = result.values * np.nan
    if result.limits.uncertainty is not None:
        nearer = np.clip(1.0, *result.limits.interval(checked_level(level)))
    return np.vstack([result.values, nearer]).clip(0.0)


def _evalue(ratios: FloatArray) -> FloatArray:
    with np.errstate(divide="ignore"):  # A ratio of 0 has an infinite E-value.
        r = np.exp(np.abs(np.log(ratios)))
    evalues: FloatArray = r + np.sqrt(r * (r - 1))
    return evalues
