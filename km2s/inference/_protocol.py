"""What a method of inference is: it is shown a statistic, and says how that varies."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeAlias

import numpy as np
from attrs import field, frozen

from km2s.core import (
    Distribution,
    FloatArray,
    IdentificationError,
    IntArray,
    PluginError,
    Sample,
    silenced,
)
from km2s.core.engine import Program, Trace
from km2s.inference._units import sampled_units

Failure: TypeAlias = tuple[int, str]
"""Which of a statistic's groups of outputs has no value, and why."""


@frozen(eq=False, repr=False, slots=False)
class Statistic:
    """Every number of a result, end to end, as a function of the weights of the sampled units.

    The units are the rows, or the clusters if there are any.

    Attributes
    ----------
    sample : Sample
    estimate : array, shape (k,)
        The numbers in the observed sample. NaN marks one that is not identified.
    """

    sample: Sample
    estimate: FloatArray
    _columns: tuple[slice, ...]
    _groups: tuple[range, ...]
    _program: Program
    _trace: Trace | None

    @property
    def units(self) -> int:
        """How many units there are."""
        return self.sample.once(sampled_units)[1]

    @property
    def widest(self) -> int:
        """The most points that any one curve has."""
        return max(len(self.estimate[column]) for column in self._columns)

    def __call__(self, factors: FloatArray | IntArray, /) -> FloatArray:
        """The numbers when each unit's weight is multiplied by its factor, and all is fitted again.

        They are NaN where those weights do not identify them.
        """
        if np.shape(factors) != (self.units,) or not (np.min(factors) >= 0 < np.max(factors)):
            raise PluginError(f"Expected {self.units} factors, none negative and not all zero.")
        with silenced():
            return self.attempt(factors, [])[0]

    def attempt(
        self, factors: FloatArray | IntArray, memory: list[object]
    ) -> tuple[FloatArray, list[Failure]]:
        """The same, with the causes of failure. Calls that share `memory`, a list, are faster."""
        unit = self.sample.once(sampled_units)[0]
        replicate = self.sample.replicate(factors if unit is None else factors.take(unit))
        failed, slots = self._program.fill(replicate, memory), self._program.outputs
        values, failures = np.full(len(self.estimate), np.nan), []
        for number, group in enumerate(self._groups):
            if failed and (errors := [failed[slots[i]] for i in group if slots[i] in failed]):
                failures.append((number, str(errors[0])))
                continue
            for i in group:
                values[self._columns[i]] = points(memory[slots[i]])
        return values, failures

    def influence(self) -> Iterator[dict[int, FloatArray]]:
        """Each identified number's derivative in the rows' case weights, shape (n,), by position.

        They come a few at a time: the first point of every curve, then the second, and so on.
        """
        trace = self._trace
        assert trace is not None
        for point in range(self.widest):
            known: dict[int, tuple[int, FloatArray]] = {}
            for output, column in enumerate(self._columns):
                if point < len(own := self.estimate[column]) and not np.isnan(own[point]):
                    known[output] = point, _pull(trace, output, point, known, len(self.sample))
            yield {self._columns[i].start + point: row for i, (_, row) in known.items()}

    def totals(self, influence: FloatArray) -> FloatArray:
        """Weight × influence, added up in each unit along the last axis: independent terms."""
        unit = self.sample.once(sampled_units)[0]
        rows = influence if self.sample.once(_unweighted) else influence * self.sample.weight
        if unit is None:
            return rows
        totals = np.array([np.bincount(unit, row) for row in np.atleast_2d(rows)], np.float64)
        return totals if rows.ndim == 2 else totals[0]

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_trace": None}  # A worker runs the program and needs no more.


@frozen(eq=False)
class Draws:
    """Draws from the estimate's distribution, shape (B, k). They give percentile intervals.

    NaN marks a draw that is undefined, and `failures` counts what `Statistic.attempt` reported.
    """

    values: FloatArray
    failures: Counter[Failure] = field(factory=Counter, kw_only=True)


@frozen(eq=False)
class Normal:
    """A normal limit about the estimate. Bands and tests take `simulations` draws from it.

    Parameters
    ----------
    covariance : array, shape (k, k), or callable
        A function gives the block at some positions, so that the whole is never formed.
    influence : array, shape (k, n), optional
        Kept for `Result.influence`.
    """

    covariance: FloatArray | Callable[[IntArray], FloatArray]
    simulations: int = field(default=10_000, kw_only=True)
    influence: FloatArray | None = field(default=None, kw_only=True)


class Inference(Protocol):
    """A method of inference. Its ``label`` heads the result, and it draws from `rng` alone."""

    def __call__(self, statistic: Statistic, rng: np.random.Generator, /) -> Draws | Normal: ...


def statistic_of(trace: Trace, groups: Sequence[range]) -> Statistic:
    """The outputs of a trace. Those of one group, an effect and its arms, fail together."""
    parts = [np.atleast_1d(points(value)) for value in trace.outputs]
    edges = np.cumsum([0, *map(len, parts)]).tolist()
    columns = tuple(map(slice, edges, edges[1:]))
    sample = trace.values[0]
    return Statistic(sample, np.concatenate(parts), columns, tuple(groups), trace.program, trace)


def points(value: object) -> FloatArray:
    """An output's numbers. A distribution, on its way to a contrast, has none to report."""
    return np.empty(0) if isinstance(value, Distribution) else np.asarray(value, dtype=np.float64)


def span(positions: IntArray) -> slice | IntArray:
    """The same positions, as a slice if they follow on, so that taking them copies nothing."""
    together = positions.size and positions[-1] - positions[0] + 1 == positions.size
    return slice(positions[0], positions[-1] + 1) if together else positions


def _unweighted(sample: Sample) -> bool:
    return bool((sample.weight == 1).all())


def _pull(
    trace: Trace, output: int, point: int, known: dict[int, tuple[int, FloatArray]], rows: int
) -> FloatArray:
    shape = np.shape(trace.outputs[output])
    gradient = (np.arange(shape[0]) == point).astype(np.float64) if shape else 1.0
    pulled: FloatArray | None = trace.pull(output, gradient, known)
    if pulled is not None and not np.isfinite(pulled.sum()):
        raise IdentificationError(
            "A derivative is NaN or infinite at this sample, as that of a log or a root is at "
            "zero. Check the derivatives that you gave, or use inference=km2s.Bootstrap()."
        )
    return np.zeros(rows) if pulled is None else pulled
