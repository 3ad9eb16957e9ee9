"""Who is in each arm, before and after weighting: Table 1, and each row's score and weight."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from attrs import evolve, frozen

from km2s.core import BoolArray, DataError, Estimand, FloatArray, Sample
from km2s.core.engine import flatten, measure_of
from km2s.diagnostics._balance import arm_codes, by_arm, differences, is_indicator, members
from km2s.frames import Described, Frame, Origin
from km2s.nuisance import column_names
from km2s.results import Labels, Row, Sheet, Table, to_frame, with_interval
from km2s.setups import Setup, Weighting

_MAX_LEVELS = 50
_NOTE = (
    "Categories are in rows (%), of those with a value. After weighting, the size is the effective "
    "one. SD, standard deviation. SMD, standardised mean difference, over the pooled SD before "
    "weighting"
)


def table_one(
    sample: Sample,
    origin: Origin,
    how: Weighting,
    variables: Sequence[str] | None,
    labels: Labels,
    medians: Sequence[str],
    title: str,
) -> Table:
    """The work of `Study.table_one`."""
    medians = column_names(medians)
    variables = column_names(origin.variables.covariates if variables is None else variables)
    if stray := [name for name in medians if name not in variables]:
        raise DataError(f"medians names {stray}, but the table's variables are {list(variables)}.")
    weights, sample = how.weights(sample), how.view(sample)
    role = sample[how.role]
    after = sample.weight * by_arm(role, weights, arm_codes(role))
    names = [labels(_names(sample, origin, how)[code]) for code in arm_codes(role)]
    groups = _Groups([*members(role, weights, arm_codes(role))], after)
    rows = [("Rows", Row("Rows", groups.sizes()))]
    for name in variables:
        described = origin.variables.described(name, origin.places)
        rows += groups.rows(name, described, labels, name in medians)
    labels.require_all_used()
    heads = [(stage, name) for stage in ("Unweighted", "Weighted") for name in (*names, "SMD")]
    note = _NOTE + (", the largest between any two arms." if len(names) > 2 else ".")
    note += " Only the weighted columns use the sampling weights." * ("weights" in origin.design)
    if weights.ndim == 2:
        note += " An arm has the rows with weight in it, and a row can be in both."
    foot = [note, *(caveat.finding for caveat in origin.caveats if caveat.kind == "rows left out")]
    # Weights that are equal within each arm change nothing, so their columns are not printed.
    plain = all(
        np.allclose(w, w.max() * arm, 1e-9, 0) for w, arm in zip(after, groups.arms, strict=True)
    )
    count = 1 + len(heads) // (2 if plain else 1)
    shown = [("" if plain else stage, name) for stage, name in [("", "Overall"), *heads][:count]]
    body = [evolve(row, cells=row.cells[:count]) for _, row in rows]
    sheet = Sheet(title, shown, body, [("", text) for text in foot])
    # As data, each row has its whole name, and the overall column comes last.
    overall, *cells = zip(*(row.cells for _, row in rows if not row.heading), strict=True)
    own = [name if stage == "Unweighted" else f"{name}, weighted" for stage, name in heads]
    terms = [term for term, row in rows if not row.heading]
    columns = [("term", terms), *zip(own, cells, strict=True), ("Overall", overall)]
    return Table(sheet, columns, origin.frame)


@frozen(eq=False)
class _Groups:
    """The rows of each arm, and for each arm every row's weight in it `after` weighting."""

    arms: list[BoolArray]
    after: FloatArray

    def sizes(self) -> list[str]:
        effective = (f"{w.sum() ** 2 / w.dot(w):,.0f}" for w in self.after)
        rows = (f"{arm.sum():,}" for arm in self.arms)
        return [f"{len(self.arms[0]):,}", *rows, "", *effective, ""]

    def rows(
        self, name: str, described: Described, labels: Labels, median: bool
    ) -> Iterator[tuple[str, Row]]:
        """The rows of one variable, each with its whole name."""
        x, levels = described.values, described.levels
        label, missing = labels(name) + f", {described.unit}" * bool(described.unit), np.isnan(x)
        if levels is not None:
            if median or len(levels) > _MAX_LEVELS:
                raise DataError(
                    f"{name!r} is a category with {len(levels):,} levels. A category has no "
                    f"median, and a table shows up to {_MAX_LEVELS} levels.",
                    "Name the variables that you want.",
                )
            yield label, Row(label, [""] * len(self.sizes()), heading=True)
            for code, level in enumerate(levels):
                shown = labels(level, f"{name} = {level}")
                cells = self._cells(np.where(missing, np.nan, x == code), "share")
                yield f"{label}: {shown}", Row(shown, cells, depth=1)
        elif is_indicator(x[~missing]) and not median:
            yield label, Row(label, self._cells(x, "share"))
        else:
            kind = "median (quartiles)" if median else "mean (SD)"
            yield label, Row(f"{label}, {kind}", self._cells(x, kind))
        if missing.any():
            counts = [f"{own.sum():,}" for own in (missing, *(missing[arm] for arm in self.arms))]
            yield f"{label}: missing", Row("Missing", [*counts, *[""] * (len(counts) + 1)], depth=1)

    def _cells(self, x: FloatArray, kind: str) -> list[str]:
        """Overall, then each arm and their difference, before and after weighting."""
        known = ~np.isnan(x)
        x, arms, after = x[known], [arm[known] for arm in self.arms], self.after[:, known]
        ones, gaps = np.ones(len(x)), ["", ""]
        if np.any(arms, axis=1).all() and after.any(axis=1).all():
            found = differences(x, np.array(arms, dtype=np.float64), after)
            signed = found if len(arms) == 2 else np.abs(found)  # Of more, the pair is not named.
            gaps = ["" if np.isnan(gap) else with_interval(gap, [], 2) for gap in signed]
        # Three digits of the deviation, but whole numbers need no more than one decimal.
        digits = int(np.clip(2 - math.floor(math.log10(x.std() or 1.0)), 0, 8)) if len(x) else 0
        digits = min(digits, 1 - kind.startswith("median")) if (x == x.round()).all() else digits
        before = [_summary(x[rows], None, kind, digits) for rows in (ones > 0, *arms)]
        weighted = [_summary(x[w > 0], w[w > 0], kind, digits) for w in after]
        return [*before, gaps[0], *weighted, gaps[1]]


