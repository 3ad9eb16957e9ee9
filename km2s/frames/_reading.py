"""Reading the columns of a study into a sample."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Literal

import numpy as np
from attrs import evolve, field, frozen

from km2s.core import BoolArray, DataError, IntArray, Sample, silenced, warn
from km2s.core.engine import collecting, counted, listed, merged, report
from km2s.frames import _guards as guards
from km2s.frames import _roles
from km2s.frames._coding import numbers, text_of
from km2s.frames._columns import Column
from km2s.frames._covariates import Variable, encode
from km2s.frames._described import Variables, snapshot
from km2s.frames._formulas import Formula
from km2s.frames._origin import Origin
from km2s.frames._rows import chosen, complete
from km2s.frames._source import Frame, Source, Spec
from km2s.frames._starts import starts
from km2s.frames._times import durations
from km2s.nuisance import column_names

_RESERVED = {"time", "event", "weights", "counts", "cluster", "stratum"}


def _roles_or_none(roles: Mapping[str, Spec] | None) -> Mapping[str, Spec]:
    return roles or {}


@frozen(kw_only=True)
class Layout:
    """Which columns play which part, and what their values mean. `km2s.prepare` describes them."""

    time: Spec
    event: Spec
    start: Spec | None = None
    ended: object = None
    competing: object = None
    treated: object = None
    control: object = None
    binary: Mapping[str, Spec] = field(default=None, converter=_roles_or_none)
    categorical: Mapping[str, Spec] = field(default=None, converter=_roles_or_none)
    # More of those, which a row may lack and still be kept.
    subgroups: Sequence[str] = field(default=(), converter=column_names)
    covariates: str | Iterable[str] | None = None
    extras: Iterable[str] = ()
    weights: Spec | None = None
    counts: Spec | None = None
    cluster: Spec | None = None
    strata: Spec | None = None
    missing: Literal["raise", "drop"] = "raise"

    @property
    def categories(self) -> dict[str, Spec]:
        """Every role that has any number of levels."""
        return {**self.categorical, **{name: name for name in self.subgroups}}


def read_sample(data: Frame, layout: Layout) -> tuple[Sample, Origin]:
    """The rows and columns in use, validated and coded, and a record of where they came from."""
    if layout.missing not in ("raise", "drop"):
        raise DataError(f'missing must be "raise" or "drop"; got {layout.missing!r}.')
    source = Source(data)
    with collecting() as caveats:
        whole = _Columns.of(source, layout)
        kept = _complete(whole, layout)
        rows = chosen(kept, whole.roles.get("weights"), whole.roles.get("counts"))
        columns = (
            whole
            if kept.all() and "counts" not in whole.roles and len(rows) == len(kept)
            else whole.take(rows)
        )
        sample, variables, meanings = _coded(columns, layout, len(rows))
        further = tuple(sample.extras)
        guards.check_comparisons(source, whole.roles)
        guards.check_dropped(kept, whole.roles)
        guards.check_sample(sample, columns.roles["time"])
        if "start" in columns.roles:
            started, start = starts(columns.roles["start"], sample.time)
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
    origin = Origin(
        frame=source.kind,
        index=data.index if source.kind == "pandas" else None,
        time=clock,
        kept=np.bincount(rows, minlength=len(kept)) > 0,
        rows=rows if "counts" in columns.roles else None,
        design={role: name for role, name in names.items() if name and role != "time"},
        outcome=_roles.outcome_name(clock, columns.roles["event"], meanings["ended"]),
        arms=_roles.arm_names(columns.roles["treatment"], arms) if arms else (),
        extras=further,
        columns={name: (v.reference, v.columns) for name, v in variables.items()},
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
        ),
    )
    return sample, origin


@frozen(eq=False)
class _Columns:
    """Every column in use. `covariates` names those of `variables` that a score adjusts for."""

    roles: dict[str, Column]
    variables: dict[str, Column]
    strata: dict[str, Column]
    covariates: list[str]
    extras: list[str]
    formula: Formula | None

    @staticmethod
    def of(source: Source, layout: Layout) -> "_Columns":
        own = [*layout.binary, *layout.categories]
        own += [] if layout.start is None else ["start", "started"]
        if clash := [role for role in own if role in _RESERVED or own.count(role) > 1]:
            raise DataError(
                f"The role {clash[0]!r} is reserved or given twice.", "Call it otherwise."
            )
        specs = {"time": layout.time, "event": layout.event, **layout.binary, **layout.categories}
        specs |= {} if layout.start is None else {"start": layout.start}
        specs = {role: source.named(spec) for role, spec in specs.items()}
        named = [s for role, s in specs.items() if isinstance(s, str) and role != "instrument"]
        if twice := [name for name in named if named.count(name) > 1]:
            raise DataError(f"Column {twice[0]!r} is given for two roles.", "Each needs its own.")
        design = {"weights": layout.weights, "counts": layout.counts, "cluster": layout.cluster}
        specs |= {role: source.named(spec) for role, spec in design.items() if spec is not None}

        given, formula = layout.covariates, None
        if (
            isinstance(given, str)
            and given not in source.names
            and not given.strip().isidentifier()
        ):
            formula = Formula.of(given, source.names)
        covariates = (
            formula.columns if formula else list(column_names(() if given is None else given))
        )
        terms = {str(term) for term in formula.terms} - set(source.names) if formula else set()
        extras = [name for name in column_names(layout.extras) if name not in terms]
        for outcome in (specs["time"], specs["event"]):
            if isinstance(outcome, str) and outcome in (*covariates, *extras):
                raise DataError(
                    f"Column {outcome!r} is the outcome, so it cannot also be a covariate."
                )
        if isinstance(start := specs.get("start"), str) and start in (*covariates, *extras):
            raise DataError(f"Column {start!r} is the start, which is not known at time 0.")
        layers = [source.named(spec) for spec in _listed(layout.strata, source)]
        source.load([*specs.values(), *covariates, *extras, *layers])
        purposes = dict.fromkeys(extras, "a score or a model of survival")
        purposes |= dict.fromkeys(covariates, "the formula" if formula else "covariates")
        return _Columns(
            {role: source.column(spec, role) for role, spec in specs.items()},
            {name: source.column(name, purpose) for name, purpose in purposes.items()},
            {column.name: column for column in (source.column(s, "strata") for s in layers)},
            covariates,
            extras,
            formula,
        )

    def take(self, rows: BoolArray | IntArray) -> "_Columns":
        roles, variables, strata = (
            {key: column.take(rows) for key, column in group.items()}
            for group in (self.roles, self.variables, self.strata)
        )
        return _Columns(roles, variables, strata, self.covariates, self.extras, self.formula)


def _listed(strata: Spec | None, source: Source) -> Sequence[Spec]:
    """A list is of columns, unless it is as long as the data and does not name any."""
    if not isinstance(strata, list | tuple):
        return [] if strata is None else [strata]
    names = all(isinstance(name, str) for name in strata) and source.has(strata)
    return strata if len(strata) != source.rows or names else [strata]


def _complete(columns: _Columns, layout: Layout) -> BoolArray:
    """The rows with a value in every column, and in every factor of the formula."""
    spared = layout.subgroups if layout.missing == "drop" else ()
    needed = (c for role, c in columns.roles.items() if role not in spared or c.missing.all())
    if layout.start is not None:  # No start is no missing value.
        needed = (column for column in needed if column is not columns.roles["start"])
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
    kept = complete(gaps, len(present), layout.missing, remedy)
    if remedy is not None:
        warn(remedy, kind="rows left out")
    return kept


def _coded(
    columns: _Columns, layout: Layout, rows: int
) -> tuple[Sample, dict[str, Variable], _roles.Meanings]:
    """The sample, its covariates with their names, and the coding of the event."""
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
    if columns.formula is None:
        adjusted = encode(columns.variables[name] for name in columns.covariates)
    else:
        adjusted = columns.formula.encode(columns.variables, rows)
    further = encode(columns.variables[name] for name in columns.extras if name not in adjusted)
    time = durations(columns.roles["time"])
    ending, meanings = _roles.endings(columns.roles["event"], layout.ended, layout.competing)
    sample = Sample(
        time,
        ending > 0,
        competing=ending == 2 if (ending == 2).any() else None,
        weight=numbers(columns.roles["weights"]) if "weights" in columns.roles else np.ones(rows),
        roles={name: role.codes for name, role in roles.items()},
        covariates={name: variable.values for name, variable in adjusted.items()},
        extras={name: variable.values for name, variable in further.items()},
        labels={name: role.labels for name, role in roles.items() if role.labels},
        levels={name: role.levels for name, role in roles.items() if role.levels},
    )
    return sample, adjusted, meanings
