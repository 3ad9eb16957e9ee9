"""Numbers and lists as they are written in messages."""

import math
from collections.abc import Iterable
from typing import SupportsFloat

from km2s.core.arrays import NEAR


def counted(count: SupportsFloat, noun: str) -> str:
    """A count with its noun, as "1 row" or "1,200 rows"."""
    return f"{float(count):,.0f} {noun}{'s' * (float(count) != 1)}"


def listed(items: Iterable[object], most: int = 5, separator: str = ", ") -> str:
    """All the items or, if they are many, the first few and the number of the rest."""
    names = [*map(str, items)]
    rest = f"{separator.strip(', ')} and {len(names) - most:,} more" * (len(names) > most)
    return separator.join(names[:most]) + rest


def rounded_down(time: float) -> str:
    """A horizon to four digits or a whole number, which typed back in is still inside it."""
    if not math.isfinite(time) or abs(time) < 1e-290:
        return f"{time:.4g}"
    scale = 10.0 ** max(3 - math.floor(math.log10(abs(time))), 0)
    return f"{math.floor((time + NEAR / 2 * abs(time)) * scale) / scale:.12g}"


def rounded_up(time: float) -> str:
    """A start to four digits or a whole number, which typed back in is not before it."""
    return f"{-float(rounded_down(-time)) + 0.0:.12g}"


def told_apart(value: float, other: float) -> str:
    """A value to three digits, or to as many more as show that it is not the other."""
    digits = next((d for d in range(3, 17) if f"{value:.{d}g}" != f"{other:.{d}g}"), 3)
    return f"{value:.{digits}g}"
