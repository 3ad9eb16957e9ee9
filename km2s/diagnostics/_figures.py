"""Figures of the diagnostic tables."""

import itertools
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from km2s.results import COLOURS, DASHES, GREY, Table, axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Tables: TypeAlias = Mapping[str, Table]


def _listing(ax: "Axes | None", title: str, x: str, y: str, names: Sequence[object]) -> "Axes":
    """Axes with a row for each name, the first on top."""
    labels = [plain(textwrap.fill(str(name), 36)) for name in names]
    lines = max(label.count("\n") + 1 for label in labels)
    ax = axes(ax, title, x, y, height=min(1.8 + 0.17 * lines * len(names), 40))
    ax.set_yticks(range(len(names)), labels, fontsize="x-small" if len(names) > 25 else "small")
    ax.set_ylim(len(names) - 0.4, -0.6)
    return ax


def _cells(ax: "Axes | None", tables: Tables, time: str) -> "Axes":
    table = tables["cells"]
    ax = _listing(
        ax,
        "How much of each cell is identified",
        "highest quantile level identified",
        "cell",
        table["cell"],
    )
    ax.barh(
        range(len(table["cell"])), np.array(table["top_quantile"]), height=0.6, color=COLOURS[0]
    )
    ax.set_xlim(0, 1)
    return ax


def _at_risk(ax: "Axes | None", tables: Tables, time: str) -> "Axes":
    cell, times, count = (np.array(tables["at_risk"][key]) for key in ("cell", "time", "at_risk"))
    ax = axes(ax, "Rows still at risk", time, "rows")
    names = list(dict.fromkeys(cell.tolist()))
    for name, colour, dash in zip(
        names, itertools.cycle(COLOURS), itertools.cycle(DASHES), strict=False
    ):
        rows = (cell == name) & (count > 0)
        ax.step(
            times[rows], count[rows], where="pre", color=colour, linestyle=dash, label=plain(name)
        )
    ax.set_ylim(bottom=0)
    if len(names) <= 12:
        ax.legend(frameon=False, fontsize="small")
    return ax


def _overlap(ax: "Axes | None", tables: Tables, time: str) -> "Axes":
    arm, low, count = (np.array(tables["scores"][key]) for key in ("arm", "low", "rows"))
    ax = axes(ax, "Propensity scores by arm", "propensity score", "rows")
    for name, colour, dash in zip(dict.fromkeys(arm.tolist()), COLOURS, DASHES, strict=False):
        counts, edges = count[arm == name], np.append(low[arm == name], 1.0)
        ax.stairs(counts, edges, color=colour, linestyle=dash, linewidth=1.5, label=plain(name))
        ax.stairs(counts, edges, color=colour, fill=True, alpha=0.15)
    ax.set_xlim(0, 1)
    ax.legend(frameon=False, fontsize="small")
    return ax


def _balance(ax: "Axes | None", tables: Tables, time: str) -> "Axes":
    table = tables["balance"]
    ax = _listing(ax, "Balance", "standardised difference", "covariate", table["covariate"])
    rows = range(len(table["covariate"]))
    ax.plot(
        np.array(table["before"]),
        rows,
        "o",
        color=COLOURS[1],
        mfc="none",
        ms=5,
        label="before weighting",
    )
    ax.plot(np.array(table["after"]), rows, "o", color=COLOURS[0], ms=4, label="after weighting")
    for x, dash in ((-0.1, ":"), (0.0, "-"), (0.1, ":")):
        ax.axvline(x, color=GREY, linewidth=0.8, linestyle=dash)
    ax.grid(axis="y", color="#eeeeee")
    ax.legend(fontsize="small", loc="lower right")
    return ax


def _censoring(ax: "Axes | None", tables: Tables, time: str) -> "Axes":
    table = tables["censoring"]
    ax = _listing(
        ax,
        "Does censoring depend on covariates?",
        "p-value (dotted: 0.05; any below 1e-12 drawn there)",
        "covariate",
        table["covariate"],
    )
    ax.plot(
        np.array(table["p_value"]).clip(1e-12),
        range(len(table["covariate"])),
        "o",
        color=COLOURS[0],
    )
    ax.axvline(0.05, color=GREY, linewidth=0.8, linestyle=":")
    ax.set_xscale("log")
    return ax


def _first_stage(ax: "Axes | None", tables: Tables, time: str) -> "Axes":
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
    ax.barh(range(3), np.array(shares), height=0.6, color=COLOURS[0])
    ax.errorbar(
        np.array(shares[:1]),
        [0],
        xerr=1.96 * np.array(tables["first_stage"]["std_error"]),
        color="black",
    )
    return ax


def _support(ax: "Axes | None", tables: Tables, time: str) -> "Axes":
    table = tables["support"]
    ax = _listing(ax, "Range of the spells that end", time, "cell", table["cell"])
    ax.hlines(
        range(3),
        np.array(table["first_event"]),
        np.array(table["last_event"]),
        color=COLOURS[0],
        linewidth=5,
    )
    return ax


PLOTS: dict[str, Callable[["Axes | None", Tables, str], "Axes"]] = {
    "cells": _cells,
    "at_risk": _at_risk,
    "overlap": _overlap,
    "scores": _overlap,
    "balance": _balance,
    "censoring": _censoring,
    "first_stage": _first_stage,
    "support": _support,
}
