"""Running ranges of replicates: here, on threads, or on the user's executor."""

import atexit
import functools
import itertools
import pickle
import tempfile
import threading
import uuid
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypeAlias, TypeVar

import cloudpickle
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
Finished: TypeAlias = Generator[tuple[range, T], None, None]
Job: TypeAlias = Callable[[range, Callable[[], bool]], T]
"""Runs a range of replicates, and gives up early if the function that it is given says so."""


def run_here(job: Job[T], total: int, size: int) -> Finished[T]:
    """Run the replicates in this thread, `size` at a time."""
    for part in _ranges(total, -(-total // size)):
        yield part, job(part, lambda: False)


def run_on_threads(job: Job[T], total: int, size: int, workers: int) -> Finished[T]:
    """Run them on threads, which share the sample. None outlives the iterator."""
    stop, name = threading.Event(), f"km2s-{uuid.uuid4().hex}"
    parts = _ranges(total, max(-(-total // size), workers))
    try:
        with ThreadPoolExecutor(workers, thread_name_prefix=name) as pool:
            yield from _collect(parts, lambda part: pool.submit(job, part, stop.is_set), stop.set)
    finally:  # The pool loses track of a thread if Ctrl-C comes while it is starting.
        for thread in threading.enumerate():
            if thread.name.startswith(name) and thread.is_alive():
                thread.join()


def run_on(executor: Executor, job: Job[T], total: int, tasks: int) -> Finished[T]:
    """Run them as a few large tasks on an executor, which stays open and is its owner's to close.

    An executor cannot cancel a task that has begun, so tasks watch for a file. That stops those
    on this machine. One on another machine finishes its range.
    """
    packed = cloudpickle.dumps(job)
    flag = Path(tempfile.gettempdir()) / f"km2s-stop-{uuid.uuid4().hex}"

    def stop() -> None:
        flag.touch()
        atexit.register(flag.unlink, missing_ok=True)

    def submit(part: range) -> Future[T]:
        return executor.submit(_run_packed, packed, part, str(flag))

    yield from _collect(_ranges(total, tasks), submit, stop)


def _run_packed(packed: bytes, part: range, flag: str) -> T:  # type: ignore[type-var]  # Unpickled.
    job: Job[T] = pickle.loads(packed)
    with one_blas_thread():
        return job(part, Path(flag).exists)


def _ranges(total: int, count: int) -> list[range]:
    count = min(count, total)
    edges = [total * i // count for i in range(count + 1)]
    return [range(start, stop) for start, stop in itertools.pairwise(edges)]


def _collect(
    parts: list[range], submit: Callable[[range], Future[T]], stop: Callable[[], None]
) -> Finished[T]:
    pending: dict[Future[T], range] = {}
    try:
        for part in parts:
            pending[submit(part)] = part
        while pending:
            # The timeout lets Ctrl-C through on systems where a wait cannot be interrupted.
            for future in wait(pending, timeout=0.2, return_when=FIRST_COMPLETED).done:
                yield pending.pop(future), future.result()
    except BaseException:
        stop()
        for future in pending:
            future.cancel()
        raise


class _BlasLimit:
    """A limit that is the whole process's, held while any thread needs it."""

    def __init__(self) -> None:
        self.lock, self.holders, self.undo = threading.Lock(), 0, ExitStack()


_LIMIT = _BlasLimit()
_controller = functools.cache(ThreadpoolController)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread, so that sums are rounded alike on every worker."""
    with _LIMIT.lock:
        if not _LIMIT.holders:
            _LIMIT.undo.enter_context(_controller().limit(limits=1, user_api="blas"))
        _LIMIT.holders += 1
    try:
        yield
    finally:
        with _LIMIT.lock:
            _LIMIT.holders -= 1
            if not _LIMIT.holders:
                _LIMIT.undo.close()
