"""The rules for the limits of a value that is made of parts, each with a rule of its own."""

import itertools
from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np
from attrs import frozen

from km2s.core import BoolArray, FloatArray
from km2s.inference._rules import (
    FAR,
    Crossings,
    Jeffreys,
    Logarithmic,
    Percentiles,
    Rule,
    Symmetric,
    on_its_side,
    passed_by,
)

_HUGE, _SLACK = 1e100, 1e-6  # What stands for infinity in a square, and the rounding of a root.


class _OfParts(ABC):
    """Limits that are combined from those of parts, and that never move inwards as z grows.

    A quantile's limit moves in jumps. If a correlated part's is far out, a jump could shrink their
    combined error. So the limit is held at least where it was before each jump.
    """

    centre: FloatArray

    @abstractmethod
    def _rules(self) -> tuple[Rule, ...]: ...

    @abstractmethod
    def _combined(self, z: FloatArray) -> FloatArray: ...

    def limit(self, z: FloatArray, /) -> FloatArray:
        found = self._combined(z)
        if not len(self._jumps):
            return found
        passed = passed_by(z, self._jumps.T)
        lower, upper = self._before_jumps[:, passed, np.arange(len(self.centre))]
        held: FloatArray = np.where(z > 0, np.maximum(found, upper), np.minimum(found, lower))
        return held

    @cached_property
    def _jumps(self) -> FloatArray:
        """The deviates at which any part's limit jumps, in order, shape (jumps, k)."""
        found = [np.empty((0, 1))]
        for part in self._rules():
            if isinstance(part, Crossings):
                found += [part.earlier_deviates.T, part.later_deviates.T]
            elif isinstance(part, _OfParts):
                found.append(part._jumps)
        jumps = np.sort(np.vstack([own + np.zeros(len(self.centre)) for own in found]), axis=0)
        reached: FloatArray = jumps[(jumps < FAR).any(axis=1)]
        return reached.clip(0.0, FAR)

    @cached_property
    def _before_jumps(self) -> FloatArray:
        """The outermost lower and upper limit that was reached before so many jumps."""
        lower, upper = (np.vstack([self.centre, self._combined(s * self._jumps)]) for s in (-1, 1))
        return np.array([np.fmin.accumulate(lower), np.fmax.accumulate(upper)])


@frozen(eq=False, slots=False)
class Sum(_OfParts):
    """A constant plus one or two estimates times their `slopes`, as a difference is.

    Each part's distance to its own limit, on the side that matters, stands for its error there.
    Those errors add as errors do. That is the MOVER of Zou and Donner (2008), which keeps the
    skewness of both parts.

    It supposes that a part's limit moves out smoothly. Two quantiles in whole weeks can each be a
    week off at a small deviate, and their difference is then two weeks off, not √2. So under ties
    the limit is also no nearer than where both parts are at their `_shared_deviate`.
    """

    centre: FloatArray
    parts: tuple[Rule, ...]
    slopes: tuple[FloatArray, ...]
    correlation: FloatArray

    def _rules(self) -> tuple[Rule, ...]:
        return self.parts

    def _combined(self, z: FloatArray) -> FloatArray:
        distances = self._distances(z)
        if len(distances) == 1:
            return on_its_side(self.centre, z, np.sign(z) * distances[0])
        (first, second), together = distances, self.correlation * np.sign(np.multiply(*self.slopes))
        total = np.sqrt(np.maximum(first**2 + second**2 + 2 * together * first * second, 0.0))
        total = np.where(np.isinf(first + second), np.inf, total)
        if _has_ties(self):
            total = np.maximum(total, np.add(*self._distances(_shared_deviate(z, together))))
        return on_its_side(self.centre, z, np.sign(z) * total)

    def _distances(self, z: FloatArray) -> list[FloatArray]:
        return [
            np.abs(slope) * _distance(part, z * np.sign(slope))
            for part, slope in zip(self.parts, self.slopes, strict=True)
        ]


