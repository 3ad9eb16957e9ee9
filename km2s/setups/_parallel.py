"""Difference-in-differences on the whole distribution, under three kinds of parallel trend."""

import math
import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial, reduce
from typing import Literal, TypeAlias

import numpy as np
from attrs import evolve, frozen

from km2s.core import (
    SAMPLE,
    Batched,
    Caveat,
    Censoring,
    DataError,
    Distribution,
    Estimand,
    FloatArray,
    IdentificationWarning,
    KaplanMeier,
    Km2sError,
    Nuisance,
    Pullback,
    Sample,
    Shape,
    Tail,
    allowing_entry,
    silenced,
)
from km2s.functionals import CDF, MapCDF
from km2s.inference import standard_error
from km2s.setups._cells import Cells, Untreated
from km2s.setups._setup import Caption, Columns, Setup

Parallel: TypeAlias = Literal["cdf", "hazard", "hazard_ratio"]

# A fall in the counterfactual CDF speaks against the assumption if it is of this size and of so
# many standard errors. The stretch is chosen for its fall, so two errors would be common by chance.
_FALL, _FALL_ERRORS = 0.02, 3.0
_EARLY_SHARE = 0.05  # That may end in both other cells before the controls' first event before.
_TRENDS = Caption(
    "A CDF cannot fall, or leave the range from 0 to 1. A fall of over three of its errors speaks "
    "against that assumption, and a small one does not speak for it."
)


def difference_in_differences(
    *,
    parallel: Parallel = "cdf",
    propensity: Nuisance[FloatArray] | None = None,
    censoring: Censoring = KaplanMeier(),
) -> Setup:
    """The setup behind `km2s.difference_in_differences`, for the roles "group" and "period".

    The treated arm is S₁₁, the survival of group 1 in period 1. Had it not been treated, that is

        "cdf":           S₁₀ + S₀₁ − S₀₀
        "hazard":        S₁₀·S₀₁ / S₀₀
        "hazard_ratio":  S₁₀^(log S₀₁ / log S₀₀)

    With a `propensity`, such as `Logit()`, each other cell is first weighted to the covariates of
    cell 11.
    """
    if parallel not in _FORMULAS:
        raise DataError(f"parallel must be one of {list(_FORMULAS)}; got {parallel!r}.")
    cells = Cells.of(propensity, censoring)
    curves = {name: cells.untreated >> _Trend(name) for name in _FORMULAS}
    setup = cells.setup(
        SAMPLE.pair(curves[parallel]) >> _Rising(curves[parallel], parallel),
        "difference-in-differences",
        f'parallel="{parallel}"',
        {"trends": Estimand.of(allowing_entry(partial(_trends, curves=curves)))},
    )
    return evolve(setup, captions={"trends": _TRENDS})


def _same_change(f10: FloatArray, f00: FloatArray, f01: FloatArray) -> FloatArray:
    return f10 + f01 - f00


def _same_change_in_hazard(f10: FloatArray, f00: FloatArray, f01: FloatArray) -> FloatArray:
    lasting = (1 - f10) * (1 - f01)
    return np.where(lasting == 0, 1.0, 1 - lasting / (1 - f00))


def _same_factor_in_hazard(f10: FloatArray, f00: FloatArray, f01: FloatArray) -> FloatArray:
    """Until the controls have had an event in the earlier period, the factor is taken as 1."""
    factor = np.where(f00 > 0, np.log1p(-f01) / np.log1p(-f00), 1.0)
    cdf = np.where(f00 < 1, 1 - (1 - f10) ** factor, np.nan)
    return np.where((f10 == 1) | ((f01 == 1) & (f10 > 0)), 1.0, cdf)


_FORMULAS: dict[str, Callable[..., FloatArray]] = {
    "cdf": _same_change,
    "hazard": _same_change_in_hazard,
    "hazard_ratio": _same_factor_in_hazard,
}


@frozen
class _Trend:
    """The three untreated cells → the counterfactual.

    A formula in hazards has no value once all the controls' earlier spells have ended. That is a
    horizon like any other, and is spoken of only if something is asked for past it.
    """

    parallel: str
    label = "the counterfactual"

    def __call__(self, cells: Untreated, /) -> Distribution:
        with silenced():
            f = MapCDF(_FORMULAS[self.parallel])(cells)
        # The counterfactual is as thin as its thinnest cell, so that cell's rows stand for it.
        thinnest = min(cells, key=lambda cell: max(tail.thins_out for tail in cell.tails))
        own = tuple(tail for cell in cells for tail in cell.tails)
        tails = [*evolve(f, tails=own).with_rows(thinnest.tails).tails]
        if f.horizon < math.inf:
            hidden = abs(1 - float(f.mass[f.support <= f.horizon].sum()))
            tails.append(Tail("counterfactual", f.horizon, hidden))
        if self.parallel == "hazard_ratio":
            tails += _too_early(*cells)
        return evolve(f, tails=tuple(tails), total=1.0)

    def pullback(self, cells: Untreated, /) -> Pullback:
        return MapCDF(_FORMULAS[self.parallel]).pullback(cells)

    def value_shape(self, cells: Untreated, /, *_: bool) -> Shape:
        return MapCDF(_FORMULAS[self.parallel]).value_shape(cells)


