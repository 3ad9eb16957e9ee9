"""The figure of bounds: the range between them, inside its confidence limits."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from km2s.core import FloatArray
from km2s.inference import Interval
from km2s.results._axes import GREY, STEPS, legend, plain, set_span, span, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From the bounds outwards: how dark a range is as an area, and how thick as a bar.
_SHADES, _WIDTHS = (0.45, 0.18, 0.12), (7.0, 2.5, 1.0)


def draw_ranges(
    ax: "Axes",
    x: FloatArray,
    ranges: Mapping[str, Interval],
    joined: str | None,
    null: float | None,
    log: bool,
) -> None:
    """Draw named ranges, the narrowest first, as areas `joined` in a curve's style or as bars.

    An end that is not known, beside one that is, runs off the axes with an arrow.
    """
    shown = {
        name: np.where(np.isnan(pair) & ~np.isnan(pair)[::-1], [[-np.inf], [np.inf]], pair)
        for name, pair in ranges.items()
    }
    marks = np.array([*ax.get_ylim() * ax.has_data(), np.nan if null is None else null])
    ends, order = span(np.hstack([*map(np.ravel, shown.values()), marks]), log), x.argsort()
    (floor, top), strip = ends, 0.08 * len(shown)  # The legend gets a strip above the ranges.
    ends = floor, top * (top / floor) ** strip if log else top + strip * (top - floor)
    colour = style(1 + len(ax.collections) // len(shown))[0]
    for (name, pair), shade, width in zip(shown.items(), _SHADES, _WIDTHS, strict=False):
        (low, high), innermost = pair.clip(*ends)[:, order], shade == _SHADES[0]
        if joined is None:
            ax.vlines(x[order], low, high, colour, lw=width, label=plain(name))
            ax.plot(x, np.transpose(pair), "_", color=colour, ms=12 * innermost)
        else:
            step, edge = STEPS.get(joined), colour if innermost else "none"
            area = ax.fill_between(
                x[order], low, high, step=step, label=plain(name), edgecolor=edge
            )
            area.set_facecolor((colour, shade))
        for open_ends, end, marker in zip(np.isinf(pair), ends, "v^", strict=True):
            # An empty line that is not clipped would make a figure's layout collapse.
            if (arrows := x[open_ends & innermost]).size:
                heights = np.full(len(arrows), end)
                ax.plot(arrows, heights, marker, color=colour, clip_on=False, ms=11)
    if null is not None:
        ax.axhline(null, color=GREY, linewidth=0.8)
    set_span(ax, "y", ends, log)
    legend(ax, place="upper left")
