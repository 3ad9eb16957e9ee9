"""The forest plot of subgroups, as a journal prints it."""

from collections.abc import Sequence
from typing import Literal, TypeAlias, get_args

import numpy as np

from km2s.core import DataError
from km2s.inference import Interval
from km2s.results._description import capitalised
from km2s.results._entries import Entry, Labels, pvalue, shared_decimals
from km2s.results._estimated import on_log_scale
from km2s.results._figures import Shown
from km2s.results._forest import Forest, Tree

Side: TypeAlias = Literal["lower", "higher"]


def forest_of(
    entries: Sequence[Entry],
    band: Interval | None,
    level: float,
    shown: Shown | None,
    labels: Labels,
    percent: bool,
    favours: Side | None,
) -> Forest:
    """The figure of one term's entries. The joint `band`, if any, is that of the subgroups."""
    if shown not in (None, *get_args(Shown)):
        raise DataError(f'limits is "interval", "band", "both" or "none"; got {shown!r}.')
    if favours not in (None, *get_args(Side)):
        raise DataError(
            f'favours is "lower" or "higher": the values that favour the treated; got {favours!r}.'
        )
    first = next(entry for entry in entries if entry.result.facts)  # One that has an estimate.
    decimals, factor = shared_decimals(entries, percent)[first.term], first.factors(percent)[1]
    arms, term = [*map(labels, first.arms)], labels(first.term)
    blank, tested = [""] * len(first.counts), any(pvalue(*entry.interaction) for entry in entries)
    bands = iter(np.transpose(band)[..., None] if band else ())
    trees, variable = [], ""
    for entry in entries:
        if entry.variable != variable:
            texts = [*blank, "", *[pvalue(*entry.interaction)] * tested]
            trees.append(Tree(labels(variable := entry.variable), texts))
        wider = next(bands, None) if variable else None
        pairs = [np.array([[entry.low], [entry.high]])] * (
            shown not in ("none", "band") or not variable
        )
        pairs += [] if wider is None else [wider]
        trees.append(
            Tree(
                labels(entry.name, f"{variable} = {entry.name}" * bool(variable)),
                [*(entry.counts or blank), entry.estimate(percent, decimals), *[""] * tested],
                factor * entry.value,
                [(factor * low, factor * high) for low, high in pairs if shown != "none"],
                nested=bool(variable),
                overall=entry.overall,
                doubted=bool(entry.doubts),
            )
        )
    labels.require_all_used()
    kinds = ", ".join(dict.fromkeys(c.kind for entry in entries for c in entry.doubts))
    null = first.result.description.null
    limits = f"\n({level * 100:g}% CI)" * (not np.isnan(first.low))
    sides = arms if favours == "lower" else arms[::-1]
    return Forest(
        title="",
        x=f"{term}, {arms[0]} {'minus' if null == 0 else 'vs'} {arms[1]}"
        + ", percentage points" * (factor > 1),
        null=null,
        log=on_log_scale(first.result),
        trees=trees,
        heads=[
            *(f"{arm}\nevents/rows" for arm in arms[: len(blank)]),
            capitalised(first.result.description.measure) + limits,
            *["p for\ninteraction"] * tested,
        ],
        sides=[f"favours {arm}" for arm in sides if favours],
        foot=f"* Its limits are in doubt: {kinds}." * bool(kinds),
    )
