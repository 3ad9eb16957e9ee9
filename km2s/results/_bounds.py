"""An effect that is only known to lie between two bounds."""

from typing import TYPE_CHECKING, Any, Generic

import numpy as np
from attrs import evolve, field, frozen
from typing_extensions import TypeVar

from km2s.core import Caveat, FloatArray
from km2s.core.engine import merged
from km2s.frames import Frame
from km2s.inference import Between, Confidence, Interval, checked_level
from km2s.results._axes import axes
from km2s.results._description import Design
from km2s.results._entries import Entry, entries_of
from km2s.results._estimated import on_log_scale
from km2s.results._header import Lines, common
from km2s.results._printout import Printed, Printout
from km2s.results._ranges import draw_ranges
from km2s.results._result import Result, V
from km2s.results._tidy import to_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes

R_co = TypeVar("R_co", bound=Result[Any], default=Result[Any], covariant=True)

_DENSE = 10  # Points. Fewer are drawn as bars, since nothing is known of what lies between.


@frozen(eq=False, repr=False)
class Bounds(Printed, Generic[R_co]):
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

    lower: R_co
    upper: R_co
    odds: float | None
    _plain: Confidence | None = field(default=None, kw_only=True)  # The limits of the estimate.

    @property
    def caveats(self) -> tuple[Caveat, ...]:
        """All that a reader has to be told of either bound, the worst first."""
        return tuple(merged(self.lower.caveats + self.upper.caveats))

    def interval(self: "Bounds[Result[V]]", level: float = 0.95) -> tuple[V, V]:
        """Limits that hold the effect, wherever it lies between the bounds, point by point.

        They reach from the lower bound's lower limit to the upper bound's upper one, and hold the
        interval of the plain estimate.
        """
        return self._shaped(self._between.interval(checked_level(level)))

    def band(self: "Bounds[Result[V]]", level: float = 0.95) -> tuple[V, V]:
        """Limits that hold at all points at once. For a single number they are the interval."""
        return self._shaped(self._between.band(checked_level(level)))

    def to_frame(self, level: float = 0.95) -> Frame:
        """A tidy table, one row a point, in the kind of frame that came in.

        The columns are ``term``, the index, ``lower``, ``upper``, ``conf_low``, ``conf_high``,
        ``band_low``, ``band_high`` and ``p_value`` (pointwise), less those that do not apply.
        """
        terms = {"term": np.repeat(self.lower.name, len(self.lower.values))}
        return to_frame(
            {**terms, **self._columns(level), **self._pvalues()},
            self.lower.description.source.frame,
        )

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw the range between the bounds inside its interval and band, and return the axes."""
        lower, columns = self.lower, self._columns(level)
        ax = axes(ax, self._title, lower.description.x_label, lower.description.quantity)
        ranges = {f"bounds, allowing for {self._allowing}": (columns["lower"], columns["upper"])}
        for key, name in (("conf", "pointwise interval"), ("band", "uniform band")):
            if f"{key}_low" in columns:
                ranges[f"{level * 100:g}% {name}"] = columns[f"{key}_low"], columns[f"{key}_high"]
        x = np.array([float(len(ax.collections))]) if lower.index is None else lower.index
        joined = lower.description.style if len(x) >= _DENSE else None
        draw_ranges(ax, x, ranges, joined, lower.description.null, on_log_scale(lower))
        if lower.index is None:
            ax.set(xticks=[], xlim=(-2, x[0] + 2))
        return ax

    @property
    def _between(self) -> Between:
        lower, upper = self.lower.limits.confidence, self.upper.limits.confidence
        if not (lower and upper):
            raise self.lower.limits.lacking("limits")
        return Between.about(self._plain, lower, upper) if self._plain else Between(lower, upper)

    @property
    def _setups(self) -> list[tuple[str, ...]]:
        """The name and the options of each bound's setup."""
        designs = (bound.description.design for bound in (self.lower, self.upper))
        return [design.clauses if design else () for design in designs]

    @property
    def _allowing(self) -> str:
        """What the bounds allow for, in words."""
        if self.odds is not None:
            return f"hidden confounding of odds up to {self.odds:g}"
        shared = common(self._setups)
        own = [", ".join(c for c in clauses if c not in shared) for clauses in self._setups]
        if not all(own):
            return "what the setup leaves open"
        return "anything between " + " and ".join(sorted(own))

    @property
    def _title(self) -> str:
        return f"Bounds on the {self.lower.description.quantity}, {self.lower.description.order}"

    @property
    def _about(self) -> Lines:
        shared = self.lower.description.shared_with([self.upper.description])
        setup = Design("; ".join(common(self._setups)))
        return evolve(shared, design=setup, comparison=None).lines

    def _shaped(self: "Bounds[Result[V]]", limits: Interval) -> tuple[V, V]:
        return self.lower._shaped(limits[0]), self.lower._shaped(limits[1])

    def _columns(self, level: float) -> dict[str, FloatArray]:
        lower, level = self.lower, checked_level(level)
        columns = {} if lower.index is None else {lower.description.axis: lower.index}
        columns |= {"lower": lower.values, "upper": self.upper.values}
        if lower.limits.confidence:
            columns["conf_low"], columns["conf_high"] = self._between.interval(level)
            if lower.index is not None:
                columns["band_low"], columns["band_high"] = self._between.band(level)
        return columns

    def _pvalues(self) -> dict[str, FloatArray]:
        null = self.lower.description.null
        if null is None or self.lower.limits.confidence is None:
            return {}
        return {"p_value": self._between.pvalues(null)}

    def _entries(self, level: float) -> list[Entry]:
        columns, gap = self._columns(level) | self._pvalues(), self.lower.values * np.nan
        numbers = np.transpose([columns.get(k, gap) for k in ("conf_low", "conf_high", "p_value")])
        sides, entries = (entries_of(self.lower, level), entries_of(self.upper, level)), []
        for lower, upper, (low, high, p) in zip(*sides, numbers.tolist(), strict=True):
            at_most = 0 < p <= 2 * self.lower.limits.least_pvalue
            both = evolve(lower, low=low, high=high, pvalue=p, at_most=at_most)
            entries.append(evolve(both, upper=upper, allowing=self._allowing))
        return entries

    def _printout(self) -> Printout:
        columns = {name: values.tolist() for name, values in self._columns(0.95).items()}
        about = (("Allows for", self._allowing), *self._about)
        return Printout.of(self._title, about, columns, self.notes, "uniform")
