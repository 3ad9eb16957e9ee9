"""Caveats: what a piece has to tell the reader of a result.

A piece calls `warn`, `note` or `advise`. Whoever runs it decides what becomes of that: a study
prints caveats with the result and warns once, and a bootstrap replicate discards them.
"""

import contextlib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

from attrs import frozen

from km2s.core.errors import Km2sWarning


@frozen
class Caveat:
    """A message for the reader. Without a category it is printed but gives no warning."""

    message: str
    category: type[Warning] | None = None
    advice: bool = False


_COLLECTED: ContextVar[list[Caveat] | None] = ContextVar("collected", default=None)
_SILENT: ContextVar[bool] = ContextVar("silent", default=False)
_OUR_FILES = (str(Path(__file__).parents[1] / "_")[:-1], contextlib.__file__)


def warn(message: str, category: type[Warning] = Km2sWarning) -> None:
    """Print `message` with the result, and warn once, at the user's line."""
    report([Caveat(message, category)])


def note(message: str) -> None:
    """Print `message` with the result, without a warning."""
    report([Caveat(message)])


def advise(message: str, category: type[Warning] | None = None) -> None:
    """As `note` or, with a category, `warn`, but only where the result has a standard error."""
    report([Caveat(message, category, advice=True)])


def heard() -> bool:
    """Whether a caveat would reach anyone. If not, the work of finding one can be saved."""
    return not _SILENT.get()


def report(caveats: Iterable[Caveat]) -> None:
    """Pass each distinct caveat to whoever is collecting, or else to Python's warnings."""
    if _SILENT.get():
        return
    collected = _COLLECTED.get()
    for caveat in dict.fromkeys(caveats):
        if collected is not None:
            collected.append(caveat)
        elif caveat.category is not None and not caveat.advice:
            warnings.warn(caveat.message, caveat.category, stacklevel=_user_depth())


@contextlib.contextmanager
def collecting() -> Iterator[list[Caveat]]:
    """Hold back the caveats raised inside the block, in the list that is yielded."""
    caveats: list[Caveat] = []
    token = _COLLECTED.set(caveats)
    try:
        yield caveats
    finally:
        _COLLECTED.reset(token)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Discard the caveats raised inside the block."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)


def _user_depth() -> int:
    frame: FrameType | None = sys._getframe(1)
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(_OUR_FILES):
        frame, depth = frame.f_back, depth + 1
    return depth
