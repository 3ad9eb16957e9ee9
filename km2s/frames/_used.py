"""The rows that take part: those that are complete, have weight, and are ever at risk."""

from contextlib import suppress

import numpy as np
from attrs import evolve, frozen

from km2s.core import BoolArray, DataError, IntArray, silenced, warn
from km2s.core.engine import counted
from km2s.frames import _guards as guards
from km2s.frames import _roles
from km2s.frames._columns import Column
from km2s.frames._entry import Spans
from km2s.frames._histories import Subjects, gaps_by_subject, in_order, require_fixed
from km2s.frames._layout import Columns, Layout
from km2s.frames._rows import chosen, complete

_FIXED = {"weights": "weight", "cluster": "cluster"}


@frozen(eq=False)
class Used:
    """Some `rows` of the frame, with their columns and times and, with id=, their subjects."""

    rows: IntArray
    columns: Columns
    spans: Spans
    subjects: Subjects | None = None

    @staticmethod
    def of(whole: Columns, kept: BoolArray, layout: Layout) -> "Used":
        """Of the rows that are `kept` for being complete. Histories are put in order."""
        subjects = None if layout.id is None else _subjects(whole, kept)
        rows = chosen(kept, whole.roles.get("weights"), whole.roles.get("counts"))
        everything = len(rows) == len(kept) and "counts" not in whole.roles
        columns = whole if everything else whole.take(rows)
        entry = None if layout.entry is None else columns.roles["entry"]
        used = Used(rows, columns, Spans.of(columns.roles["time"], entry, layout.since, rows))
        if entry is None and layout.since is None:
            return used
        with silenced():
            ended = _roles.endings(columns.roles["event"], layout.ended, layout.competing)[0] > 0
        if subjects is not None:
            subjects = subjects.take(np.flatnonzero(kept).searchsorted(rows))
            used, ended = evolve(used, subjects=subjects)._as_histories(ended)
        last = None if used.subjects is None else used.subjects.last
        at_risk = used.take(np.flatnonzero(used.spans.at_risk(ended, last)))
        firsts = at_risk.one_a_subject()
        for role in layout.binary if layout.since is not None or subjects else ():
            _require_both(used.columns.roles[role], firsts.columns.roles[role], layout)
        return at_risk

    def take(self, rows: IntArray) -> "Used":
        same = np.array_equal(rows, np.arange(len(self.rows)))
        return Used(
            self.rows[rows],
            self.columns if same else self.columns.take(rows),
            self.spans.take(rows),
            None if self.subjects is None else self.subjects.take(rows),
        )

    @property
    def firsts(self) -> IntArray | None:
        """See `Origin.firsts`."""
        if self.subjects is not None:
            return self.subjects.number[self.rows.argsort()]
        first_copies = np.flatnonzero(np.diff(self.rows, prepend=-1))
        return None if len(first_copies) == len(self.rows) else first_copies

    def one_a_subject(self) -> "Used":
        """Each subject's first row, with the time of its last."""
        if self.subjects is None:
            return self
        firsts = self.take(self.subjects.first)
        return evolve(firsts, spans=evolve(firsts.spans, time=self.spans.time[self.subjects.last]))

    def _as_histories(self, ended: BoolArray) -> tuple["Used", BoolArray]:
        """The rows in order, and which have an event that would be lost if they were left out.

        Every row gets its subject's event, which so outlives a last row that has no length.
        """
        assert self.subjects is not None and self.spans.entry is not None
        order = in_order(self.subjects, self.spans, ended)
        subjects = self.subjects.take(order)
        first, last = (order[own[subjects.number]] for own in (subjects.first, subjects.last))
        used = self.take(order)
        roles = {**used.columns.roles, "event": self.columns.roles["event"].take(last)}
        lost = ended[order] & (self.spans.entry[first] == self.spans.time[last])
        return evolve(used, columns=evolve(used.columns, roles=roles)), lost


def _require_both(every: Column, firsts: Column, layout: Layout) -> None:
    """Say why a role has one value, if that is not so in the frame."""
    if not len(firsts.distinct()[0]) == 1 < len(every.distinct()[0]):
        return
    if layout.since is not None:
        raise DataError(
            f"All the rows that last past since= have one value of {every.name!r}.",
            "Take another time.",
        )
    raise DataError(
        f"Every subject's first row has the same value of {every.name!r}, so there is one arm.",
        "For a treatment that starts during the spell, use km2s.dynamic, with one row a subject.",
    )


def _subjects(whole: Columns, kept: BoolArray) -> Subjects:
    """Those of the complete rows, once each is seen to have one weight, cluster and stratum."""
    subjects = Subjects.of(whole.roles["id"].take(kept))
    fixed = [(word, whole.roles.get(role)) for role, word in _FIXED.items()]
    for word, column in (*fixed, *(("stratum", column) for column in whole.strata.values())):
        if column is not None:
            require_fixed(subjects, word, column.take(kept))
    return subjects


def complete_rows(columns: Columns, layout: Layout) -> BoolArray:
    """The rows with a value in every column, and in every factor of the formula."""
    spared = layout.subgroups if layout.missing == "drop" else ()
    needed = (c for role, c in columns.roles.items() if role not in spared or c.missing.all())
    optional = [columns.roles[role] for role in layout.may_be_blank]
    needed = (column for column in needed if column not in optional)
    every = (*needed, *columns.variables.values(), *columns.strata.values())
    gaps = {c.name: c.missing for c in every}
    time = columns.roles["time"]
    event = columns.roles["event"]
    ended = None
    if time.missing.any() and not event.missing.all():
        with silenced(), suppress(DataError):  # A bad coding is reported later.
            ended = _roles.endings(event.take(~event.missing), layout.ended, layout.competing)[0]
    remedy = guards.open_spells_lack_times(time, ended, ~event.missing)
    present = ~np.any(list(gaps.values()), axis=0)
    if columns.formula is not None and present.any():
        with silenced():
            undefined = columns.formula.undefined(
                columns.take(present).variables, int(present.sum())
            )
        for factor, gap in undefined.items():
            if layout.missing == "raise" and present.all():
                raise DataError(
                    f"The term {factor} of the formula is NaN or infinite in "
                    f"{counted(gap.sum(), 'row')}, as the log of zero is.",
                    'Change the term, or pass missing="drop".',
                )
            gaps[factor] = np.zeros(len(present), dtype=bool)
            gaps[factor][present] = gap
    if layout.id is not None:
        gaps = gaps_by_subject(gaps, columns, layout.since)
    kept = complete(gaps, len(present), layout.missing, remedy, by_subject=layout.id is not None)
    if remedy is not None:
        warn(remedy, kind="rows left out")
    return kept
