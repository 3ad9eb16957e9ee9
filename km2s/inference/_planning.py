"""Choosing the rule for each output's limits, from the shapes of the pieces behind it.

There is one principle. Limits are made where the rows are, for each arm, by what its value can be:
bounded, positive, a quantile, or anything. A sum, difference or ratio of such values takes its
limits from theirs. The choice comes before inference, since it may need further outputs.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TypeAlias

import numpy as np
from attrs import evolve

from km2s.core import Distribution, FloatArray, Operation, PluginError, Shape, name_of, silenced
from km2s.core.engine import Slot, Trace, counted
from km2s.inference._confidence import Confidence, combination
from km2s.inference._crossings import CdfAt, times_about
from km2s.inference._direct import bounded, confidence_of, ends, plain, quantiles
from km2s.inference._probing import is_share_of_rows, quantiles_in, shape_in_numbers
from km2s.inference._rules import Quotient, Sum
from km2s.inference._scale import Scale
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
        if isinstance(slot.given, Distribution):
            recipe = self._of_a_law(slot, shown, slot.given)
        else:
            recipe = self._composed(slot, shown)
        if recipe:
            return recipe
        if self._is_bounded(slot):
            return self._reading(partial(bounded, self._is_share(slot)), slot, shown)
        if slot.is_contrast and (recipe := self._guarded(slot, shown)):
            return recipe
        if Scale.of(slot).is_positive or slot.parts.least_error:
            return self._reading(plain, slot, shown)
        return None

    def _is_bounded(self, slot: Slot) -> bool:
        """Whether it is an average of values between two finite ends.

        With no shape declared, a range says so. But one that only follows from those of the
        operands, as a difference's does, is no sign that a row could take the value to either end.
        """
        if shape := slot.declared_shape:
            average = shape.form in ("share", "average")
        else:
            stated = isinstance(slot.given, Distribution) or not callable(slot.parts.value_range)
            average = stated and slot.parts.kind != "inequality"
        capped = average and np.isfinite(slot.range[1]).all()
        return bool(capped and np.isfinite(ends(slot, self._sizes(slot))).all())

    def _is_share(self, slot: Slot) -> bool:
        if shape := slot.declared_shape:
            return shape.form == "share"
        if slot.piece is None or not isinstance(slot.given, Distribution):
            return False
        stated = slot.parts.value_range
        between = ends(slot, self._sizes(slot)) if callable(stated) or slot.law else stated
        finite = np.isfinite(between[0] - between[1]).all()
        return bool(finite and is_share_of_rows(slot.piece, slot.given, slot.numbers, between))

    def _of_a_law(self, slot: Slot, shown: Slot, f: Distribution) -> Recipe | None:
        """The recipe for quantiles, which needs the CDF about them, or for a share of f₁ − f₀."""
        assert slot.piece is not None
        given = slot.inputs[0]
        if given.piece == Operation("-") and given.is_contrast and not given.law:
            return self._of_each_arm(slot, shown) if self._is_share(slot) else None
        shape = slot.declared_shape or quantiles_in(slot.piece, f, slot.numbers)
        if shape is None or shape.levels is None:
            return None
        with silenced():
            at = f.quantile(shape.levels)
        grids = at, times_about(f, shape.levels, at, self._sizes(slot))
        cdfs = [self.trace.add_step(CdfAt(times), given) for times in grids if times.size]
        make = partial(quantiles, f, shape.levels, _slopes(shape, slot)[0], np.concatenate(grids))
        return self._reading(make, slot, shown, *cdfs)

    def _of_each_arm(self, slot: Slot, shown: Slot) -> Recipe:
        """A share of a difference of two laws is the difference of their shares."""
        assert slot.piece is not None
        arms = [self.trace.add_step(slot.piece, arm) for arm in slot.inputs[0].operands]
        return self._formula(slot, shown, Shape("sum", (1.0, -1.0)), arms)

    def _composed(self, slot: Slot, shown: Slot) -> Recipe | None:
        """The recipe for a pointwise sum or quotient, if one of its parts has a rule of its own."""
        parts = slot.estimated
        if len(parts) not in (1, 2) or any(p.numbers.shape != slot.numbers.shape for p in parts):
            return None
        shape = slot.declared_shape or shape_in_numbers(slot)
        if shape.form == "same":
            inner = self._choose(slot.inputs[0], shown)
            return inner and cache(lambda found: _narrowed(inner(found), *slot.range))
        if shape.form in ("sum", "quotient") and any(map(self._special, parts)):
            return self._formula(slot, shown, shape, parts)
        return None

    def _formula(self, slot: Slot, shown: Slot, shape: Shape, parts: Sequence[Slot]) -> Recipe:
        if len(shape.slopes) != (len(parts) if shape.form == "sum" else len(parts) - 1):
            raise PluginError(
                f"{name_of(slot.piece)} is declared a {shape.form} with the slopes {shape.slopes}, "
                f"but has {counted(len(parts), 'estimated part')}.",
                "A sum has a slope for each part, and a quotient has two parts and one slope.",
            )
        recipes, output = [*map(self._recipe, parts)], self._output(shown)
        fallback, slopes = self._reading(plain, slot, shown), _slopes(shape, slot)

        def recipe(found: tuple[Uncertainty, ...]) -> Confidence:
            own, limits = found[output], [part(found) for part in recipes]
            if shape.form == "sum":
                return _sum(slot, own, limits, slopes)
            return _quotient(slot, own, limits, shape.top, slopes[0]) or fallback(found)

        return cache(recipe)

    def _guarded(self, slot: Slot, shown: Slot) -> Recipe | None:
        """The recipe for any other contrast of arms, such as an odds ratio.

        It has only its own error, and so no limits where an arm shows none for want of events.
        """
        if any(arm.numbers.shape != slot.numbers.shape for arm in slot.operands):
            return None
        if not (recipes := [*filter(None, map(self._special, slot.operands))]):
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


def _slopes(shape: Shape, slot: Slot) -> tuple[FloatArray, ...]:
    """Each of its slopes, at every point."""
    return tuple(np.full(slot.numbers.shape, slope) for slope in shape.slopes)


def _narrowed(inner: Confidence, low: FloatArray, high: FloatArray) -> Confidence:
    """The same limits, kept inside this range too."""
    return evolve(inner, low=np.maximum(low, inner.low), high=np.minimum(high, inner.high))


def _sum(
    slot: Slot, own: Uncertainty, parts: Sequence[Confidence], slopes: tuple[FloatArray, ...]
) -> Confidence:
    pivot = own.linearised([part.pivot for part in parts], slopes)
    found = Confidence.summed(pivot, parts, slopes, slot.range)
    first, last = parts[0], parts[-1]
    if len(parts) == 2 and np.array_equal(own.estimate, first.pivot.estimate - last.pivot.estimate):
        return _narrowed(found, first.low - last.high, first.high - last.low)
    return found


def _quotient(
    slot: Slot, own: Uncertainty, parts: Sequence[Confidence], on_top: int, slope: FloatArray
) -> Confidence | None:
    """The limits of a constant plus slope × one part / the other, unless either may be negative."""
    top, bottom, low = parts[on_top], parts[1 - on_top], slot.range[0]
    if any(((part.rule.centre < 0) | ((part.low < 0) & (low < 0))).any() for part in parts):
        return None
    with np.errstate(all="ignore"):
        ratio = top.pivot.estimate / bottom.pivot.estimate
        slopes = slope / bottom.pivot.estimate, -slope * ratio / bottom.pivot.estimate
        pivot = own.linearised([top.pivot, bottom.pivot], slopes)
        correlation, df = combination((top, bottom), slopes, pivot)
        quotient = Quotient(ratio.clip(0.0), top.rule, bottom.rule, correlation)
        centre = own.estimate + slope * (quotient.centre - ratio)
    if np.all((ratio == own.estimate) & np.isclose(slope, 1), where=np.isfinite(own.estimate)):
        return confidence_of(slot, quotient, pivot, df)
    return confidence_of(slot, Sum(centre, (quotient,), (slope,), 0 * correlation), pivot, df)
