"""Bounds as hidden confounding grows, and the strength at which an effect becomes doubtful."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
from attrs import frozen

from km2s.core import Caveat, DataError, FloatArray
from km2s.frames import Frame
from km2s.results._axes import GREY, axes, plain
from km2s.results._bounds import Bounds
from km2s.results._estimated import on_log_scale
from km2s.results._printout import Columns, Printed, Printout, legend_of_infinity
from km2s.results._ranges import draw_ranges
from km2s.results._tidy import to_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COVARIATES_DRAWN = 4
_COVARIATES = (
    "The factor by which leaving each covariate out of the propensity score moves a row's odds of "
    "treatment: for the median row, for 95% of rows, and at most. A hidden confounder may be "
    "stronger than all of them."
)


@frozen(eq=False, repr=False, kw_only=True)
class Sensitivity(Printed):
    """The outcome of `Study.sensitivity`. It prints, plots, and pickles as a `Result` does.

    Attributes
    ----------
    breakdown : float
        The least odds at which the interval holds no effect or, without inference, at which the
        bounds do. It is 1 if the plain interval holds it already, and infinite if no odds that were
        tried are enough. It is interpolated between those that were.
    caveats : tuple of Caveat
        Those of the effect with no hidden confounding.
    """

    breakdown: float
    caveats: tuple[Caveat, ...]
    _bounds: Mapping[str, FloatArray]
    _covariates: Columns
    _level: float
    _title: str
    _quantity: str
    _about: tuple[tuple[str, str], ...]
    _null: float
    _log: bool
    _frame: str

    @staticmethod
    def of(
        bounds: Sequence[Bounds], covariates: Columns, level: float, null: float
    ) -> "Sensitivity":
        """From the bounds on one number at rising odds, the first of which is 1."""
        first, rows = bounds[0], [b._columns(level) for b in bounds]
        table = {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}
        table = {"odds": np.array([b.odds for b in bounds], dtype=np.float64), **table}
        return Sensitivity(
            breakdown=_breakdown(table, null, on_log_scale(first.lower)),
            caveats=first.caveats,
            bounds=table,
            covariates=covariates,
            level=level,
            title=first._title,
            quantity=first.lower.description.quantity,
            about=first._about,
            null=null,
            log=on_log_scale(first.lower),
            frame=first.lower.description.source.frame,
        )

    @property
    def sentence(self) -> str:
        """The finding, in words that a paper can quote."""
        sampled = "conf_low" in self._bounds
        what = f"{self._level * 100:g}% confidence interval" if sampled else "range of estimates"
        subject = f"The {what} for the {self._quantity}"
        if self.breakdown == 1:
            return f"{subject} includes {self._null:g} even with no unmeasured confounding."
        factor = _rounded_down(min(self.breakdown, self._bounds["odds"][-1]))
        text = (
            f"{subject} excludes {self._null:g} as long as unmeasured confounding changes no "
            f"one's odds of treatment by more than a factor of {factor}"
        )
        if self.breakdown == math.inf:
            text += ", the most that was tried"
        for name, most in self._strongest(1):
            text += (
                f"; for comparison, leaving out {name}, the strongest measured covariate, changes "
                f"them by up to {most:.2f} in 95% of the sample"
            )
        return text + "."

    def to_frame(self, name: Literal["bounds", "covariates"] = "bounds") -> Frame:
        """One table, in the kind of frame that came in.

        "bounds" has ``odds``, ``lower``, ``upper``, ``conf_low`` and ``conf_high``. "covariates"
        has the factor by which leaving out each ``covariate`` moves a row's odds: its ``median``,
        its 95th percentile ``most_rows``, and the ``largest``.
        """
        if name not in ("bounds", "covariates"):
            raise DataError(f'The tables are "bounds" and "covariates"; got {name!r}.')
        return to_frame(self._bounds if name == "bounds" else self._covariates, self._frame)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the bounds and their interval against the odds, and return the axes.

        Ticks along the top show how far the strongest covariates move the odds of 95% of rows.
        """
        table, across = self._bounds, "hidden confounding, as a factor on the odds of treatment"
        ax, end = axes(ax, self._title, across, self._quantity), float(table["odds"][-1])
        ranges = {"bounds": (table["lower"], table["upper"])}
        if "conf_low" in table:
            ranges[f"{self._level * 100:g}% interval"] = table["conf_low"], table["conf_high"]
        if 1 < self.breakdown < math.inf:
            label = f"breakdown, {_rounded_down(self.breakdown)}"
            ax.axvline(self.breakdown, color=GREY, linewidth=1, linestyle="--", label=label)
        draw_ranges(ax, table["odds"], ranges, "line", self._null, self._log)
        ax.set_xlim(1, end)
        marks: dict[float, str] = {}
        for name, most in self._strongest(_COVARIATES_DRAWN):
            # A label needs about a seventh of the axis. The strongest of close ones gets it.
            if all(abs(min(most, end) - other) > (end - 1) / 7 for other in marks):
                marks[min(most, end)] = plain(name + f" ({most:.3g} →)" * (most > end), 16)
        if marks:
            top = ax.secondary_xaxis("top")
            top.set_xticks([*marks], [*marks.values()], fontsize="small")
            top.set_xlabel("measured covariates, for comparison", fontsize="small")
        return ax

    def _strongest(self, count: int) -> list[tuple[str, float]]:
        names, most = self._covariates["covariate"], np.array(self._covariates["most_rows"], float)
        moving = [(str(name), v) for name, v in zip(names, most.tolist(), strict=True) if v > 1]
        return moving[:count]

    def _printout(self) -> Printout:
        columns = {name: values.tolist() for name, values in self._bounds.items()}
        interval = f"conf: {self._level * 100:g}% interval for the effect"
        legend = "; ".join([interval] * ("conf_low" in columns) + legend_of_infinity(columns))
        tables: list[tuple[str, Columns, str]] = [("", columns, legend)]
        if self._covariates["covariate"]:
            tables.append(("", self._covariates, _COVARIATES))
        return Printout(self._title, (("Finding", self.sentence), *self._about), tables, self.notes)


def _rounded_down(odds: float) -> str:
    """Odds above 1, to two decimals or as many as show that. A claim about them stays true."""
    decimals = max(2, -math.floor(math.log10(odds - 1)))
    return f"{math.floor(odds * 10**decimals) / 10**decimals:.{decimals}f}"


def _breakdown(table: Mapping[str, FloatArray], null: float, log: bool) -> float:
    """Where the limit on the side of `null` first reaches it, by interpolation in log odds."""
    low, high = table.get("conf_low", table["lower"]), table.get("conf_high", table["upper"])
    side = low if low[0] > null else high
    with np.errstate(all="ignore"):
        clear = np.sign(side[0] - null) * (np.log(side / null) if log else side - null)
    if not (low[0] > null or high[0] < null):
        return 1.0
    if (clear > 0).all():
        return math.inf
    i = int((clear > 0).argmin())  # A limit that is NaN or infinite may have crossed at once.
    share = np.nan_to_num(clear[i - 1] / (clear[i - 1] - clear[i]))
    return float(table["odds"][i - 1] ** (1 - share) * table["odds"][i] ** share)
