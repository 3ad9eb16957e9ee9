"""An effect as a request: setup × functional × contrast, with what to call each part."""

from typing import Any, TypeAlias

from km2s.core import Distribution, Parts, PostMap, name_of
from km2s.core.engine import flatten
from km2s.functionals import Difference, Ratio
from km2s.setups import Setup
from km2s.study._output import Output
from km2s.study._run import Request

Functional: TypeAlias = PostMap[Distribution, object]
# A post-map of (treated, control), each a float, a Curve or a Distribution, as the functional
# gives.
Contrast: TypeAlias = PostMap[tuple[Any, Any], object]


def effect_of(setup: Setup, functional: Functional, contrast: Contrast) -> Request:
    """Apply the functional to each arm, and contrast the two."""
    label = name_of(functional)
    check = Output(label, as_it_is=not isinstance(contrast, Difference | Ratio))
    treated, control = (
        Request(arm >> functional >> check, name, f"{label}, {name} arm", label)
        for name, arm in (("treated", setup.treated), ("control", setup.control))
    )
    if isinstance(contrast, Difference):
        steps = flatten([functional]).steps
        acronym = setup.acronyms.get(Parts.of(steps[-1].piece).kind) if steps else None
        quantity, order = f"difference in {label}", "treated minus control"
    else:
        acronym, quantity, order = None, f"{name_of(contrast)} of {label}", "treated to control"
    title = f"{acronym}: {quantity}" if acronym else quantity[0].upper() + quantity[1:]
    return Request(
        treated.estimand.pair(control.estimand) >> contrast >> Output(name_of(contrast)),
        acronym or quantity,
        f"{title}, {order}",
        quantity,
        null=Parts.of(contrast).null,
        arms=(treated, control),
        about=(("Setup", setup.name),),
        facts=setup.facts,
    )
