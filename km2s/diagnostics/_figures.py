"""Figures of the diagnostic tables."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from attrs import frozen

from km2s.results import GREY, Columns, Labels, axes, legend, letters, plain, style
from km2s.setups import Caption

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

Tables: TypeAlias = Mapping[str, Columns]


@frozen
class Context:
    """The name of the time, and for each arm or cell the code that gives it its colour.

    `dummies` is that of the `Origin`, and `labels` are the user's words.
    """

    time: str
    codes: Mapping[str, int]
    dummies: Mapping[str, tuple[str, str]]
    labels: Labels

    def covariates(self, names: Iterable[object]) -> list[str]:
        """Each by the words that Table 1 has for its variable and its level."""
        found = []
        for name in map(str, names):
            variable, level = self.dummies.get(name, (name, ""))
            words = [self.labels(variable)]
            if level:
                words.append(self.labels(level, f"{variable} = {level}"))
            found.append(": ".join(words))
        return found

    def styles(self, cells: Sequence[str]) -> list[tuple[str, str, str]]:
        """Each distinct cell with its colour, and a dash that tells it from others of its arm."""
        names = list(dict.fromkeys(cells))
        codes = [self.codes.get(name, 2 + i) for i, name in enumerate(names)]
        return [
            (name, style(code)[0], style(code + 2 * codes[:i].count(code))[1])
            for i, (name, code) in enumerate(zip(names, codes, strict=True))
        ]


def _ink(ax: "Axes") -> "ColorType":
    """The colour of the text, which shows on the style's background."""
    return ax.xaxis.label.get_color()


def _listing(ax: "Axes | None", title: str, x: str, y: str, names: Sequence[object]) -> "Axes":
    """Axes with a row for each name, the first on top."""
    labels = [plain(str(name), 24).lstrip() for name in names]
    lines = max(label.count("\n") + 1 for label in labels)
    ax = axes(ax, title, x, y, (6.4, min(1.8 + 0.17 * lines * len(names), 40)))
    ax.set_yticks(range(len(names)), labels, fontsize="x-small" if len(names) > 25 else "small")
    ax.set_ylim(len(names) - 0.4, -0.6)
    return ax


def _cells(ax: "Axes | None", tables: Tables, context: Context) -> "Axes":
    table = tables["cells"]
    ax = _listing(
        ax,
        "How much of each cell is identified",
        "highest quantile level",
        "cell",
        table["cell"],
    )
    ax.barh(
        range(len(table["cell"])),
        np.array(table["top_quantile"]),
        height=0.6,
        color=[style(context.codes.get(str(cell), 2))[0] for cell in table["cell"]],
    )
    ax.set_xlim(0, 1)
    return ax


def _at_risk(ax: "Axes | None", tables: Tables, context: Context) -> "Axes":
    cell, times, count = (np.array(tables["at_risk"][key]) for key in ("cell", "time", "at_risk"))
    ax = axes(ax, "Rows at risk", context.time, "rows")
    for name, colour, dash in (names := context.styles(cell.tolist())):
        rows = (cell == name) & (times <= times[(cell == name) & (count > 0)].max(initial=-np.inf))
        ax.step(
            times[rows], count[rows], where="pre", color=colour, linestyle=dash, label=plain(name)
        )
    ax.set_ylim(bottom=0)
    if len(names) <= 12:
        legend(ax)
    return ax


def _overlap(ax: "Axes | None", tables: Tables, context: Context) -> "Axes":
    arm, low, count = (np.array(tables["scores"][key]) for key in ("arm", "low", "rows"))
    ax = axes(ax, "Propensity scores by arm", "propensity score", "rows")
    for name, colour, dash in context.styles(arm.tolist()):
        counts, edges = count[arm == name], np.append(low[arm == name], 1.0)
        ax.stairs(counts, edges, color=colour, linestyle=dash, linewidth=1.5, label=plain(name))
        ax.stairs(counts, edges, color=colour, fill=True, alpha=0.15)
    ax.set_xlim(0, 1)
    legend(ax)
    return ax


