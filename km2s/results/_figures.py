"""Figures of results: curves, and forests of numbers. Only what was estimated is drawn."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, TypeAlias, get_args
from weakref import WeakKeyDictionary

import numpy as np
from attrs import evolve, frozen

from km2s.core import DataError, FloatArray
from km2s.inference import Interval
from km2s.results._axes import (
    BESIDE,
    GREY,
    STEPS,
    axes,
    font_size,
    has_own_ticks,
    legend,
    letters,
    limits_in_use,
    numbers_at_risk,
    plain,
    round_times,
    set_span,
    span,
    style,
)
from km2s.results._estimated import Estimated, limits_of, on_log_scale
from km2s.results._forest import Forest, Tree
from km2s.results._printout import with_interval
from km2s.results._timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

Shown: TypeAlias = Literal["both", "interval", "band", "none"]
AtRisk: TypeAlias = bool | Sequence[float] | FloatArray

_KINDS = {"band": "uniform band", "interval": "pointwise interval"}
_WIDTHS = {"band": 1.0, "interval": 2.5}
_SHADES = {"band": 0.16, "interval": 0.22}
# The points that it takes to join a curve up, where no more is known.
_DENSE = {"step": 20, "line": 10, "quantile": 10, "lorenz": 10, "joined": 2}
_ENOUGH_POINTS = 50  # So many are joined up even if the curve strays between them.
_LEGEND = 32  # Letters, after which a name wraps.
# The event of each curve that has been drawn, for when a later call adds one of another event.
_OUTCOMES: "WeakKeyDictionary[Line2D, str]" = WeakKeyDictionary()


@frozen(eq=False)
class Series:
    """What is drawn of one result. `code` picks its colour, and a `dense` one is joined up."""

    name: str
    code: int
    values: FloatArray
    interval: Interval | None
    band: Interval | None
    timeline: Timeline | None
    dense: bool | None

    @staticmethod
    def of(result: Estimated, level: float, banded: bool = True) -> "Series":
        interval, band = limits_of(result, level, banded)
        code, dense = result.description.code, _is_dense(result)
        name = name_in_figures(result)
        return Series(name, code, result.values, interval, band, result.timeline, dense)


def name_in_figures(result: Estimated) -> str:
    """Its own name, unless it is a control arm that is no group of rows."""
    about = result.description
    made_up = about.design and about.design.counterfactual and about.code == 0
    return "counterfactual" if made_up and about.arms == (result.name,) else result.name


def _is_dense(result: Estimated) -> bool | None:
    """Whether steps through its points follow its arms' whole curves, or None if it has none."""
    parts = [(part.timeline, part.values) for part in result.arms or (result,)]
    whole = [(line, values) for line, values in parts if line and line.values is not None]
    if result.index is None or not whole or whole[0][1].shape != result.values.shape:
        return None
    known = np.flatnonzero(~np.isnan(result.values))
    order = known[result.index[known].argsort()]
    held = (line.is_held_by(result.index[order], values[order]) for line, values in whole)
    return len(order) >= _ENOUGH_POINTS or (len(order) > 2 and all(held))


