"""Diagnostics: what the data can tell, before any effect is asked for."""

import difflib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING, Literal

import numpy as np
from attrs import evolve, frozen
from typing_extensions import TypeAliasType

from km2s.core import Caveat, DataError, IdentificationError, Sample, note, split
from km2s.core.engine import Trace, collecting, flatten, measure_of, merged, report
from km2s.diagnostics._balance import arm_codes, weighting
from km2s.diagnostics._censoring import censoring
from km2s.diagnostics._entry import entries, entry_caveats
from km2s.diagnostics._figures import PLOTS, Context, lines
from km2s.diagnostics._follow_up import arms, at_risk, at_risk_in_brief, follow_up
from km2s.diagnostics._imbalance import imbalance
from km2s.estimators import for_dropout, suits_doubly_robust
from km2s.frames import Frame, Origin
from km2s.results import Columns, Labels, Printed, Printout, Source, to_frame
from km2s.setups import Caption, Setup

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TableName = TypeAliasType(
    "TableName",
    Literal["cells", "at_risk", "arms", "overlap", "scores", "balance", "censoring"]
    | Literal["first_stage", "support", "ties", "trends", "starts", "entry"]
    | Literal["leaving", "leaving_model"]
    | str,
)
"""An editor offers the built-in tables, and a setup may have its own."""

_ROWS_PRINTED = 20
_LEGENDS = {
    "cells": "A cell is a group of rows within which censoring is allowed for. horizon: where its "
    "follow-up ends. unplaced: the estimated share of its spells that last longer. top_quantile: "
    "the highest quantile that it reaches.",
    "entry": "When rows come under observation. late: the share that enter after the start. "
    "fewest_at_risk: at any of the first half of the events. trend: an unweighted z-score, "
    "positive if later entrants have the higher hazard.",
    "arms": "The range in which each arm's distribution, and so any effect, is identified.",
    "overlap": "Propensity scores by arm. largest_weight is in units of the arm's mean weight.",
    "balance": "Standardised differences before and after weighting, the largest if there are "
    "several arms. Below 0.1 is the usual aim. Variance ratios compare spreads, and should be near "
    "1.",
    "censoring": "Does the hazard of censoring depend on covariates, within cells? This checks one "
    "sufficient condition. Nothing can test that censoring is independent of the outcome itself.",
}


@frozen(eq=False, repr=False)
class Diagnostics(Printed):
    """The outcome of `Study.diagnose`. Print it, or take its tables one by one.

    Attributes
    ----------
    caveats : tuple of Caveat
        What was found and what to try, the worst first.
    """

    caveats: tuple[Caveat, ...]
    _tables: Mapping[str, Columns]
    _setup: str
    _source: Source
    _captions: Mapping[str, Caption]
    _codes: Mapping[str, int]
    _dummies: Mapping[str, tuple[str, str]]

    @property
    def names(self) -> tuple[TableName, ...]:
        """The tables that this study has.

        Always "cells" and "at_risk", and where they apply "entry", "arms", "overlap", "scores",
        "balance", "censoring", and the setup's own, such as "first_stage" or "starts".
        """
        return tuple(self._tables)

    def to_frame(self, name: TableName = "cells") -> Frame:
        """One table, in the kind of frame that came in."""
        return to_frame(self._table(name), self._source.frame)

    def plot(
        self,
        name: TableName = "at_risk",
        ax: "Axes | None" = None,
        *,
        labels: Mapping[str, str] | None = None,
    ) -> "Axes":
        """Draw one table, and return the axes. "entry", "arms", "ties" and "trends" have none.

        `labels` renames covariates and their levels, as it does in `Study.table_one`.
        """
        self._table(name)
        plots = dict(PLOTS)
        plots |= {key: partial(lines, key, own) for key, own in self._captions.items() if own.lines}
        if name not in plots or (name == "overlap" and "scores" not in self._tables):
            raise DataError(
                f"{name!r} has no plot. These do: {[n for n in plots if n in self.names]}."
            )
        context = Context(self._source.time, self._codes, self._dummies, Labels(labels))
        ax = plots[name](ax, self._tables, context)
        context.labels.require_all_used()
        return ax

    def _table(self, name: str) -> Columns:
        if name not in self._tables:
            near = difflib.get_close_matches(str(name), self.names, n=1)
            hint = f" Did you mean {near[0]!r}?" if near else ""
            raise DataError(f"This study has no table {name!r}, only {list(self.names)}.{hint}")
        return self._tables[name]

    def _printout(self) -> Printout:
        sections = []
        for name, table in self._tables.items():
            if name == "scores":
                continue
            table = at_risk_in_brief(table) if name == "at_risk" else table
            count = len(next(iter(table.values())))
            legend = (
                self._captions[name].legend if name in self._captions else _LEGENDS.get(name, "")
            )
            if count > _ROWS_PRINTED:
                legend += f" {_ROWS_PRINTED} of {count} rows shown, and to_frame({name!r}) has all."
            shown = {
                key: np.asarray(values)[:_ROWS_PRINTED].tolist() for key, values in table.items()
            }
            sections.append((name, shown, legend.strip()))
        return Printout(
            "Diagnostics", [("Setup", self._setup), *self._source.lines], sections, self.notes
        )


