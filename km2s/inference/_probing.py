"""Finding out what a piece computes by calling it, where it declares no `Shape`.

A plain ``lambda f: f.quantile(0.5)`` then has the limits of `Quantile`, and a plain difference
those of `Difference`. Each probe hands the piece an input that its author may not have foreseen,
so any failure only means that nothing was found out.
"""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from attrs import frozen

from km2s.core import Curve, Distribution, FloatArray, Range, Shape, identity, silenced
from km2s.core.engine import Piece, Slot, Trace, flatten
from km2s.inference._sizes import Sizes

_STEP = 0.01  # Of a part's size. A map that bends then strays from a line by about 1% of its move,
_AGREEMENT = 1e-7  # and one that does not by rounding alone.
_ROUNDING = 1e-12
# In steps of each part of a pair. Both parts move, so that a ratio of 0 does too, and at odd rates,
# so that no other stays as it was.
_TWO_DIRECTIONS = ((1.0, np.pi), (math.e, 0.7))


def shape_in_numbers(slot: Slot) -> Shape:
    """The shape of a function of one or two estimates, each with as many points as its own."""
    assert slot.piece is not None
    piece, given, values = slot.piece, slot.given, slot.numbers
    varying = [i for i, part in enumerate(slot.operands) if part in slot.estimated]
    unchanged = np.array_equal(slot.inputs[0].numbers, values, equal_nan=True)
    slopes = _slopes_of(piece, given, varying, values)
    if slopes and _folds(slot, varying, slopes):
        return Shape("formula")
    if unchanged and (given is slot.value or slopes):
        return Shape("same")
    if slopes:
        return Shape("sum", slopes)
    quotient = _quotient_in(piece, given, values) if len(varying) == 2 else None
    return quotient or Shape("formula" if _is_pointwise(piece, given, varying, values) else "other")


def _folds(slot: Slot, varying: Sequence[int], slopes: Sequence[FloatArray]) -> bool:
    """Whether a piece that is linear here is not so on the other side of no effect, as |x| is not.

    There two parts have changed places, and a single one has changed its sign, if it can.
    """
    assert slot.piece is not None
    parts = slot.estimated
    mirrored = [part.numbers for part in parts[::-1]]
    if len(parts) == 1:
        mirrored = [np.clip(-parts[0].numbers, *parts[0].range)]
    steps = [there - part.numbers for there, part in zip(mirrored, parts, strict=True)]
    found = _moved(slot.piece, slot.given, dict(zip(varying, steps, strict=True)), slot.numbers)
    changes = np.multiply(slopes, steps)
    miss = np.abs(found - slot.numbers - changes.sum(axis=0))
    return bool((miss > _STEP * np.abs(changes).sum(axis=0) + _ROUNDING).any())


def is_of_the_difference(slot: Slot) -> bool:
    """Whether a function of two estimates stays as it is when both move alike."""
    assert slot.piece is not None
    if len(slot.operands) != 2 or len(slot.estimated) != 2:
        return False
    step, output = _step(slot.given, 0) + _step(slot.given, 1), slot.numbers
    found = _moved(slot.piece, slot.given, {0: step, 1: step}, output)
    return _agree(found, output, np.abs(output), output)


def on_numbers(slot: Slot, parts: FloatArray) -> FloatArray:
    """A slot's piece on other values of its estimated parts: from shape (p, d, k) to (d, k)."""
    assert slot.piece is not None
    varying = [i for i, part in enumerate(slot.operands) if part in slot.estimated]
    found = []
    for values in parts.swapaxes(0, 1):
        steps = {i: own - slot.operands[i].numbers for i, own in zip(varying, values, strict=True)}
        found.append(_moved(slot.piece, slot.given, steps, slot.numbers))
    return np.array(found)


def _is_pointwise(piece: Piece, given: object, varying: Sequence[int], output: FloatArray) -> bool:
    """Whether each point of a piece's output stays as it is when other points of its input move."""
    for moving in (np.arange(len(output)) % 2 == parity for parity in (0, 1)):
        steps = {part: _step(given, part) * _uneven(len(output), part) * moving for part in varying}
        found = np.where(moving, output, _moved(piece, given, steps, output))
        if not _agree(found, output, np.abs(output), output):
            return False
    return True