@frozen(eq=False, kw_only=True)
class Figure:
    """Some series over one index, or as a forest if there is none. `arms` have numbers at risk."""

    title: str
    x: str
    y: str
    index: FloatArray | None
    style: str
    null: float | None
    log: bool
    series: Sequence[Series]
    arms: Sequence[Estimated]
    outcome: str = ""
    from_zero: bool = False

    @staticmethod
    def of(result: Estimated, series: Sequence[Series], arms: Sequence[Estimated]) -> "Figure":
        """These series, under the title and on the axes of a result."""
        about = result.description
        return Figure(
            title=about.title,
            x=about.x_label,
            y=about.quantity,
            index=result.index,
            style=about.style,
            null=about.null,
            log=on_log_scale(result),
            series=series,
            outcome=about.source.outcome,
            arms=arms,
        )

    @staticmethod
    def of_arms(arms: Sequence[Estimated], level: float) -> "Figure":
        figure = Figure.of(arms[0], [Series.of(arm, level) for arm in arms], arms)
        about = arms[0].description
        return evolve(figure, title=f"{about.term.label} in each arm{about.condition}")

    def draw(self, ax: "Axes | None", level: float, shown: Shown | None, at_risk: AtRisk) -> "Axes":
        """On the user's axes or new ones, keeping whatever is there in view."""
        several = len(self.series) > 1 and self.index is not None
        shown = shown or ("band" if several else "both")
        if shown not in get_args(Shown):
            raise DataError(f"limits is one of {get_args(Shown)}; got {shown!r}.")
        counted = [arm for arm in self.arms if arm.timeline and arm.timeline.at_risk is not None]
        if at_risk is not False and (self.index is None or not counted):
            raise DataError("Numbers at risk go under a curve in time, such as that of Survival().")
        if self.index is None:
            return self._forest(level, shown).draw(ax)
        lines = (
            len(counted)
            * (1 + any(len(arm.name) > BESIDE for arm in counted))
            * (at_risk is not False)
        )
        scale = font_size("medium") / 10
        ax = axes(
            ax,
            self.title,
            self.x,
            self.y,
            (6.4 * scale, (4.2 + 0.2 * lines + 0.2 * bool(lines)) * scale),
        )
        # A second figure on the same axes goes on from the styles of the first.
        first_code = _first_free_code(ax) if self.null is None else 0
        series = [evolve(one, code=one.code + first_code) for one in self.series]
        start = evolve(self, series=series)._curves(ax, self.index, level, shown)
        if at_risk is not False:
            end = float(self.index.max())
            times = (
                round_times(ax, start, end)
                if at_risk is True
                else np.array(at_risk, float, ndmin=1)
            )
            rows = [
                (a.name, a.description.code + first_code, a.timeline.counts(times))
                for a in counted
                if a.timeline
            ]
            numbers_at_risk(ax, times, rows)
        return ax

    def _limits(self, one: Series, shown: Shown) -> list[tuple[str, Interval]]:
        """The wider first. A result that has only one kind shows that."""
        kinds = {"band": one.band, "interval": one.interval}
        found = [(kind, limits) for kind, limits in kinds.items() if limits is not None]
        chosen = [pair for pair in found if shown in ("both", pair[0])]
        return [] if shown == "none" else chosen or found

    def _span(self, shown: Shown, more: Sequence[float]) -> tuple[float, float]:
        limits = [v for s in self.series for _, pair in self._limits(s, shown) for v in pair]
        null = [] if self.null is None else [self.null]
        return span(
            np.concatenate([null, more, *(s.values for s in self.series), *limits]), self.log
        )

    def _curves(self, ax: "Axes", index: FloatArray, level: float, shown: Shown) -> float:
        """Draw them, and return the time at which they start."""
        used, alone = ax.has_data(), len(self.series) == 1
        dense = all(
            len(index) >= _DENSE[self.style] if s.dense is None else s.dense for s in self.series
        )
        lines = [_line(one, index, dense) for one in self.series]
        start = float(np.nanmin([index.min(), *(x[0] for x, _ in lines)]))
        floor, ceiling = self._span(shown, [*(y[0] for _, y in lines), *limits_in_use(ax, "y")])
        floor = 0.0 if self.from_zero and not self.log else floor
        margin = 0.04 * (index.max() - start or 1.0)
        across = [start - margin, index.max() + margin, *limits_in_use(ax, "x")]
        earlier = [line for line in ax.lines if line.get_gid()] if alone else []
        for number, (one, line) in enumerate(zip(self.series, lines, strict=True)):
            code = one.code + len(earlier) * (self.null is not None)
            shift = 0.0 if dense else 5.0 * (number - (len(self.series) - 1) / 2)
            label = plain(f"{level * 100:g}%") + " " if alone and not earlier else "_"
            limits = [
                (kind, (low.clip(floor, ceiling), high.clip(floor, ceiling)))
                for kind, (low, high) in self._limits(one, shown)
            ]
            drawn = _draw(
                ax, line, index, one.values, limits, code, self.style * dense, shift, label
            )
            drawn.set(gid=plain(one.name), label=None if alone else plain(one.name, _LEGEND))
            _OUTCOMES[drawn] = self.outcome
        if earlier or (used and not alone):
            _tell_apart([line for line in ax.lines if line.get_gid()])
        if self.null is not None:
            ax.axhline(self.null, color=GREY, linewidth=0.8)
        elif self.style == "lorenz":
            ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.8, label="equality")
        ax.set_xlim(min(across), max(across))
        if not has_own_ticks(ax):
            ax.locator_params(axis="x", nbins=min(8, letters(ax)[0] // 7), steps=[1, 2, 5, 10])
        kinds = [_KINDS[kind] for kind, _ in limits]
        if alone and kinds and not used:  # A band fills the axes, so the legend gets a strip above.
            columns = 2 if letters(ax)[0] > 48 else 1
            bounded = all(np.nanmax(high, initial=floor) < ceiling for _, (_, high) in limits)
            strip = bounded * 3 * len(kinds) / columns / letters(ax)[1]
            ceiling += (
                ceiling * ((ceiling / floor) ** strip - 1)
                if self.log
                else strip * (ceiling - floor)
            )
            legend(ax, columns, "upper left")
        elif earlier or not alone:
            heading = f"{level * 100:g}% {' and '.join(kinds)}" if kinds and not alone else None
            legend(ax, title=heading)
        set_span(ax, "y", (floor, ceiling), self.log)
        return start

    def _forest(self, level: float, shown: Shown) -> Forest:
        trees, kinds = [], set()
        for one in self.series:
            pairs = dict(self._limits(one, shown)[::-1])
            text = with_interval(
                one.values[0], [float(v[0]) for v in next(iter(pairs.values()), ())]
            )
            trees.append(Tree(one.name, [text], float(one.values[0]), [*pairs.values()], one.code))
            kinds |= {*pairs}
        limits = {0: "", 1: f", with {level * 100:g}% limits"}.get(
            len(kinds), f", with {level * 100:g}% intervals (thick) and their joint band"
        )
        return Forest(
            title=self.title, x=self.y + limits, null=self.null, log=self.log, trees=trees
        )


def _first_free_code(ax: "Axes") -> int:
    """How many curves km2s has drawn on these axes."""
    return sum(line in _OUTCOMES for line in ax.lines)


def _tell_apart(lines: Sequence["Line2D"]) -> None:
    """Label curves of several calls by their names, and if need be by their events or in turn."""
    names = [str(line.get_gid()) for line in lines]
    with_events = [
        f"{name}, {plain(_OUTCOMES.get(line, ''))}" for name, line in zip(names, lines, strict=True)
    ]
    numbered = [f"{name} ({number})" for number, name in enumerate(names, start=1)]
    distinct = next(own for own in (names, with_events, numbered) if len(set(own)) == len(own))
    for line, label in zip(lines, distinct, strict=True):
        line.set_label(textwrap.fill(label, _LEGEND))


def _line(one: Series, index: FloatArray, dense: bool) -> tuple[FloatArray, FloatArray]:
    """The points in order or, if it is known, the whole curve up to the last of them."""
    # With only y missing, a step would still run on to the next x.
    x = np.where(np.isnan(one.values), np.nan, index)[index.argsort()]
    y = one.values[index.argsort()]
    if not dense or one.timeline is None or one.timeline.values is None:
        return x, y
    before, last = one.timeline.times < np.nanmax(x), np.nanargmax(x)
    return np.append(one.timeline.times[before], x[last]), np.append(
        one.timeline.values[before], y[last]
    )


def _draw(
    ax: "Axes",
    line: tuple[FloatArray, FloatArray],
    index: FloatArray,
    values: FloatArray,
    limits: Sequence[tuple[str, Interval]],
    code: int,
    joined: str,
    shift: float,
    label: str,
) -> "Line2D":
    """A curve `joined` in some style, with shades, or points with bars, set `shift` aside."""
    from matplotlib.transforms import ScaledTranslation

    (colour, dash, marker), step, order = style(code), STEPS.get(joined), index.argsort()
    aside = ax.transData + ScaledTranslation(shift / 72, 0, ax.figure.dpi_scale_trans)
    place = aside if shift else ax.transData
    (drawn,) = ax.plot(
        *line,
        color=colour,
        linestyle=dash if joined else "none",
        drawstyle=f"steps-{step}" if step else "default",
        marker=None if joined else marker,
        markersize=4.5,
        transform=place,
    )
    x = np.where(np.isnan(values), np.nan, index)[order]
    for kind, (low, high) in limits:
        ends, name = (low[order], high[order]), label + _KINDS[kind]
        if joined:
            ax.fill_between(
                x, *ends, step=step, color=colour, alpha=_SHADES[kind], lw=0, label=name
            )
        else:
            ax.vlines(x, *ends, colors=colour, lw=_WIDTHS[kind], label=name, transform=place)
    return drawn
