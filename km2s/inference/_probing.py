"""Finding out what a piece computes by calling it, so that a plugin need not declare it.

A plain ``lambda f: f.quantile(0.5)`` then has the limits of `Quantile`, and a plain difference
those of `Difference`. Each probe hands the piece an input that its author may not have foreseen,
so any failure only means that nothing was found out.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from km2s.core import Curve, Distribution, FloatArray, silenced
from km2s.core.engine import Piece
from km2s.inference._sizes import Sizes

_STEP = 0.01  # Of a part's size. A map that bends then strays from a line by about 1% of its move,
_AGREEMENT = 1e-7  # and one that does not by rounding alone.


def slopes_of(
    piece: Piece, given: object, varying: Sequence[int], output: FloatArray
) -> tuple[FloatArray, ...] | None:
    """A piece's slopes in the `varying` parts of its input, if it is linear point by point."""
    steps = [_step(given, part) for part in varying]
    slopes = [
        (_moved(piece, given, {part: step}, output) - output) / step
        for part, step in zip(varying, steps, strict=True)
    ]
    # The check moves all parts at once, and each point by a different amount.
    uneven = {
        part: step * (2 + np.cos(part + np.arange(len(step))))
        for part, step in zip(varying, steps, strict=True)
    }
    changes = np.multiply(slopes, list(uneven.values()))
    found = _moved(piece, given, uneven, output) - output
    linear = _agree(found, changes.sum(axis=0), np.abs(changes).sum(axis=0), output)
    return tuple(slopes) if linear else None


def is_quotient(piece: Piece, given: object, output: FloatArray) -> bool:
    """Whether a piece divides the first of a pair by the second."""
    if not isinstance(given, tuple) or len(given) != 2:
        return False
    steps = {0: _step(given, 0), 1: 3 * _step(given, 1)}
    with np.errstate(all="ignore"):
        expected = np.divide(*(_numbers(given[part]) + step for part, step in steps.items()))
    return _agree(_moved(piece, given, steps, output), expected, np.abs(expected), output)


def levels_of(piece: Piece, f: Distribution, output: FloatArray) -> FloatArray | None:
    """The levels, if a piece returns the quantiles of its distribution at some fixed ones."""
    asked: list[FloatArray] = []

    class Listening(Distribution):
        def quantile(self, tau: Any) -> Any:  # A float or an array, as the overloads say.
            asked.append(np.ravel(tau).astype(np.float64))
            return super().quantile(tau)

    def levels_asked(other: Distribution) -> FloatArray | None:
        asked.clear()
        listening = Listening(other.support, other.mass, other.horizon, tails=other.tails)
        values = _tried(piece, listening, output)
        if not asked or len(levels := np.concatenate(asked)) != len(output):
            return None
        with silenced():
            return levels if np.array_equal(values, other.quantile(levels), True) else None

    if (levels := levels_asked(f)) is None:
        return None
    # A level that is itself estimated, as that of a median residual life is, moves with the masses.
    again = levels_asked(f.with_mass(f.mass * np.linspace(0.95, 1.05, len(f.mass))))
    return levels if again is not None and np.array_equal(levels, again) else None


def is_share_of_rows(
    piece: Piece, f: Distribution, output: FloatArray, low: FloatArray, high: FloatArray
) -> bool:
    """Whether a piece is the share of spells of some kind, as a CDF is and a Gini is not.

    Moving half the mass to one atom then takes it half way to one end of its range.
    """
    for atom in {0, len(f.mass) // 2} if f.mass.size else ():
        mixed = f.with_mass((f.mass + (np.arange(len(f.mass)) == atom)) / 2)
        end = 2 * _tried(piece, mixed, output) - output
        if not _agree(np.minimum(abs(end - low), abs(end - high)), 0 * end, high - low, output):
            return False
    return True


def chance_of_escape(piece: Piece, sizes: Sizes, width: FloatArray) -> FloatArray:
    """The chance of escaping censoring for as long as it matters to an average of this `width`.

    The rest is how far the piece moves from a law in which no spell ends to that of the censoring
    times. For a CDF at t, that is the chance of being censored before t.
    """
    if not sizes.censored.any():
        return np.ones(len(width))
    ends = (
        _tried(piece, f, width)
        for f in (sizes.censoring, Distribution(sizes.censoring.support[-1:], [1.0]))
    )
    with np.errstate(all="ignore"):
        hidden: FloatArray = np.nan_to_num(np.abs(np.subtract(*ends)) / width)
    return np.maximum(1 - hidden, 0.0)


def _numbers(value: object) -> FloatArray:
    return np.array(value, dtype=np.float64, ndmin=1)


def _step(given: object, part: int) -> FloatArray:
    size = np.nan_to_num(np.abs(_numbers(given[part] if isinstance(given, tuple) else given)))
    step: FloatArray = _STEP * (size + (size.mean() or 1.0))
    return step


def _moved(
    piece: Piece, given: object, steps: dict[int, FloatArray], like: FloatArray
) -> FloatArray:
    """The piece's output once some parts of its input, a tuple or one value, have moved."""
    parts = list(given) if isinstance(given, tuple) else [given]
    for i, step in steps.items():
        part, values = parts[i], _numbers(parts[i]) + step
        if isinstance(part, Curve):
            parts[i] = part.with_values(values)
        else:
            parts[i] = float(values[0]) if isinstance(part, float) else values
    return _tried(piece, tuple(parts) if isinstance(given, tuple) else parts[0], like)


def _tried(piece: Piece, given: object, like: FloatArray) -> FloatArray:
    """The piece's output, or NaN if it fails or has another shape."""
    try:
        with silenced(), np.errstate(all="ignore"):
            return _numbers(piece(given)).reshape(like.shape)
    except Exception:
        return np.full(like.shape, np.nan)


def _agree(found: FloatArray, expected: FloatArray, size: FloatArray, output: FloatArray) -> bool:
    """Whether two sets of values are the same at every point that is identified."""
    return bool(np.all(np.abs(found - expected) <= _AGREEMENT * size, where=np.isfinite(output)))