def value_at_equal_arms(slot: Slot) -> float | None:
    """What a function of two laws is when they are the same, if that is one number.

    Both are set to the first, to the second, and to a tilted copy of each, in case the two are
    alike already. An arm with no event may give no value, so two trials that agree will do.
    """
    if len(slot.laws) != 2:
        return None
    laws = [law.value for law in slot.laws]
    sample, trials = slot.history()[0].sample, []
    held = {step: _Always(step.value) for step in slot.history() if not step.laws}
    for f in (*laws, *map(_tilted, laws)):
        program = flatten([slot.wiring(held | dict.fromkeys(slot.laws, _Always(f)))])
        trials.append(_tried(program, sample, slot.numbers))
    finite = np.isfinite(trials)
    values = np.array(trials)[finite]
    if finite.any(axis=1).sum() < 2 or not np.allclose(values, values[0], _AGREEMENT, _ROUNDING):
        return None
    return round(float(values[0]), 12) + 0.0


def _tilted(f: Distribution) -> Distribution:
    """The same total mass, with more of it early."""
    tilt = f.mass * np.linspace(1, -1, len(f.mass)) / 4
    return f.with_mass(f.mass + tilt - f.mass * tilt.sum() / (f.mass.sum() or 1))


@frozen(eq=False)
class _Always:
    value: object

    def __call__(self, _: object, /) -> object:
        return self.value


def _slopes_of(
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
        part: step * _uneven(len(step), part) for part, step in zip(varying, steps, strict=True)
    }
    changes = np.multiply(slopes, list(uneven.values()))
    found = _moved(piece, given, uneven, output) - output
    linear = _agree(found, changes.sum(axis=0), np.abs(changes).sum(axis=0), output)
    # Rounding in a slope of ±1 would put a limit in whole weeks just short of its week.
    exact = (np.where(np.abs(np.abs(s) - 1) < _AGREEMENT, np.sign(s), s) for s in slopes)
    return tuple(exact) if linear else None


def _quotient_in(piece: Piece, given: object, output: FloatArray) -> Shape | None:
    """The shape of a piece, if it is linear in one of a pair over the other.

    A ratio is, and so are its inverse, a percentage and an efficacy, 1 − ratio.
    """
    if not isinstance(given, tuple) or len(given) != 2:
        return None
    moves = [{0: a * _step(given, 0), 1: b * _step(given, 1)} for a, b in _TWO_DIRECTIONS]
    first, second = (_moved(piece, given, steps, output) - output for steps in moves)
    for top in (0, 1):
        with np.errstate(all="ignore"):
            here = _numbers(given[top]) / _numbers(given[1 - top])
            one, other = (
                (_numbers(given[top]) + steps[top]) / (_numbers(given[1 - top]) + steps[1 - top])
                - here
                for steps in moves
            )
            slope = first / one
            expected = slope * other
        if first.any() and _agree(second, expected, np.abs(second), output):
            return Shape("quotient", (slope,), top=top)
    return None


def read_off(
    method: Literal["quantile", "cdf"], piece: Piece, f: Distribution, output: FloatArray
) -> Shape | None:
    """The shape of a piece, if each point is linear in f's quantile or CDF at one fixed argument.

    A median is, in days or divided by 30, and so is a risk.
    """
    asked: list[FloatArray] = []

    def answering(law: Distribution, shifts: FloatArray) -> FloatArray:
        """The piece's output, when its answers come out higher by these shifts in turn."""

        def answer(_: Distribution, at: FloatArray | float) -> object:
            start = sum(map(len, asked))
            asked.append(np.ravel(at).astype(np.float64))
            return getattr(law, method)(at) + shifts[start:][: np.size(at)].reshape(np.shape(at))

        asked.clear()
        listening = type("Listening", (Distribution,), {method: answer})
        return _tried(piece, listening(law.support, law.mass, law.horizon, tails=law.tails), output)

    answering(f, np.zeros(len(output)))
    if not asked or len(points := np.concatenate(asked)) != len(output):
        return None
    # The check tilts the masses too, which moves any other use of them, and any argument that is
    # itself estimated, as the level of a median residual life is. They only rise, so that a level
    # that was reached still is.
    tilted = f.with_mass(f.mass + np.abs(f.mass) * np.linspace(_STEP, 0, len(f.mass)))
    with silenced():
        here, there = (getattr(law, method)(points) for law in (f, tilted))
    step = _step(here, 0)
    slopes, uneven = (answering(f, step) - output) / step, step * _uneven(len(step), 0)
    found, change = answering(tilted, uneven) - output, slopes * (there + uneven - here)
    fixed = bool(asked) and np.array_equal(points, np.concatenate(asked)) and slopes.all()
    if fixed and _agree(found, change, np.abs(slopes * step), output):
        return Shape("quantile" if method == "quantile" else "share", (slopes,), points=points)
    return None