@frozen(eq=False, slots=False)
class Quotient(_OfParts):
    """top / bottom, neither negative: the r at which the limit of top − r·bottom is 0.

    That is Fieller's argument with the errors of `Sum` (Donner and Zou 2012). So a ratio's limits
    exclude 1 just when the difference's exclude 0, and a ratio of 0 has a finite upper limit.
    """

    centre: FloatArray
    top: Rule
    bottom: Rule
    correlation: FloatArray

    def _rules(self) -> tuple[Rule, ...]:
        return self.top, self.bottom

    def _combined(self, z: FloatArray) -> FloatArray:
        # An upper limit is one over the lower limit of the inverse ratio. So in both cases one
        # part falls to its lower limit, and the other rises to its upper.
        upper, top, bottom = z > 0, self.top.centre, self.bottom.centre
        falling, rising = np.where(upper, bottom, top), np.where(upper, top, bottom)
        fall, rise = self._fall_and_rise(z)
        # The lesser root of (falling − r·rising)² = fall² + r²·rise² − 2r·correlation·fall·rise.
        a, c = rising**2 - rise**2, falling**2 - fall**2
        b = falling * rising - self.correlation * fall * rise
        root = c / (b + np.sqrt(np.maximum(b**2 - a * c, 0.0)))
        root = np.where((c <= 0) | np.isinf(rise), 0.0, root)
        if _has_ties(self.top) or _has_ties(self.bottom):
            fall, rise = self._fall_and_rise(_shared_deviate(z, -self.correlation))
            root = np.fmin(root, np.maximum(falling - fall, 0.0) / (rising + rise))
        limit: FloatArray = np.where(upper, 1 / root, root)
        return limit

    def _fall_and_rise(self, z: FloatArray) -> FloatArray:
        distances = (_distance(self.top, z), _distance(self.bottom, -z))
        return np.where(z > 0, distances[::-1], distances)


@frozen(eq=False)
class Fieller:
    """top / bottom, of any signs: every r for which the limits of top − r·bottom hold 0.

    If the bottom's own limits hold 0, those r are the whole line or two rays. The limits are the
    least and the greatest of them that are possible, from `low` to `high`.
    """

    centre: FloatArray
    top: Rule
    bottom: Rule
    correlation: FloatArray
    low: FloatArray
    high: FloatArray

    def limit(self, z: FloatArray, /) -> FloatArray:
        top, bottom, size = self.top.centre, self.bottom.centre, np.abs(z)
        of_top = _distance(self.top, -size), _distance(self.top, size)
        of_bottom = _distance(self.bottom, -size), _distance(self.bottom, size)
        # The set ends where (top − r·bottom)² is its squared error, for one side of each part.
        ends = [self.low.clip(-_HUGE), self.high.clip(max=_HUGE)]
        for u, v in itertools.product(of_top, of_bottom):
            a, b, c = bottom**2 - v**2, top * bottom - self.correlation * u * v, top**2 - u**2
            q = b + np.copysign(np.sqrt(b**2 - a * c), b)
            ends += [q / a, c / q]
        r = np.array(np.broadcast_arrays(*ends))
        gap = top - r * bottom
        u, v = np.where(gap > 0, *of_top), np.where(gap * r < 0, *of_bottom)
        variance = u**2 + (r * v) ** 2 - 2 * self.correlation * u * r * v
        # Infinite limits make the variance NaN, and then exclude nothing.
        excluded = gap**2 > variance * (1 + _SLACK)
        possible = ~excluded & (self.low <= r) & (r <= self.high)
        outermost = np.where(possible, np.sign(z) * r, -np.inf).max(axis=0)
        limit = np.sign(z) * np.where(outermost >= _HUGE, np.inf, outermost)
        return on_its_side(self.centre, z, np.where(z == 0, 0.0, limit - self.centre))


