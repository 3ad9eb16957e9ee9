"""One result from the results of several imputations."""

import uuid
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean
from typing import overload

import numpy as np
from attrs import evolve

from km2s.core import Caveat, DataError, IdentificationWarning
from km2s.core.engine import merged, report
from km2s.inference import Pooling, Ruled, Scale
from km2s.results._bounds import Bounds
from km2s.results._result import AnyResult, Result, V
from km2s.results._results import Results

_LOST = 0.01  # The share of replicates that may be lost without much moving a 95% limit.


@overload
def pool(results: Sequence[Result[V]]) -> Result[V]: ...
@overload
def pool(results: Sequence[Results]) -> Results: ...
@overload
def pool(results: Sequence[Bounds]) -> Bounds: ...
def pool(
    results: "Sequence[AnyResult] | Sequence[Results] | Sequence[Bounds]",
) -> "AnyResult | Results | Bounds":
    """Pool the same analysis of several imputed data sets, by Rubin's rules.

    The rules apply to the whole covariance, so bands, tests and arms are kept. A ratio is pooled on
    the log scale. Each imputation's own limits stand for its error, so that few events and uneven
    weights are still allowed for, and the degrees of freedom are Barnard and Rubin's.
    ``facts["missing information"]`` is the share of it, and for a curve the largest.

    Parameters
    ----------
    results : sequence of Result, of Results, or of Bounds
        Two or more, with inference. Curves must be on one grid, so name their times.

    Examples
    --------
    >>> import km2s
    >>> def analysis(weeks):
    ...     data = km2s.prepare({"t": weeks, "d": [1, 1, 1, 1]}, time="t", event="d")
    ...     mean = km2s.kaplan_meier() >> km2s.functionals.Mean()
    ...     return data.estimate(mean, inference=km2s.Analytic())
    >>> pool([analysis([1, 2, 3, 4]), analysis([1, 2, 3, 6])]).estimate
    2.75
    """
    is_list = isinstance(results, Iterable) and not isinstance(results, Mapping)
    given = [*results] if is_list else []
    singles = [result for result in given if isinstance(result, Result)]
    groups = [result for result in given if isinstance(result, Results)]
    bounds = [result for result in given if isinstance(result, Bounds)]
    if len(given) < 2 or len(given) not in (len(singles), len(groups), len(bounds)):
        raise DataError(
            "pool takes a list of two or more Result, of Results or of Bounds: one an imputation."
        )
    if bounds:
        return _of_bounds(bounds)
    return _of_groups(groups) if groups else _single(singles)


def _of_bounds(every: Sequence[Bounds]) -> Bounds:
    """Each bound is pooled, and so are the plain limits, which their interval must hold."""
    sides = [[bounds.lower for bounds in every], [bounds.upper for bounds in every]]
    lower, upper = _together(sides, uuid.uuid4().hex, same_rows=True)
    plains, plain = [bounds._plain for bounds in every if bounds._plain], None
    if len(plains) == len(every):  # Those that 0.3 stored have none.
        logs = np.full(len(lower.values), lower.limits.scale.is_positive)
        pooling = Pooling.of([one.pivot for one in plains], logs)
        plain = pooling.confidence(slice(None), plains)[0]
    return Bounds(lower, upper, every[0].odds, plain=plain)


def _of_groups(groups: Sequence[Results]) -> Results:
    first = groups[0]
    if any(list(group) != list(first) for group in groups):
        raise _unlike("members", [list(group) for group in groups])
    columns = [[group[key] for group in groups] for key in first]
    # The variable that makes the subgroups may itself be imputed, so their sizes may differ.
    if all(group._joint for group in groups):
        members = _together(columns, uuid.uuid4().hex, same_rows=not first._by)
    else:
        members = [*map(_single, columns)]
    standings, overall = [g._standings for g in groups], [g._overall for g in groups]
    return evolve(
        first,
        members=dict(zip(first, members, strict=True)),
        standings=_of_groups([*filter(None, standings)]) if all(standings) else None,
        overall=_single([*filter(None, overall)]) if all(overall) else None,
    )


def _single(results: Sequence[AnyResult], same_rows: bool = True) -> AnyResult:
    return _together([results], None, same_rows)[0]


def _together(
    columns: Sequence[Sequence[AnyResult]], run: str | None, same_rows: bool
) -> list[AnyResult]:
    """Pool each member's imputations, with the covariance of all the members."""
    limits = [[*map(_poolable, column)] for column in columns]
    for column in columns:
        _require_alike(column, same_rows)
    logs = [all(one.scale.is_positive for one in column) for column in limits]
    imputations = []
    for members in zip(*limits, strict=True):
        parts = [member.uncertainty for member in members]
        parts = [
            part.on_log_scale() if log else part for part, log in zip(parts, logs, strict=True)
        ]
        imputations.append(parts[0].joined(parts[1:]))
    sizes = [len(column[0].values) for column in columns]
    pooling, edges = Pooling.of(imputations, np.repeat(logs, sizes)), np.cumsum([0, *sizes])
    places = map(slice, edges, edges[1:])
    return [_pooled(column, pooling, own, run) for column, own in zip(columns, places, strict=True)]


