"""The limits of a value that is read directly from the rows, as an arm's is.

Each function takes the slot, the sizes of the rows behind it, and its uncertainty.
"""

import numpy as np
from attrs import evolve

from km2s.core import Curve, Distribution, FloatArray, sparsity
from km2s.core.engine import Slot
from km2s.inference._confidence import Confidence
from km2s.inference._crossings import crossings
from km2s.inference._joint_rules import Sum
from km2s.inference._probing import chance_of_escape
from km2s.inference._rules import Jeffreys, Logarithmic, Rule, Symmetric
from km2s.inference._scale import Scale
from km2s.inference._sizes import Sizes, sources_of
from km2s.inference._uncertainty import Uncertainty
from km2s.inference._units import sampled_units

# With fewer degrees of freedom, an estimate that shows no variation at all may be a few tied rows.
# With more it is taken to be a constant.
_FEW_DF = 30
_FIRST_EVENTS = 10  # Their spread says how long before the first of them another could come.


def plain(slot: Slot, sizes: Sizes, own: Uncertainty) -> Confidence:
    """Limits from the estimate's own error or draws, on the log scale if it is positive."""
    centre, least = own.estimate.clip(*slot.range), _least_error(slot)
    # A hazard ratio has no arms with limits of their own, which would allow for heavy rows.
    usual_df = sizes.heavy_df if slot.parts.kind == "hazard ratio" else sizes.df
    stretch, df = float(np.sqrt(sizes.inflation)), np.where(np.isinf(least), 0.0, usual_df)
    if sizes.df < _FEW_DF and not (np.fmax(own.se, least) > 0).any():
        df = np.zeros(len(df))
    if not Scale.of(slot).is_positive:
        return confidence_of(slot, own.rule(centre, stretch, least), own, df)
    own = own.on_log_scale()
    with np.errstate(all="ignore"):
        rule = Logarithmic(centre, np.hypot(stretch * own.se, least) / centre)
    return confidence_of(slot, rule, own, np.where((centre == 0) | np.isinf(centre), 0.0, df))


def normal(slot: Slot, sizes: Sizes, own: Uncertainty) -> Confidence:
    """Limits from the standard error alone, for a part of a ratio.

    The parts' errors can all but cancel, and the noise in two percentiles would not.
    """
    rule = Symmetric(own.estimate, np.sqrt(sizes.inflation) * own.se)
    return evolve(plain(slot, sizes, own), rule=rule)


def bounded(of_rows: bool, slot: Slot, sizes: Sizes, own: Uncertainty) -> Confidence:
    """Jeffreys' limits, for an average of values between its `ends`, or a share `of_rows`."""
    (low, high), value = ends(slot, sizes), slot.value
    uncensored, variance = np.ones(len(low)), sizes.inflation * own.se**2
    if isinstance(slot.given, Distribution) and slot.piece is not None:
        uncensored = chance_of_escape(slot.piece, sizes, high - low)
    if not of_rows:  # A share needs no declared least error, since the half rows give it one.
        variance += _least_error(slot) ** 2
    elif isinstance(value, Curve) and value.axis == "time" and (sizes.times > 0).all():
        # Where all spells are positive, it is certain that none has ended by time 0, or by `since`.
        start = min((arm.since for arm in sizes.late), default=0.0)
        low, high = np.where((value.index <= start) & (own.se == 0), own.estimate, (low, high))
    rule = Jeffreys.of(
        own.estimate, variance, (low, high), sizes, of_rows=of_rows, uncensored=uncensored
    )
    found = confidence_of(slot, rule, own, sizes.df)
    # A restricted mean declares no lower end, but one of durations is not negative.
    positive = (low >= 0) & (sizes.df > 0)
    return evolve(found, low=np.where(positive, np.maximum(found.low, 0.0), found.low))


def quantiles(
    f: Distribution,
    levels: FloatArray,
    slopes: FloatArray,
    times: FloatArray,
    slot: Slot,
    sizes: Sizes,
    own: Uncertainty,
    *cdfs: Uncertainty,
    through: tuple[FloatArray, Confidence] | None = None,
) -> Confidence:
    """The limits of values that move as f's quantiles at these levels do, times the `slopes`.

    `cdfs` are the uncertainties of f's CDF at the `times`, of which the quantiles come first.
    If f is a formula in one arm, as a bound is, they go `through` its CDF's limits at some times.
    """
    variances = sizes.inflation * np.concatenate([cdf.se for cdf in cdfs]) ** 2
    known = (through[0], through[1].rule) if through else (times, variances)
    df = through[1].df.min() if through else sizes.df
    rule: Rule = crossings(f, levels, times[: len(levels)], known, sizes)
    if not np.array_equal(rule.centre, own.estimate, equal_nan=True):
        rule = Sum(own.estimate, (rule,), (slopes,), np.zeros(len(levels)))
    # Ties can make the quantile function flat, but the CDF still has its draws.
    rise = sparsity(f, levels)
    rise = np.where(rise > 0, rise, rise.max() or 1.0)
    return confidence_of(slot, rule, own.linearised(cdfs[:1], [-slopes * rise]), df)


def confidence_of(slot: Slot, rule: Rule, pivot: Uncertainty, df: FloatArray | float) -> Confidence:
    """The whole, with the slot's range, and no more degrees of freedom than the sample has."""
    whole_sample = slot.history()[0].sample
    units = whole_sample.once(sampled_units)[1]
    df = np.minimum(np.full(len(pivot.estimate), df), units - 1)
    sources = tuple(source.number for source in sources_of(slot))
    return Confidence(rule, pivot, df, units, *slot.range, sources)


def ends(slot: Slot, sizes: Sizes) -> tuple[FloatArray, FloatArray]:
    """The slot's range and, for a restricted mean, how short one more spell could be.

    That is 0, unless events begin long after it, as births do. It is then as far before the first
    event as the tenth is after it.
    """
    (low, high), f = slot.range, slot.given
    if slot.parts.kind != "mean" or not isinstance(f, Distribution):
        return low, high
    first = f.support.min(initial=np.inf)
    tenth = f.support[np.abs(f.mass).cumsum() * sizes.kish >= _FIRST_EVENTS].min(initial=np.inf)
    earliest = np.minimum(high, min(first, 0.0))
    if first < tenth < np.inf:
        before = np.minimum(first, high) - (tenth - first)
        earliest = before if first < 0 else np.maximum(before, earliest)
    return np.maximum(low, earliest), high


def _least_error(slot: Slot) -> FloatArray:
    declared, zeros = slot.parts.least_error, np.zeros(len(slot.numbers))
    return zeros if declared is None else zeros + declared(slot.given)
