"""Whether an effect varies with the covariates, after Sant'Anna's tests for duration outcomes.

An effect is zero for every kind of row if and only if it is zero among the rows with X ≤ x, for
every x. The process is that effect times the share of those rows, which for the two-step estimator
is Σ massᵢ·gᵢ·1{Xᵢ ≤ x}, with the outcome in g centred.
"""

from typing import Any, Literal

import numpy as np
from attrs import evolve, frozen

from km2s.core import (
    DataError,
    Distribution,
    Estimand,
    FloatArray,
    PostMap,
    Pullback,
    Sample,
    name_of,
    silenced,
    stack,
)
from km2s.functionals import CDF, Difference, Mean, RestrictedMean, Survival
from km2s.inference import Inference, TestResult
from km2s.setups import Setup
from km2s.study._dataset import Dataset
from km2s.study._effects import Functional, effect_of
from km2s.study._run import Seed, run

_POINTS, _VALUES, _DEFAULT_TIMES = 40, 1000, 10
_LEAST_ROWS = 20


def heterogeneity(
    data: Dataset,
    setup: Setup,
    functional: Functional,
    null: Literal["zero", "constant"],
    inference: Inference,
    rng: Seed,
) -> TestResult:
    """The work of `Study.test_heterogeneity`."""
    if null not in ("zero", "constant") or inference is None:
        raise DataError(f'This test needs null="zero" or "constant", and inference; got {null!r}.')
    if not isinstance(functional, CDF | Mean | RestrictedMean | Survival):
        raise DataError(
            f"The effect on the {name_of(functional)} is not an average of the rows' own, as this "
            "test needs. Use RestrictedMean or CDF, or compare subgroups with effect_by."
        )
    # The effect on everyone gives the caveats, and the grid.
    request = effect_of(setup, data.sample, functional, Difference())
    (overall,) = run([request], data.sample, data._origin, None, None)
    if setup.among is None or setup.weighting is None or not data.sample.covariates:
        raise DataError("This test needs covariates, in an unconfounded or instrumental study.")
    size = 1
    if overall.index is not None and not isinstance(functional, Mean):
        times = overall.index
        if len(times) > _VALUES // _POINTS:
            times = times[
                np.unique(np.linspace(0, len(times) - 1, _DEFAULT_TIMES + 2).astype(int)[1:-1])
            ]
        functional, size = type(functional)(times), len(times)

    value: PostMap[Distribution, Any] = functional  # A number or a curve.
    one, zero = (arm >> value for arm in (setup.treated, setup.control))
    centres = (one, zero) if null == "constant" else ((one + zero) / 2,) * 2
    process: dict[int, Estimand[Any]] = {}
    for point in _points(data.sample, setup.weighting.role, max(4, min(_POINTS, _VALUES // size))):
        (f1, share1), (f0, share0) = setup.among(Estimand.of(point))
        gain = ((f1 >> value) - centres[0]) * share1 - ((f0 >> value) - centres[1]) * share0
        process[len(process)] = gain
    if not process:
        raise DataError(
            f"No covariate splits off {_LEAST_ROWS} rows of each arm, so there is no test."
        )
    if null == "zero":
        process[len(process)] = one - zero
    with silenced():
        results = data.estimate(stack(process), inference=inference, rng=rng)
    claim = "is 0" if null == "zero" else "is the same"
    hypothesis = f"the {request.quantity} {claim} at all values of the covariates"
    return evolve(results.test("zero"), hypothesis=hypothesis)


@frozen
class _Below:
    """1 on the rows whose covariates in these columns are at most these limits."""

    columns: tuple[int, ...]
    limits: tuple[float, ...]

    def __call__(self, sample: Sample, /) -> FloatArray:
        return sample.once(self._marks)

    def pullback(self, _: Sample, /) -> Pullback:
        return lambda gradient: None

    def _marks(self, sample: Sample) -> FloatArray:
        below = sample.once(Sample.design)[:, self.columns] <= self.limits
        return np.asarray(below.all(axis=1), dtype=np.float64)


def _points(sample: Sample, role: str, count: int) -> list[_Below]:
    """Quantiles of each covariate, and then of two or three at once, with rows on both sides."""
    x, rng = sample.once(Sample.design), np.random.default_rng(0)
    k = x.shape[1]
    cuts = int(np.clip(0.7 * count // k, 1, 9))
    wanted = [((j,), [(i + 1) / (cuts + 1)]) for j in range(k) for i in range(cuts)]
    count = max(count, min(len(wanted), 3 * count))
    for width in rng.integers(2, min(k, 3) + 1, 5 * count) if k > 1 else ():
        columns = tuple(sorted(rng.choice(k, width, replace=False).tolist()))
        wanted.append((columns, rng.choice([0.5, 0.75], width).tolist()))
    found: dict[_Below, None] = {}
    for columns, levels in wanted:
        limits = (_cut(x[:, j], level) for j, level in zip(columns, levels, strict=True))
        point = _Below(columns, tuple(limits))
        inside = point._marks(sample)
        rows = [np.count_nonzero(inside[sample[role] == code]) for code in (0, 1)]
        if min(*rows, len(sample) - inside.sum()) >= _LEAST_ROWS:
            found[point] = None
        if len(found) == count:
            break
    return list(found)


def _cut(x: FloatArray, level: float) -> float:
    """The quantile or, if that is the largest value, as for most dummies, the value below it."""
    return float(min(np.quantile(x, level, method="lower"), x[x < x.max()].max(initial=-np.inf)))
