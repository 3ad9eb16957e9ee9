"""Diagnostics: what the data can tell, before any effect is asked for."""

import difflib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
from attrs import frozen

from km2s.core import Caveat, DataError, IdentificationError, Sample, note, split, stack
from km2s.core.engine import collecting, flatten, measure_of, merged, report
from km2s.diagnostics._balance import arm_codes, weighting
from km2s.diagnostics._censoring import censoring
from km2s.diagnostics._figures import PLOTS, Context
from km2s.diagnostics._follow_up import arms, at_risk, at_risk_in_brief, follow_up
from km2s.diagnostics._imbalance import imbalance
from km2s.frames import Frame, Origin, arm_names
from km2s.results import Columns, Printout, header, to_frame
from km2s.setups import Setup

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROWS_PRINTED = 20
_LEGENDS = {
    "cells": "A cell is a group of rows within which censoring is allowed for. horizon: where its "
    "follow-up ends. unplaced: the estimated share of its spells that last longer. top_quantile: "
    "the highest quantile that it reaches.",
    "arms": "The range in which each arm's distribution, and so any effect, is identified.",
    "overlap": "Propensity scores by arm. largest_weight is in units of the arm's mean weight.",
    "balance": "Standardised differences before and after weighting, the largest if there are "
    "several arms. Below 0.1 is the usual aim. Variance ratios compare spreads, and should be near "
    "1.",
    "first_stage": "The standard error takes the instrument's score as known.",
    "trends": "A CDF cannot fall, or leave the range from 0 to 1. A fall of over three of its "
    "errors speaks against that assumption, and a small one does not speak for it.",
    "starts": "The rows that have started and that are still waiting; then those that still follow "
    "the treated and the control strategy, and what they are worth under their weights.",
    "censoring": "Does the hazard of censoring depend on covariates, within cells? This checks one "
    "sufficient condition. Nothing can test that censoring is independent of the outcome itself.",
}


@frozen(eq=False, repr=False)
class Diagnostics:
    """The outcome of `Study.diagnose`. Print it, or take its tables one by one.

    Attributes
    ----------
    caveats : tuple of Caveat
        What was found and what to try, the worst first.
    """

    caveats: tuple[Caveat, ...]
    _tables: Mapping[str, Columns]
    _about: tuple[tuple[str, str], ...]
    _frame: str
    _time: str
    _codes: Mapping[str, int]

    @property
    def notes(self) -> tuple[str, ...]:
        """The caveats, as printed."""
        return tuple(map(str, self.caveats))

    @property
    def names(self) -> tuple[str, ...]:
        """The tables that this study has.

        Always "cells" and "at_risk", and where they apply "arms", "overlap", "scores", "balance",
        "censoring", "first_stage", "support", "ties", "trends" and "starts".
        """
        return tuple(self._tables)

    def to_frame(self, name: str = "cells") -> Frame:
        """One table, in the kind of frame that came in."""
        return to_frame(self._table(name), self._frame)

    def plot(self, name: str = "at_risk", ax: "Axes | None" = None) -> "Axes":
        """Draw one table, and return the axes. All but "arms", "ties" and "trends" have one."""
        self._table(name)
        if name not in PLOTS or (name == "overlap" and "scores" not in self._tables):
            raise DataError(
                f"{name!r} has no plot. These do: {[n for n in PLOTS if n in self.names]}."
            )
        return PLOTS[name](ax, self._tables, Context(self._time, self._codes))

    def __repr__(self) -> str:
        return self._printout().text()

    def _repr_html_(self) -> str:
        return self._printout().html()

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
            count, legend = len(next(iter(table.values()))), _LEGENDS.get(name, "")
            if count > _ROWS_PRINTED:
                legend += f" {_ROWS_PRINTED} of {count} rows shown, and to_frame({name!r}) has all."
            shown = {
                key: np.asarray(values)[:_ROWS_PRINTED].tolist() for key, values in table.items()
            }
            sections.append((name, shown, legend.strip()))
        return Printout("Diagnostics", self._about, sections, self.notes)


def diagnose(sample: Sample, origin: Origin, setup: Setup) -> Diagnostics:
    """Make every table that can be made. One that cannot leaves a note, and the rest go on."""
    measure = measure_of(flatten([setup.treated, setup.control]))
    by = () if measure is None else measure.by
    cells = split(sample, by)
    tables = {"cells": follow_up(sample, cells), "at_risk": at_risk(sample, cells)}
    with collecting() as caveats:
        with _noting_failure():
            named = dict(zip(setup.labels, (setup.treated, setup.control), strict=True))
            if setup.arms and "treatment" in sample.levels:
                names = arm_names(sample)
                named = {names[i]: setup.arms[i] for i in (*range(1, len(names)), 0)}
            tables["arms"] = arms(stack(named)(sample))
        with _noting_failure():
            if setup.weighting is not None:
                tables |= weighting(sample, how := setup.weighting, origin.columns)
                for code in arm_codes(how.view(sample)[how.role])[:-1]:
                    left = imbalance(sample, how, how.weights(sample), origin.columns, code)
                    report([left.caveat] if left else [])
        for name, estimand in setup.tables.items():
            with _noting_failure():
                tables[name] = estimand(sample)
        if measure is not None:
            # An extra that has a role, as a start has, is no covariate.
            known = [*sample.covariates, *(x for x in sample.extras if x not in origin.design)]
            tables |= censoring(sample, known, by, measure.censoring, robust=bool(setup.arms))
    found = merged(caveat for caveat in (*origin.caveats, *caveats) if not caveat.errors_only)
    about = (
        ("Setup", setup.name),
        *(line for line in header(sample, origin, measure) if line[0]),
    )
    labels = sample.labels.get("treatment") or sample.labels.get("group", ())
    codes = {label: code for code, label in enumerate(labels)}
    return Diagnostics(tuple(found), tables, about, origin.frame, origin.time, codes)


@contextmanager
def _noting_failure() -> Iterator[None]:
    try:
        yield
    except IdentificationError as error:
        note(f"No effect can be estimated. {error}", kind="not identified")
