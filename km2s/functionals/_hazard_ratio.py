"""The two hazard ratios, as contrasts of the arms' distributions."""

import math
from typing import TypeAlias

import numpy as np
from attrs import frozen

from km2s.core import (
    Composable,
    DataError,
    Distribution,
    FloatArray,
    IdentificationWarning,
    PluginError,
    PostMap,
    Pullback,
    Sample,
    Shape,
    Term,
    warn,
    with_offers,
)
from km2s.functionals._cox_equation import Curves, Equation
from km2s.functionals._exposure import Aftermath, Exposure

Arms: TypeAlias = tuple[Distribution, Distribution]
_Unrestricted: TypeAlias = tuple[Distribution | None, Distribution | None] | None
_Rows: TypeAlias = tuple[Sample, FloatArray]

# No more of an arm can be at risk than has lasted, but the last steps of a two-step curve are noisy
# and can reach 0 too soon. So its survival is taken as at least this part of the share at risk.
_LEAST_LASTING = 0.5


class _OfHazards:
    """What every hazard ratio declares."""

    kind = "hazard ratio"
    null = 1.0
    value_range = (0.0, math.inf)


@frozen
class HazardRatio(_OfHazards, Composable[Arms, float]):
    """The average hazard ratio up to a horizon, as in ``effect(Restrict(h), contrast=...)``.

    It is the r that solves Cox's equation with the arms' curves in place of their rows at risk
    (after Xu and O'Quigley 2000). Over the times up to and including the horizon,

        Σ [S₀(t−)·dF₁(t) − r·S₁(t−)·dF₀(t)] / [S₀(t−) + r·S₁(t−)] = 0

    With arms of equal size and no censoring before h, that is Cox's estimate with Breslow's ties.
    Unlike `CoxHazardRatio` it does not depend on the censoring, and serves every setup. But late
    times count in full however few rows are left, so choose a horizon that many reach. Under
    competing events it is a ratio of subdistribution hazards. It is NaN, with a warning, if an arm
    has no event.

    Examples
    --------
    >>> treated, control = Distribution([1, 9], [0.2, 0.8]), Distribution([1, 9], [0.4, 0.6])
    >>> round(HazardRatio()((treated, control)), 6)
    0.5
    """

    label = "hazard ratio"
    term = Term(label, competing=Term("subdistribution hazard ratio"))
    value_shape = Shape("other")

    def __call__(self, arms: Arms, /) -> float:
        return _OfCurves()((arms, None))

    def pullback(self, arms: Arms, /) -> Pullback:
        back = _OfCurves().pullback((arms, None))
        return lambda gradient: back(gradient)[0]

    @property
    def wired_as(self) -> PostMap[Arms, float]:
        return with_offers("unrestricted") >> _OfCurves()


@frozen
class CoxHazardRatio(_OfHazards, Composable[Arms, float]):
    """Cox's hazard ratio, as in ``effect(Restrict(), contrast=CoxHazardRatio())``.

    It is the r that solves

        Σ R₀·R₁ / (R₀ + r·R₁) · (dΛ₁ − r·dΛ₀) = 0

    where dΛ is an arm's estimated hazard, and R is its rows times the share of its weight that is
    at risk. With no covariates that is Cox's model with Breslow's ties, and Lin and Wei's (1989)
    robust error. Under `WeightedKaplanMeier` it is that model with stabilised weights, and the
    error allows for their being estimated. Under competing events it is Fine and Gray's model,
    with each arm's own censoring.

    Each arm must be one weighted set of rows. For compliers and counterfactuals there is
    `HazardRatio`.

    Examples
    --------
    >>> import km2s
    >>> from km2s.functionals import Restrict
    >>> data = {"t": [1, 2, 2, 1, 1, 2], "d": [1, 0, 0, 1, 1, 0], "a": [1, 1, 1, 0, 0, 0]}
    >>> study = km2s.unconfounded(data, time="t", event="d", treatment="a")
    >>> round(study.effect(Restrict(), contrast=CoxHazardRatio(), inference=None).estimate, 6)
    0.5
    """

    label = "Cox hazard ratio"
    term = Term(label, competing=Term("Fine-Gray subdistribution hazard ratio"))

    def __call__(self, arms: Arms, /) -> float:
        raise PluginError(
            "CoxHazardRatio needs the rows behind the arms, which two distributions do not hold.",
            "Pass it as the contrast, or follow it with your own step: CoxHazardRatio() >> "
            "km2s.functional(...).",
        )

    @property
    def wired_as(self) -> PostMap[Arms, float]:
        return with_offers("unrestricted", "rows") >> _OfRows()


