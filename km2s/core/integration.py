"""The two-step Kaplan-Meier estimator: fit a nuisance, then integrate."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, Generic, overload

import numpy as np
from attrs import field, frozen
from typing_extensions import TypeVar

from km2s.core.arrays import FloatArray, read_only
from km2s.core.caveats import note, warn
from km2s.core.curve import Curve
from km2s.core.distribution import Distribution
from km2s.core.engine.calls import require_meeting
from km2s.core.engine.integrals import Accumulate, Average, Integral, Masses, MassOf, Rows
from km2s.core.engine.subsamples import View, never_ending
from km2s.core.errors import IdentificationError
from km2s.core.estimand import SAMPLE, Estimand, gather
from km2s.core.measure import KaplanMeier
from km2s.core.parts import allowing_entry
from km2s.core.protocols import Censoring, Integrand, Nuisance, Pullback
from km2s.core.sample import Sample

H = TypeVar("H")
# No type tells an integrand of one column from one of several, so an annotation has to say.
N = TypeVar("N", bound=float | FloatArray, default=float)

_NEVER_ENDING = SAMPLE >> View(never_ending)


@frozen
class Cumulative(Generic[H]):
    """The family of integrands 1{Y ≤ z}·a(row, h). Its integral is a `Distribution`.

    All z are served by one cumulative sum. The horizon is the least over the cells in which
    `integrand`, the a, is not zero throughout.
    """

    integrand: Integrand[H]


@frozen(eq=False)
class Indexed(Generic[H]):
    """Any family of integrands, ``family(z)`` for each z in `index`. Its integral is a `Curve`."""

    family: Callable[[float], Integrand[H]]
    index: FloatArray = field(converter=read_only)
    axis: str = field(default="z", kw_only=True)


@allowing_entry
def no_nuisance(_: Sample, /) -> None:
    """The first step of an integrand that needs none."""


@overload
def two_step(
    integrand: Cumulative[H],
    nuisance: Nuisance[H],
    *,
    cells: Sequence[str],
    censoring: Censoring = ...,
) -> Estimand[Distribution]: ...
@overload
def two_step(
    integrand: Indexed[H],
    nuisance: Nuisance[H],
    *,
    cells: Sequence[str],
    censoring: Censoring = ...,
) -> Estimand[Curve]: ...
@overload
def two_step(
    integrand: Integrand[H],
    nuisance: Nuisance[H],
    *,
    cells: Sequence[str],
    censoring: Censoring = ...,
) -> Estimand[N]: ...
def two_step(
    integrand: Cumulative[H] | Indexed[H] | Integrand[H],
    nuisance: Nuisance[H],
    *,
    cells: Sequence[str],
    censoring: Censoring = KaplanMeier(),
) -> Estimand[object]:
    """The two-step Kaplan-Meier estimator of E[φ(Y, X, T; h)], the paper's section 3.

        Σᵢ massᵢ · φ(rowᵢ, ĥ)

    With no censoring it is the sample mean of φ. After a competing event, Y is infinite.

    Parameters
    ----------
    integrand : Integrand, Indexed or Cumulative
        One φ gives a number or, if it has shape (n, k), an array. A family of them gives a `Curve`
        or a `Distribution`.
    nuisance : Nuisance
        The first step, fitted again in every replicate. Pass `no_nuisance` if there is none.
    cells : sequence of str
        The roles within whose cells censoring is independent. The sample's strata split them.
    censoring : Censoring
        Gives each row its mass.

    Examples
    --------
    >>> mean = two_step(lambda sample, _: sample.time, no_nuisance, cells=[])
    >>> mean(Sample([1, 2, 2, 3], [1, 1, 0, 1]))
    2.25
    """
    if isinstance(integrand, Indexed):
        members = (integrand.family(float(z)) for z in integrand.index)
        points = (two_step(phi, nuisance, cells=cells, censoring=censoring) for phi in members)
        return gather(*points) >> _Stack(Curve(*[integrand.index] * 2, axis=integrand.axis))
    measure = _measure(cells, censoring)
    if isinstance(integrand, Cumulative):
        phi = integrand.integrand
        weights = _rows(phi, nuisance)
        return gather(weights, measure) >> Accumulate(phi, {"rows": SAMPLE.pair(weights)})
    rows = _rows(integrand, nuisance, _NEVER_ENDING)
    return gather(rows, measure, nuisance) >> Integral(integrand)


def sample_mean(integrand: Integrand[H], nuisance: Nuisance[H]) -> Estimand[N]:
    """The weighted mean of φ over all rows, censored or not: for a φ that does not read the time.

    A φ of shape (n, k) gives an array.

    Examples
    --------
    >>> sample_mean(lambda sample, _: sample.event, no_nuisance)(Sample([1, 2], [1, 0]))
    0.5
    """
    mean: Estimand[Any] = gather(_rows(integrand, nuisance), SAMPLE) >> Average()  # See N.
    return mean


def masses(
    cells: Sequence[str], censoring: Censoring = KaplanMeier()
) -> Estimand[tuple[Sample, FloatArray]]:
    """What `two_step` integrates against: the sample as an integrand sees it, and each row's mass.

    Examples
    --------
    >>> masses([])(Sample([1, 2, 2, 3], [1, 1, 0, 1]))[1]
    array([0.25, 0.25, 0.  , 0.5 ])
    """
    return _NEVER_ENDING.pair(Estimand.of(_measure(cells, censoring)) >> MassOf())


def kaplan_meier(
    where: Mapping[str, int] | None = None, *, censoring: Censoring = KaplanMeier()
) -> Estimand[Distribution]:
    """The distribution of the duration in the cell `where`, such as ``{"treatment": 1}``.

    The numbers are the roles' codes. `Estimand.within` goes by the levels in the data.

    Examples
    --------
    >>> f = kaplan_meier()(Sample([1, 2, 2], [1, 1, 0]))
    >>> f.mass.round(3), f.horizon
    (array([0.333, 0.333]), 2.0)
    """
    where = dict(where or {})
    inside = _Inside(tuple(where.items()))
    part = two_step(Cumulative(inside), no_nuisance, cells=list(where), censoring=censoring)
    return part / sample_mean(inside, no_nuisance)


def _measure(cells: Sequence[str], censoring: Censoring) -> Masses:
    require_meeting(censoring, id)
    return Masses(censoring, (cells,) if isinstance(cells, str) else tuple(cells))


def _rows(
    integrand: Integrand[H], nuisance: Nuisance[H], sample: Estimand[Sample] = SAMPLE
) -> Estimand[FloatArray]:
    require_meeting(nuisance, integrand)
    return gather(sample, nuisance) >> Rows(integrand)


@frozen
class _Inside:
    where: tuple[tuple[str, int], ...]
    allows_entry = True

    def __call__(self, sample: Sample, _: None, /) -> FloatArray:
        inside = sample.once(_indicator, self.where)
        for role, code in self.where if sample.is_observed else ():
            _name_the_cell(sample, role, code)
        return inside


def _name_the_cell(sample: Sample, role: str, code: int) -> None:
    """Say which level of a category a code is, loudly if the levels are other numbers."""
    levels = sample.levels.get(role, ())
    ordered_pair = len(levels) == 2 and role in ("treatment", "instrument", "group", "period")
    if levels and not ordered_pair and levels[code] != code:
        (warn if isinstance(levels[code], Real) else note)(
            f"The code {code} of {role!r} is the group {sample.label(role, code)}.",
            remedy=f"To go by the level in the data, write kaplan_meier().within({role!r}, level).",
            kind="coding",
        )


def _indicator(sample: Sample, where: tuple[tuple[str, int], ...]) -> FloatArray:
    inside = np.ones(len(sample))
    for role, code in where:
        inside *= sample[role] == code
    if not inside.any():
        name = ", ".join(sample.label(role, code) for role, code in where)
        raise IdentificationError(
            f"The group {name} has no rows.", "Check how its columns are coded."
        )
    return inside


@frozen(eq=False)
class _Stack:
    template: Curve

    def __call__(self, points: tuple[float, ...], /) -> Curve:
        return self.template.with_values(np.array(points))

    def pullback(self, _: tuple[float, ...], /) -> Pullback:
        return lambda gradient: tuple(float(g) if g else None for g in gradient)