def _pooled(
    results: Sequence[AnyResult], pooling: Pooling, own: slice, run: str | None
) -> AnyResult:
    first, *others = results
    confidence, missing = pooling.confidence(own, [_poolable(one).confidence for one in results])
    values, share = confidence.pivot.estimate, float(missing.max())
    caveats = _caveats(results)
    if (np.isnan(values) & np.any([~np.isnan(result.values) for result in results], axis=0)).any():
        finding = "Where some imputation has no estimate, or a ratio of 0, the pooled one is NaN."
        report([lost := Caveat(finding, kind="not identified", category=IdentificationWarning)])
        caveats.append(evolve(lost, category=None))
    events = [result.facts["events"] for result in results if "events" in result.facts]
    if len(set(events)) > 1 and len({result.facts.get("rows") for result in results}) == 1:
        finding = (
            f"The imputations have from {min(events):,} to {max(events):,} events, as when the "
            "event is imputed too. Counts of events are their mean."
        )
        caveats.append(Caveat(finding, kind="method"))
    facts: dict[str, float] = {}
    for key, value in first.facts.items():
        mean = fmean(result.facts[key] for result in results if key in result.facts)
        facts[key] = round(mean) if isinstance(value, int) else mean
    about = first.description.shared_with([other.description for other in others])
    about = evolve(
        about,
        counts=_mean_counts([result.description.counts for result in results]),
        events_so_far=_mean_counts([result.description.events_so_far for result in results]),
    )
    amount = f"{share:.1%}" if first.index is None else f"up to {share:.1%}"
    arms = zip(*(result.arms for result in results), strict=True)
    timelines = [result.timeline for result in results if result.timeline]
    scale = Scale(confidence.low, confidence.high, np.zeros(len(values)))
    return evolve(
        first,
        values=values,
        description=evolve(
            about,
            method=f"Rubin's rules over {len(results)} imputations, each {about.method}",
            remarks=(("Missing", f"{amount} of the information"),),
        ),
        limits=Ruled(scale=scale, run=run, uncertainty=confidence.pivot, confidence=confidence),
        caveats=tuple(merged(caveats)),
        facts={**facts, "imputations": len(results), "missing information": share},
        arms=tuple(_single(arm, same_rows=False) for arm in arms),  # Checked as a whole.
        timeline=timelines[0].averaged(timelines[1:]) if timelines else None,
    )


def _mean_counts(tables: Sequence[Sequence[Sequence[int]]]) -> tuple[tuple[int, int], ...]:
    """The rounded mean of those tables of two columns that are not empty."""
    if not any(tables):
        return ()
    mean = np.mean([table for table in tables if table], axis=0)
    return tuple((round(first), round(second)) for first, second in mean.tolist())


def _caveats(results: Sequence[AnyResult]) -> list[Caveat]:
    """Of each kind, place and remedy, those of the imputation that has the gravest, and the most.

    Those of the other imputations differ in their figures.
    """
    found: dict[object, dict[int, list[Caveat]]] = defaultdict(lambda: defaultdict(list))
    for number, result in enumerate(results):
        for caveat in result.caveats:
            found[caveat.kind, caveat.where, caveat.remedy][number].append(caveat)

    def weight(caveats: list[Caveat]) -> tuple[bool, int]:
        return any(caveat.severity != "note" for caveat in caveats), len(caveats)

    return [caveat for alike in found.values() for caveat in max(alike.values(), key=weight)]


def _poolable(result: AnyResult) -> Ruled:
    """Its limits, if Rubin's rules can use them."""
    if not isinstance(result.limits, Ruled):
        raise DataError(
            "pool needs each result's covariance and limits.",
            "Pass inference=km2s.Analytic() or km2s.Bootstrap(), and compute again any that 0.1 or "
            "0.2 stored. An inverted band has no covariance.",
        )
    lost = result.limits.confidence.pivot.undefined_share[~np.isnan(result.values)].max(initial=0)
    if lost > _LOST:
        raise DataError(
            f"In one imputation {lost:.1%} of the replicates failed or are undefined, and Rubin's "
            "rules cannot count them against the limits.",
            'Use Bootstrap(weights="exponential"), which keeps every row, or Analytic().',
        )
    return result.limits


def _require_alike(results: Sequence[AnyResult], same_rows: bool) -> None:
    """Refuse what is not one analysis of one set of rows."""
    aspects = [_aspects(result, same_rows) for result in results]
    for name, first in aspects[0].items():
        if any(own[name] != first for own in aspects):
            raise _unlike(name, [own[name] for own in aspects])
    if not all(np.array_equal(np.asarray(r.index), np.asarray(results[0].index)) for r in results):
        raise DataError(
            "These curves are on different grids, as default grids can be.",
            "Name the times or levels in each analysis, as in Survival(first.index).",
        )


def _aspects(result: AnyResult, same_rows: bool) -> dict[str, object]:
    """What must be the same in every imputation."""
    about, facts = result.description, result.facts
    aspects: dict[str, object] = {
        "estimand": (about.term.label, about.contrast, about.subgroup, about.bound),
        "odds": about.odds,
        "setup": about.design and about.design.clauses,
        "columns": {"time": about.source.time, **about.source.roles},
        "since": about.source.since,
        "censoring": about.source.censoring,
    }
    if same_rows:
        aspects["trimming"] = "trimmed" in facts
        aspects["rows"] = facts.get("rows")
        if "trimmed" in facts:  # What is trimmed depends on the scores, and so on what was imputed.
            aspects["rows"] = facts["rows"] + facts["trimmed"]
        aspects["covariates"] = about.source.covariates
    return aspects


def _unlike(aspect: str, values: Sequence[object]) -> DataError:
    other = next(value for value in values if value != values[0])
    return DataError(
        f"pool takes the same analysis of each imputation, but these differ in their {aspect}: "
        f"{values[0]} against {other}."
    )
