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
    inverse, score, sample = how.weights(sample), how.score and how.score(sample), how.view(sample)
    role = sample[how.role]
    codes = arm_codes(role)
    labels, rows = [sample.label(how.role, code) for code in codes], members(role, inverse, codes)
    before, after = sample.weight * rows, sample.weight * by_arm(role, inverse, codes)
    weights = [w[own] for w, own in zip(after, rows, strict=True)]
    ranges: Columns = {}
    tables: dict[str, Columns] = {}
    if isinstance(score, np.ndarray):
        edges = np.linspace(0, 1, _SCORE_BINS + 1)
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
    found = [
        (name, *differences(x, before, after), *variance_ratios(x, before, after))
        for name, x in columns_of(sample, names)
    ]
    if how.role != "treatment" and len(codes) > 2:  # No pair of cells is named for a sign.
        found = [(name, abs(was), abs(now), a, b) for name, was, now, a, b in found]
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


def members(role: FloatArray, weights: FloatArray, codes: Sequence[int]) -> BoolArray:
    """Which rows are in each of these arms. Where each has weights of its own, they may overlap."""
    inside: BoolArray = (
        weights.T[list(codes)] > 0 if weights.ndim == 2 else role == np.array(codes)[:, None]
    )
    return inside


def by_arm(role: FloatArray, weights: FloatArray, codes: Sequence[int]) -> FloatArray:
    """A setup's weights with a row for each of these arms, and 0 for whoever is not in it."""
    return weights.T[list(codes)] if weights.ndim == 2 else weights * members(role, weights, codes)


def differences(x: FloatArray, *stages: FloatArray) -> tuple[float, float]:
    """The largest gap in means before and after weighting, over the pooled deviation before.

    Each of the two `stages` has a row of weights for each arm.
    """
    if np.ptp(x) == 0:
        return 0.0, 0.0
    (before, variances), (after, _) = (moments(x, weights) for weights in stages)
    scale = float(np.sqrt(variances.mean())) or np.nan
    gaps = ([a - b for a, b in itertools.combinations(means, 2)] for means in (before, after))
    first, second = (float(max(pairs, key=abs)) / scale for pairs in gaps)
    return first, second


def variance_ratios(x: FloatArray, *stages: FloatArray) -> tuple[float, float]:
    """Of two arms' variances, the ratio that is furthest from 1, before and after weighting.

    An indicator has none, since its mean says all.
    """
    if is_indicator(x) or np.ptp(x) == 0:
        return np.nan, np.nan
    with np.errstate(all="ignore"):
        logs = (np.log(moments(x, weights)[1]) for weights in stages)
        before, after = (
            max((a - b for a, b in itertools.combinations(v, 2)), key=abs) for v in logs
        )
    return float(np.exp(before)), float(np.exp(after))


def is_indicator(x: FloatArray) -> bool:
    """Whether a column holds only 0 and 1."""
    return bool(((x == 0) | (x == 1)).all())


def moments(x: FloatArray, weights: FloatArray) -> FloatArray:
    """The weighted mean in each arm, and below that the variance."""
    means = [np.average(x, weights=own) for own in weights]
    variances = [
        np.average((x - m) ** 2, weights=own) for m, own in zip(means, weights, strict=True)
    ]
    return np.array([means, variances])
