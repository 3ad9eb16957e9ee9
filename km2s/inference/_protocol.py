"""What a method of inference is: it is shown a statistic, and says how that varies."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeAlias

import numpy as np
from attrs import field, frozen

from km2s.core import (
    BoolArray,
    Distribution,
    FloatArray,
    IdentificationError,
    IntArray,
    PluginError,
    Sample,
    silenced,
)
from km2s.core.engine import Increments, Program, Slot, Trace, require_row_wise
from km2s.inference._sparse import Matrix
from km2s.inference._units import sampled_units

# Points go back through the program together, as many as make this many values with the rows. On
# small data that saves Python's cost for each call. Larger arrays would only leave the cache.
_VALUES_A_BATCH = 50_000

Failure: TypeAlias = tuple[int, str]
"""Which of a statistic's groups of outputs has no value, and why."""


@frozen(eq=False, repr=False, slots=False)
class Statistic:
    """Every number of a result, end to end, as a function of the weights of the sampled units.

    The units are the rows, or the clusters if there are any. After the numbers that are reported
    come any that their limits need, such as the CDF near a quantile.

    Attributes
    ----------
    sample : Sample
    estimate : array, shape (k,)
        The numbers in the observed sample. NaN marks one that is not identified.
    """

    sample: Sample
    estimate: FloatArray
    _columns: tuple[slice, ...]
    _groups: tuple[Sequence[int], ...]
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

    @property
    def _reach(self) -> float:
        """The share of the rows that a typical result draws on, which is small for subgroups."""
        assert self._trace is not None
        ends = (self._trace.slot_of(group[-1]).history() for group in self._groups)
        rows = [min((len(slot.sample) for slot in slots), default=np.inf) for slots in ends]
        return min(float(np.mean(rows)) / len(self.sample), 1.0)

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
        size = max(1, _VALUES_A_BATCH // len(self.sample))
        # An output comes after those that it is made of, whose work it can then reuse.
        outputs = sorted(range(len(self._columns)), key=lambda i: trace.slot_of(i).number)
        # On large data the points go one by one, and each builds on the last of its curve.
        stepwise = {i: Increments(trace) for i in outputs if size == 1 < np.size(trace.outputs[i])}
        for start in range(0, self.widest, size):
            known: dict[int, tuple[object, FloatArray]] = {}
            found: list[dict[int, FloatArray]] = [{} for _ in range(start, self.widest)[:size]]
            for output in outputs:
                column = self._columns[output]
                wanted = ~np.isnan(self.estimate[column][start : start + size])
                if wanted.any():
                    rows = _pull(trace, output, start, wanted, known, stepwise.get(output))
                    for i in np.flatnonzero(wanted).tolist():
                        found[i][column.start + start + i] = rows[i]
            yield from found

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
    """Draws from the estimate's distribution, shape (B, k).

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
        Kept for `Result.influence`. It and the blocks may be sparse, as scipy's `csr_array`.
    """

    covariance: FloatArray | Callable[[IntArray], Matrix]
    simulations: int = field(default=10_000, kw_only=True)
    influence: Matrix | None = field(default=None, kw_only=True)


class Inference(Protocol):
    """A method of inference. Its ``label`` heads the result, and it draws from `rng` alone."""

    def __call__(self, statistic: Statistic, rng: np.random.Generator, /) -> Draws | Normal: ...


def statistic_of(trace: Trace, groups: Sequence[Sequence[int]]) -> Statistic:
    """The outputs of a trace. Those of one group, an effect and its arms, fail together."""
    for slot in trace.slots:
        if slot.parts.row_function is not None:
            slot.once(_check_rows)
    parts = [np.atleast_1d(points(value)) for value in trace.outputs]
    edges = np.cumsum([0, *map(len, parts)]).tolist()
    columns = tuple(map(slice, edges, edges[1:]))
    sample = trace.slots[0].sample
    return Statistic(sample, np.concatenate(parts), columns, tuple(groups), trace.program, trace)


def points(value: object) -> FloatArray:
    """An output's numbers. A distribution, on its way to a contrast, has none to report."""
    return np.empty(0) if isinstance(value, Distribution) else np.asarray(value, dtype=np.float64)


def span(positions: IntArray) -> slice | IntArray:
    """The same positions, as a slice if they follow on, so that taking them copies nothing."""
    together = positions.size and positions[-1] - positions[0] + 1 == positions.size
    return slice(positions[0], positions[-1] + 1) if together else positions


def _check_rows(slot: Slot) -> None:
    assert slot.parts.row_function is not None
    require_row_wise(*slot.parts.row_function(slot.given))


def _unweighted(sample: Sample) -> bool:
    return bool((sample.weight == 1).all())


def _pull(
    trace: Trace,
    output: int,
    start: int,
    wanted: BoolArray,
    known: dict[int, tuple[object, FloatArray]],
    increments: Increments | None,
) -> FloatArray:
    """The influence of an output's points from `start` on, a row each, and 0 if not `wanted`."""
    shape, count = np.shape(trace.outputs[output]), len(wanted)
    gradient = np.eye(count, shape[0], start) * wanted[:, None] if shape else np.ones(1)
    if count == 1:
        pulled = trace.pull(output, gradient[0], None, known, increments)
    else:
        pulled = trace.pull(output, gradient, count, known)
    if pulled is None:
        return np.zeros((count, len(trace.slots[0].sample)))
    if not np.isfinite(pulled.sum()):
        raise IdentificationError(
            "A derivative is NaN or infinite at this sample, as that of a log or a root is at "
            "zero.",
            "Check the derivatives that you gave, or use inference=km2s.Bootstrap().",
        )
    return np.reshape(pulled, (count, -1))
