"""The forest plot: a row for each number, with its limits drawn and its figures written beside."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from attrs import frozen

from km2s.inference import Interval
from km2s.results._axes import GREY, axes, font_size, plain, set_span, span, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAME_LETTERS, _HEAD_LETTERS, _AXIS_LETTERS = 28, 18, 45  # Longer texts wrap.
# In units of the font's size: the width of the plot itself, a row, and the gap between columns.
_PLOT, _ROW, _GAP = 21.0, 1.75, 1.2
_SIDES = ("← {}", "left"), ("{} →", "right")
_WIDTHS = (2.0, 0.8)  # Of the narrower limits, and of any wider ones.


@frozen(eq=False)
class Tree:
    """A row. One with no `value` is a heading, and one that is `doubted` has a hollow marker."""

    name: str
    texts: Sequence[str]
    value: float | None = None
    limits: Sequence[Interval] = ()
    code: int = 1
    nested: bool = False
    doubted: bool = False
    overall: bool = False


@frozen(eq=False, kw_only=True)
class Forest:
    """Rows, the `heads` of their columns of text, and a line for the `foot`.

    `sides` are words for the left and the right of the null value.
    """

    title: str
    x: str
    null: float | None
    log: bool
    trees: Sequence[Tree]
    heads: Sequence[str] = ()
    sides: Sequence[str] = ()
    foot: str = ""

    def draw(self, ax: "Axes | None") -> "Axes":
        """On the user's axes or new ones. Rows go beneath any that are there."""
        size = font_size("small")
        names = [
            plain("   " * t.nested + t.name + " *" * t.doubted, _NAME_LETTERS) for t in self.trees
        ]
        heads = ["\n".join(plain(n, _HEAD_LETTERS) for n in h.split("\n")) for h in self.heads]
        x = plain(self.x, _AXIS_LETTERS)
        margins = 5 + max((head.count("\n") for head in heads), default=0) + x.count("\n")
        columns = [*zip(*filter(None, (heads, *(t.texts for t in self.trees))), strict=True)]
        left, *widths = (max(map(_width, own)) + _GAP * size for own in (names, *columns))
        heights = np.array([1 + 0.7 * name.count("\n") for name in names])
        inches = (
            (left + _PLOT * size + sum(widths)) / 72 + 0.3,
            (heights.sum() + margins) * _ROW * size / 72,
        )
        used = ax is not None and ax.has_data()
        before = (
            {float(t.get_position()[1]): t.get_text() for t in ax.get_yticklabels()}
            if ax and used
            else {}
        )
        ends = self._span(ax.get_xlim() if ax and used else ())
        ax = axes(ax, self.title, self.x, "", inches)
        if heads:  # The columns of text leave the axes narrower than they start.
            ax.set_xlabel(x)
        places = max(before, default=-1) + 0.5 + heights.cumsum() - heights / 2
        # Each column of text is centred, so many points to the right of the axes.
        centres = np.cumsum(widths) - np.array(widths) / 2 + _GAP * size / 2

        def write(text: str, y: float, side: int, shift: float, **options: object) -> None:
            place = (side, y), (shift, 0), ("axes fraction", "data"), "offset points"
            ax.annotate(text, *place, fontsize=size, annotation_clip=False).set(**options)

        for tree, name, y in zip(self.trees, names, places, strict=True):
            for text, centre in zip(tree.texts, centres, strict=True):
                write(plain(text), y, 1, centre, ha="center", va="center")
            if tree.value is None:
                write(name, y, 0, -left, va="center", weight="bold")
            else:
                before[y] = name
                _plant(ax, tree, y, ends)
        for head, centre in zip(heads, centres, strict=False):
            write(head, -0.6, 1, centre, ha="center", va="bottom", weight="bold")
        if self.foot:
            below = (0, 0), (-left, -size), ("axes fraction", ax.xaxis.label), "offset points"
            ax.annotate(
                plain(self.foot, 110), *below, va="top", fontsize=0.9 * size, annotation_clip=False
            )
        if self.null is not None:
            ax.axvline(self.null, color=GREY, linewidth=0.8)
            self._name_sides(ax, size)
        ax.set_yticks([*before], before.values(), ha="left", fontsize=size)
        ax.tick_params(
            axis="y", length=0, pad=max(left, *(_width(n) + size for n in before.values()))
        )
        ax.spines["left"].set_visible(False)
        ax.set_ylim(places[-1] + heights[-1] / 2 + 0.1, -0.6)
        set_span(ax, "x", ends, self.log)
        return ax

    def _name_sides(self, ax: "Axes", size: float) -> None:
        """Above the axes, each at its own end."""
        for words, end, (form, align) in zip(self.sides, (0, 1), _SIDES, strict=False):
            text = plain(form.format(words), _HEAD_LETTERS)
            place = (end, 1), (0, 0.3 * size), "axes fraction", "offset points"
            ax.annotate(text, *place, fontsize=size, ha=align, va="bottom")

    def _span(self, earlier: Sequence[float]) -> tuple[float, float]:
        values = [np.nan if tree.value is None else tree.value for tree in self.trees]
        limits = [limit for tree in self.trees for pair in tree.limits for limit in pair]
        null = [] if self.null is None else [self.null]
        shown = np.concatenate([values, null, earlier, *limits])
        if self.sides and null:  # The null goes in the middle, so that each name has its own side.
            with np.errstate(all="ignore"):
                shown = np.append(shown, null[0] ** 2 / shown if self.log else 2 * null[0] - shown)
        return span(shown, self.log)


def _plant(ax: "Axes", tree: Tree, y: float, ends: tuple[float, float]) -> None:
    colour, _, marker = style(tree.code)
    for (low, high), width in zip(tree.limits, _WIDTHS, strict=False):
        ax.hlines([y], low.clip(*ends), high.clip(*ends), colour, lw=width)
    face = ax.get_facecolor() if tree.doubted else colour
    marker = "D" if tree.overall else marker
    ax.plot(
        [tree.value or 0.0],
        [y],
        marker,
        color=colour,
        markerfacecolor=face,
        markersize=0.8 * font_size("small"),
    )


def _width(text: str) -> float:
    """The points that a text takes in the small font, at most: it is measured as if bold."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size="small", weight="bold" if "\n" in text else "normal")
    lines = text.replace("\\$", "$").split("\n")
    return 1.06 * max(
        text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines
    )
