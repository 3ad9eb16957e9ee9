"""Figures of results. matplotlib is imported only when one is drawn."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
from attrs import frozen

from km2s._extras import require
from km2s.core import FloatArray
from km2s.inference import Limits

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito's palette for colour-blind readers. Line styles differ too, for print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DASHES = ("-", "--", "-.", ":")
GREY = "#555555"
_STEPS: dict[str, Literal["post", "mid"]] = {"step": "post", "quantile": "mid"}


@frozen(eq=False)
class Series:
    """What is drawn of one result."""

    name: str
    values: FloatArray
    interval: Limits | None
    band: Limits | None


def axes(ax: "Axes | None", title: str, x: str, y: str, height: float = 4.2) -> "Axes":
    """The user's axes or new ones, labelled."""
    if ax is None:
        require("matplotlib", "plot")
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    ax.set_title(
        plain(textwrap.fill(title[:1].upper() + title[1:], 64)), loc="left", fontsize="medium"
    )
    ax.set(xlabel=plain(x), ylabel=plain(textwrap.fill(y, 48)))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def draw_curves(
    ax: "Axes | None",
    index: FloatArray,
    series: Sequence[Series],
    labels: tuple[str, str, str],
    style: str,
    level: float,
    null: float | None,
) -> "Axes":
    """One curve with its interval and band, or two arms with their bands."""
    ax = axes(ax, *labels)
    step, alone = _STEPS.get(style), len(series) == 1
    floor, ceiling = _range(series, null)
    for curve, colour, dash in zip(series, COLOURS, DASHES, strict=False):
        known = np.flatnonzero(~np.isnan(curve.values[index.argsort()]))
        order = index.argsort()[known.min(initial=len(index)) : known.max(initial=0) + 1]
        # In a gap, with only y missing, a step would still run on to the next x.
        x = np.where(np.isnan(curve.values), np.nan, index)[order]
        ax.plot(
            x,
            curve.values[order],
            color=colour,
            linestyle=dash,
            drawstyle=f"steps-{step}" if step else "default",
            marker="o" if np.isfinite(x).sum() <= 20 and style != "lorenz" else None,
            markersize=3.5,
            label="estimate" if alone else plain(curve.name),
        )
        shades = [(curve.band, 0.16, "uniform band"), (curve.interval, 0.24, "pointwise interval")]
        for limits, alpha, name in shades if alone else shades[:1]:
            if limits is not None:
                low, high = (limit[order].clip(floor, ceiling) for limit in limits)
                label = f"{level * 100:g}% {name}" if alone else f"its {level * 100:g}% {name}"
                ax.fill_between(
                    x, low, high, step=step, color=colour, alpha=alpha, lw=0, label=label
                )
                if np.isfinite(x).sum() == 1:
                    ax.vlines(x, low, high, color=colour, alpha=alpha * 2, linewidth=6)
    if np.ptp(index):  # The axis shows what was asked for, so that what is missing can be seen.
        ax.set_xlim(index.min() - 0.04 * np.ptp(index), index.max() + 0.04 * np.ptp(index))
    if null is not None:
        ax.axhline(null, color=GREY, linewidth=0.8)
    elif style == "lorenz":
        ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.8, label="equality")
    if style == "quantile":
        ax.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])
    if not alone:
        ax.set_ylim(floor, ceiling)
        ax.legend(frameon=False, fontsize="small")
        return ax
    # A band fills the axes, so the legend gets a strip of its own above it.
    ax.set_ylim(floor, ceiling + (0.0 if _unbounded(series) else 0.1 * (ceiling - floor)))
    ax.legend(frameon=False, fontsize="small", loc="upper left", ncols=2, borderaxespad=0.2)
    return ax


def draw_points(
    ax: "Axes | None",
    series: Sequence[Series],
    title: str,
    quantity: str,
    level: float,
    null: float | None,
) -> "Axes":
    """One number, or each arm's, with its interval."""
    limits = [one.interval or one.band for one in series]
    suffix = "" if limits[0] is None else f", with its {level * 100:g}% interval"
    ax = axes(ax, title, quantity + suffix, "arm" if len(series) > 1 else "estimand", height=2.2)
    floor, ceiling = _range(series, null)
    for row, (one, pair) in enumerate(zip(series, limits, strict=True)):
        colour = COLOURS[row if len(series) == 2 else 0]
        if pair is not None:
            ax.hlines([row], pair[0].clip(floor), pair[1].clip(max=ceiling), color=colour)
        ax.plot(one.values, [row], "o", color=colour)
    if null is not None:
        ax.axvline(null, color=GREY, linewidth=0.8)
    ax.set_yticks(range(len(series)), [plain(textwrap.fill(one.name, 24)) for one in series])
    ax.set(xlim=(floor, ceiling), ylim=(len(series) - 0.4, -0.6))
    return ax


def _drawn(series: Sequence[Series]) -> FloatArray:
    return np.concatenate(
        [v for s in series for v in (s.values, *(s.interval or ()), *(s.band or ()))]
    )


def _unbounded(series: Sequence[Series]) -> bool:
    return bool(np.isinf(_drawn(series)).any())


def _range(series: Sequence[Series], null: float | None) -> tuple[float, float]:
    """Limits for the axis a little beyond all that is finite."""
    values = np.append(_drawn(series), np.nan if null is None else null)
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    margin = (0.25 if _unbounded(series) else 0.08) * (high - low or 1.0)
    return low - margin, high + margin
