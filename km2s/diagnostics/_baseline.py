"""Who is in each arm, before and after weighting: Table 1, and each row's score and weight."""

import math

import numpy as np

from km2s.core import BoolArray, DataError, FloatArray, Sample
from km2s.diagnostics._balance import arm_codes, columns_of, differences, is_indicator, moments
from km2s.frames import Frame, Origin, arm_names
from km2s.results import Table, to_frame
from km2s.setups import Weighting

_NOTE = (
    "Mean (standard deviation), or rows (%). After weighting, the size is the effective one. SMD "
    "is the standardised difference, over the pooled deviation before weighting"
)


def table_one(sample: Sample, origin: Origin, how: Weighting | None) -> Table:
    """The work of `Study.table_one`."""
    how = _required(how)
    role, inverse = sample[how.role], how.weights(sample)
    names = [_names(sample, how)[code] for code in arm_codes(role)]
    arms, after = [role == code for code in arm_codes(role)], sample.weight * inverse
    ones = np.ones(len(sample))
    sizes = [f"{after[arm].sum() ** 2 / (after[arm] ** 2).sum():,.0f}" for arm in arms]
    rows = [["Rows", *(f"{arm.sum():,}" for arm in arms), "", *sizes, ""]]
    for name, x in columns_of(sample, origin.columns):
        gaps = [
            f"{round(gap, 2) + 0.0:.2f}".replace("-", "−")
            for gap in differences(x, arms, ones, after)
        ]
        before, weighted = _cells(x, arms, ones, True), _cells(x, arms, after, False)
        rows.append([name, *before, gaps[0], *weighted, gaps[1]])
    heads = [(stage, name) for stage in ("Unweighted", "Weighted") for name in (*names, "SMD")]
    note = _NOTE + (", the largest between any two arms." if len(arms) > 2 else ".")
    note += " Only the weighted columns use the sampling weights." * ("weights" in origin.design)
    return Table("Baseline characteristics", heads, rows, [note], origin.frame)


def row_weights(sample: Sample, origin: Origin, how: Weighting | None) -> Frame:
    """The work of `Study.weights`."""
    how, found = _required(how), {}
    if how.score is not None and (score := how.score(sample)).ndim == 2:
        found = {f"score_{name}": p for name, p in zip(_names(sample, how), score.T, strict=True)}
    elif how.score is not None:
        found = {"score": score}
    columns = {}
    for name, values in (found | {"weight": how.weights(sample)}).items():
        columns[name] = np.full(len(origin.kept), np.nan)
        columns[name][origin.kept] = values if origin.firsts is None else values[origin.firsts]
    frame = to_frame(columns, origin.frame)
    return frame if origin.index is None else frame.set_axis(origin.index)


def _required(how: Weighting | None) -> Weighting:
    if how is None:
        raise DataError("This setup does not weight its arms. See study.diagnose() for its checks.")
    return how


def _names(sample: Sample, how: Weighting) -> list[str]:
    if how.role == "treatment" and how.role in sample.levels:
        return arm_names(sample)
    return [sample.label(how.role, code) for code in range(int(sample[how.role].max()) + 1)]


def _cells(x: FloatArray, arms: list[BoolArray], weight: FloatArray, counted: bool) -> list[str]:
    means, variances = moments(x, arms, weight)
    if is_indicator(x):
        counts = [f"{int(x[arm].sum()):,} " * counted for arm in arms]
        return [f"{n}({100 * mean:.1f}%)" for n, mean in zip(counts, means, strict=True)]
    digits = int(np.clip(2 - math.floor(math.log10(x.std() or 1.0)), 0, 8))
    sizes = np.array([arm.sum() for arm in arms])
    spreads = np.sqrt(variances * sizes / np.maximum(sizes - 1, 1))
    return [
        f"{m:.{digits}f} ({s:.{digits}f})".replace("-", "−")
        for m, s in zip(means, spreads, strict=True)
    ]