@frozen
class _OfCurves(_OfHazards):
    """(arms, the same before their restriction) → the ratio in which R is an arm's survival."""

    label = HazardRatio.label
    value_shape = Shape("other")

    def __call__(self, given: tuple[Arms, _Unrestricted], /) -> float:
        arms = given[0]
        curves, until = _curves(arms, "HazardRatio")
        for f, arm in zip(curves.laws, arms, strict=True):
            if arm.restriction is not None:
                f.cdf(until)  # For the caveats that a curve has there, as on few rows at risk.
        return _solved(Equation(curves.lasting, curves.ending))

    def pullback(self, given: tuple[Arms, _Unrestricted], /) -> Pullback:
        curves = _curves(given[0], "HazardRatio")[0]
        in_laws = curves.pullback(*Equation(curves.lasting, curves.ending).slopes())
        slopes = _addressed(in_laws, *given)
        return lambda gradient: _scaled(gradient, slopes)


@frozen
class _OfRows(_OfHazards):
    """(arms, the same before their restriction, the rows of each) → Cox's ratio."""

    label = CoxHazardRatio.label
    allows_entry = True
    value_shape = Shape("other")

    def __call__(self, given: tuple[Arms, _Unrestricted, tuple[_Rows, _Rows]], /) -> float:
        curves = _curves(given[0], "CoxHazardRatio")[0]
        return _solved(_Counted.of(curves, given[2]).equation)

    def pullback(self, given: tuple[Arms, _Unrestricted, tuple[_Rows, _Rows]], /) -> Pullback:
        curves = _curves(given[0], "CoxHazardRatio")[0]
        in_laws, in_rows = _Counted.of(curves, given[2]).slopes()
        slopes = (*_addressed(in_laws, *given[:2]), in_rows)
        return lambda gradient: _scaled(gradient, slopes)


@frozen(eq=False)
class _Counted:
    """Cox's equation for arms of rows: R = size × share, and D = R × ending / lasting."""

    curves: Curves
    rows: list[_Rows]
    exposures: tuple[Exposure, ...]
    aftermaths: tuple[Aftermath, ...]
    size: FloatArray
    share: FloatArray
    lasting: FloatArray

    @staticmethod
    def of(curves: Curves, rows: tuple[_Rows | None, ...] | None) -> "_Counted":
        weighted = [own for own in rows or () if own is not None and not (own[1] < 0).any()]
        if len(weighted) < 2:
            raise DataError(
                "Cox's model needs each arm to be one weighted set of rows, and an arm here is "
                "made of several, as compliers and counterfactuals are.",
                "Use effect(Restrict(h), contrast=HazardRatio()), which needs only the curves.",
            )
        exposures = tuple(Exposure.of(*own, curves.times) for own in weighted)
        size = np.array([[exposure.size] for exposure in exposures])
        share = np.array([exposure.share for exposure in exposures])
        aftermaths = tuple(Aftermath.of(*own, curves.times) for own in weighted)
        lasting = curves.lasting
        if weighted[0][0].entry is None:  # Otherwise far more can be at risk than has lasted.
            lasting = np.maximum(lasting, _LEAST_LASTING * share)
        shown = (lasting > 0) & ~np.array([aftermath.reached for aftermath in aftermaths])
        lasting = np.where(shown, lasting, np.inf)
        return _Counted(curves, weighted, exposures, aftermaths, size, share, lasting)

    @property
    def equation(self) -> Equation:
        at_risk = self.size * self.share
        return Equation(at_risk, at_risk * self._hazard + self.size * self._later)

    def slopes(self) -> tuple[list[FloatArray], tuple[tuple[FloatArray, FloatArray], ...]]:
        """The root's derivatives in each law's masses, and in each arm's rows."""
        equation = self.equation
        in_at_risk, in_events = equation.slopes()
        in_at_risk = in_at_risk + in_events * self._hazard
        in_ending = in_events * equation.at_risk / self.lasting
        in_lasting = -in_ending * self._hazard
        floored = self.lasting > self.curves.lasting
        in_share = in_at_risk * self.size + _LEAST_LASTING * in_lasting * floored
        in_size = (in_at_risk * self.share + in_events * self._later).sum(axis=1)
        in_rows = []
        for arm, (sample, weights) in enumerate(self.rows):
            in_case, in_weights = self.exposures[arm].pullback(in_size[arm], in_share[arm])
            in_both = self.aftermaths[arm].pullback(in_events[arm] * self.size[arm])
            in_rows.append((in_case + in_both * weights, in_weights + in_both * sample.weight))
        return self.curves.pullback(in_lasting * ~floored, in_ending), tuple(in_rows)

    @property
    def _hazard(self) -> FloatArray:
        return self.curves.ending / self.lasting

    @property
    def _later(self) -> FloatArray:
        return np.array([aftermath.ending for aftermath in self.aftermaths])


