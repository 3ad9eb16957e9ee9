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

from km2s.core import DataError, FloatArray, IntArray, note, silenced
from km2s.inference._progress import progress_bar
from km2s.inference._protocol import Draws, Failure, Statistic
from km2s.inference._workers import Finished, run_here, run_on, run_on_threads

MAX_REPLICATES = 1_000_000
MAX_VALUES = 100_000_000
_ROWS_A_BATCH = 500_000  # Rows × replicates between two updates of the progress bar.
_LOOK_EVERY = 0.05  # Seconds between looks at whether the caller has stopped the work.
_DEFAULT_TASKS = 16
_REMEDY = ' Bootstrap(weights="exponential") keeps every row in every replicate.'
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
                'weights must be "multinomial" or "exponential" here.',
                "Sampling weights go with the data, as in km2s.unconfounded(..., weights=).",
            )
        if not isinstance(self.executor, Executor | None):
            raise DataError(
                "executor must be a concurrent.futures.Executor; got "
                f"{type(self.executor).__name__}.",
                "For Dask, pass client.get_executor().",
            )

    @property
    def label(self) -> str:
        return f"bootstrap, {self.replicates:,} {self.weights} replicates"

    def __call__(self, statistic: Statistic, rng: np.random.Generator, /) -> Draws:
        size = len(statistic.estimate)
        if size * self.replicates > MAX_VALUES:
            raise DataError(
                f"{self.replicates:,} replicates of {size:,} values (the effect and both arms) are "
                f"over the limit of {MAX_VALUES:,}.",
                "Use a shorter grid or fewer replicates.",
            )
        if self.replicates < 99:
            note(
                f"{self.replicates} replicates are too few for reliable intervals and bands.",
                kind="replicates",
            )
        job = _Job(statistic, self.weights, int(rng.integers(2**63)))
        draws = Draws(np.empty((self.replicates, size)))
        with (
            progress_bar(self.replicates, "replicates", self.progress) as advance,
            closing(self._dispatch(job)) as finished,
        ):
            for part, done in finished:
                draws.values[part.start : part.stop] = done.values
                draws.failures.update(done.failures)
                advance(len(part))
        return draws

    def _dispatch(self, job: "_Job") -> Finished[Draws]:
        batch = max(10, min(_ROWS_A_BATCH // len(job.statistic.sample), 100))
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


@frozen(eq=False)
class _Job:
    """All that a worker needs. Replicate b has a stream of its own, wherever it is run."""

    statistic: Statistic
    weights: str
    seed: int

    def __call__(self, part: range, stop: Callable[[], bool]) -> Draws:
        draws = np.full((len(part), len(self.statistic.estimate)), np.nan)
        failures: Counter[Failure] = Counter()
        remedy = _REMEDY if self.weights == "multinomial" else ""
        memory: list[object] = []
        next_look = 0.0
        with silenced():
            for row, factors in zip(draws, self._factors(part), strict=True):
                if (now := time.monotonic()) > next_look:
                    if stop():
                        break
                    next_look = now + _LOOK_EVERY
                row[:], failed = self.statistic.attempt(factors, memory)
                for group, cause in failed:
                    failures[group, cause + remedy] += 1
        return Draws(draws, failures=failures)

    def _factors(self, part: range) -> Iterator[FloatArray | IntArray]:
        count = self.statistic.units
        bits = np.random.PCG64DXSM(self.seed)
        rng, origin = np.random.Generator(bits), bits.state
        for replicate in part:
            bits.state = origin
            bits.advance(replicate * _STREAM % 2**128)
            if self.weights == "exponential":
                yield rng.standard_exponential(count)
            else:
                yield np.bincount(rng.integers(count, size=count), minlength=count)
