"""The ordinary bootstrap, as case weights."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import closing
from numbers import Integral
from typing import Literal

import numpy as np
from attrs import field, frozen

from km2s.core import (
    DataError,
    FloatArray,
    IdentificationError,
    IdentificationWarning,
    IntArray,
    Sample,
    note,
    silenced,
    warn,
)
from km2s.core.program import Program
from km2s.core.trace import Trace
from km2s.inference._progress import progress_bar
from km2s.inference._uncertainty import Replicates
from km2s.inference._units import units
from km2s.inference._workers import Finished, run_here, run_on, run_on_threads

MAX_REPLICATES = 1_000_000
MAX_VALUES = 100_000_000
_ROWS_A_BATCH = 500_000
_DEFAULT_TASKS = 16
# An odd 128-bit step, 2^128 over the golden ratio, which numpy uses to part streams of PCG64.
_STREAM = 0x9E3779B97F4A7C15F39CC0605CEDC835


@frozen
class Bootstrap:
    """The paper's bootstrap (section 4.3): resample rows or clusters, and fit everything again.

    Replicates that fail are counted and reported. For one seed the results are identical
    whatever the workers or the executor.

    Parameters
    ----------
    replicates : int
        At least 2. Take 999 or more for results that are to be published.
    weights : {"multinomial", "exponential"}
        Counts, as in resampling, or exponential weights, which never empty a small cell.
    workers : int
        Threads to use. They pay from some tens of thousands of rows. With `executor`, the number
        of its workers, for each of which there are four tasks (by default 16 tasks in all).
    executor : concurrent.futures.Executor, optional
        A process pool, or Dask's ``client.get_executor()``. It is left open.
    progress : bool
        Show a progress bar on long work, in a terminal or a notebook.

    Examples
    --------
    >>> Bootstrap(1999, weights="exponential", workers=2).replicates
    1999
    """

    replicates: int = 999
    weights: Literal["multinomial", "exponential"] = field(default="multinomial", kw_only=True)
    workers: int = field(default=1, kw_only=True)
    executor: Executor | None = field(default=None, kw_only=True)
    progress: bool = field(default=True, kw_only=True)

    def __attrs_post_init__(self) -> None:
        for name, low, high in (("replicates", 2, MAX_REPLICATES), ("workers", 1, 10_000)):
            count = getattr(self, name)
            if not isinstance(count, Integral) or not low <= int(count) <= high:
                raise DataError(
                    f"{name} must be a whole number from {low} to {high:,}; got {count!r}."
                )
        if self.weights not in ("multinomial", "exponential"):
            raise DataError(
                'weights must be "multinomial" or "exponential" here. Sampling weights go with '
                "the data, as in km2s.unconfounded(..., weights=)."
            )
        if not isinstance(self.executor, Executor | None):
            raise DataError(
                "executor must be a concurrent.futures.Executor; got "
                f"{type(self.executor).__name__}. For Dask, pass client.get_executor()."
            )

    def _run(self, trace: Trace, sample: Sample, rng: np.random.Generator) -> list[Replicates]:
        estimates = [np.atleast_1d(np.asarray(value)) for value in trace.outputs]
        edges = np.cumsum([0, *map(len, estimates)]).tolist()
        if edges[-1] * self.replicates > MAX_VALUES:
            raise DataError(
                f"{self.replicates:,} replicates of {edges[-1]:,} values (the effect and both "
                f"arms) are over the limit of {MAX_VALUES:,}. Use a shorter grid or fewer "
                "replicates."
            )
        columns = tuple(map(slice, edges, edges[1:]))
        job = _Job(trace.program, sample, columns, self.weights, int(rng.integers(2**63)))
        draws = np.empty((self.replicates, edges[-1]))
        causes: Counter[str] = Counter()
        with (
            progress_bar(self.replicates, "replicates", self.progress) as advance,
            closing(self._dispatch(job)) as finished,
        ):
            for part, (values, failures) in finished:
                draws[part.start : part.stop] = values
                causes.update(failures)
                advance(len(part))
        self._report(causes)
        return [
            Replicates(e, draws[:, c], causes.total())
            for e, c in zip(estimates, columns, strict=True)
        ]

    def _dispatch(self, job: "_Job") -> Finished[tuple[FloatArray, Counter[str]]]:
        batch = max(10, min(_ROWS_A_BATCH // len(job.sample), 100))
        if self.executor is not None:
            tasks = 4 * self.workers if self.workers > 1 else _DEFAULT_TASKS
            return run_on(
                self.executor, job, self.replicates, min(tasks, -(-self.replicates // 10))
            )
        if self.workers > 1:
            return run_on_threads(
                job,
                self.replicates,
                max(batch, self.replicates // (32 * self.workers)),
                self.workers,
            )
        return run_here(job, self.replicates, batch)

    def _report(self, causes: Counter[str]) -> None:
        if self.replicates < 99:
            note(f"{self.replicates} replicates are too few for reliable intervals and bands.")
        if causes:
            cause = min(causes, key=lambda message: (-causes[message], message))
            remedy = ' Bootstrap(weights="exponential") keeps every row in every replicate.'
            warn(
                f"{causes.total()} of {self.replicates} replicates failed. They count against "
                "every limit, which is infinite if they are too many for the level, and the "
                f"standard error is of the others. The commonest cause: {cause}"
                + (remedy if self.weights == "multinomial" else ""),
                IdentificationWarning,
            )

    def _describe(self) -> str:
        return f"bootstrap, {self.replicates:,} {self.weights} replicates"


@frozen(eq=False)
class _Job:
    """All that a worker needs. Replicate b has a stream of its own, wherever it is run."""

    program: Program
    sample: Sample
    columns: tuple[slice, ...]
    weights: str
    seed: int

    def __call__(self, part: range, stop: Callable[[], bool]) -> tuple[FloatArray, Counter[str]]:
        draws = np.full((len(part), self.columns[-1].stop), np.nan)
        failures: Counter[str] = Counter()
        slots: list[object] = []
        next_look = 0.0
        with silenced():
            for row, factors in zip(draws, self._factors(part), strict=True):
                if (now := time.monotonic()) > next_look:
                    if stop():
                        break
                    next_look = now + 0.05
                try:
                    values = self.program(self.sample.replicate(factors), slots)
                except IdentificationError as error:
                    failures[str(error)] += 1
                    continue
                for column, value in zip(self.columns, values, strict=True):
                    row[column] = getattr(value, "values", value)
        draws[np.isinf(draws)] = np.nan
        return draws, failures

    def _factors(self, part: range) -> Iterator[FloatArray | IntArray]:
        unit, count = self.sample.once(units)
        bits = np.random.PCG64DXSM(self.seed)
        rng, origin = np.random.Generator(bits), bits.state
        for replicate in part:
            bits.state = origin
            bits.advance(replicate * _STREAM % 2**128)
            drawn: FloatArray | IntArray = (
                rng.standard_exponential(count)
                if self.weights == "exponential"
                else np.bincount(rng.integers(count, size=count), minlength=count)
            )
            yield drawn if unit is None else drawn.take(unit)
