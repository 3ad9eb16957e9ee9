"""Giving each warning once a call, at the user's line."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from km2s.core.engine import Caveat, collecting, report
from km2s.inference import one_blas_thread


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back all warnings inside the block, a plugin's too, and then give each one once."""
    caught: list[warnings.WarningMessage] = []
    with one_blas_thread(), collecting() as caveats, ExitStack() as stack:
        # Python's filters are the whole process's. Threads that swapped them in turn could leave
        # every later warning swallowed, so elsewhere a plugin's own warnings go straight through.
        if threading.current_thread() is threading.main_thread():
            caught = stack.enter_context(warnings.catch_warnings(record=True))
            warnings.simplefilter("always")
        yield
    # One place in a plugin's code warns once, even if its text changes from replicate to replicate.
    first = {(w.category, w.filename, w.lineno): w for w in reversed(caught)}
    foreign = [Caveat(str(w.message), w.category) for w in reversed(first.values())]
    report([*caveats, *foreign])