def is_share_of_rows(piece: Piece, f: Distribution, output: FloatArray, ends: Range) -> bool:
    """Whether a piece is the share of spells of some kind, as a CDF is and a Gini is not.

    Moving half the mass to one atom then takes it half way to one end of its range.
    """
    low, high = (np.full(output.shape, end) for end in ends)
    for atom in {0, len(f.mass) // 2} if f.mass.size else ():
        mixed = f.with_mass((f.mass + (np.arange(len(f.mass)) == atom)) / 2)
        end = 2 * _tried(piece, mixed, output) - output
        if not _agree(np.minimum(abs(end - low), abs(end - high)), 0 * end, high - low, output):
            return False
    return True


def is_average(value: Slot, law: Slot) -> bool:
    """Whether a value is an average over the spells of a law, as declared or else by probing."""
    steps = [slot.declared_shape for slot in value.history() if law in slot.history()[:-1]]
    forms = [shape and shape.form for shape in steps if not (shape and shape.form == "same")]
    if len(forms) == 1 and forms[0]:
        return forms[0] in ("share", "average")
    return _mixes(flatten([value.wiring({law: identity()})]), law.value)


def _mixes(piece: Piece, f: Distribution) -> bool:
    """Whether a piece is an average over spells: mixing two laws then mixes its values alike.

    The other law has all its mass at f's first or middle atom. The share in the mixture is
    irrational, so that a quantile on a lattice of times cannot land there by chance.
    """
    with silenced():
        here, share = _numbers(piece(f)[0]), 1 / math.e
    for atom in {0, len(f.mass) // 2} if f.mass.size else ():
        change = 0.9 * ((np.arange(len(f.mass)) == atom) - f.mass)
        near, far = (
            _tried(piece, f.with_mass(f.mass + step * change), here) - here for step in (share, 1.0)
        )
        if not _agree(near, share * far, np.abs(here) + np.abs(far), here):
            return False
    return True


def moves_against(piece: Piece, f: Distribution, sign: float) -> bool:
    """Whether `sign` × a piece falls when some of f's spells get longer.

    The atoms are taken in ten stretches, and each in turn has half its mass moved to its end.
    """
    with silenced():
        trace = Trace([piece], f)
    here = _numbers(trace.outputs[0])
    for stretch in filter(len, np.array_split(np.flatnonzero(f.support <= f.horizon), 10)):
        mass = f.mass.copy()
        mass[stretch] -= (moved := np.abs(f.mass[stretch]) / 2)
        mass[min(stretch[-1] + 1, len(mass) - 1)] += moved.sum()
        change = _tried(trace.program, f.with_mass(mass), here) - here
        if (sign * change < -_AGREEMENT * (np.abs(here) + _STEP)).any():
            return True
    return False


def chance_of_escape(piece: Piece, sizes: Sizes, width: FloatArray) -> FloatArray:
    """The chance of escaping censoring for as long as it matters to an average of this `width`.

    The rest is how far the piece moves from a law in which no spell ends to that of the censoring
    times. For a CDF at t, that is the chance of being censored before t.
    """
    if not (sizes.censored.any() or sizes.late):
        return np.ones(len(width))
    law = sizes.censoring
    never = of_one_spell(piece, law.support[-1], width)
    if sizes.late:  # That law has mass at the very start, which may lie outside the width.
        width = np.fmax(width, np.abs(of_one_spell(piece, law.support[0], width) - never))
    with np.errstate(all="ignore"):
        hidden: FloatArray = np.nan_to_num(np.abs(_tried(piece, law, width) - never) / width)
    return np.maximum(1 - hidden, 0.0)


def of_one_spell(piece: Piece, time: float, like: FloatArray) -> FloatArray:
    """The piece's output if every spell ends at this time."""
    return _tried(piece, Distribution([time], [1.0]), like)


def _numbers(value: object) -> FloatArray:
    return np.array(value, dtype=np.float64, ndmin=1)


def _uneven(count: int, phase: int) -> FloatArray:
    """Factors from 1 to 3 that differ from point to point."""
    return np.cos(phase + np.arange(count)) + 2.0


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
