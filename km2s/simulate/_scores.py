"""How one run's result compares with the truth, and the table that many runs make."""

import math
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
from attrs import frozen

from km2s.core import ArrayLike, DataError, FloatArray
from km2s.inference import TestResult
from km2s.results import AnyResult, Bounds, Results

Judged: TypeAlias = "AnyResult | Results | Bounds | TestResult"
Row: TypeAlias = dict[str, float]

# What a run records at each point. The last five are 0 or 1.
_FIGURES = (
    "truth",
    "error",
    "std_error",
    "width",
    "coverage",
    "band_coverage",
    "rejected",
    "unbounded",
    "warned",
)


@frozen(eq=False)
class Score:
    """One result's `points`, and at each some `figures`: NaN where they do not apply."""

    points: FloatArray
    figures: dict[str, FloatArray]

    @staticmethod
    def of(result: Judged, truth: ArrayLike, level: float) -> "Score":
        if isinstance(result, TestResult):
            return Score._filled(np.full(1, np.nan), rejected=result.pvalue <= 1 - level + 1e-12)
        first = result.lower if isinstance(result, Bounds) else result
        values, points = np.ravel(first.estimate), _points(first)
        true = np.ravel(truth).astype(np.float64)
        if true.size not in (1, values.size):
            raise DataError(
                f"The truth has {true.size} values, and the result {values.size}.",
                "For a curve on a default grid, pass a function of the data and the result.",
            )
        found: dict[str, ArrayLike] = {"truth": true}
        found["warned"] = any(caveat.severity != "note" for caveat in result.caveats)
        if not isinstance(result, Bounds):
            found["error"] = values - true
        limits = (next(iter(first.values())) if isinstance(first, Results) else first).limits
        if limits.uncertainty:
            lower, upper = map(np.ravel, result.interval(level))
            covered = np.where(np.isnan(lower), np.nan, (lower <= true) & (true <= upper))
            found |= {"width": upper - lower, "coverage": covered}
            found["std_error"] = np.nan if isinstance(result, Bounds) else np.ravel(result.se)
        if limits.has_band:
            lower, upper = map(np.ravel, result.band(level))
            if not np.isnan(lower).all():
                found["band_coverage"] = not ((true < lower) | (true > upper)).any()
            found["unbounded"] = not np.isfinite([lower, upper]).all()
        return Score._filled(points, **found)

    @staticmethod
    def _filled(points: FloatArray, **found: ArrayLike) -> "Score":
        figures = (np.full(len(points), found.get(name, np.nan), np.float64) for name in _FIGURES)
        return Score(points, dict(zip(_FIGURES, figures, strict=True)))

    def averaged(self) -> "Score":
        """One point, with the mean of each figure."""
        means = {name: _mean(own)[0] for name, own in self.figures.items()}
        return Score._filled(np.full(1, np.nan), **means)


def _points(result: "AnyResult | Results") -> FloatArray:
    if isinstance(result, Results):
        return np.concatenate([*map(_points, result.values())])
    return np.full(1, np.nan) if result.index is None else result.index


def rows_of(scores: Sequence[Score], runs: int) -> Iterator[Row]:
    """A row for each point, or one for all if the points differ from run to run."""
    if not all(np.array_equal(one.points, scores[0].points, equal_nan=True) for one in scores):
        scores = [one.averaged() for one in scores]
    for i, point in enumerate(scores[0].points.tolist()):
        own = {name: np.array([one.figures[name][i] for one in scores]) for name in _FIGURES}
        summaries = {
            "bias": _mean(own["error"]),
            "deviation": _deviation(own["error"]),
            "median_error": _median(own["std_error"]),
            "width": _median(own["width"]),
            **{name: _mean(own[name]) for name in _FIGURES[-5:]},
            "refused": _mean(np.repeat([0.0, 1.0], [len(scores), runs - len(scores)])),
        }
        answered = ~np.isnan([own["error"], own["coverage"], own["rejected"]]).all(axis=0)
        summaries["unidentified"] = _mean(np.where(answered, 0.0, 1.0))
        row = {"point": point, "truth": _mean(own["truth"])[0]}
        for name, (figure, error) in summaries.items():
            row |= {name: figure, f"{name}_mc": error}
        yield row


# Each gives a figure of the values that are not NaN, and its Monte Carlo error.
def _mean(values: FloatArray) -> tuple[float, float]:
    known = values[~np.isnan(values)]
    if not known.size:
        return math.nan, math.nan
    return float(known.mean()), _deviation(known)[0] / math.sqrt(known.size)


def _deviation(values: FloatArray) -> tuple[float, float]:
    """Its error is that of the mean square, halved, which needs no normal tails."""
    known = values[~np.isnan(values)]
    if known.size < 2 or np.isinf(known).any():
        return math.nan, math.nan
    deviation, squares = float(known.std(ddof=1)), np.square(known - known.mean())
    return deviation, float(squares.std() / math.sqrt(known.size) / (2 * deviation or 1.0))


def _median(values: FloatArray) -> tuple[float, float]:
    """Its error is half the distance between the quantiles one binomial error either side."""
    known = np.sort(values[~np.isnan(values)])
    if not known.size:
        return math.nan, math.nan
    places = (known.size - 1 + np.array([-1, 1]) * math.sqrt(known.size)) / 2
    lower, upper = known[places.round().astype(np.intp).clip(0, known.size - 1)].tolist()
    return float(np.median(known)), (upper - lower) / 2
