"""An effect that is only known to lie between two bounds."""

from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve, frozen

from km2s.core import Caveat, FloatArray
from km2s.core.engine import merged
from km2s.frames import Frame
from km2s.inference import Between, Limits
from km2s.results._axes import axes
from km2s.results._entries import Entry, entries_of
from km2s.results._header import common_lines
from km2s.results._printout import Printout
from km2s.results._ranges import draw_ranges
from km2s.results._result import AnyResult, checked_level
from km2s.results._tidy import to_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DENSE = 10  # Points. Fewer are drawn as bars, since nothing is known of what lies between.


@frozen(eq=False, repr=False)
class Bounds:
    """The outcome of `Study.bounds`: the least and the greatest effect that the data allow.

    It prints, plots, goes into `km2s.table`, and pickles as a `Result` does.

    Attributes
    ----------
    lower, upper : Result
        Each bound, with its error and its arms. One is NaN if the data do not reach it, as can
        happen to a quantile, and that side is then open.
    odds : float or None
        The strength of hidden confounding that they allow for, if that is what they are about.
    """

    lower: AnyResult
    upper: AnyResult
    odds: float | None

    @property
    def caveats(self) -> tuple[Caveat, ...]:
        """All that a reader has to be told of either bound, the worst first."""
        return tuple(merged(self.lower.caveats + self.upper.caveats))

    @property
    def notes(self) -> tuple[str, ...]:
        """The caveats, as printed."""
        return tuple(map(str, self.caveats))

    def interval(self, level: float = 0.95) -> "tuple[float, float] | Limits":
        """Limits that hold the effect, wherever it lies between the bounds, point by point.

        They are Imbens and Manski's (2004), and are narrower than limits that hold both bounds.
        """
        return self._shaped(self._between.interval(checked_level(level)))

    def band(self, level: float = 0.95) -> "tuple[float, float] | Limits":
        """Limits that hold at all points at once. For a single number they are the interval."""
        return self._shaped(self._between.band(checked_level(level)))

    def to_frame(self, level: float = 0.95) -> Frame:
        """A tidy table, one row a point, in the kind of frame that came in.

        The columns are ``term``, the index, ``lower``, ``upper``, ``conf_low``, ``conf_high``,
        ``band_low``, ``band_high`` and ``p_value`` (pointwise), less those that do not apply.
        """
        terms = {"term": np.repeat(self.lower.name, len(self.lower._values))}
        return to_frame({**terms, **self._columns(level), **self._pvalues()}, self.lower._frame)

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw the range between the bounds inside its interval and band, and return the axes."""
        lower, columns = self.lower, self._columns(level)
        ax = axes(ax, self._title, lower._x_label, lower._quantity)
        ranges = {f"bounds, allowing for {self._allowing}": (columns["lower"], columns["upper"])}
        for key, name in (("conf", "pointwise interval"), ("band", "uniform band")):
            if f"{key}_low" in columns:
                ranges[f"{level * 100:g}% {name}"] = columns[f"{key}_low"], columns[f"{key}_high"]
        x = np.array([float(len(ax.collections))]) if lower.index is None else lower.index
        joined = lower._style if len(x) >= _DENSE else None
        draw_ranges(ax, x, ranges, joined, lower._null, lower._on_log_scale)
        if lower.index is None:
            ax.set(xticks=[], xlim=(-2, x[0] + 2))
        return ax

    def __repr__(self) -> str:
        return self._printout().text()

    def _repr_html_(self) -> str:
        return self._printout().html()

    @property
    def _between(self) -> Between:
        self.lower._sampling("limits")
        assert self.lower._confidence and self.upper._confidence
        return Between(self.lower._confidence, self.upper._confidence)

    @property
    def _setups(self) -> list[list[str]]:
        """The clauses of each bound's setup, such as 'ties="lower"'."""
        return [dict(bound._about)["Setup"].split("; ") for bound in (self.lower, self.upper)]

    @property
    def _allowing(self) -> str:
        """What the bounds allow for, in words."""
        if self.odds is not None:
            return f"hidden confounding of odds up to {self.odds:g}"
        first, second = self._setups
        own = (", ".join(c for c in a if c not in b) for a, b in ((first, second), (second, first)))
        return "anything between " + " and ".join(sorted(own))

    @property
    def _title(self) -> str:
        quantity = self.lower._quantity  # The lower bound's own title goes on to name the arms.
        return f"Bounds on the {quantity}{self.lower._title.partition(quantity[1:])[2]}"

    @property
    def _about(self) -> tuple[tuple[str, str], ...]:
        first, second = self._setups
        setup = "; ".join(clause for clause in first if clause in second)
        shared = common_lines([self.lower._about, self.upper._about])
        lines = (line for line in shared if line[0] not in ("Setup", "Inference", self.lower.name))
        return (("Setup", setup), *lines, ("Inference", dict(self.lower._about)["Inference"]))

    def _shaped(self, limits: Limits) -> "tuple[float, float] | Limits":
        return self.lower._shaped(limits[0]), self.lower._shaped(limits[1])

    def _columns(self, level: float) -> dict[str, FloatArray]:
        lower, level = self.lower, checked_level(level)
        columns = {} if lower.index is None else {lower._axis: lower.index}
        columns |= {"lower": lower._values, "upper": self.upper._values}
        if lower._confidence:
            columns["conf_low"], columns["conf_high"] = self._between.interval(level)
            if lower.index is not None:
                columns["band_low"], columns["band_high"] = self._between.band(level)
        return columns

    def _pvalues(self) -> dict[str, FloatArray]:
        null = self.lower._null
        tested = self.lower._confidence is not None and null is not None
        return {"p_value": self._between.pvalues(null or 0.0)} if tested else {}

    def _entries(self, level: float) -> list[Entry]:
        columns, entries = self._columns(level) | self._pvalues(), []
        gap = np.full(len(self.lower._values), np.nan)
        numbers = np.transpose([columns.get(k, gap) for k in ("conf_low", "conf_high", "p_value")])
        least = self.lower._confidence.pivot.least_pvalue if self.lower._confidence else 0.0
        for lower, upper, (low, high, p) in zip(
            entries_of(self.lower, level),
            entries_of(self.upper, level),
            numbers.tolist(),
            strict=True,
        ):
            line = evolve(lower.line, low=low, high=high, pvalue=p, at_most=0 < p <= 2 * least)
            entries.append(evolve(lower, line=line, upper=upper, allowing=self._allowing))
        return entries

    def _printout(self) -> Printout:
        columns = {name: values.tolist() for name, values in self._columns(0.95).items()}
        about = (("Allows for", self._allowing), *self._about)
        return Printout.of(self._title, about, columns, self.notes, "uniform")
