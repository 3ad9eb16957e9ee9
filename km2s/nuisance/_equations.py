"""Estimating equations, on all rows or under censoring.

A search finds the root θ̂, and is not differentiated. The estimand is then one Newton step from it,
θ̂ − J⁻¹·∫ψ(θ̂), with J the Jacobian. That step is 0, but has the derivative that the implicit
function theorem gives the root. And its integral is an ordinary `two_step` or `sample_mean`, so it
has their checks and caveats.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias, TypeVar, overload

import numpy as np
from attrs import evolve, frozen

from km2s.core import (
    SAMPLE,
    ArrayLike,
    Batched,
    Censoring,
    DataError,
    Estimand,
    FloatArray,
    IdentificationWarning,
    KaplanMeier,
    Nuisance,
    Parts,
    PluginError,
    Pullback,
    Sample,
    gather,
    masses,
    name_of,
    no_nuisance,
    sample_mean,
    two_step,
    warn,
)
from km2s.nuisance._roots import Equations, Root

H = TypeVar("H")
# The sample with each row's mass, or None for its share of the weight; and the first step's h.
_Given: TypeAlias = tuple[tuple[Sample, FloatArray | None], object]

_FEW_EQUATIONS, _MAX_WORK = 100, 10_000_000


@overload
def solve(
    psi: Callable[[Sample, float], ArrayLike],
    start: float,
    *,
    cells: Sequence[str] | None = ...,
    censoring: Censoring = ...,
) -> Estimand[float]: ...
@overload
def solve(
    psi: Callable[[Sample, FloatArray], ArrayLike],
    start: FloatArray | list[float],
    *,
    cells: Sequence[str] | None = ...,
    censoring: Censoring = ...,
) -> Estimand[FloatArray]: ...
@overload
def solve(
    psi: Callable[[Sample, float, H], ArrayLike],
    start: float,
    *,
    nuisance: Nuisance[H],
    cells: Sequence[str] | None = ...,
    censoring: Censoring = ...,
) -> Estimand[float]: ...
@overload
def solve(
    psi: Callable[[Sample, FloatArray, H], ArrayLike],
    start: FloatArray | list[float],
    *,
    nuisance: Nuisance[H],
    cells: Sequence[str] | None = ...,
    censoring: Censoring = ...,
) -> Estimand[FloatArray]: ...
def solve(
    psi: Callable[..., ArrayLike],
    start: ArrayLike,
    *,
    nuisance: Nuisance[object] | None = None,
    cells: Sequence[str] | None = None,
    censoring: Censoring = KaplanMeier(),
) -> Estimand[object]:
    """The θ at which the mean of ψ(row, θ) is zero, with its derivative for free.

    With `cells` the mean is the Kaplan-Meier integral, Σ massᵢ·ψ(rowᵢ, θ), so ψ may read the
    duration. For a linear ψ that is Stute's (1993) regression. Without, it is over all rows,
    censored or not, and a ψ that reads the time but not the event gives a warning.

    No root, or a singular Jacobian, is an `IdentificationError`. Over 100 equations are refused
    unless rows × equations² is at most 10⁷.

    Parameters
    ----------
    psi : callable
        ``psi(sample, theta)`` has shape (n, k). It is smooth in θ, each row of it depends on that
        row alone, and it does not read the weights.
    start : float or array, shape (k,)
        Where the search begins. If it is a number, so is θ, and ψ may have shape (n,).
    nuisance : Nuisance, optional
        A first step. What it gives is then passed on, as in ``psi(sample, theta, h)``.
    cells, censoring
        As for `two_step`. ``cells=[]`` is one Kaplan-Meier curve of all rows.

    Examples
    --------
    >>> geometric_mean = solve(lambda sample, theta: np.log(sample.time / theta), 1.0, cells=[])
    >>> round(geometric_mean(Sample([1, 2, 8], [1, 0, 1])), 6)
    4.0
    """
    begin = np.array(start, dtype=np.float64)
    if begin.ndim > 1 or not begin.size or not np.isfinite(begin).all():
        raise DataError(
            f"start is a number, or a sequence of one for each equation; got {start!r}."
        )
    if cells is None and censoring != KaplanMeier():
        raise DataError("censoring= needs cells=.", "Pass cells=[] for one cell of all rows.")
    bound, first = _Psi(psi, begin, nuisance is not None), nuisance or no_nuisance
    rows = SAMPLE.pair(no_nuisance) if cells is None else masses(cells, censoring)
    found = gather(rows, first) >> _Search(bound)
    at_root = gather(found >> _Theta(), first)
    if cells is None:
        return gather(found, sample_mean(bound, at_root)) >> _NewtonStep(bound)
    integral = two_step(bound, at_root, cells=cells, censoring=censoring)
    return gather(found, integral) >> _NewtonStep(bound)


@frozen(eq=False)
class _Psi:
    """The user's function as an integrand of (θ, h), with a column for each equation."""

    function: Callable[..., ArrayLike]
    start: FloatArray
    takes_h: bool

    @property
    def label(self) -> str:
        return name_of(self.function)

    @property
    def allows_entry(self) -> bool:
        return Parts.of(self.function).allows_entry

    def __call__(self, sample: Sample, given: tuple[FloatArray, object], /) -> FloatArray:
        theta, h = given
        arguments = (self.shaped(theta), h) if self.takes_h else (self.shaped(theta),)
        rows = np.asarray(self.function(sample, *arguments), dtype=np.float64)
        rows = rows[:, None] if rows.ndim == 1 == len(theta) else rows
        if rows.shape != (len(sample), len(theta)):
            raise PluginError(
                f"{self.label} returned shape {rows.shape}; expected "
                f"{(len(sample), len(theta))}, an equation for each element of start."
            )
        return rows

    @property
    def pullback(self) -> Callable[..., Pullback] | None:
        """θ̂ is held fixed. A derivative in h is found automatically."""
        return None if self.takes_h else _nothing_back

    def shaped(self, theta: FloatArray) -> float | FloatArray:
        return theta.copy() if self.start.ndim else float(theta[0])