def _balance(ax: "Axes | None", tables: Tables, context: Context) -> "Axes":
    table = tables["balance"]
    names = context.covariates(table["covariate"])
    ax = _listing(ax, "Balance", "standardised difference", "covariate", names)
    rows = range(len(table["covariate"]))
    ax.plot(
        np.array(table["before"]),
        rows,
        "o",
        color=GREY,
        mfc="none",
        ms=5,
        label="before weighting",
    )
    ax.plot(np.array(table["after"]), rows, "o", color=_ink(ax), ms=4, label="after weighting")
    for x, dash in ((-0.1, ":"), (0.0, "-"), (0.1, ":")):
        ax.axvline(x, color=GREY, linewidth=0.8, linestyle=dash)
    ax.grid(axis="y", color=GREY, alpha=0.15)
    ax.set_ylim(bottom=len(rows) + max(1.0, 5 * len(rows) / letters(ax)[1]))  # For the legend.
    legend(ax, place="lower right")
    return ax


def _censoring(ax: "Axes | None", tables: Tables, context: Context) -> "Axes":
    table = tables["censoring"]
    ax = _listing(
        ax,
        "Does censoring depend on covariates?",
        "p-value (dotted: 0.05; any below 1e-12 drawn there)",
        "covariate",
        context.covariates(table["covariate"]),
    )
    ax.plot(
        np.array(table["p_value"]).clip(1e-12),
        range(len(table["covariate"])),
        "o",
        color=GREY,
    )
    ax.axvline(0.05, color=GREY, linewidth=0.8, linestyle=":")
    ax.set_xscale("log")
    least = int(np.clip(np.floor(np.log10(max(min(np.array(table["p_value"])), 1e-12))), -12, -2))
    powers = np.arange(0, least - 1, least // 3)
    ax.set_xticks(10.0**powers, [f"{10.0**power:g}" for power in powers])
    ax.minorticks_off()
    ax.set_xlim(10.0 ** (least - 0.3), 2)
    return ax


def _first_stage(ax: "Axes | None", tables: Tables, context: Context) -> "Axes":
    ax = _listing(
        ax,
        "First stage",
        "share",
        "kind of subject",
        ["compliers", "always-takers", "never-takers"],
    )
    shares = [
        tables["first_stage"][key][0] for key in ("complier_share", "always_takers", "never_takers")
    ]
    ax.barh(range(3), np.array(shares), height=0.6, color=GREY)
    ax.errorbar(
        np.array(shares[:1]),
        [0],
        xerr=1.96 * np.array(tables["first_stage"]["std_error"]),
        color=_ink(ax),
    )
    return ax


def _support(ax: "Axes | None", tables: Tables, context: Context) -> "Axes":
    table = tables["support"]
    ax = _listing(ax, "Range of the spells that end", context.time, "cell", table["cell"])
    ax.hlines(
        range(3),
        np.array(table["first_event"]),
        np.array(table["last_event"]),
        color=GREY,
        linewidth=5,
    )
    return ax


def lines(
    name: str, caption: Caption, ax: "Axes | None", tables: Tables, context: Context
) -> "Axes":
    """Draw the columns of a setup's own table that its caption names, against time."""
    ax = axes(ax, caption.title, context.time, "rows")
    for number, (column, label) in enumerate(caption.lines.items()):
        colour, dash, marker = style(1 - number if number < 2 else number)
        points = np.array([tables[name]["time"], tables[name][column]])
        ax.plot(*points, color=colour, linestyle=dash, marker=marker, ms=4, label=plain(label))
    ax.set_ylim(bottom=0)
    legend(ax)
    return ax


PLOTS: dict[str, Callable[["Axes | None", Tables, Context], "Axes"]] = {
    "cells": _cells,
    "at_risk": _at_risk,
    "overlap": _overlap,
    "scores": _overlap,
    "balance": _balance,
    "censoring": _censoring,
    "first_stage": _first_stage,
    "support": _support,
}
