"""Whether an effect varies with the covariates, after Sant'Anna's tests for duration outcomes.

An effect is zero for every kind of row if and only if it is zero among the rows with X ≤ x, for
every x. The process is that effect times the share of those rows, which for the two-step estimator
is Σ massᵢ·gᵢ·1{Xᵢ ≤ x}, with the outcome in g centred.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import zip_longest
from typing import Any, Literal, TypeAlias

import numpy as np
from attrs import frozen

from km2s.core import (
    Batched,
    Curve,
    DataError,
    Distribution,
    Estimand,
    FloatArray,
    IntArray,
    PostMap,
    Pullback,
    Sample,
    Shape,
    Stack,
    name_of,
    silenced,
    stack,
)
from km2s.core.engine import Trace
from km2s.inference._probing import is_average

Among: TypeAlias = Callable[
    [Estimand[FloatArray]], Sequence[tuple[Estimand[Distribution], Estimand[float]]]
]
"""As `Setup.among`: from a mark on some rows to each arm's distribution and share among them."""

# The values of x at which the process is read: so many as a rule, more if there are many
# covariates or categories, and at most so many on one number.
_POINTS, _MOST_POINTS, _MOST_CUTS = 40, 120, 9
# A grid of more times is thinned to ten, since the covariance matrix has a row for each x and time.
_MOST_TIMES, _THINNED_TIMES = 25, 10
_LEAST_ROWS = 20  # Of each arm below x, and of all above it. With fewer the process is not normal.
_SINGLE_SHARE = 0.7  # Of the points, which cut one covariate alone.


def heterogeneity_process(
    sample: Sample,
    arms: tuple[Estimand[Distribution], Estimand[Distribution]],
    among: Among,
    role: str,
    functional: PostMap[Distribution, Any],  # It gives a number or a curve.
    null: Literal["zero", "constant"],
) -> Stack[int, Any]:
    """Estimands that are all 0 if the effect is zero, or is the same, at every x.

    With θₐ(x) the functional of arm a among the rows with X ≤ x, and sₐ(x) their share, each is

        (θ₁(x) − c₁)·s₁(x) − (θ₀(x) − c₀)·s₀(x)

    For "constant" the centre cₐ is the arm's value among all rows. For "zero" it is the mean of
    the two, and the effect on all rows is one more member. `role` tells the arms apart.
    """
    with silenced():
        overall = Trace([arms[0], *(arm >> functional for arm in arms)], sample)
    start, end = overall.slot_of(0), overall.slot_of(1)
    if not is_average(end, start):
        raise DataError(
            f"The effect on the {name_of(functional)} is not an average of the rows' own, as this "
            "test needs.",
            "Use RestrictedMean or CDF, or compare subgroups with effect_by.",
        )

    def value(f: Estimand[Distribution]) -> Estimand[Any]:
        whole: Estimand[Any] = Estimand(end.wiring({start: f}))  # On the grid of the whole sample.
        return whole >> _Thinned() if end.numbers.size > _MOST_TIMES else whole

    one, zero = map(value, arms)
    centres = (one, zero) if null == "constant" else ((one + zero) / 2,) * 2
    process = []
    for point in _points(sample, role):
        (f1, share1), (f0, share0) = among(Estimand.of(point))
        gap = (value(f1) - centres[0]) * share1 - (value(f0) - centres[1]) * share0
        process.append(gap >> _Whole())
    if not process:
        raise DataError(
            f"No covariate splits off {_LEAST_ROWS} rows of each arm, so there is no test."
        )
    return stack(dict(enumerate([*process, one - zero] if null == "zero" else process)))


@frozen
class _Whole:
    """A point of the process, which has its own error and not the limits of its many parts."""

    value_shape = Shape("other")

    def __call__(self, value: Any, /) -> Any:  # A number, an array or a curve.
        return value

    def pullback(self, _: object, /) -> Pullback:
        return Batched(lambda gradient: gradient)


@frozen
class _Thinned:
    """A curve → its values at ten evenly spaced places, which leave out the two ends."""

    def __call__(self, curve: Curve | FloatArray, /) -> FloatArray:
        return np.asarray(curve)[self._places(curve)]

    def pullback(self, curve: Curve | FloatArray, /) -> Pullback:
        return lambda gradient: np.bincount(self._places(curve), gradient, np.size(curve))

    def _places(self, curve: Curve | FloatArray) -> IntArray:
        return np.linspace(0, np.size(curve) - 1, _THINNED_TIMES + 2).astype(int)[1:-1]


@frozen
class _Below:
    """1 on the rows whose covariates in these columns are at most these limits."""

    columns: tuple[int, ...]
    limits: tuple[float, ...]
    label = "the test of heterogeneity"

    def __call__(self, sample: Sample, /) -> FloatArray:
        return sample.once(self._marks)

    def pullback(self, _: Sample, /) -> Pullback:
        return lambda gradient: None

    def parts_enough(self, sample: Sample, role: str) -> bool:
        inside = self._marks(sample)
        rows = [np.count_nonzero(inside[sample[role] == code]) for code in (0, 1)]
        return bool(min(*rows, len(sample) - inside.sum()) >= _LEAST_ROWS)

    def _marks(self, sample: Sample) -> FloatArray:
        below = sample.once(Sample.design)[:, self.columns] <= self.limits
        return np.asarray(below.all(axis=1), dtype=np.float64)


def _points(sample: Sample, role: str) -> list[_Below]:
    """Cuts of each covariate, and then of two or three at once, with rows on both sides.

    Covariates go by name and take turns, so that each has points whatever their order, and however
    many columns another has.
    """
    x, rng = sample.once(Sample.design), np.random.default_rng(0)
    edges = np.cumsum([0, *(block.size // len(sample) for block in sample.covariates.values())])
    spans = dict(zip(sample.covariates, map(range, edges, edges[1:]), strict=True))
    variables = [spans[name] for name in sorted(spans) if spans[name]]
    cuts = int(np.clip(_SINGLE_SHARE * _POINTS // max(len(variables), 1), 1, _MOST_CUTS))
    levels = np.arange(1, cuts + 1) / (cuts + 1)

    def usable(wanted: Iterable[dict[int, float]]) -> list[_Below]:
        """The distinct points at these quantiles of these columns, if they part enough rows."""
        points = (_Below(tuple(at), tuple(_cut(x[:, j], at[j]) for j in at)) for at in wanted)
        return [point for point in dict.fromkeys(points) if point.parts_enough(sample, role)]

    def several() -> dict[int, float]:
        chosen = rng.choice(len(variables), rng.integers(2, min(len(variables), 3) + 1), False)
        return {int(rng.choice(variables[i])): rng.choice([0.5, 0.75]) for i in sorted(chosen)}

    singles = [usable({j: level} for j in columns for level in levels) for columns in variables]
    found = [point for turn in zip_longest(*singles) for point in turn if point]
    found = found[: max(_MOST_POINTS, len(variables))]
    for _ in range(5 * _POINTS if len(variables) > 1 else 0):  # Many tries part too few rows.
        if len(found) >= _POINTS:
            break
        found += [point for point in usable([several()]) if point not in found]
    return found


def _cut(x: FloatArray, level: float) -> float:
    """The quantile or, if that is the largest value, as for most dummies, the value below it."""
    return float(min(np.quantile(x, level, method="lower"), x[x < x.max()].max(initial=-np.inf)))
