"""The changes-in-changes counterfactual, as a post-map of three distributions."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
from attrs import field, frozen

from km2s.core import (
    Composable,
    DataError,
    Distribution,
    FloatArray,
    IdentificationError,
    IdentificationWarning,
    IntArray,
    Pullback,
    Shape,
    Tail,
    hall_sheather,
    note,
    tail_sums,
    warn,
)
from km2s.functionals._quantiles import check_bandwidth
from km2s.functionals._ranks import Ranks, Ties

Cells: TypeAlias = tuple[Distribution, Distribution, Distribution]

_OUTSIDE_TOLERATED = 0.01
_GAP_TOLERATED = 0.02
_USUAL_DEVIATE = 2.5  # Between that of a 95% interval and that of a band.


@frozen(eq=False)
class Counterfactual(Composable[Cells, Distribution]):
    """(F₁₀, F₀₀, F₀₁) → the treated group's later distribution, had it not been treated.

    An atom y of the treated group before holds the ranks F₀₀(y−) to F₀₀(y) among the controls
    before, and is sent to the same ranks of the controls after (Athey and Imbens, 2006). Mass
    whose rank or image lies past a horizon stays missing, and shortens the result's horizon.

    Parameters
    ----------
    ties : {"lower", "upper", "independent"}
        "lower" sends y to F₀₁⁻¹(F₀₀(y)) and "upper" to F₀₁⁻¹(F₀₀(y−)), which bound the effect on
        the mean from below and above. "independent" spreads it evenly over its ranks.
    bandwidth : float, optional
        For `Analytic` inference only, which takes the density ratio f₁₀ / f₀₀ to be the slope of
        F₁₀ against F₀₀ over a rank ± this. The default is as for `Quantile`.

    Examples
    --------
    >>> before, after = Distribution([1, 3], [0.5, 0.5]), Distribution([10, 30], [0.5, 0.5])
    >>> Counterfactual()((Distribution([2], [1.0]), before, after)).quantile(0.5)
    10.0
    """

    ties: Ties = field(default="lower")
    bandwidth: float | None = field(default=None, converter=check_bandwidth, kw_only=True)
    takes, gives = tuple, Distribution

    @ties.validator
    def _check(self, _: object, ties: object) -> None:
        if ties not in ("lower", "upper", "independent"):
            raise DataError(f'ties must be "lower", "upper" or "independent"; got {ties!r}.')

    def __call__(self, cells: Cells, /) -> Distribution:
        return self.settle([cells])(cells)

    def pullback(self, cells: Cells, /) -> Pullback:
        """d F(y) = dF₁₀(x) + f₁₀/f₀₀·(dF₀₁(y) − dF₀₀(x)), where x = F₀₀⁻¹(F₀₁(y))."""
        treated, before, after = cells
        ranks, u = Ranks.of(treated, before), _levels(after)
        reach = self.bandwidth or hall_sheather(before, u)
        low, high = np.maximum(u - reach, 0.0), np.minimum(u + reach, ranks.known)
        rise = ranks.mass_up_to(high, self.ties) - ranks.mass_up_to(low, self.ties)
        slope = np.divide(rise, high - low, out=np.zeros_like(u), where=u < ranks.known + 1e-9)
        weights = [ranks.weights(u, ties) for ties in (self.ties, "independent")]

        def back(gradient: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
            in_cdf = -np.diff(gradient[: len(u)], append=0.0)  # No mass lies past the horizon.
            in_after = np.zeros(after.shape)
            in_after[: len(u)] = tail_sums(in_cdf * slope)
            return (
                ranks.spread(in_cdf, *weights[0], treated),
                ranks.spread(-in_cdf * slope, *weights[1], before),
                in_after,
            )

        return back

    def settle(self, inputs: Sequence[Cells], /) -> "_Settled":
        """Fix the horizon on the observed sample, so that every replicate keeps it."""
        return _Settled(self, tuple(tail for cells in inputs for tail in self._inspect(cells)))

    def _inspect(self, cells: Cells) -> list[Tail]:
        treated, before, after = cells
        if any(tail.competing for f in cells for tail in f.tails):
            raise DataError("Changes-in-changes follows ranks, which competing events do not have.")
        ranks = Ranks.of(treated, before)
        if not ranks.known or not after.reach:
            raise IdentificationError(
                "The controls have no spell that ends inside the horizons in one of the periods, "
                "so there are no ranks to follow.",
                "Check the coding of the event.",
            )
        _warn_about_support(treated, before)
        self._warn_about_ties(ranks, after)
        rows = (tail if tail.inherited else tail.closed() for tail in after.tails)
        return [*_missing(ranks, cells, self.ties), *_inherited(cells), *rows]

    def _warn_about_ties(self, ranks: Ranks, after: Distribution) -> None:
        u = _levels(after)
        gap = ranks.mass_up_to(u, "upper") - ranks.mass_up_to(u, "lower")
        if gap.max() > _GAP_TOLERATED:
            area = gap[:-1].dot(np.diff(after.support[: len(u)]))
            warn(
                f"With tied durations the counterfactual is only bounded: its CDF differs by up "
                f'to {gap.max():.3f} between ties="lower" and ties="upper", and its mean by '
                f'{area:.3g}. This is ties="{self.ties}".',
                IdentificationWarning,
                remedy="study.bounds(functional) gives both bounds, and one interval for the "
                "effect.",
                kind="bounds only",
            )


@frozen
class _Settled:
    counterfactual: Counterfactual
    tails: tuple[Tail, ...]

    def __call__(self, cells: Cells, /) -> Distribution:
        treated, before, after = cells
        mass = np.zeros(after.shape)
        cdf = Ranks.of(treated, before).mass_up_to(_levels(after), self.counterfactual.ties)
        mass[: len(cdf)] = np.diff(cdf, prepend=0.0)
        horizon = min((tail.horizon for tail in self.tails), default=math.inf)
        return Distribution(after.support, mass, horizon, tails=self.tails, total=treated.total)

    def pullback(self, cells: Cells, /) -> Pullback:
        return self.counterfactual.pullback(cells)

    def value_shape(self, cells: Cells, /, *_: bool) -> Shape:
        return Shape("formula", cdf=partial(_as_a_formula, cells, self.counterfactual.ties))


def _as_a_formula(
    cells: Cells, ties: Ties, later: FloatArray
) -> tuple[list[tuple[int, FloatArray]], Callable[..., FloatArray]]:
    """The counterfactual at y is F₁₀(x), where F₀₀(x) = F₀₁(y). It moves with all three.

    If F₀₀(x) and F₀₁(y) move apart, x moves until the ranks agree again, and F₁₀ follows it. The
    gap is closed on the arcsine scale, with half a row at each end as Jeffreys' limits have, since
    a share's error changes slowly there. What counts is F₀₀'s error where x ends up. So it is read
    at a higher x, to which a fall in F₀₀ leads, and at a lower one, to which a rise does.
    """
    treated, before, after = cells
    ranks, rank = Ranks.of(treated, before), np.append(0.0, after.mass.cumsum())[after.count(later)]
    times = np.append(ranks.times[0] - max(1, abs(ranks.times[0])), ranks.times)
    row, later_row = (f.mass[f.mass > 0].min() for f in (before, after))

    def angle(cdf: FloatArray) -> FloatArray:
        found: FloatArray = np.arcsin(np.sqrt((cdf.clip(0.0, 1.0) + row / 2) / (1 + row)))
        return found

    def moved(turn: FloatArray | float) -> FloatArray:
        found: FloatArray = (
            np.sin((angle(rank) + turn).clip(0.0, np.pi / 2)) ** 2 * (1 + row) - row / 2
        )
        return np.where(found < ranks.tolerance, 0.0, found)

    def place(rank: FloatArray) -> IntArray:
        whole, share = ranks.weights(rank, ties)
        return np.minimum(whole + (share > 0.5), len(ranks.times))

    reach = _USUAL_DEVIATE * np.sqrt(row + later_row) / 2
    here, higher, lower = place(rank), place(moved(reach)), place(moved(-reach))

    def counterfactual(
        f10: FloatArray, f00_higher: FloatArray, f00_lower: FloatArray, f01: FloatArray
    ) -> FloatArray:
        fall = (angle(ranks.rank[higher]) - angle(f00_higher)).clip(0.0)
        rise = (angle(f00_lower) - angle(ranks.rank[lower])).clip(0.0)
        new_rank = moved(angle(f01) - angle(rank) + fall - rise)
        # Past the ranks that follow-up reaches, all of the treated group's mass may have come.
        unknown = new_rank > np.maximum(ranks.known, rank) + ranks.tolerance
        mass: FloatArray = np.where(unknown, 1.0, ranks.mass_up_to(new_rank, ties))
        return mass + f10 - ranks.cdf[here]

    return [(0, times[here]), (1, times[higher]), (1, times[lower]), (2, later)], counterfactual


def _levels(f: Distribution) -> FloatArray:
    return f.mass[f.support <= f.horizon].cumsum()


def _missing(ranks: Ranks, cells: Cells, ties: Ties) -> list[Tail]:
    """What is missing from the counterfactual, and up to where that does not matter."""
    treated, before, after = cells
    u = _levels(after)
    placed = float(ranks.mass_up_to(u[-1:], ties)[0])
    unranked = treated.horizon < math.inf or treated.support[-1] > before.horizon
    if not unranked and placed >= ranks.cdf[-1] - ranks.tolerance:
        return []
    # Mass without a rank has at least the highest rank known, so it can land there or above.
    safe = int(u.searchsorted(ranks.known - ranks.tolerance)) if unranked else len(u)
    if safe == len(u) and after.horizon < math.inf:
        limiting, horizon = after, after.horizon
    else:
        limiting = after if safe == len(u) else min(treated, before, key=lambda f: f.horizon)
        horizon = after.support[safe - 1] if safe else np.nextafter(after.support[0], -np.inf)
    cause = "".join(
        f" (limited by {t.cell})"
        for t in limiting.tails
        if t.horizon == limiting.horizon < math.inf
    )
    if safe < len(u):
        note(
            f"The counterfactual's horizon, {horizon:g}, rests on estimated ranks and is held "
            "fixed in inference. Errors close to it are too small.",
            remedy="Stay well short of it.",
            kind="few rows",
        )
    return [Tail(f"counterfactual{cause}", float(horizon), 1 - placed)]


def _inherited(cells: Cells) -> Iterator[Tail]:
    """The cells whose longest spell stands in for others, with its time in the later period."""
    treated, before, after = cells
    for tail in (*treated.tails, *before.tails):
        if tail.inherited:
            rank = before.mass[before.support < tail.longest].sum()
            image = min(int(after.mass.cumsum().searchsorted(rank)), len(after.mass) - 1)
            longest = float(after.support[image])
            yield Tail(tail.cell, math.inf, 0.0, longest=longest, inherited=tail.inherited)


def _outside_support(treated: Distribution, before: Distribution) -> tuple[float, float]:
    """The treated group's earlier mass below, and above, all that the controls show."""
    below = treated.support < before.support.min(initial=math.inf)
    above = (treated.support > before.support.max(initial=-math.inf)) & (before.horizon == math.inf)
    return float(treated.mass[below].sum()), float(treated.mass[above].sum())


def _warn_about_support(treated: Distribution, before: Distribution) -> None:
    below, above = _outside_support(treated, before)
    message = (
        f"The treated group's support is not inside the controls' in the earlier period: "
        f"{below:.2%} of its spells lie below {before.support[0]:g} and {above:.2%} above "
        f"{before.support[-1]:g}. They are given the controls' lowest or highest rank, so "
        "those tails of the counterfactual, and its mean, are not identified."
    )
    if below + above > _OUTSIDE_TOLERATED:
        warn(message, IdentificationWarning, kind="overlap")
    elif below + above:
        note(message, kind="overlap")
