"""Which columns play which part, and those columns as they come from the frame."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

from attrs import field, frozen

from km2s.core import BoolArray, DataError, IntArray
from km2s.frames._columns import Column
from km2s.frames._formulas import Formula
from km2s.frames._source import Source, Spec
from km2s.nuisance import column_names

_RESERVED = {"time", "event", "weights", "counts", "cluster", "stratum"}


def _roles_or_none(roles: Mapping[str, Spec] | None) -> Mapping[str, Spec]:
    return roles or {}


@frozen(kw_only=True)
class Layout:
    """Which columns play which part, and what their values mean. `km2s.prepare` describes them."""

    time: Spec
    event: Spec
    entry: Spec | None = None
    since: object = None
    id: Spec | None = None
    start: Spec | None = None
    deviation: Spec | None = None
    protocol: bool = False  # Whether a subject is censored when it leaves its first treatment.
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

    def __attrs_post_init__(self) -> None:
        if self.missing not in ("raise", "drop"):
            raise DataError(f'missing must be "raise" or "drop"; got {self.missing!r}.')
        if self.id is not None and self.entry is None:
            raise DataError(
                "With id=, a row is an interval of a subject's time, and entry= is its start.",
                "For a row a period, the entry is the time less one period. If each subject has "
                "one row, leave out id=.",
            )
        if self.id is not None and self.counts is not None:
            raise DataError("counts= repeats rows, and cannot repeat the histories of id=.")

    @property
    def moments(self) -> dict[str, Spec]:
        """The times that are given beside `time`."""
        every = {"entry": self.entry, "start": self.start, "deviation": self.deviation}
        return {role: spec for role, spec in every.items() if spec is not None}

    @property
    def may_be_blank(self) -> list[str]:
        """The times that are missing where there was none."""
        return [role for role in self.moments if role != "entry"]

    @property
    def categories(self) -> dict[str, Spec]:
        """Every role that has any number of levels."""
        return {**self.categorical, **{name: name for name in self.subgroups}}


@frozen(eq=False)
class Columns:
    """Every column in use. `covariates` names those of `variables` that a score adjusts for."""

    roles: dict[str, Column]
    variables: dict[str, Column]
    strata: dict[str, Column]
    covariates: list[str]
    extras: list[str]
    formula: Formula | None

    @staticmethod
    def of(source: Source, layout: Layout) -> "Columns":
        own = [*layout.binary, *layout.categories]
        own += layout.moments
        own += [] if layout.start is None else ["started"]
        own += [] if layout.id is None else ["id"]
        if clash := [role for role in own if role in _RESERVED or own.count(role) > 1]:
            raise DataError(
                f"The role {clash[0]!r} is reserved or given twice.", "Call it otherwise."
            )
        specs = {"time": layout.time, "event": layout.event, **layout.binary, **layout.categories}
        specs |= layout.moments
        specs = {role: source.named(spec) for role, spec in specs.items()}
        named = [s for role, s in specs.items() if isinstance(s, str) and role != "instrument"]
        if twice := [name for name in named if named.count(name) > 1]:
            raise DataError(f"Column {twice[0]!r} is given for two roles.", "Each needs its own.")
        design = {"weights": layout.weights, "counts": layout.counts, "cluster": layout.cluster}
        design["id"] = layout.id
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
        for role in layout.may_be_blank:
            if isinstance(name := specs[role], str) and name in (*covariates, *extras):
                raise DataError(f"Column {name!r} is the {role}, which is not known at time 0.")
        if layout.protocol and layout.id is not None:
            for role in ("treatment", "entry"):
                if isinstance(name := specs[role], str) and name in covariates:
                    raise DataError(
                        f"Column {name!r} is the {role}, which shows when a subject leaves, so it "
                        "cannot also explain that.",
                        "Leave it out of the covariates. Each arm has a model of its own, whose "
                        "baseline hazard changes with time.",
                    )
        layers = [source.named(spec) for spec in _listed(layout.strata, source)]
        source.load([*specs.values(), *covariates, *extras, *layers])
        purposes = dict.fromkeys(extras, "a score or a model of survival")
        purposes |= dict.fromkeys(covariates, "the formula" if formula else "covariates")
        return Columns(
            {role: source.column(spec, role) for role, spec in specs.items()},
            {name: source.column(name, purpose) for name, purpose in purposes.items()},
            {column.name: column for column in (source.column(s, "strata") for s in layers)},
            covariates,
            extras,
            formula,
        )

    def take(self, rows: BoolArray | IntArray) -> "Columns":
        roles, variables, strata = (
            {key: column.take(rows) for key, column in group.items()}
            for group in (self.roles, self.variables, self.strata)
        )
        return Columns(roles, variables, strata, self.covariates, self.extras, self.formula)


def _listed(strata: Spec | None, source: Source) -> Sequence[Spec]:
    """A list is of columns, unless it is as long as the data and does not name any."""
    if not isinstance(strata, list | tuple):
        return [] if strata is None else [strata]
    names = all(isinstance(name, str) for name in strata) and source.has(strata)
    return strata if len(strata) != source.rows or names else [strata]
