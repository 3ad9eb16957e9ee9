"""Step distributions, which may be signed and may lack mass."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from typing import Self, overload

import numpy as np
from attrs import evolve, field, frozen

from km2s.core.arrays import NEAR, ArrayLike, FloatArray, IntArray, guarded, read_only
from km2s.core.caveats import advise, heard, silenced, warn
from km2s.core.errors import DataError, IdentificationError, IdentificationWarning, PluginError
from km2s.core.risk import RiskSet
from km2s.core.tails import (
    UNPLACED_TOLERATED,
    Tail,
    advise_on_few_at_risk,
    advise_on_no_events,
    advise_on_ties,
    caution_about_whole,
    caution_at,
    note_competing,
    warn_of_time_before_start,
)
from km2s.core.wording import rounded_down

_SHORT = ("The estimated probabilities add up to no more.", "Competing events take the rest.")
# Weights that are not normalised can leave a law's total this far from 1. Outside the second range
# it is nearer to that of a difference or a sum of two laws.
_TOTAL_TOLERATED, _TOTAL_OF_A_LAW = 0.25, (0.25, 1.9)
_ATOMS_TRIED = 100
_DRIFT_TOLERATED = 0.01  # The share of a mean by which mass that belongs nowhere may move it.

ANSWERED_BY: ContextVar[Callable[["Distribution", str, object], float | FloatArray] | None] = (
    ContextVar("answered by", default=None)
)
"""Who answers `cdf`, `quantile` and `integrate` while a plain function is being differentiated.

