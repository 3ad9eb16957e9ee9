"""Laws that every estimand should obey, each checked on samples drawn by Hypothesis."""

from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from attrs import evolve
from hypothesis import HealthCheck, Phase, assume, given, settings
from hypothesis import strategies as st
from numpy.random import Generator

from km2s.core import (
    Cell,
    Distribution,
    Estimand,
    FloatArray,
    IdentificationError,
    IntArray,
    Nuisance,
    PluginError,
    PostMap,
    Pullback,
    Sample,
    silenced,
    split,
)
from km2s.core.engine import Masses, NoDerivative, Trace

T = TypeVar("T")
Check: TypeAlias = Callable[[T, Generator], None]
"""A law with its plugin filled in, which is then given one example."""

_STEP = 1e-5
_AGREEMENT = 1e-3  # Between a declared derivative and a finite difference.


class NotApplicable(PluginError):
    """The law has nothing to check in this plugin."""


class _Undecided(Exception):
    """The law has nothing to check in this example."""


def hold(
    laws: Sequence[Check[T]], inputs: st.SearchStrategy[T], examples: int, strict: bool
) -> list[Check[T]]:
    """The laws that held, each on so many examples. Unless `strict`, some may not apply.

    They share the examples, since drawing one takes about as long as checking a law. All are tried
    on each, and it counts only if all could decide it.
    """
    applicable = list(laws)

    @settings(
        max_examples=examples,
        derandomize=True,
        phases=[Phase.generate, Phase.shrink],
        database=None,
        deadline=None,
        report_multiple_bugs=False,
        suppress_health_check=[
            HealthCheck.too_slow,
            HealthCheck.filter_too_much,
            HealthCheck.data_too_large,
        ],
    )
    @given(inputs, st.integers(0, 2**32))
    def check(value: T, seed: int) -> None:
        decided = True
        for law in list(applicable):
            try:
                with silenced():
                    law(value, np.random.default_rng(seed))
            except (IdentificationError, _Undecided):
                decided = False
            except (NoDerivative, NotApplicable):
                if strict:
                    raise
                applicable.remove(law)
        assume(decided)  # If none is, Hypothesis fails the check as unsatisfiable.

    if laws:
        check()
    return applicable


def no_censoring(
    estimand: Estimand[object], reference: Nuisance[object] | None, sample: Sample, _: Generator
) -> None:
    """With no censoring it is `reference`, or else itself under the plain empirical measure."""
    sample = evolve(sample, event=np.ones(len(sample)), entry=None)
    trace = Trace([estimand], sample)
    steps = [
        evolve(step, piece=Masses(_empirical, step.piece.by))
        if isinstance(step.piece, Masses)
        else step
        for step in trace.program.steps
    ]
    if reference is None and tuple(steps) == trace.program.steps:
        raise NotApplicable("The estimand corrects for no censoring, so give a reference.")
    plain = reference(sample) if reference else evolve(trace.program, steps=tuple(steps))(sample)[0]
    _same(trace.outputs[0], plain, "With no censoring it must be the uncensored estimator")


def row_order(estimand: Estimand[object], sample: Sample, rng: Generator) -> None:
    shuffled = sample.take(rng.permutation(len(sample)))
    _same(estimand(shuffled), sample.once(_value, estimand), "Row order must not matter")


def repeated_rows(estimand: Estimand[object], sample: Sample, rng: Generator) -> None:
    counts = rng.integers(1, 4, len(sample))
    weighted = evolve(sample, weight=sample.weight * counts)
    _same(estimand(weighted), estimand(_repeat(sample, counts)), "A weight of k must be k rows")


def replicates(estimand: Estimand[object], sample: Sample, rng: Generator) -> None:
    counts = rng.choice([0, 1, 1, 2, 3], len(sample))
    for cell in split(sample, list(sample.roles)):  # Keep the horizons as they are.
        counts[cell.rows[-1]] = max(counts[cell.rows[-1]], 1)
    redrawn = estimand(_repeat(sample, counts))
    replicate = estimand(sample.replicate(counts.astype(float)))
    _same(replicate, redrawn, "A replicate must be the resample", 1e-5)


