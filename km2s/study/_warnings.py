"""Giving each warning once a call: km2s's at the user's line, and a plugin's as it was raised."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

from km2s.core.engine import collecting, merged, report
from km2s.inference import one_blas_thread

_OPEN: ContextVar[tuple[ExitStack, ...]] = ContextVar("open", default=())


@contextmanager
def warning_once() -> Iterator[None]:
    """Hold back all warnings inside the block, a plugin's too, and then give each one once.

    Nothing is lost, as it is under `km2s.core.silenced`. The block also keeps BLAS to one thread.
    """
    caught: list[warnings.WarningMessage] = []
    with ExitStack() as stack:
        stack.callback(_OPEN.reset, _OPEN.set((*_OPEN.get(), stack)))
        stack.enter_context(one_blas_thread())
        caveats = stack.enter_context(collecting())
        # Python's filters are the whole process's. Threads that swapped them in turn could leave
        # every later warning swallowed, so elsewhere a plugin's own warnings go straight through.
        if threading.current_thread() is threading.main_thread():
            caught = stack.enter_context(warnings.catch_warnings(record=True))
        yield
    report(merged(caveat for caveat in caveats if caveat.category))
    # These have passed the user's filters. One place in a plugin's code warns once, even if its
    # text changes from replicate to replicate.
    first = {(w.category, w.filename, w.lineno): w for w in reversed(caught)}
    for w in reversed(first.values()):
        warnings.showwarning(w.message, w.category, w.filename, w.lineno)


def _undo_in_child() -> None:
    """A pool that forks while km2s is at work must not keep km2s's settings for good."""
    for stack in reversed(_OPEN.get()):
        stack.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_undo_in_child)