It is given the distribution, the method's name and its argument.
"""


@frozen(eq=False, slots=False)
class Distribution:
    """A step distribution. Its masses may be negative and need not add up to 1.

    Parameters
    ----------
    support, mass : array, shape (m,)
        The atoms, which are sorted and merged, and their masses. In a replicate some are zero.
    horizon : float
        The distribution is identified up to and including this time.
    tails : tuple of Tail
        The cells that it draws on, for messages.
    total : float, optional
        Its mass, placed or not, if that is known: 1 for a law, and 0 for a difference of two.

    Attributes
    ----------
    restriction : (Distribution, float) or None
        If it comes straight from `Restrict`, what it was made of, and up to what time. That tells
        the spells that end at the horizon from those that outlast it, which share its last atom.

    Examples
    --------
    >>> f = Distribution([1, 2, 4, 10], [0.5, -0.3, 0.6, 0.2])
    >>> f.cdf(1.5), f.quantile([0.1, 0.4, 0.6, 0.9])
    (0.5, array([ 1.,  3.,  4., 10.]))
    """

    support: FloatArray = field(converter=read_only)
    mass: FloatArray = field(converter=read_only)
    horizon: float = math.inf
    tails: tuple[Tail, ...] = field(default=(), kw_only=True)
    total: float | None = field(default=None, kw_only=True)
    restriction: "tuple[Distribution, float] | None" = field(default=None, init=False, repr=False)

    def __attrs_post_init__(self) -> None:
        if self.support.ndim != 1 or self.mass.shape != self.support.shape:
            raise PluginError(
                f"A Distribution got masses of shape {self.mass.shape} on a support of shape "
                f"{self.support.shape}; expected ({self.support.size},) for both."
            )
        if not (np.isfinite(self.support).all() and np.isfinite(self.mass).all()):
            raise DataError("The support and masses of a Distribution must be finite.")
        if (self.support[1:] <= self.support[:-1]).any():
            support, atom = np.unique(self.support, return_inverse=True)
            mass = np.bincount(atom, self.mass)
            self.__dict__.update(support=read_only(support), mass=read_only(mass))

    @property
    def shape(self) -> tuple[int, ...]:
        """(m,): the shape of the masses, and of a derivative in them."""
        return self.mass.shape

    @property
    def tolerance(self) -> float:
        """The rounding error to allow in a value of the CDF, which grows with the terms added."""
        return 1e-10 + 1e-16 * len(self.mass)

    @property
    def reach(self) -> float:
        """The highest quantile level identified: the top of the CDF up to the horizon."""
        return float(self._steps()[1].max(initial=0.0))

    @property
    def at_risk(self) -> RiskSet:
        """The rows that it stands on: those of its cells, unless `with_rows` has named others."""
        return RiskSet.joined(tail.at_risk for tail in self.tails)

    @property
    def since(self) -> float | None:
        """The time that its spells are known to outlast, if it is conditional on one."""
        return min((tail.since for tail in self.tails if tail.since is not None), default=None)

    def with_rows(self, rows: Sequence[Tail]) -> Self:
        """The same distribution, standing on these rows in place of its cells' own.

        They give its numbers at risk, its counts and its default grid. What censoring hides in its
        cells stays hidden.
        """
        none, others = np.empty(0), [tail for tail in self.tails if tail not in rows]
        hidden = [evolve(tail, times=none, ended=none, entering=None) for tail in others]
        return evolve(self, tails=(*rows, *hidden))

    def with_mass(self, mass: FloatArray) -> Self:
        """Other masses, of the same shape, on the same support and with the same horizon."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, mass=guarded(mass), restriction=None)
        twin.__dict__.pop("_running", None)
        return twin

    def with_restriction(self, whole: "Distribution", until: float) -> Self:
        """The same distribution, declared to be `whole` up to a time. See `restriction`."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, restriction=(whole, until))
        return twin

    def count(self, times: ArrayLike, *, before: bool = False) -> IntArray:
        """How many atoms lie up to each time, or `before` it. One within rounding is at it."""
        times = np.asarray(times, dtype=np.float64)
        moved = times * (1 + np.copysign(NEAR, -times if before else times))
        count: IntArray = self.support.searchsorted(moved, side="left" if before else "right")
        return count

    @overload
    def cdf(self, y: float) -> float: ...
    @overload
    def cdf(self, y: FloatArray | list[float]) -> FloatArray: ...
    def cdf(self, y: ArrayLike) -> float | FloatArray:
        """F(y), the mass up to and including y. Past the horizon it is NaN, with a warning."""
        if tape := ANSWERED_BY.get():
            return tape(self, "cdf", y)
        times = np.asarray(y, dtype=np.float64)
        values = self._up_to(times)
        values = np.where(np.abs(values - 1) < self.tolerance, 1.0, values)
        unknown = ~(times <= self.horizon + NEAR * abs(self.horizon))
        if heard():
            self._advise_on_lost_horizon(times.max(initial=-math.inf))
            slack = NEAR * np.abs(times.clip(-1e300, 1e300))
            caution_at(self.tails, (times + slack).max(initial=-math.inf))
            warn_of_time_before_start(self.tails, (times + slack).max(initial=-math.inf))
            advise_on_no_events(self.tails, (times + slack).max(initial=-math.inf))
            advise_on_few_at_risk(self.tails, (times - slack)[~unknown].max(initial=-math.inf))
        if unknown.any():
            warn(
                f"{self._limit()} Values past it are NaN.",
                IdentificationWarning,
                kind="not identified",
            )
            values = np.where(unknown, np.nan, values)
        return values if times.ndim else float(values)

    @overload
    def quantile(self, tau: float) -> float: ...
    @overload
    def quantile(self, tau: FloatArray | list[float]) -> FloatArray: ...
    def quantile(self, tau: ArrayLike) -> float | FloatArray:
        """inf{y: F(y) ≥ τ}, with F rearranged if it is not monotone.

        That is the first atom plus the length of {y: F(y) < τ} up to the last atom. A level that
        F does not reach by the horizon gives NaN, with a warning.
        """
        if tape := ANSWERED_BY.get():
            return tape(self, "quantile", tau)
        self.require_law()
        levels = np.asarray(tau, dtype=np.float64)
        # The floor makes level 0 the first atom that has any mass.
        needed = np.maximum(levels.ravel() - self.tolerance, 1e-300)
        support, steps = self._steps()
        signed = np.minimum.reduce(self.mass, initial=0.0) < 0
        first = (np.maximum.accumulate(steps) if signed else steps).searchsorted(needed)
        if np.maximum.reduce(first, initial=0) < len(support):
            values = support[first]
        else:
            values = np.append(support, np.nan)[first]
            warn(
                f"Quantile levels up to {math.floor(self.reach * 1e4 + 1e-6) / 1e4:g} are "
                "identified, and higher ones are NaN. "
                + (self._limit() or _SHORT[any(tail.competing for tail in self.tails)]),
                IdentificationWarning,
                kind="not identified",
            )
        if signed:
            values += _time_below(support, steps, first, needed)
        if heard():
            caution_at(self.tails, np.fmax.reduce(values, initial=-math.inf))
            advise_on_ties(self.tails, self.mass)
        return values.reshape(levels.shape) if levels.ndim else float(values[0])

    def integrate(self, function: Callable[[FloatArray], FloatArray]) -> float:
        """Σ function(y)·mass(y) over the atoms, with a warning if much mass is unplaced."""
        if tape := ANSWERED_BY.get():
            return float(tape(self, "integrate", function))
        self.warn_if_incomplete()
        values = np.asarray(function(self.support), dtype=np.float64)
        if values.shape not in (self.shape, ()):
            raise PluginError(
                f"{getattr(function, '__qualname__', function)}, passed to integrate, returned "
                f"shape {values.shape}; expected {self.shape}, one value an atom."
            )
        if heard():
            self._warn_unless_pointwise(function, values)
        return float(np.where(self.mass == 0, 0.0, values).dot(self.mass))

    def warn_if_incomplete(self) -> None:
        """Warn if censoring leaves over 1% of a cell's mass unplaced.

        Call this from a functional that needs the whole distribution. `integrate` does.
        """
        tails, total = self.tails, float(np.add.reduce(self.mass))
        if not tails and self.horizon < math.inf:
            tails = (Tail("that was given", self.horizon, 1 - total),)
        caution_about_whole(tails, total)

    def require(self, time: float) -> None:
        """Raise `IdentificationError` unless the distribution is identified up to `time`.

        Call this from a post-map that puts the mass left over at `time`, as `Restrict` does.
        """
        self.require_law()
        if time > self.horizon + NEAR * abs(self.horizon):
            error = IdentificationError(
                f"Nothing is identified at {time:.12g}. {self._limit()}",
                "Ask for no more than that, or put LiftHorizon() first to assume that no spell "
                "ends in between.",
            )
            error.horizon = self.horizon
            raise error
        note_competing(self.tails)
        warn_of_time_before_start(self.tails, time + NEAR * abs(time))
        advise_on_no_events(self.tails, time + NEAR * abs(time))
        caution_at(self.tails, time - 2 * NEAR * abs(time) - 1e-300)
        # Mass that no censored tail explains was left over by the weights, and belongs nowhere.
        explained = not self.tails or any(t.horizon < math.inf or t.competing for t in self.tails)
        if explained or not self.support.size or time <= (last := self.support[-1]):
            return
        total = float(self.mass.sum())
        drift = (1 - total) * (time - last)
        size = np.abs(self.mass).dot(self.support - self.support[0])
        if abs(drift) > _DRIFT_TOLERATED * size + NEAR * (time - last):
            warn(
                f"The time {time:g} lies past an arm's last spell, which ends at {last:g}. Its "
                f"estimated probabilities add up to {total:.3f}, and putting the difference at "
                f"{time:g} moves its mean by {drift:.3g}.",
                IdentificationWarning,
                remedy="Choose a time that many rows reach.",
                kind="out of range",
            )

    def require_law(self) -> None:
        """Refuse a difference or a multiple of laws. Call this where mass 1 is assumed."""
        if self.total is None or abs(self.total - 1) <= _TOTAL_TOLERATED:
            return
        finding = (
            f"This distribution has a total mass of {round(self.total, 3) + 0.0:g}, but the "
            "functional is of a law, whose mass is 1."
        )
        remedy = "Apply it to each distribution and combine the values, or divide by the total."
        if not _TOTAL_OF_A_LAW[0] < self.total < _TOTAL_OF_A_LAW[1]:
            raise PluginError(finding, remedy)
        warn(finding, IdentificationWarning, remedy=remedy, kind="out of range")

    def _warn_unless_pointwise(
        self, function: Callable[[FloatArray], FloatArray], values: FloatArray
    ) -> None:
        """Speak up if a function gives an atom another value when it is shown only some of them."""
        some = slice(min(len(self.mass) // 2, _ATOMS_TRIED), 0, -2)
        alone = True
        with suppress(Exception), silenced():  # It may be a constant, or hold an array by atom.
            alone = np.allclose(function(self.support[some]), values[some], equal_nan=True)
        if not alone:
            warn(
                "A function passed to integrate reads all the times at once, as y.mean() does. "
                "They are the distinct times, without their probabilities, so that is not the "
                "mean.",
                remedy="Find a mean by f.integrate(lambda y: y), and a median by f.quantile(0.5).",
            )

    def _advise_on_lost_horizon(self, time: float) -> None:
        """A distribution that was built from a censored one's masses claims to know all times."""
        built = not self.tails and self.total is None and self.horizon == math.inf
        past = built and time > self.support.max(initial=-math.inf)
        if past and 0 < (total := self.mass.sum()) < 1 - UNPLACED_TOLERATED:
            advise(
                f"A distribution with no horizon is read at {time:g}, past its last atom, where "
                f"its probabilities add up to only {total:.3f}. That takes no spell to end in "
                "between.",
                IdentificationWarning,
                remedy="If it was made from a censored one, give it that one's horizon.",
                kind="not identified",
            )

    def _steps(self) -> tuple[FloatArray, FloatArray]:
        known = self.support.searchsorted(self.horizon, side="right")
        return self.support[:known], self._totals()[1 : known + 1]

    def _up_to(self, times: FloatArray) -> FloatArray:
        """The mass up to each time, with no regard to the horizon."""
        return self._totals().take(self.count(times))

    def _totals(self) -> FloatArray:
        """0, and then the mass up to each atom. It is kept, since limits ask for it again."""
        totals: FloatArray | None = self.__dict__.get("_running")
        if totals is None:
            totals = np.zeros(len(self.mass) + 1)
            np.add.accumulate(self.mass, out=totals[1:])
            self.__dict__["_running"] = totals
        return totals

    def _limit(self) -> str:
        if self.horizon == math.inf:
            return ""
        cells = [tail.cell for tail in self.tails if tail.horizon == self.horizon]
        where = f" in the group {cells[0]}" if cells else ""
        return f"The data reach only to the horizon {rounded_down(self.horizon)}{where}."


def _time_below(
    support: FloatArray, steps: FloatArray, first: IntArray, needed: FloatArray
) -> FloatArray:
    """For each level, how long F lies below it again after first reaching it."""
    moves = np.flatnonzero(np.diff(steps, prepend=0.0))
    last_atom = moves[-1] if moves.size else 0
    lowest_ahead = np.minimum.accumulate(steps[::-1])[::-1]
    last = np.minimum(lowest_ahead.searchsorted(needed), last_atom)
    width, extra = np.diff(support), np.zeros(len(needed))
    for i in np.flatnonzero(last > first):
        window = slice(first[i], last[i])
        extra[i] = width[window].dot(steps[window] < needed[i])
    return extra