@frozen(eq=False)
class Tabled:
    """Limits that were worked out at the deviates 0, `STEP`, 2·`STEP`, and so on.

    `distances`, shape (2, deviates, k), are from the centre down to the lower limit and up to the
    upper one. Between two deviates they follow the hyperbola through those and the one before,
    which is exact for a line and for its reciprocal. After the last they go on in a straight line.
    """

    centre: FloatArray
    distances: FloatArray
    STEP: ClassVar = 0.25
    DEVIATES: ClassVar = STEP * np.arange(1, 25)[:, None]

    @staticmethod
    def of(centre: FloatArray, distances: FloatArray) -> "Tabled":
        """From the distances at the `DEVIATES`. One that would shrink is held where it was."""
        table = np.pad(distances, ((0, 0), (1, 0), (0, 0)))
        return Tabled(centre, np.maximum.accumulate(table, axis=1))

    def limit(self, z: FloatArray, /) -> FloatArray:
        place = np.nan_to_num(np.abs(z)) / self.STEP
        last = np.minimum(place, self.distances.shape[1] - 2).astype(np.intp)
        side, points, share = 1 * (z > 0), np.arange(len(self.centre)), place - last
        before, start, end = (self.distances[side, last + i, points] for i in (-1, 0, 1))
        curved = (last > 0) & (start > before) & (share < 1)
        bend = np.where(curved, (1 + (end - start) / (start - before)) / 2, 1.0)
        distance = start + (end - start) * share / (share + bend * (1 - share))
        distance = np.where(np.isinf(end), np.inf, distance)
        return on_its_side(self.centre, z, np.where(z == 0, 0.0, np.sign(z) * distance))


@frozen(eq=False)
class Pooled:
    """The limits of a mean over imputations, on the log scale at the points marked `logs`.

    Each imputation's distance to its own limit stands for z times its error. Their mean square and
    z² times the variance `between` them add, which for normal limits is Rubin's rule exactly.
    """

    centre: FloatArray
    parts: tuple[Rule, ...]
    between: FloatArray
    logs: BoolArray

    def limit(self, z: FloatArray, /) -> FloatArray:
        pairs = [(part.limit(z), part.centre) for part in self.parts]
        distances = [np.where(self.logs, np.log(end / own), end - own) for end, own in pairs]
        offset = np.sign(z) * np.sqrt(np.mean(np.square(distances), axis=0) + z**2 * self.between)
        end: FloatArray = np.where(self.logs, self.centre * np.exp(offset), self.centre + offset)
        return end


@frozen(eq=False)
class EndToEnd:
    """The limits of several results, one after another."""

    parts: tuple[Rule, ...]

    @property
    def centre(self) -> FloatArray:
        return np.concatenate([part.centre for part in self.parts])

    def limit(self, z: FloatArray, /) -> FloatArray:
        shares = np.split(z, np.cumsum([len(part.centre) for part in self.parts])[:-1], axis=-1)
        return np.hstack([p.limit(own) for p, own in zip(self.parts, shares, strict=True)])


RULES: dict[str, tuple[type, str]] = {
    "symmetric": (Symmetric, "centre error"),
    "logarithmic": (Logarithmic, "centre error"),
    "percentiles": (Percentiles, "centre deviations se stretch"),
    "jeffreys": (Jeffreys, "centre start width a b variance jump"),
    "crossings": (Crossings, "centre earlier earlier_deviates later later_deviates tied"),
    "sum": (Sum, "centre parts slopes correlation"),
    "quotient": (Quotient, "centre top bottom correlation"),
    "fieller": (Fieller, "centre top bottom correlation low high"),
    "tabled": (Tabled, "centre distances"),
    "pooled": (Pooled, "centre parts between logs"),
    "end to end": (EndToEnd, "parts"),
}
"""Every rule, with the names under which it and its fields are stored."""


def _has_ties(rule: Rule) -> bool:
    """Whether it is a quantile of tied times, or a sum with such a part."""
    if isinstance(rule, Sum):
        return any(map(_has_ties, rule.parts))
    return isinstance(rule, Crossings) and rule.tied


def _shared_deviate(z: FloatArray, correlation: FloatArray) -> FloatArray:
    """The deviate that two correlated errors each have if they are equal, and jointly at z.

    That is a point of the ellipse over which Su and Wei (1993) search for the limits of a
    difference of medians. With normal errors it never lies beyond the limit of their sum.
    """
    shared: FloatArray = z * np.sqrt((1 + correlation) / 2)
    return shared


def _distance(rule: Rule, z: FloatArray) -> FloatArray:
    return np.where(z == 0, 0.0, np.abs(rule.limit(z) - rule.centre))
