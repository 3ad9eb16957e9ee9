"""Choosing the rule for each output's limits, from the shapes of the pieces behind it.

There is one principle. Limits are made where the rows are, for each arm, by what its value can be:
bounded, positive, a quantile, or anything. Whatever is made of such values, or of such laws,
takes its limits from theirs. The choice comes before inference, since it may need further outputs.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TypeAlias

import numpy as np
from attrs import evolve

from km2s.core import (
    Distribution,
    FloatArray,
    Operation,
    PluginError,
    Shape,
    name_of,
    silenced,
)
from km2s.core.engine import Slot, Trace, counted
from km2s.inference._averages import of_average, stretches
from km2s.inference._combining import narrowed, of_diluted, of_formula, of_laws, of_quotient, of_sum
from km2s.inference._confidence import Confidence
from km2s.inference._crossings import CdfAt, times_about, times_to_read
from km2s.inference._dilution import as_a_ratio
from km2s.inference._direct import bounded, ends, normal, plain, quantiles
from km2s.inference._formulas import formula_of, is_made_of_others
from km2s.inference._found import Found
from km2s.inference._probing import (
    is_average,
    is_of_the_difference,
    is_share_of_rows,
    on_numbers,
    read_off,
    shape_in_numbers,
)
from km2s.inference._scale import Scale
from km2s.inference._sizes import Sizes, sources_of

Recipe: TypeAlias = Callable[[Found], Confidence]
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
        """The recipe for quantiles, or for a share of a law that is made of others."""
        assert slot.piece is not None
        given, shape = slot.inputs[0], slot.declared_shape
        if given.piece == Operation("-") and given.is_contrast and not given.law:
            return self._of_each_arm(slot, shown) if self._is_share(slot) else None
        shape = shape or read_off("quantile", slot.piece, f, slot.numbers)
        if shape is None and self._is_bounded(slot):
            shape = read_off("cdf", slot.piece, f, slot.numbers)
        if shape is None or shape.points is None:
            return self._average(slot, shown)
        choose = self._quantiles if shape.form == "quantile" else self._of_other_laws
        return choose(slot, shown, shape.points, _slopes(shape, slot)[0])

    def _quantiles(self, slot: Slot, shown: Slot, levels: FloatArray, slope: FloatArray) -> Recipe:
        """Their limits need the CDF at and about them."""
        law = slot.inputs[0]
        with silenced():
            at = law.value.quantile(levels)
        grids = at, times_about(law.value, levels, at, self._sizes(slot))
        cdfs = [self.trace.add_step(CdfAt(times), law) for times in grids if times.size]
        make = partial(quantiles, law.value, levels, slope, np.concatenate(grids))
        # A formula in several cells is too rough between the times at which it would be read.
        if len(sources_of(law)) > 1 or not law.once(is_made_of_others):
            return self._reading(make, slot, shown, *cdfs)
        times = times_to_read(law.value, np.concatenate(grids))
        limits = self._recipe(self.trace.add_step(CdfAt(times), law))
        sizes, outputs = self._sizes(slot), [*map(self._output, (shown, cdfs[0]))]

        def recipe(found: Found) -> Confidence:
            own = (found.outputs[i] for i in outputs)
            return make(slot, sizes, *own, through=(times, limits(found)))

        return cache(recipe)

    def _of_other_laws(
        self, slot: Slot, shown: Slot, times: FloatArray, slope: FloatArray
    ) -> Recipe | None:
        """The recipe for slope × a CDF, if that is a formula in the CDFs of other laws."""
        formula = formula_of(slot.inputs[0], times)
        if formula is None:
            return None
        parts = [
            self.trace.add_step(CdfAt(at), part) if part in formula.laws else part
            for part, at in formula.reads.values()
        ]

        def function(values: FloatArray) -> FloatArray:
            return slope * formula.function(dict(zip(formula.reads, values, strict=True)))

        rows = [self._sizes(part).times for part in parts]
        same_rows = np.array([[np.array_equal(one, other) for one in rows] for other in rows])
        make = partial(of_laws, formula=function, same_rows=same_rows)
        return self._combined(make, slot, shown, parts)

    def _average(self, slot: Slot, shown: Slot) -> Recipe | None:
        """The recipe for a bounded average of a law that is made of others."""
        law = slot.inputs[0]
        if not (law.once(is_made_of_others) and self._is_bounded(slot)):
            return None
        chosen = stretches(slot, ends(slot, self._sizes(slot))[0].min())
        if chosen is None or not is_average(slot, law):
            return None
        starts, cdf = chosen[0], self.trace.add_step(CdfAt(chosen[1]), law)
        limits, own, output = self._recipe(cdf), self._output(shown), self._output(cdf)
        jumping = self._sizes(slot).tied and len(sources_of(law)) > 1

        def recipe(found: Found) -> Confidence:
            parts = starts, limits(found), found.within(output)
            return of_average(slot, found.outputs[own], *parts, jumping)

        return cache(recipe)

    def _of_each_arm(self, slot: Slot, shown: Slot) -> Recipe | None:
        """A share of a difference of two laws is the difference of their shares."""
        assert slot.piece is not None
        arms = [self.trace.add_step(slot.piece, arm) for arm in slot.inputs[0].operands]
        return self._sum(slot, shown, arms, _slopes(Shape("sum", (1.0, -1.0)), slot))

    def _composed(self, slot: Slot, shown: Slot) -> Recipe | None:
        """The recipe for a function of one or two estimates that works point by point."""
        parts = slot.estimated
        sizes = [len(part.numbers) for part in parts]
        if len(parts) not in (1, 2) or max(sizes) != len(slot.numbers):
            return None
        if min(sizes) < max(sizes):  # Only arithmetic is known to put a number at every point.
            shape = slot.declared_shape if isinstance(slot.piece, Operation) else None
        else:
            shape = slot.declared_shape or shape_in_numbers(slot)
        if shape is None:
            return None
        if shape.form == "same":
            inner = self._choose(slot.inputs[0], shown)
            return inner and cache(lambda found: narrowed(inner(found), *slot.range))
        slopes, special = _slopes(shape, slot), any(map(self._special, parts))
        if shape.form in ("sum", "quotient"):
            _require_slopes(slot, shape)
        if shape.form == "sum":
            return self._sum(slot, shown, parts, slopes)
        if shape.form == "quotient" and (special or not Scale.of(slot).is_positive):
            parts = [parts[shape.top], parts[1 - shape.top]]
            return self._combined(partial(of_quotient, slope=slopes[0]), slot, shown, parts)
        if shape.form == "formula" and special:
            return self._formula(slot, shown)
        return None

    def _formula(self, slot: Slot, shown: Slot) -> Recipe:
        """A function of a difference goes by that one's limits, as compliers' have their own."""
        if not is_of_the_difference(slot):
            make = partial(of_formula, formula=partial(on_numbers, slot))
            return self._combined(make, slot, shown, slot.estimated)

        def formula(difference: FloatArray) -> FloatArray:
            second = np.broadcast_to(slot.estimated[1].numbers, difference.shape)
            return on_numbers(slot, np.concatenate([second + difference, second]))

        difference = self.trace.add_step(Operation("-"), slot.inputs[0])
        return self._combined(partial(of_formula, formula=formula), slot, shown, [difference])

    def _sum(
        self, slot: Slot, shown: Slot, parts: Sequence[Slot], slopes: tuple[FloatArray, ...]
    ) -> Recipe | None:
        if ratio := as_a_ratio(self.trace, slot, parts, slopes):
            return self._combined(of_diluted, slot, shown, ratio)
        if not any(map(self._special, parts)):
            return None
        recipes, own = [*map(self._recipe, parts)], self._output(shown)

        def recipe(found: Found) -> Confidence:
            return of_sum(slot, found.outputs[own], [part(found) for part in recipes], slopes)

        return cache(recipe)

    def _combined(
        self, make: Callable[..., Confidence], slot: Slot, shown: Slot, parts: Sequence[Slot]
    ) -> Recipe:
        """The recipe that calls a function of `_combining`, with the parts' correlation too."""
        recipes = [self._special(part) or self._reading(normal, part, part) for part in parts]
        own, outputs = self._output(shown), [*map(self._output, parts)]

        def recipe(found: Found) -> Confidence:
            limits = [part(found) for part in recipes]
            return make(slot, found.outputs[own], limits, found.correlation(outputs))

        return cache(recipe)

    def _reading(self, make: Callable[..., Confidence], slot: Slot, *needed: Slot) -> Recipe:
        """The recipe that calls `make` with a slot, its sizes, and the uncertainty of some."""
        sizes, outputs = self._sizes(slot), [*map(self._output, needed)]
        return cache(lambda found: make(slot, sizes, *(found.outputs[i] for i in outputs)))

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


def _require_slopes(slot: Slot, shape: Shape) -> None:
    parts = len(slot.estimated)
    if len(shape.slopes) != (parts if shape.form == "sum" else parts - 1):
        raise PluginError(
            f"{name_of(slot.piece)} is declared a {shape.form} with the slopes {shape.slopes}, "
            f"but has {counted(parts, 'estimated part')}.",
            "A sum has a slope for each part, and a quotient has two parts and one slope.",
        )
