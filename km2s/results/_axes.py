"""What all figures share. matplotlib is imported only when one is drawn."""

import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from km2s._extras import require
from km2s.core import FloatArray, IntArray
from km2s.results._latex import escaped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito's palette for colour-blind readers. Lines and markers differ too, for print.
_COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("--", "-", "-.", ":")
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ufffe\uffff]")  # An SVG file cannot hold them.
_MARKERS = "so^Dv"
GREY = "#777777"  # It shows on white and on black.
STEPS: dict[str, Literal["post", "mid"]] = {"step": "post", "quantile": "mid"}  # By style.
_LINE = 1.45  # From one row of numbers at risk to the next, in units of the font's size.
BESIDE = 14  # Letters. A longer name goes above its numbers at risk, where it takes no width.


def style(code: int) -> tuple[str, str, str]:
    """The colour, dash and marker of the arm with this code, in every figure."""
    return (
        _COLOURS[code % len(_COLOURS)],
        _DASHES[code % len(_DASHES)],
        _MARKERS[code % len(_MARKERS)],
    )


def font_size(name: str) -> float:
    """The points of a size such as "small", in the style that is in force."""
    require("matplotlib", "plot")
    from matplotlib.font_manager import FontProperties

    return float(FontProperties(size=name).get_size_in_points())


def has_own_ticks(ax: "Axes") -> bool:
    """Whether the ticks across have been set, by the user or for numbers at risk."""
    from matplotlib.ticker import MaxNLocator

    return not isinstance(ax.xaxis.get_major_locator(), MaxNLocator)


def limits_in_use(ax: "Axes", which: Literal["x", "y"]) -> tuple[float, ...]:
    """An axis's limits, if anything is drawn on these axes or on others that share that axis."""
    group = ax.get_shared_x_axes() if which == "x" else ax.get_shared_y_axes()
    if not any(own.has_data() for own in group.get_siblings(ax)):
        return ()
    return ax.get_xlim() if which == "x" else ax.get_ylim()


def axes(
    ax: "Axes | None", title: str, x: str, y: str, inches: tuple[float, float] = (6.4, 4.2)
) -> "Axes":
    """The user's axes or new ones, labelled to fit their size."""
    if ax is None:
        require("matplotlib", "plot")
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=inches, layout="constrained")[1]
    wide, tall = letters(ax)
    ax.set_title(plain(title[:1].upper() + title[1:], wide), loc="left", fontsize="medium")
    ax.set(xlabel=plain(x, wide), ylabel=plain(y, tall))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def letters(ax: "Axes") -> tuple[int, int]:
    """About how many letters fit along the axes, across and up."""
    size = 0.56 * float(ax.xaxis.label.get_fontsize()) * ax.figure.dpi / 72
    return max(16, int(ax.bbox.width / size)), max(16, int(ax.bbox.height / size))


def plain(text: str, width: int = 1000) -> str:
    """Text that matplotlib will neither read as mathematics or TeX, nor leave out of a legend."""
    text = _UNPRINTABLE.sub(" ", text)
    indent = " " * (len(text) - len(text.lstrip(" ")))
    text = textwrap.fill(text, width, subsequent_indent=indent)
    text = escaped(text) if _uses_tex() else text.replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def _uses_tex() -> bool:
    require("matplotlib", "plot")
    from matplotlib import rcParams

    return bool(rcParams["text.usetex"])


def legend(
    ax: "Axes",
    columns: int = 1,
    place: Literal["best", "upper left", "lower right"] = "best",
    title: str | None = None,
) -> None:
    """Draw a legend of all that is labelled on the axes, with each label once."""
    found = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    drawn = ax.legend(
        found.values(),
        found,
        frameon=False,
        fontsize="small",
        loc=place,
        ncols=columns,
        title=title and plain(title),
        title_fontsize="small",
    )
    for text in drawn.get_texts():
        text.set_text(text.get_text().lstrip())


def span(values: FloatArray, log: bool) -> tuple[float, float]:
    """Limits for an axis, a little beyond all that is finite, and further if some is not."""
    with np.errstate(all="ignore"):
        values = np.log(values) if log else values
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    margin = (0.25 if np.isinf(values).any() else 0.06) * (high - low or 1.0)
    ends = np.array([low - margin, high + margin])
    low, high = np.exp(ends) if log else ends
    return low, high


def set_span(ax: "Axes", which: Literal["x", "y"], ends: tuple[float, float], log: bool) -> None:
    """Set an axis's limits and, for a ratio, a log scale with plain numbers."""
    from matplotlib import ticker

    if log:
        ax.set(**{f"{which}scale": "log"})
        axis, spread = ax.xaxis if which == "x" else ax.yaxis, ends[1] / ends[0]
        wide = ticker.LogLocator(subs=(1, 2, 5) if spread < 100 else (1,))
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]) if spread < 5 else wide)
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_locator(ticker.NullLocator())
    ax.set(**{f"{which}lim": ends})


def round_times(ax: "Axes", low: float, high: float) -> FloatArray:
    """Round times from low to high, as many as there is room for, or the ticks that are set."""
    from matplotlib.ticker import MaxNLocator

    locator = MaxNLocator(min(8, max(3, letters(ax)[0] // 8)), steps=[1, 2, 5, 10])
    ticks = ax.get_xticks() if has_own_ticks(ax) else locator.tick_values(low, high)
    times = np.array(ticks, dtype=np.float64)
    return times[(times >= low) & (times <= high)]


def numbers_at_risk(
    ax: "Axes", times: FloatArray, rows: Sequence[tuple[str, int, IntArray]]
) -> None:
    """Write each arm's name, in its colour, and its counts beneath the axes."""
    if not (has_own_ticks(ax) and np.isin(times, ax.get_xticks()).all()):
        ax.set_xticks(times, [f"{time:g}" for time in times])
    size = font_size("small")
    # Any that an earlier call wrote stay, and these go beneath them.
    line = first = len({text.get_position()[1] for text in ax.texts if text.get_gid() == "at risk"})

    def write(text: str, x: float, system: str, shift: float, **options: object) -> None:
        place = (x, 0), (shift, -size * (0.5 + _LINE * line)), (system, ax.xaxis.label)
        written = ax.annotate(text, *place, "offset points", annotation_clip=False, fontsize=size)
        written.set(va="top", gid="at risk", **options)

    if not line:
        write("Number at risk", 0, "axes fraction", 0)
        line += 1
    above = any(len(name) > BESIDE for name, _, _ in rows)
    for name, code, counts in rows:
        room = 0.0 if above else 0.36 * size * len(f"{counts.max():,}") + 2
        align = "left" if above else "right"
        write(plain(name), 0, "axes fraction", -room, ha=align, color=style(code)[0])
        line += above
        for time, count in zip(times, counts, strict=True):
            write(f"{count:,}", time, "data", 0, ha="center")
        line += 1
    if ax.figure.canvas.figure.get_layout_engine() is None:  # Nothing else will make room.
        needed = _LINE * size * (line - first + 1) / 72 * ax.figure.dpi
        _give_up_bottom(ax, min(needed / ax.bbox.height, 0.6))


def _give_up_bottom(ax: "Axes", share: float) -> None:
    """Shrink the axes from below. In a grid that lasts through a later tight_layout."""
    box, cell = ax.get_position(), ax.get_subplotspec()
    if cell is None or not ax.get_in_layout():  # The user has placed it.
        ax.set_position((box.x0, box.y0 + share * box.height, box.width, (1 - share) * box.height))
    else:
        ax.set_subplotspec(cell.subgridspec(2, 1, height_ratios=[1 - share, share], hspace=0)[0])