def weight_scale(estimand: Estimand[object], sample: Sample, rng: Generator) -> None:
    scaled = evolve(sample, weight=sample.weight * rng.choice([0.001, 7.0, 100.0]))
    expected = sample.once(_value, estimand)
    _same(estimand(scaled), expected, "The scale of the weights must not matter")


def derivative(
    piece: PostMap[T, object],
    nudge: Callable[[T, FloatArray], tuple[T, FloatArray]],
    value: T,
    rng: Generator,
) -> None:
    """The pullback agrees with finite differences, in a random direction and away from kinks.

    `nudge` multiplies the input's weights or masses, and also returns what they were.
    """
    trace = Trace([piece], value, derive=False)
    middle = _numbers(trace.outputs[0])
    direction = rng.uniform(-1, 1, len(nudge(value, np.ones(1))[1]))
    known = np.isfinite(middle)
    _suppose(known.any())
    gradient = np.where(known, rng.uniform(0.5, 1.5, middle.shape), 0.0)
    with np.errstate(all="ignore"):
        pulled = trace.pull(0, gradient if gradient.ndim else float(gradient))
    # A root has no derivative at 0, and `Analytic` refuses such a sample.
    _suppose(pulled is None or np.isfinite(pulled).all())
    slopes = []
    for side in (_STEP, -_STEP):
        moved, size = nudge(value, 1 + side * direction)
        there = _numbers(trace.program(moved)[0])
        _suppose(there.shape == middle.shape)
        slopes.append(float((gradient * np.where(known, there - middle, 0.0)).sum()) / side)
    # A one-sided difference errs by about the step, and where the two sides differ is a kink.
    noise = 1e-9 + 1e-5 * float(np.abs(middle[known]).max())
    _suppose(abs(slopes[0] - slopes[1]) <= _AGREEMENT * abs(slopes[0]) + noise)
    declared, found = 0.0 if pulled is None else (pulled * size).dot(direction), sum(slopes) / 2
    if not abs(declared - found) <= _AGREEMENT * abs(found) + noise:
        raise AssertionError(
            f"The derivative must match finite differences: {declared} against {found}"
        )


class EndToEnd:
    """Several numbers or curves → one array."""

    def __call__(self, values: tuple[object, ...], /) -> FloatArray:
        return np.hstack([_numbers(value) for value in values])

    def pullback(self, values: tuple[object, ...], /) -> Pullback:
        shapes = [_numbers(value).shape for value in values]
        edges = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1]
        return lambda gradient: tuple(map(np.reshape, np.split(gradient, edges), shapes))


def _suppose(holds: bool | np.bool_) -> None:
    if not holds:
        raise _Undecided


def _value(sample: Sample, estimand: Estimand[object]) -> object:
    return estimand(sample)


def _empirical(sample: Sample, _: tuple[Cell, ...], /) -> FloatArray:
    return sample.weight / sample.total


def _repeat(sample: Sample, counts: IntArray) -> Sample:
    """Copies of a row are one cluster, which is how a leave-one-out estimator knows them."""
    marked = evolve(sample, roles={"cluster": np.arange(len(sample)), **sample.roles})
    return marked.take(np.repeat(np.arange(len(sample)), counts))


def _numbers(value: object) -> FloatArray:
    return value.mass if isinstance(value, Distribution) else np.asarray(value, dtype=np.float64)


def _same(got: object, expected: object, claim: str, tolerance: float = 1e-7) -> None:
    if isinstance(got, Distribution) and isinstance(expected, Distribution):
        # Between the atoms, so that rounding in an atom's place does not count as a difference.
        times = np.union1d(got.support, expected.support) + 1e-7
        times = times[times <= min(got.horizon, expected.horizon) + 2e-7]
        got, expected = (evolve(f, horizon=np.inf).cdf(times) for f in (got, expected))
    a, b = _numbers(got), _numbers(expected)
    _suppose(np.isfinite(a).any() or np.isfinite(b).any())
    if a.shape != b.shape or not np.allclose(a, b, rtol=tolerance, atol=tolerance, equal_nan=True):
        raise AssertionError(f"{claim}: {a} against {b}")
