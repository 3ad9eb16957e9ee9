"""What a result holds, and its columns. Printouts, tables and figures are made of this alone."""

from collections.abc import Mapping

from attrs import frozen

from km2s.core import Caveat, FloatArray
from km2s.inference import Interval, Limits, checked_level
from km2s.results._description import Description
from km2s.results._timeline import Timeline


@frozen(eq=False, repr=False, kw_only=True)
class Estimated:
    """The fields of `Result`, which describes them and adds the methods."""

    name: str
    values: FloatArray
    index: FloatArray | None
    description: Description
    limits: Limits
    caveats: tuple[Caveat, ...]
    facts: Mapping[str, float]
    arms: "tuple[Estimated, ...]" = ()
    timeline: Timeline | None = None


def on_log_scale(result: Estimated) -> bool:
    """Whether it is a ratio of positive values, which is drawn on a log axis."""
    return result.description.null == 1 and result.limits.scale.is_positive


def is_share(result: Estimated) -> bool:
    """Whether it is a probability, such as a risk, and not merely an index from 0 to 1."""
    scale = result.limits.scale
    unit = (scale.low == 0).all() and (scale.high == 1).all()
    return bool(unit) and result.description.kind != "inequality"


def limits_of(
    result: Estimated, level: float, banded: bool
) -> tuple[Interval | None, Interval | None]:
    """The interval and the band, where there is one. Unless `banded`, a band only if alone."""
    limits, level = result.limits, checked_level(level)
    interval = limits.interval(level) if limits.uncertainty else None
    wanted = interval is None or (banded and result.index is not None)
    return interval, limits.band(level) if wanted and limits.has_band else None


def columns_of(result: Estimated, level: float, banded: bool = True) -> dict[str, FloatArray]:
    """The columns that are printed."""
    (interval, band), axis = limits_of(result, level, banded), result.description.axis
    columns = {} if result.index is None else {axis: result.index}
    columns["estimate"] = result.values
    if interval is not None:
        columns["std_error"] = result.limits.se
        columns["conf_low"], columns["conf_high"] = interval
    if band is not None:
        columns["band_low"], columns["band_high"] = band
    if result.arms and result.arms[0].description.axis == axis:
        columns["treated"], columns["control"] = (arm.values for arm in result.arms)
    return columns


def tidy(result: Estimated, level: float, banded: bool = True) -> dict[str, FloatArray]:
    """Those, and p-values. An arm has no null value, and nor has an estimand that cannot be 0."""
    columns, about = columns_of(result, level, banded), result.description
    free = not (about.arms or (result.limits.scale.low == 0).any())
    if result.limits.uncertainty and (free or about.null is not None):
        columns["p_value"] = result.limits.pvalues(about.null or 0.0)
    return columns


def named(result: Estimated) -> dict[str, list[str]]:
    """The last columns of a tidy table, which say what each row is of."""
    about = result.description
    texts = {"functional": about.design and about.term.label, "contrast": about.contrast}
    return {head: [text] * len(result.values) for head, text in texts.items() if text}
