"""Overlap and balance, under the setup's own weights."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from km2s.core import BoolArray, FloatArray, Sample, note
from km2s.core.engine import listed
from km2s.results import Columns
from km2s.setups import Weighting

_SCORE_BINS = 40
_UNEQUAL_SPREAD = 1.2  # A ratio of variances, either way. The deviations then differ by a tenth.
IMBALANCE = 0.1  # The usual aim for a standardised difference.

Names: TypeAlias = Mapping[str, tuple[str | None, tuple[str, ...]]]
"""As `Origin.columns`: for each covariate, the names of its reference level and its columns."""


def weighting(sample: Sample, how: Weighting, names: Names) -> dict[str, Columns]:
    """Overlap, the histogram of scores behind it, and balance."""
    role, inverse = sample[how.role], how.weights(sample)
    codes = arm_codes(role)
    labels, rows = (
        [sample.label(how.role, code) for code in codes],
        [role == code for code in codes],
    )
    weights = [(sample.weight * inverse)[arm] for arm in rows]
    ranges: Columns = {}
    tables: dict[str, Columns] = {}
    if how.score is not None:
        score, edges = how.score(sample), np.linspace(0, 1, _SCORE_BINS + 1)
        if score.ndim == 2:  # With several arms, each row's chance of its own.
            score = score[np.arange(len(score)), role.astype(np.intp)]
        ranges = {f.__name__: [f(score[arm]) for arm in rows] for f in (np.min, np.median, np.max)}
        tables["scores"] = {
            "arm": [label for label in labels for _ in edges[1:]],
            "low": edges[:-1].tolist() * len(codes),
            "high": edges[1:].tolist() * len(codes),
            "rows": [int(n) for arm in rows for n in np.histogram(score[arm], edges)[0]],
        }
    overlap: Columns = {
        "arm": labels,
        "rows": [len(w) for w in weights],
        **ranges,
        "effective_size": [w.sum() ** 2 / w.dot(w) for w in weights],
        "largest_weight": [w.max() / w.mean() for w in weights],
        "top_5_share": [np.sort(w)[-5:].sum() / w.sum() for w in weights],
    }
    tables = {"overlap": overlap, **tables}
    pairs = rows, sample.weight, inverse
    found = [
        (name, *differences(x, *pairs), *variance_ratios(x, *pairs))
        for name, x in columns_of(sample, names)
    ]
    if found:
        found.sort(key=lambda row: -abs(row[1]))
        heads = ("covariate", "before", "after", "variance_ratio_before", "variance_ratio_after")
        tables["balance"] = dict(zip(heads, zip(*found, strict=True), strict=True))
    if apart := [row[0] for row in found if abs(row[2]) > IMBALANCE]:
        finding = f"After weighting, the standardised difference exceeds 0.1 for {listed(apart)}."
        note(finding, kind="imbalance")
    if apart := [
        row[0]
        for row in found
        if not 1 / _UNEQUAL_SPREAD <= row[4] <= _UNEQUAL_SPREAD and row[4] >= 0
    ]:
        finding = (
            f"After weighting, one arm's variance is over 1.2 times another's for {listed(apart)}."
        )
        note(finding, kind="imbalance")
    return tables


def arm_codes(role: FloatArray) -> tuple[int, ...]:
    """The codes of the arms in the order of tables, with the control last."""
    return (*range(1, int(role.max()) + 1), 0)


def columns_of(sample: Sample, names: Names) -> Iterator[tuple[str, FloatArray]]:
    """Each covariate by name, and each level of a category."""
    for variable, (reference, columns) in names.items():
        block = sample.design([variable])
        if reference is not None and len(columns) > 1:
            yield reference, 1 - block.sum(axis=1)
        yield from zip(columns, block.T, strict=True)


def differences(
    x: FloatArray, arms: Sequence[BoolArray], weight: FloatArray, inverse: FloatArray
) -> tuple[float, float]:
    """The largest gap in means before and after weighting, over the pooled deviation before."""
    if np.ptp(x) == 0:
        return 0.0, 0.0
    (before, variances), (after, _) = (moments(x, arms, w) for w in (weight, weight * inverse))
    scale = float(np.sqrt(variances.mean())) or np.nan
    gaps = ([a - b for a, b in itertools.combinations(means, 2)] for means in (before, after))
    first, second = (float(max(pairs, key=abs)) / scale for pairs in gaps)
    return first, second


def variance_ratios(
    x: FloatArray, arms: Sequence[BoolArray], weight: FloatArray, inverse: FloatArray
) -> tuple[float, float]:
    """Of two arms' variances, the ratio that is furthest from 1, before and after weighting.

    An indicator has none, since its mean says all.
    """
    if is_indicator(x) or np.ptp(x) == 0:
        return np.nan, np.nan
    with np.errstate(all="ignore"):
        logs = (np.log(moments(x, arms, w)[1]) for w in (weight, weight * inverse))
        before, after = (
            max((a - b for a, b in itertools.combinations(v, 2)), key=abs) for v in logs
        )
    return float(np.exp(before)), float(np.exp(after))


def is_indicator(x: FloatArray) -> bool:
    """Whether a column holds only 0 and 1."""
    return bool(((x == 0) | (x == 1)).all())


def moments(x: FloatArray, arms: Sequence[BoolArray], weight: FloatArray) -> FloatArray:
    """The weighted mean in each arm, and below that the variance."""
    means = [np.average(x[arm], weights=weight[arm]) for arm in arms]
    squares = (((x[arm] - mean) ** 2, arm) for mean, arm in zip(means, arms, strict=True))
    return np.array([means, [np.average(square, weights=weight[arm]) for square, arm in squares]])