@frozen(eq=False)
class _Found:
    equations: Equations
    root: Root


@frozen(eq=False)
class _Search:
    psi: _Psi

    @property
    def label(self) -> str:
        return self.psi.label

    @property
    def allows_entry(self) -> bool:
        return self.psi.allows_entry

    def __call__(self, given: _Given, /) -> _Found:
        (sample, mass), h = given
        self._require_few_equations(len(sample))
        shares = sample.weight / sample.total if mass is None else mass
        equations = Equations(partial(self._rows, sample, h), shares, self.psi.label)
        observed = sample.once(_observed_roots)
        if not sample.is_observed and self in observed:
            return _Found(equations, equations.solved_near(observed[self]))
        root = equations.solved(np.atleast_1d(self.psi.start))
        if sample.is_observed:
            observed.setdefault(self, root)
            if mass is None:
                _warn_if_censoring_is_ignored(self.psi, sample, (root.theta, h))
        return _Found(equations, root)

    def pullback(self, _: _Given, /) -> Pullback:
        return _nothing_back()

    def _rows(self, sample: Sample, h: object, theta: FloatArray) -> FloatArray:
        return self.psi(sample, (theta, h))

    def _require_few_equations(self, rows: int) -> None:
        count = self.psi.start.size
        if count > _FEW_EQUATIONS and rows * count**2 > _MAX_WORK:
            raise DataError(
                "solve finds derivatives numerically, at a cost of rows × equations². With over "
                f"{_FEW_EQUATIONS} equations the limit is {_MAX_WORK:,}, and there are {count:,} "
                f"on {rows:,} rows.",
                "Use fewer, or write a first step of your own.",
            )


def _observed_roots(_: Sample) -> dict[_Search, Root]:
    """Where each search ended on the observed sample, for its replicates to start from."""
    return {}


def _warn_if_censoring_is_ignored(
    psi: _Psi, sample: Sample, given: tuple[FloatArray, object]
) -> None:
    """That is if ψ would differ had the censored spells been longer, and does not ask which are."""
    if sample.event.all():
        return
    longer = sample.time + (np.ptp(sample.time) or 1.0) * (1 - sample.event)
    others = evolve(sample, time=longer), evolve(sample, event=np.ones(len(sample)))
    with np.errstate(all="ignore"):
        here, later, ended = (psi(one, given) for one in (sample, *others))
    if np.array_equal(here, ended, equal_nan=True) and not np.array_equal(here, later, True):
        warn(
            f"{psi.label} reads the time, and takes each censored spell to end where it was "
            "censored.",
            IdentificationWarning,
            remedy='Pass cells= to solve, such as cells=["treatment"] or cells=[], to allow for '
            "censoring.",
            kind="not identified",
        )


@frozen
class _Theta:
    def __call__(self, found: _Found, /) -> FloatArray:
        return found.root.theta

    def pullback(self, _: _Found, /) -> Pullback:
        return _nothing_back()


@frozen(eq=False)
class _NewtonStep:
    """(the search, the integral of ψ at its root) → θ."""

    psi: _Psi

    @property
    def label(self) -> str:
        return f"the root of {self.psi.label}"

    def __call__(self, given: tuple[_Found, Any], /) -> float | FloatArray:  # It is an array.
        found, integral = given
        return self.psi.shaped(found.root.theta - found.root.inverse @ integral)

    def pullback(self, given: tuple[_Found, Any], /) -> Pullback:
        equations, root = given[0].equations, given[0].root
        if equations.jumps(root):
            raise PluginError(
                f"{self.psi.label} has no derivative: it is not smooth in theta, as an indicator "
                "is not.",
                "Use inference=km2s.Bootstrap().",
            )
        inverse = np.linalg.inv(equations.jacobian(root.theta))
        return lambda gradient: (None, -np.atleast_1d(gradient) @ inverse)


def _nothing_back(*_: object) -> Pullback:
    return Batched(lambda gradient: None)
