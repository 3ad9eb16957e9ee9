"""Whether a function's slope at the observed input tells how it varies from sample to sample.

It does if the function is smooth within about a standard error. That is checked along some lines
through the input. Bending is told from roughness by halving: over half the distance a smooth
function's change of slope halves too, while a jump or a kink stays as large as it was. So however
much a smooth function bends, it is not refused.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from km2s.core.arrays import FloatArray
from km2s.core.engine.numerical.differences import STEP

Line: TypeAlias = Callable[[float], FloatArray]
"""From a distance along a line to the outputs there, which are NaN where the function fails."""

JUMPS = "moves in jumps, as an indicator or a search among the atoms does"
_ERRATIC = "has a slope that changes erratically, as an interpolation between atoms does"

_ROUNDING = 1e-9  # Of an output. Dividing by a short step magnifies its last digits to about this.
# The next six are shares of the typical slope.
_KINK_HERE = 0.3  # A kink of one atom or row among dozens stays below this, and abs(x) at 0 is 2.
_MISMATCH = 0.01  # Between the slope claimed and that found. Finite differences are far nearer.
_JUMP = 1e-5  # A step of one atom is about 1 / √n of an error, so this sees it at any size.
_KINK = 0.1  # Further off, a smaller kink cannot move an error by much.
_SECANT = 0.15  # How far one kink may take the slope from the average over the line.
_KINK_OF_AN_ATOM = 80.0  # Over the number of atoms. That allows for heavy ones: most give 20.

_JUMP_HALVINGS = 26  # They end on a stretch of 3e-8, over which nothing smooth is left unexplained.
_KINK_HALVINGS, _KINK_STEP = 9, 1e-5  # They end on a stretch of 5e-4, still many steps long.
_STRETCHES = 8  # Of a line, in each of which one kink is looked for.
_POLE = 100.0  # What grows by this factor as it is approached is a pole, as 1 / x has, and no flaw.


def fault(
    lines: Sequence[Line],
    claimed: Sequence[FloatArray],
    steepest: tuple[Line, Line] | None,
    pooled: bool,
    atoms: float,
) -> str | None:
    """What is wrong with the slopes that are `claimed` along some lines, in words, if anything.

    Parameters
    ----------
    lines : sequence of Line
        At ±1 each reaches about as far as a replicate does.
    steepest : pair of Line, optional
        One that is sure to move the outputs, by about two standard errors. A random line may hardly
        move them, and so can pass a function that is linear only between neighbouring atoms. The
        second is the same, with the integrals whose integrands move held still.
    pooled : bool
        Whether the outputs are rows, which are judged in sum.
    atoms : float
        The fewest that such an integral has. One like ∫|y − median| dF has a kink at every atom,
        which is harmless and shrinks as 1 / atoms. So that much is allowed, but for it alone.
    """

    def size(values: FloatArray) -> FloatArray:
        return np.abs(values).sum(keepdims=True) if pooled else np.abs(values)

    here = lines[0](0.0)
    sides = [((line(STEP) - here) / STEP, (here - line(-STEP)) / STEP) for line in lines]
    typical = np.mean([size(up) + size(down) for up, down in sides], axis=0) / 2
    if steepest:  # The others may all be nearly level by chance. As a rule it is 4 times as steep.
        typical = np.fmax(typical, size(steepest[0](STEP) - here) / STEP / 4)

    def beyond(share: float) -> Callable[[FloatArray], float]:
        """How many times the worst of some changes exceeds this share of the typical slope."""
        allowed = share * typical + _ROUNDING * size(here) + np.finfo(float).tiny
        return lambda change: float(np.nan_to_num(size(change) / allowed).max())

    slack = _KINK_OF_AN_ATOM / atoms
    for (up, down), slopes in zip(sides, claimed, strict=True):
        if not np.isfinite([up, down, slopes]).all():
            return "is NaN or infinite next to this sample"
        if beyond(_KINK_HERE + slack)(up - down) > 1:
            return "has a kink or a jump at this sample"
        if beyond(_MISMATCH + slack / 2)((up + down) / 2 - slopes) > 1:
            return "does not move as its parts do one at a time"
    if any(_jumps(line, beyond(_JUMP)) for line in lines):
        return JUMPS
    for line, slopes in zip(lines, claimed, strict=True):
        secant = (line(1.0) - line(-1.0)) / 2
        if beyond(_SECANT)(secant - slopes) > 1 and _kinks(line, beyond(_KINK + slack)):
            return _ERRATIC
    # The steepest line moves a kink furthest.
    if steepest and _kinks(steepest[0], beyond(_KINK + 2 * slack)) > 1:
        return _ERRATIC
    return _ERRATIC if steepest and slack and _kinks(steepest[1], beyond(_KINK)) > 1 else None


def _jumps(line: Line, excess: Callable[[FloatArray], float]) -> bool:
    """Whether some change along the line is never explained by the slope."""
    at = cache(line)

    def unexplained(low: float, high: float) -> float:
        middle, step = (low + high) / 2, STEP * (high - low) / 2
        return excess(at(high) - at(low) - (line(middle + step) - line(middle - step)) / STEP)

    return _survives_halving(unexplained, -1.0, 1.0, _JUMP_HALVINGS)


def _kinks(line: Line, excess: Callable[[FloatArray], float]) -> int:
    """In how many stretches of the line the slope jumps."""
    slope = cache(lambda at: (line(at + _KINK_STEP) - line(at)) / _KINK_STEP)

    def turn(low: float, high: float) -> float:
        return excess(slope(high) - slope(low))

    stretches = pairwise(np.linspace(-1, 1, _STRETCHES + 1).tolist())
    return sum(
        turn(*ends) > 1 and _survives_halving(turn, *ends, _KINK_HALVINGS) for ends in stretches
    )


def _survives_halving(
    flaw: Callable[[float, float], float], low: float, high: float, halvings: int
) -> bool:
    """Whether a flaw stays above 1 as the worse half of a stretch is followed, and levels off.

    One that is still shrinking is of a steep but smooth part, and one that grows is of a pole.
    """
    found = []
    for _ in range(halvings):
        middle = (low + high) / 2
        worst, low, high = max((flaw(*half), *half) for half in ((low, middle), (middle, high)))
        if worst <= 1:
            return False
        found.append(worst)
    return found[-3] / 2 < worst < _POLE * min(found)