def _summary(x: FloatArray, weight: FloatArray | None, kind: str, digits: int) -> str:
    """One cell: a share, a mean with its deviation, or a median with its quartiles."""
    w = np.ones(len(x)) if weight is None else weight
    if not w.any():
        return ""
    mean = float(np.average(x, weights=w))
    if kind == "share":
        return f"{x.sum():,.0f} ({mean:.1%})" if weight is None else f"{mean:.1%}"
    if kind.startswith("mean"):
        variance = np.average((x - mean) ** 2, weights=w) * len(x) / max(len(x) - 1, 1)
        return f"{with_interval(mean, [], digits)} ({with_interval(np.sqrt(variance), [], digits)})"
    # With equal weights these places give the usual quartiles, those of numpy and R.
    order = x.argsort()
    places = w[order].cumsum() - w[order] / 2
    at = places[0] + np.array([0.5, 0.25, 0.75]) * np.ptp(places)
    median, *quartiles = np.interp(at, places, x[order])
    return with_interval(median, quartiles, digits)


def row_weights(sample: Sample, origin: Origin, how: Weighting | None) -> Frame:
    """The work of `Study.weights`."""
    if how is None:
        raise DataError(
            "This setup does not weight its arms.", "See study.diagnose() for its checks."
        )
    found: dict[str, FloatArray] = {}
    for word, estimand in (("score", how.score), ("weight", how.weights)):
        if estimand is not None and (values := estimand(sample)).ndim == 2:
            names = (f"{word}_{name}" for name in _names(how.view(sample), origin, how))
            found |= dict(zip(names, values.T, strict=True))
        elif estimand is not None:
            found[word] = values
    columns = {}
    for name, values in found.items():
        columns[name] = np.full(len(origin.kept), np.nan)
        columns[name][origin.kept] = values if origin.firsts is None else values[origin.firsts]
    frame = to_frame(columns, origin.frame)
    return frame if origin.index is None else frame.set_axis(origin.index)


def unweighted(setup: Setup, sample: Sample) -> Weighting:
    """Equal weights in the arms of the treatment, or else of the first role of its cells."""
    measure = measure_of(flatten([setup.treated, setup.control]))
    roles = [
        role for role in ("treatment", *(measure.by if measure else ())) if role in sample.roles
    ]
    if not roles:
        raise DataError(
            "No role of these data says which arm a row is in.",
            'Name one "treatment" in km2s.prepare, or give the setup a weighting=.',
        )
    return Weighting(roles[0], None, weights=Estimand.of(lambda own: np.ones(len(own))))


def _names(sample: Sample, origin: Origin, how: Weighting) -> Sequence[str]:
    if how.role == "treatment" and origin.arms:
        return origin.arms
    return [sample.label(how.role, code) for code in range(int(sample[how.role].max()) + 1)]
