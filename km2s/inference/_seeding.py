"""The seed of a call that was given none, which a simulation study sets for each of its runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_SEED: ContextVar[int | None] = ContextVar("seed", default=None)


def default_seed() -> int | None:
    """None, which is a fresh seed, unless this is inside `seeded`."""
    return _SEED.get()


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Give this seed to every call in the block that has ``rng=None``."""
    token = _SEED.set(seed)
    try:
        yield
    finally:
        _SEED.reset(token)
