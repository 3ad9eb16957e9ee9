"""Choosing the rule for each output's limits, from what the pieces behind it are.

There is one principle. Limits are made where the rows are, for each arm, by what its value can be:
bounded, positive, a quantile, or anything. A sum, difference or ratio of such values takes its
limits from theirs. The choice comes before inference, since it may need further outputs.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TypeAlias

import numpy as np
from attrs import evolve

from km2s.core import Distribution, FloatArray, silenced
from km2s.core.engine import Constant, Slot, Trace
from km2s.inference._confidence import Confidence, combination
from km2s.inference._crossings import CdfAt, times_about
from km2s.inference._direct import bounded, confidence_of, ends, is_positive, plain, quantiles
from km2s.inference._limits import Quotient, Sum
from km2s.inference._probing import quantiles_in, quotient_in, slopes_of
from km2s.inference._sizes import Sizes, sources_of
from km2s.inference._uncertainty import Uncertainty

Recipe: TypeAlias = Callable[[tuple[Uncertainty, ...]], Confidence]
"""From the uncertainty of every output of the trace to the limits of one value."""


class Plan:
    """The limits of a group of outputs. It adds the outputs that it needs to the trace and group.

    Attributes
    ----------
    recipes : dict
        One for each of the outputs that were asked for, if it holds numbers.
    """

    def __init__(self, trace: Trace, group: Sequence[int]) -> None:
        self.trace, self.group = trace, list(group)
        self._chosen: dict[Slot, Recipe | None] = {}
        slots = {output: trace.slot_of(output) for output in group}
        self._reported = {*slots.values()}
        self.recipes = {i: self._recipe(slot) for i, slot in slots.items() if slot.numbers.size}

    def _recipe(self, slot: Slot) -> Recipe:
        return self._special(slot) or self._reading(plain, slot, slot)

    def _special(self, slot: Slot) -> Recipe | None:
        """The recipe for a slot of which more is known than its error."""
        if slot not in self._chosen:
            self._chosen[slot] = self._choose(slot, slot)
        return self._chosen[slot]

    def _choose(self, slot: Slot, shown: Slot) -> Recipe | None:
        """`shown` is a later slot with the same numbers, whose uncertainty serves for this one."""
        if slot.piece is None:
            return None
        parts, f = slot.parts, slot.given
        if isinstance(f, Distribution):
            recipe = self._quantiles(slot, shown, f)
        else:
            recipe = self._composed(slot, shown)
        if recipe:
            return recipe
        # A range that only follows from those of the operands, as a difference's does, is no sign
        # that one row could take the value to either end of it.
        stated = isinstance(f, Distribution) or not callable(parts.value_range)
        capped = stated and parts.kind != "inequality" and np.isfinite(slot.range[1]).all()
        if capped and np.isfinite(ends(slot, self._sizes(slot))).all():
            return self._reading(bounded, slot, shown)
        if (recipe := self._guarded(slot, shown)) or is_positive(slot) or parts.least_error:
            return recipe or self._reading(plain, slot, shown)
        return None

    def _quantiles(self, slot: Slot, shown: Slot, f: Distribution) -> Recipe | None:
        """The recipe for a piece that gives quantiles. It needs the CDF at and about them."""
        if slot.piece is None or not (found := quantiles_in(slot.piece, f, slot.numbers)):
            return None
        with silenced():
            at = f.quantile(found[0])
        grids = at, times_about(f, found[0], at, self._sizes(slot))
        cdfs = (self.trace.add_step(CdfAt(t), slot.inputs[0]) for t in grids if t.size)
        return self._reading(
            partial(quantiles, f, *found, np.concatenate(grids)), slot, shown, *cdfs
        )

    def _guarded(self, slot: Slot, shown: Slot) -> Recipe | None:
        """The recipe for any other contrast of arms, such as an odds ratio.

        It has only its own error, and so no limits where an arm shows none for want of events.
        """
        arms, reported = slot.operands, {*map(self.trace.slot_of, self.group)}
        if len(arms) != 2 or any(
            arm not in reported or arm.numbers.shape != slot.numbers.shape for arm in arms
        ):
            return None
        if not (recipes := [*filter(None, map(self._special, arms))]):
            return None
        own = self._reading(plain, slot, shown)

        def recipe(found: tuple[Uncertainty, ...]) -> Confidence:
            confidence, unseen = own(found), [arm(found).unseen for arm in recipes]
            return evolve(confidence, df=np.where(np.any(unseen, axis=0), 0.0, confidence.df))

        return cache(recipe)

    def _reading(self, make: Callable[..., Confidence], slot: Slot, *needed: Slot) -> Recipe:
        """The recipe that calls `make` with a slot, its sizes, and the uncertainty of some."""
        sizes, outputs = self._sizes(slot), [*map(self._output, needed)]
        return cache(lambda found: make(slot, sizes, *(found[output] for output in outputs)))

    def _composed(self, slot: Slot, shown: Slot) -> Recipe | None:
        """The recipe for a pointwise sum or quotient, if one of its parts has a rule of its own."""
        piece, given, values = slot.piece, slot.given, slot.numbers
        varying = {
            i: part for i, part in enumerate(slot.operands) if not isinstance(part.piece, Constant)
        }
        pointwise = all(part.numbers.shape == values.shape for part in varying.values())
        if piece is None or len(varying) not in (1, 2) or not pointwise:
            return None
        unchanged = np.array_equal(slot.inputs[0].numbers, values, equal_nan=True)
        if unchanged and (given is slot.value or slopes_of(piece, given, [0], values)):
            inner = self._choose(slot.inputs[0], shown)
            return inner and cache(lambda found: _narrowed(inner(found), *slot.range))
        slopes = slopes_of(piece, given, list(varying), values)
        ratio = (
            None
            if slopes or len(varying) < len(slot.operands)
            else quotient_in(piece, given, values)
        )
        if not (slopes or ratio) or not any(map(self._special, varying.values())):
            return None
        recipes, output = [*map(self._recipe, varying.values())], self._output(shown)
        fallback = self._reading(plain, slot, shown)
        two_arms = self._are_two_arms([*varying.values()])

        def recipe(found: tuple[Uncertainty, ...]) -> Confidence:
            own, parts = found[output], [part(found) for part in recipes]
            if slopes:
                return _sum(slot, own, parts, two_arms, slopes)
            return (ratio and _quotient(slot, own, parts, two_arms, *ratio)) or fallback(found)

        return cache(recipe)

    def _are_two_arms(self, parts: Sequence[Slot]) -> bool:
        """Whether both are reported, as an effect's arms are, and come from different curves."""
        first, last = ({*sources_of(part)} for part in (parts[0], parts[-1]))
        return self._reported >= {*parts} and bool(first and last) and first.isdisjoint(last)

    def _output(self, slot: Slot) -> int:
        """The output of this group that holds a slot. It is added if there is none."""
        for output in self.group:
            if self.trace.slot_of(output) is slot:
                return output
        self.group.append(self.trace.add_output(slot))
        return self.group[-1]

    def _sizes(self, slot: Slot) -> Sizes:
        sources = sources_of(slot) or [self.trace.slots[0]]
        sizes, f = Sizes.pooled([source.once(Sizes.at) for source in sources]), slot.given
        # Several cells that give negative masses have been subtracted, as a complier's are.
        if len(sources) > 1 and isinstance(f, Distribution) and (f.mass < -f.tolerance).any():
            return evolve(sizes, signed=True)
        return sizes


