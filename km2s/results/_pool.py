"""One result from the results of several imputations."""

import re
import uuid
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import overload

import numpy as np
from attrs import evolve

from km2s.core import Caveat, DataError, IdentificationWarning
from km2s.core.engine import merged, report
from km2s.inference import Pooling, Scale
from km2s.results._header import common_lines
from km2s.results._result import AnyResult, Result, V
from km2s.results._results import Results

_SAME_LINES = ("Setup", "Columns", "Censoring")
_LOST = 0.01  # The share of replicates that may be lost without much moving a 95% limit.


@overload
def pool(results: Sequence[Result[V]]) -> Result[V]: ...
@overload
def pool(results: Sequence[Results]) -> Results: ...
def pool(results: "Sequence[AnyResult] | Sequence[Results]") -> "AnyResult | Results":
    """Pool the same analysis of several imputed data sets, by Rubin's rules.

    The rules apply to the whole covariance, so bands, tests and arms are kept. A ratio is pooled on
    the log scale. Each imputation's own limits stand for its error, so that few events and uneven
    weights are still allowed for, and the degrees of freedom are Barnard and Rubin's.
    ``facts["missing information"]`` is the share of it, and for a curve the largest.

    Parameters
    ----------
    results : sequence of Result, or of Results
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
    given = [] if isinstance(results, Mapping | Result) else [*results]
    singles = [result for result in given if isinstance(result, Result)]
    groups = [result for result in given if isinstance(result, Results)]
    if len(given) < 2 or len(given) not in (len(singles), len(groups)):
        raise DataError(
            "pool takes a list of two or more Result, or of Results: one an imputation."
        )
    return _of_groups(groups) if groups else _single(singles)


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
    for column in columns:
        _require_alike(column, same_rows)
    logs = [
        all((r._scale.low == 0).all() and np.isinf(r._scale.high).all() for r in c) for c in columns
    ]
    imputations = []
    for members in zip(*columns, strict=True):
        parts = [member._sampling("pooling") for member in members]
        parts = [
            part.on_log_scale() if log else part for part, log in zip(parts, logs, strict=True)
        ]
        imputations.append(parts[0].joined(parts[1:]))
    sizes = [len(column[0]._values) for column in columns]
    pooling, edges = Pooling.of(imputations, np.repeat(logs, sizes)), np.cumsum([0, *sizes])
    places = map(slice, edges, edges[1:])
    return [
        evolve(_pooled(column, pooling, own), run=run)
        for column, own in zip(columns, places, strict=True)
    ]


def _pooled(results: Sequence[AnyResult], pooling: Pooling, own: slice) -> AnyResult:
    first = results[0]
    confidence, missing = pooling.confidence(own, [r._confidence for r in results if r._confidence])
    values, share = confidence.pivot.estimate, float(missing.max())
    caveats = _caveats(results)
    if (np.isnan(values) & np.any([~np.isnan(result._values) for result in results], axis=0)).any():
        finding = "Where some imputation has no estimate, or a ratio of 0, the pooled one is NaN."
        report([lost := Caveat(finding, kind="not identified", category=IdentificationWarning)])
        caveats.append(evolve(lost, category=None))
    methods = "; ".join(dict.fromkeys(dict(result._about)["Inference"] for result in results))
    about = (
        *(line for line in common_lines([r._about for r in results]) if line[0] != "Inference"),
        ("Inference", f"Rubin's rules over {len(results)} imputations, each {methods}"),
        ("Missing", f"{'up to ' * (first.index is not None)}{share:.1%} of the information"),
    )
    facts: dict[str, float] = {}
    for key, value in first.facts.items():
        mean = fmean(result.facts[key] for result in results if key in result.facts)
        facts[key] = round(mean) if isinstance(value, int) else mean
    arms = [result._arms for result in results if result._arms]
    both = [_single(arm, same_rows=False) for arm in zip(*arms, strict=True)]  # Checked as a whole.
    counts = tuple(
        (arm[0][0], round(fmean(c[1] for c in arm)), round(fmean(c[2] for c in arm)))
        for arm in zip(*(result._counts for result in results if result._counts), strict=True)
    )
    timelines = [result._timeline for result in results if result._timeline]
    return evolve(
        first,
        values=values,
        uncertainty=confidence.pivot,
        confidence=confidence,
        scale=Scale(confidence.low, confidence.high, np.zeros(len(values))),
        about=about,
        caveats=tuple(merged(caveats)),
        facts={**facts, "imputations": len(results), "missing information": share},
        arms=(both[0], both[1]) if both else None,
        counts=counts,
        course=timelines[0].averaged(timelines[1:]) if timelines else None,
    )


def _caveats(results: Sequence[AnyResult]) -> list[Caveat]:
    """Of each cause, the gravest that any imputation has. The others differ only in figures."""
    found: dict[object, Caveat] = {}
    for caveat in (caveat for result in results for caveat in result.caveats):
        cause = (
            caveat.kind,
            caveat.where,
            caveat.remedy or re.sub(r"[\d.,]+", "", caveat.finding)[:20],
        )
        if cause not in found or found[cause].severity == "note" != caveat.severity:
            found[cause] = caveat
    return [*found.values()]


def _require_alike(results: Sequence[AnyResult], same_rows: bool) -> None:
    """Refuse what is not one analysis of one set of rows."""
    if any(result._confidence is None for result in results):
        raise DataError(
            "pool needs each result's covariance and limits.",
            "Pass inference=km2s.Analytic() or km2s.Bootstrap(), and compute again any that 0.1 or "
            "0.2 stored. An inverted band has no covariance.",
        )
    pivots = (result._confidence.pivot for result in results if result._confidence)
    if (
        lost := max(p.undefined_share[~np.isnan(p.estimate)].max(initial=0) for p in pivots)
    ) > _LOST:
        raise DataError(
            f"In one imputation {lost:.1%} of the replicates failed or are undefined, and Rubin's "
            "rules cannot count them against the limits.",
            'Use Bootstrap(weights="exponential"), which keeps every row, or Analytic().',
        )
    aspects: dict[str, list[object]] = {"estimand": [result._title for result in results]}
    aspects |= {key.lower(): [dict(r._about).get(key) for r in results] for key in _SAME_LINES}
    if same_rows:
        facts = [result.facts for result in results]
        aspects["trimming"] = ["trimmed" in own for own in facts]
        # What is trimmed depends on the scores, and so on what was imputed.
        aspects["rows and events"] = [
            own["rows"] + own["trimmed"]
            if "trimmed" in own
            else (own.get("rows"), own.get("events"))
            for own in facts
        ]
        aspects["covariates"] = [dict(result._about).get("Covariates") for result in results]
    for name, values in aspects.items():
        if any(value != values[0] for value in values):
            raise _unlike(name, values)
    if not all(np.array_equal(np.asarray(r.index), np.asarray(results[0].index)) for r in results):
        raise DataError(
            "These curves are on different grids, as default grids can be.",
            "Name the times or levels in each analysis, as in Survival(first.index).",
        )


def _unlike(aspect: str, values: Sequence[object]) -> DataError:
    other = next(value for value in values if value != values[0])
    return DataError(
        f"pool takes the same analysis of each imputation, but these differ in their {aspect}: "
        f"{values[0]} against {other}."
    )
