"""The function that every pickled result names. It must stay at this path for good."""

import copyreg
from collections.abc import Callable
from typing import Any

from km2s.results import Bounds, Result, Results, Sensitivity, pack, unpack


def restore(version: int, packed: object) -> object:
    """A result from its stored form."""
    return unpack(version, packed)


def _reduce(result: object) -> tuple[Callable[..., Any], tuple[int, object]]:  # Of any of them.
    return restore, pack(result)


def register() -> None:
    """Have pickle write results in their stored form."""
    for stored in (Result, Results, Bounds, Sensitivity):
        copyreg.pickle(stored, _reduce)