def _narrowed(inner: Confidence, low: FloatArray, high: FloatArray) -> Confidence:
    """The same limits, kept inside this range too."""
    return evolve(inner, low=np.maximum(low, inner.low), high=np.minimum(high, inner.high))


def _sum(
    slot: Slot,
    own: Uncertainty,
    parts: Sequence[Confidence],
    two_arms: bool,
    slopes: tuple[FloatArray, ...],
) -> Confidence:
    pivot = own.linearised([part.pivot for part in parts], slopes)
    found = Confidence.summed(pivot, parts, slopes, slot.range, two_arms)
    first, last = parts[0], parts[-1]
    if len(parts) == 2 and np.array_equal(own.estimate, first.pivot.estimate - last.pivot.estimate):
        return _narrowed(found, first.low - last.high, first.high - last.low)
    return found


def _quotient(
    slot: Slot,
    own: Uncertainty,
    parts: Sequence[Confidence],
    two_arms: bool,
    on_top: int,
    slope: FloatArray,
) -> Confidence | None:
    """The limits of a constant plus slope × one part / the other, unless either may be negative."""
    top, bottom, low = parts[on_top], parts[1 - on_top], slot.range[0]
    if any(((part.rule.centre < 0) | ((part.low < 0) & (low < 0))).any() for part in parts):
        return None
    with np.errstate(all="ignore"):
        ratio = top.pivot.estimate / bottom.pivot.estimate
        slopes = slope / bottom.pivot.estimate, -slope * ratio / bottom.pivot.estimate
        pivot = own.linearised([top.pivot, bottom.pivot], slopes)
        correlation, df = combination((top, bottom), slopes, pivot, two_arms)
        quotient = Quotient(ratio.clip(0.0), top.rule, bottom.rule, correlation)
        centre = own.estimate + slope * (quotient.centre - ratio)
    if np.all((ratio == own.estimate) & np.isclose(slope, 1), where=np.isfinite(own.estimate)):
        return confidence_of(slot, quotient, pivot, df)
    return confidence_of(slot, Sum(centre, (quotient,), (slope,), 0 * correlation), pivot, df)