def diagnose(sample: Sample, origin: Origin, setup: Setup) -> Diagnostics:
    """Make every table that can be made. One that cannot leaves a note, and the rest go on."""
    measure = measure_of(flatten([setup.treated, setup.control]))
    by = () if measure is None else measure.by
    cells = split(sample, by)
    tables = {"cells": follow_up(sample, cells), "at_risk": at_risk(sample, cells)}
    if sample.entry is not None:
        tables["entry"] = entries(sample, by)
    with collecting() as caveats:
        with _noting_failure():
            named = dict(zip(setup.labels, (setup.treated, setup.control), strict=True))
            if setup.arms and origin.arms:
                named = {origin.arms[i]: setup.arms[i] for i in (*range(1, len(origin.arms)), 0)}
            trace = Trace(named.values(), sample)
            tables["arms"] = arms(dict(zip(named, trace.outputs, strict=True)))
            of_entry = (caveat for slot in trace.slots for caveat in entry_caveats(slot))
            report(caveat for caveat in of_entry if caveat.kind == "dependent entry")
        with _noting_failure():
            if setup.weighting is not None:
                tables |= weighting(sample, how := setup.weighting, origin.columns)
                for code in arm_codes(how.view(sample)[how.role])[:-1]:
                    left = imbalance(sample, how, how.weights(sample), origin.columns, code)
                    report([left.caveat] if left else [])
        for name, estimand in setup.tables.items():
            with _noting_failure():
                tables[name] = _with_dummies(estimand(sample), origin)
        if measure is not None:
            known = [*sample.covariates, *origin.extras]
            robust = bool(setup.arms) and suits_doubly_robust(sample)
            tables |= censoring(for_dropout(sample), known, by, measure.censoring, robust)
    found = merged(caveat for caveat in (*origin.caveats, *caveats) if not caveat.errors_only)
    name = "; ".join([setup.name, *setup.options])
    source = evolve(Source.of(sample, origin, measure), cells=())
    codes = _arms_of(sample, by)
    return Diagnostics(tuple(found), tables, name, source, setup.captions, codes, origin.dummies)


def _with_dummies(table: Columns, origin: Origin) -> Columns:
    """A setup's table. A "covariate" that has a row for each of its dummies gets their names."""
    if "covariate" not in table:
        return table
    names: list[object] = []
    for name, rows in groupby(table["covariate"]):
        count, dummies = len(list(rows)), origin.columns.get(str(name), (None, ()))[1]
        names += dummies if len(dummies) == count else [name] * count
    return {**table, "covariate": names}


def _arms_of(sample: Sample, by: tuple[str, ...]) -> dict[str, int]:
    """For the name of each arm, and of each cell that lies in one, the arm's code."""
    role = "treatment" if "treatment" in sample.labels else "group"
    codes = {label: code for code, label in enumerate(sample.labels.get(role, ()))}
    if role in by:
        cells = (*split(sample, by), *split(sample, by, strata=False))
        codes |= {cell.name: cell.codes[by.index(role)] for cell in cells}
    return codes


@contextmanager
def _noting_failure() -> Iterator[None]:
    try:
        yield
    except IdentificationError as error:
        note(f"No effect can be estimated. {error}", kind="not identified")