def _curves(arms: Arms, name: str) -> tuple[Curves, float]:
    """The arms as they were before any restriction, and the time up to which their events count."""
    if not (isinstance(arms, tuple) and all(isinstance(f, Distribution) for f in arms)):
        raise PluginError(
            f"{name} is no functional, but a contrast of the arms' distributions.",
            f"Write effect(Restrict(h), contrast={name}()), with h the horizon.",
        )
    for f in arms:
        f.require_law()
    laws, ends = zip(*(f.restriction or (f, _before_its_heap(f, arms)) for f in arms), strict=True)
    return Curves.of(laws, min(ends)), min(ends)


def _before_its_heap(f: Distribution, arms: Arms) -> float:
    """How far a law's atoms are events, if it does not come straight from `Restrict`.

    A last time that takes all who are left in both arms is a horizon's heap.
    """
    times = np.union1d(arms[0].support, arms[1].support)
    tolerance = arms[0].tolerance + arms[1].tolerance
    if not times.size or any(abs(1 - g.mass.sum()) > tolerance for g in arms):
        return f.horizon
    if all(g.count(times[-1], before=True) < len(g.support) for g in arms) and any(
        times[-1] in tail.ended for tail in f.tails
    ):
        raise _mixed_heap(times[-1])
    return min(f.horizon, times[:-1].max(initial=-math.inf))


def _addressed(
    slopes: list[FloatArray], arms: Arms, unrestricted: _Unrestricted
) -> tuple[tuple[FloatArray | None, ...], tuple[FloatArray | None, ...]]:
    """The slopes in the laws of `_curves`, as gradients in the arms and in what was on offer.

    If a restricted arm's own law was not on offer, the arm has the same atoms before its heap.
    """
    in_arms: list[FloatArray | None] = [*slopes]
    in_offers: list[FloatArray | None] = [None, None]
    for i, (f, slope) in enumerate(zip(arms, slopes, strict=True)):
        if f.restriction is None:
            continue
        if unrestricted is not None and unrestricted[i] is f.restriction[0]:
            in_arms[i], in_offers[i] = None, slope
        elif slope[len(f.mass) - 1 :].any():
            raise _mixed_heap(f.support[-1])
        else:
            in_arms[i] = np.append(slope[: len(f.mass) - 1], 0.0)
    return tuple(in_arms), tuple(in_offers)


def _mixed_heap(time: float) -> PluginError:
    return PluginError(
        f"Some spells end at {time:g}, and here the hazard ratio cannot tell them from those that "
        "were cut off there.",
        "End the functional with one Restrict, and put any step of your own after the ratio, as in "
        "contrast=HazardRatio() >> km2s.functional(np.log).",
    )


def _scaled(factor: float, slopes: object) -> object:
    """A gradient of any nesting, times a number."""
    if isinstance(slopes, tuple):
        return tuple(_scaled(factor, part) for part in slopes)
    return factor * slopes if isinstance(slopes, np.ndarray) else None


def _solved(equation: Equation) -> float:
    """The root, with a warning if it is not a positive number."""
    ratio = equation.root()
    if 0 < ratio < math.inf:
        return ratio
    if not equation.events.any(axis=1).all():
        finding = "An arm has no event before the horizon or at it, so there is no hazard ratio."
    elif math.isnan(ratio):
        finding = "The arms' curves are too irregular for any hazard ratio to fit them."
    else:
        first, second = ("treated", "control") if ratio else ("control", "treated")
        finding = (
            f"The hazard ratio is {'infinite' if ratio else 0}: no spell of the {second} arm ends "
            f"until the {first} arm has nobody left at risk."
        )
    remedy = "Compare risks with CDF, or take another horizon."
    warn(finding, IdentificationWarning, remedy=remedy, kind="not identified")
    return ratio
