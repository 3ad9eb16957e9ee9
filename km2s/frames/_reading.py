"""Reading the columns of a study into a sample."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import numpy as np

from km2s.core import BoolArray, DataError, FloatArray, Sample, note, warn
from km2s.core.engine import Caveat, collecting, report
from km2s.frames import _coding as coding
from km2s.frames._columns import Column, Level
from km2s.frames._covariates import encode, encode_formula, formula_columns
from km2s.frames._origin import Origin
from km2s.frames._source import Frame, Source, Spec
from km2s.nuisance import column_names

_WORDS = {
    "treatment": ("control", "treated"),
    "instrument": ("instrument off", "instrument on"),
    "group": ("control group", "treated group"),
    "period": ("period before", "period after"),
}


def read_sample(
    data: Frame,
    *,
    time: Spec,
    event: Spec,
    binary: Mapping[str, Spec] | None,
    categorical: Mapping[str, Spec] | None,
    covariates: str | Iterable[str] | None,
    extras: Iterable[str],
    weights: Spec | None,
    cluster: Spec | None,
    strata: Spec | None,
    missing: Literal["raise", "drop"],
) -> tuple[Sample, Origin]:
    """The work of `km2s.prepare`, which describes the arguments."""
    if missing not in ("raise", "drop"):
        raise DataError(f'missing must be "raise" or "drop"; got {missing!r}.')
    binary, categorical, extras = binary or {}, categorical or {}, column_names(extras)
    reserved = {"time", "event", "weights", "cluster", "stratum"}
    if clash := (reserved & {*binary, *categorical}) | (binary.keys() & categorical.keys()):
        raise DataError(f"The role {clash.pop()!r} is reserved or given twice. Call it otherwise.")
    source = Source(data)
    formula = covariates if isinstance(covariates, str) and covariates not in source.names else None
    if formula is not None and not formula.strip().isidentifier():
        names = formula_columns(formula)
    else:
        formula, names = None, list(column_names(() if covariates is None else covariates))
    for outcome in (time, event):
        if isinstance(outcome, str) and outcome in (*names, *extras):
            raise DataError(f"Column {outcome!r} is the outcome, so it cannot also be a covariate.")

    specs = {"time": time, "event": event, **binary, **categorical}
    named = [spec for role, spec in specs.items() if isinstance(spec, str) and role != "instrument"]
    if twice := [name for name in named if named.count(name) > 1]:
        raise DataError(f"Column {twice[0]!r} is given for two roles. Each needs its own.")
    specs |= {k: v for k, v in (("weights", weights), ("cluster", cluster)) if v is not None}
    with collecting() as caveats:
        (roles, variables, layers), kept, dropped = _complete_rows(
            [
                {role: source.column(spec, role) for role, spec in specs.items()},
                {
                    name: source.column(name, "a score or censoring model")
                    for name in extras
                    if name not in names
                }
                | {
                    name: source.column(name, "the formula" if formula else "covariates")
                    for name in names
                },
                {c.name: c for c in (source.column(s, "strata") for s in _listed(strata, source))},
            ],
            missing,
        )
        codes, labels, levels = _roles(roles, binary, categorical, list(layers.values()))
        chosen = {name: variables[name] for name in names}
        adjusted = (
            encode_formula(formula, chosen, int(kept.sum())) if formula else encode(chosen.values())
        )
        further = encode(variables[name] for name in extras if name not in adjusted)
        duration = coding.durations(roles["time"])
        if negative := np.count_nonzero(duration < 0):
            note(f"{negative:,} times are negative, and are used as they are.")
        sample = Sample(
            duration,
            coding.binary(roles["event"], "event")[0],
            weight=coding.numbers(roles["weights"])
            if "weights" in roles
            else np.ones(len(duration)),
            roles=codes,
            covariates={name: variable.values for name, variable in adjusted.items()},
            extras={name: variable.values for name, variable in further.items()},
            labels=labels,
            levels=levels,
        )
    report(caveats)
    origin = Origin(
        frame=source.kind,
        time=roles["time"].name + " (days)" * (roles["time"].kind == "days"),
        kept=kept,
        design={role: roles[role].name for role in ("weights", "cluster") if role in roles}
        | ({"strata": ", ".join(layers)} if layers else {}),
        caveats=tuple(Caveat(caveat.message) for caveat in caveats),
        facts={"dropped": dropped},
        columns={name: (v.reference, v.columns) for name, v in adjusted.items()},
    )
    return sample, origin


def _listed(strata: Spec | None, source: Source) -> Sequence[Spec]:
    """A list is of columns, unless it is as long as the data and does not name any."""
    if not isinstance(strata, list | tuple):
        return [] if strata is None else [strata]
    return strata if len(strata) != source.rows or source.has(strata) else [strata]


def _complete_rows(
    groups: list[dict[str, Column]], missing: str
) -> tuple[list[dict[str, Column]], BoolArray, int]:
    """Drop incomplete and weightless rows. Also returns the rows kept and the count incomplete."""
    columns = [column for group in groups for column in group.values()]
    gaps = {column.name: column.missing for column in columns if column.missing.any()}
    kept = np.ones(len(columns[0].missing), dtype=bool)
    for column in columns:
        kept &= ~column.missing
    dropped = int((~kept).sum())
    counts = ", ".join(f"{gap.sum():,} in {name!r}" for name, gap in gaps.items())
    if dropped and (missing == "raise" or not kept.any()):
        remedy = 'Fill them, leave the column out, or pass missing="drop" to use the complete rows.'
        raise DataError(
            f"{dropped:,} of {len(kept):,} rows have a missing, empty or infinite value: {counts} "
            f"(first at row {int(kept.argmin())}, counting from 0). "
            + (remedy if kept.any() else "No row is complete. Fill them, or leave the column out.")
        )
    if dropped:
        note(f"{dropped:,} of {len(kept):,} rows were dropped for missing values: {counts}.")
    if (weights := groups[0].get("weights")) is not None:
        weight = coding.numbers(weights.take(kept))
        if (weight < 0).any() or not weight.any():
            raise DataError(
                f"Column {weights.name!r} holds the weights, so none may be negative and some must "
                f"be positive. It has {(weight < 0).sum():,} negative values, and its least is "
                f"{weight.min():g}."
            )
        if not weight.all():
            note(f"{(weight == 0).sum():,} rows have weight 0 and take no part.")
            kept[np.flatnonzero(kept)[weight == 0]] = False
    if not kept.all():
        groups = [{key: column.take(kept) for key, column in group.items()} for group in groups]
    return groups, kept, dropped


def _roles(
    columns: Mapping[str, Column],
    binary: Iterable[str],
    categorical: Iterable[str],
    strata: Sequence[Column],
) -> tuple[dict[str, FloatArray], dict[str, tuple[str, ...]], dict[str, tuple[Level, ...]]]:
    """Each role's codes, the text that stands for each code, and the levels of categories."""
    codes, labels, levels = {}, {}, {}
    for role in binary:
        column = columns[role]
        codes[role], levels[role] = coding.binary(
            column, role, any_order=role in ("group", "period")
        )
        labels[role] = tuple(f"{column.name} = {coding.text_of(v)}" for v in levels[role])
        if role in _WORDS:
            labels[role] = tuple(map("{} ({})".format, _WORDS[role], labels[role]))
        if np.ptp(codes[role]) == 0:
            raise DataError(
                f"Column {column.name!r}, given for {role}, has one value only: no row is "
                f"{labels[role][1 - int(codes[role][0])]}. Both are needed, so check the filtering."
            )
    for role in categorical:
        found, names = coding.categories(columns[role])
        codes[role], levels[role] = found.astype(np.float64), tuple(names)
        labels[role] = tuple(f"{columns[role].name} = {coding.text_of(name)}" for name in names)
    if "cluster" in columns:
        codes["cluster"] = coding.categories(columns["cluster"], warn)[0].astype(np.float64)
        if not codes["cluster"].any():
            raise DataError(
                f"Column {columns['cluster'].name!r} has one cluster only. It takes many."
            )
    if strata:
        codes["stratum"], labels["stratum"] = _cross(strata)
    return codes, labels, levels


def _cross(strata: Sequence[Column]) -> tuple[FloatArray, tuple[str, ...]]:
    """One code for each combination of the columns that occurs."""
    codes, labels = np.zeros(len(strata[0].values), dtype=np.intp), [""]
    for column in strata:
        own, levels = coding.categories(column)
        found, codes = np.unique(codes * len(levels) + own, return_inverse=True)
        if len(found) > max(30, len(codes) // 4):
            raise DataError(
                f"With column {column.name!r} there are {len(found):,} strata in {len(codes):,} "
                "rows, too many for a Kaplan-Meier curve in each. Group it, or use CoxCensoring."
            )
        labels = [
            f"{labels[before]}, {column.name} = {coding.text_of(levels[level])}"
            for before, level in zip(*np.divmod(found, len(levels)), strict=True)
        ]
    return codes.astype(np.float64), tuple(f"stratum {label[2:]}" for label in labels)