def _too_early(f10: Distribution, f00: Distribution, f01: Distribution) -> list[Tail]:
    """A doubt, if spells end while there is no hazard by which to divide.

    If few do, it is only for a value that rests on that time alone.
    """
    first = f00.support.min(initial=math.inf)
    treated, later = (f.mass[f.support < first].sum() for f in (f10, f01))
    if not treated:
        return []
    finding = (
        f"No spell of the controls' earlier period ends before time {first:g}, though the treated "
        "group's do. Until then the ratio of the controls' hazards is not identified. It is taken "
        "as 1, and the limits do not allow for that."
    )
    remedy = 'Use parallel="hazard", which divides by no hazard.'
    doubt = Caveat(finding, remedy, kind="not identified", category=IdentificationWarning)
    ends = None if min(treated, later) > _EARLY_SHARE else first
    since = -math.inf if ends is None else f10.support[0]
    return [Tail("counterfactual", math.inf, 0.0, doubt=(since, doubt), doubt_ends=ends)]


@frozen(eq=False)
class _Rising:
    """(sample, counterfactual) → the same, in doubt from where it falls by more than chance."""

    curve: Estimand[Distribution]
    parallel: str
    label = "the counterfactual"
    value_shape = Shape("same")
    allows_entry = True

    def __call__(self, given: tuple[Sample, Distribution], /) -> Distribution:
        sample, f = given
        if not sample.is_observed or (fall := _Fall.of(f)).size <= _FALL:
            return f
        if (error := sample.once(fall.error, self.curve)) * _FALL_ERRORS > fall.size:
            return f
        beside = f"standard error {error:.2g}" if error >= 0 else "its error is not known"
        doubt = Caveat(
            f"The counterfactual's CDF {fall} ({beside}), which no distribution does. That speaks "
            f'against parallel="{self.parallel}".',
            'The table "trends" of study.diagnose() has the same for the other assumptions.',
            kind="out of range",
            category=IdentificationWarning if error >= 0 else None,
        )
        tail = Tail("counterfactual", math.inf, 0.0, doubt=(-math.inf, doubt))
        return evolve(f, tails=(*f.tails, tail))

    def pullback(self, _: object, /) -> Pullback:
        return Batched(lambda gradient: (None, gradient))


@frozen
class _Fall:
    """The largest fall of a CDF from one time to a later one. It is 0 at −∞, and 1 at ∞."""

    size: float
    start: float
    end: float

    @staticmethod
    def of(f: Distribution) -> "_Fall":
        """Of the times at which each cell still has ten rows at risk."""
        inside = f.support <= min(f.horizon, *(tail.thins_out for tail in f.tails))
        times = np.hstack([-np.inf, f.support[inside], np.inf])
        cdf = np.hstack([0.0, f.mass[inside].cumsum(), 1.0])
        end = int((np.maximum.accumulate(cdf) - cdf).argmax())
        start = int(cdf[: end + 1].argmax())
        return _Fall(float(cdf[start] - cdf[end]), float(times[start]), float(times[end]))

    def error(self, sample: Sample, curve: Estimand[Distribution]) -> float:
        """Its analytic standard error, or NaN if some piece has no derivative."""
        ends = [curve >> CDF(time) for time in (self.start, self.end) if math.isfinite(time)]
        with suppress(Km2sError), silenced():
            return standard_error(reduce(operator.sub, ends), sample) if ends else 0.0
        return math.nan

    def __str__(self) -> str:
        if self.start == -math.inf:
            return f"is {self.size:.2g} below 0 at time {self.end:g}"
        if self.end == math.inf:
            return f"is {self.size:.2g} above 1 at time {self.start:g}"
        return f"falls by {self.size:.2g} from time {self.start:g} to {self.end:g}"


def _trends(sample: Sample, curves: Mapping[str, Estimand[Distribution]]) -> Columns:
    """How far from a distribution each assumption's counterfactual is."""
    falls = [_Fall.of(curve(sample)) for curve in curves.values()]
    return {
        "parallel": list(curves),
        "largest_fall": [fall.size for fall in falls],
        "its_error": [*map(_Fall.error, falls, [sample] * 3, curves.values())],
        "from_time": [fall.start if fall.size else math.nan for fall in falls],
        "to_time": [fall.end if fall.size else math.nan for fall in falls],
    }
