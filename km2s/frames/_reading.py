"""Reading the columns of a study into a sample."""

import numpy as np
from attrs import evolve

from km2s.core import DataError, History, Sample, silenced
from km2s.core.engine import collecting, listed, merged, report
from km2s.frames import _guards as guards
from km2s.frames import _roles
from km2s.frames._coding import covariate_numbers, is_numeric, numbers, text_of
from km2s.frames._covariates import Variable, encode
from km2s.frames._described import Variables, snapshot
from km2s.frames._histories import codes_over_time, note_changes
from km2s.frames._layout import Columns, Layout
from km2s.frames._leaving import on_protocol
from km2s.frames._origin import Origin
from km2s.frames._source import Frame, Source
from km2s.frames._starts import starts
from km2s.frames._used import Used, complete_rows
from km2s.frames._values import check_far_values, check_repeated_subjects


def read_sample(data: Frame, layout: Layout) -> tuple[Sample, Origin]:
    """The rows and columns in use, validated and coded, and a record of where they came from."""
    source = Source(data)
    with collecting() as caveats:
        whole = Columns.of(source, layout)
        kept = complete_rows(whole, layout)
        used = Used.of(whole, kept, layout)
        heads = used.one_a_subject()
        columns = heads.columns
        sample, variables, meanings = _coded(used, heads, layout)
        further = tuple(sample.extras)
        guards.check_comparisons(source, whole.roles)
        guards.check_dropped(kept, whole.roles)
        _check(sample, used.columns)
        if heads.spans.entry is not None and sample.time.min() >= 0:
            guards.check_negative(heads.spans.entry, "entry")
        if layout.protocol:
            sample = on_protocol(sample, used, layout)
        elif sample.history is not None:
            for role in layout.binary:
                note_changes(sample.history, role, columns.roles[role])
        if layout.start is not None:
            started, start = starts(columns.roles["start"], sample.time)
            guards.check_clock_changes(columns.roles["start"], start, "start")
            roles, extras = {**sample.roles, "started": started}, {**sample.extras, "start": start}
            sample = evolve(sample, roles=roles, extras=extras)
        if layout.ended is None:
            guards.check_event_name(columns.roles["event"])
    report(merged(caveats))
    time, arms = columns.roles["time"], sample.levels.get("treatment")
    clock = (time.source or time.name) + " (days)" * (time.kind == "days")
    coding = ", ".join(f"{listed(map(text_of, v), 6)} = {word}" for word, v in meanings.items())
    names = {role: c.name if c.by_name else "as passed" for role, c in columns.roles.items()}
    own = [names.pop(role) for role in layout.categories if names[role] == role]
    names |= {
        "groups": ", ".join(own),
        "event": f"{names['event']} ({coding})",
        "strata": ", ".join(columns.strata),
    }
    since = heads.spans.start
    origin = Origin(
        frame=source.kind,
        index=data.index if source.kind == "pandas" else None,
        time=clock,
        in_days=time.kind == "days",
        since=since if layout.since is not None else since or None,
        kept=np.bincount(used.rows, minlength=len(kept)) > 0,
        places=heads.rows,
        firsts=used.firsts,
        design={role: name for role, name in names.items() if name and role != "time"},
        outcome=_roles.outcome_name(clock, columns.roles["event"], meanings["ended"]),
        arms=_roles.arm_names(columns.roles["treatment"], arms) if arms else (),
        extras=further,
        columns={name: (v.reference, v.columns) for name, v in variables.items()},
        dummies={name: level for v in variables.values() for name, level in v.levels.items()},
        caveats=tuple(evolve(caveat, category=None) for caveat in merged(caveats)),
        facts={"dropped": int((~kept).sum())},
        variables=Variables(
            {name: whole.variables[name] for name in whole.covariates},
            frozenset(
                [*filter(whole.formula.is_category, whole.covariates)] if whole.formula else ()
            ),
            whole.formula.uses if whole.formula else {name: {name} for name in whole.covariates},
            None if source.lazy else snapshot(data),
            whole.roles["time"],
            {name: whole.variables[name] for name in whole.extras}
            | {name: whole.roles[name] for name in layout.subgroups},
        ),
    )
    return sample, origin


def _check(sample: Sample, columns: Columns) -> None:
    """The guards that need the coded sample."""
    guards.check_sample(sample, columns.roles["time"])
    if "counts" not in columns.roles:
        check_repeated_subjects(sample)
    for name, column in columns.variables.items():
        if is_numeric(column) and not (columns.formula and columns.formula.is_category(name)):
            with silenced():
                values = covariate_numbers(column)
            check_far_values(name, values)


def _coded(
    used: Used, heads: Used, layout: Layout
) -> tuple[Sample, dict[str, Variable], _roles.Meanings]:
    """The sample, its covariates with their names, and the coding of the event.

    It has a row for each of the `heads`. Variables are coded over all the rows that are `used`.
    """
    roles, spans, columns = _coded_roles(heads.columns, layout), heads.spans, used.columns
    if columns.formula is None:
        adjusted = encode(columns.variables[name] for name in columns.covariates)
    else:
        adjusted = columns.formula.encode(columns.variables, len(used.rows))
    further = encode(columns.variables[name] for name in columns.extras if name not in adjusted)
    covariates, extras = (
        {name: v.values for name, v in own.items()} for own in (adjusted, further)
    )
    history = None
    if used.subjects is not None and used.spans.entry is not None:
        over_time = {
            role: codes_over_time(columns.roles[role], used.subjects, roles[role].codes)
            for role in layout.binary
        }
        for role in over_time.keys() & {*extras, *covariates}:
            if columns.roles[role].name != role:
                raise DataError(f"A covariate has the name of the role {role!r}.", "Rename it.")
        variables = extras | covariates | over_time
        history = History(used.subjects.number, used.spans.entry, used.spans.time, variables)
        covariates, extras = (
            {name: values[history.first] for name, values in own.items()}
            for own in (covariates, extras)
        )
    weights = heads.columns.roles.get("weights")
    ending, meanings = _roles.endings(heads.columns.roles["event"], layout.ended, layout.competing)
    sample = Sample(
        spans.time,
        ending > 0,
        entry=spans.entry if spans.late else None,
        since=spans.start,
        history=history,
        competing=ending == 2 if (ending == 2).any() else None,
        weight=np.ones(len(ending)) if weights is None else numbers(weights),
        roles={name: role.codes for name, role in roles.items()},
        covariates=covariates,
        extras=extras,
        labels={name: role.labels for name, role in roles.items() if role.labels},
        levels={name: role.levels for name, role in roles.items() if role.levels},
    )
    return sample, adjusted, meanings


def _coded_roles(columns: Columns, layout: Layout) -> dict[str, _roles.Role]:
    roles = {
        role: _roles.arms(columns.roles[role], layout.treated, layout.control)
        if role == "treatment"
        else _roles.binary(columns.roles[role], role)
        for role in layout.binary
    }
    roles |= {role: _roles.categorical(columns.roles[role]) for role in layout.categories}
    if "cluster" in columns.roles:
        roles["cluster"] = _roles.clusters(columns.roles["cluster"])
    if columns.strata:
        roles["stratum"] = _roles.strata(list(columns.strata.values()))
    return roles
