"""An effect as a request: setup × functional × contrast, with what to call each part."""

import re
from typing import Any, TypeAlias

from km2s.core import Distribution, Parts, PostMap, Sample, name_of
from km2s.core.engine import flatten
from km2s.diagnostics import Weighted
from km2s.frames import arm_names
from km2s.setups import Setup
from km2s.study._output import Output
from km2s.study._run import Request

Functional: TypeAlias = PostMap[Distribution, object]
# A post-map of (treated, control), each a float, a Curve or a Distribution, as the functional
# gives.
Contrast: TypeAlias = PostMap[tuple[Any, Any], object]
_GLOSSES = {"mean": "average", "distribution": "distribution", "quantile": "quantile"}


def effect_of(
    setup: Setup, sample: Sample, functional: Functional, contrast: Contrast, code: int = 1
) -> Request:
    """Apply the functional to each arm, and contrast the two. `code` is the treated arm's."""
    label, names = name_of(functional), setup.labels
    if sample.competing is not None:
        label = label.replace("CDF", "cumulative incidence")
        label = label.replace("survival", "1 − cumulative incidence")
        label = label.replace("restricted mean", "restricted mean time without the event")
        label = label.replace("average hazard", "average subdistribution hazard")
    if setup.arms and "treatment" in sample.levels:
        names = tuple(arm_names(sample)[i] for i in (code, 0))
    weighted = None
    if (how := setup.weighting) is not None:
        weighted = Weighted(how, how.weights, code if how.role == "treatment" else None)
    steps = flatten([functional]).steps
    kind = Parts.of(steps[-1].piece).kind if steps else ""
    check = Output(label, as_it_is=True)
    treated, control = (
        Request(
            arm >> functional >> check,
            name,
            f"{label}, {name} arm",
            label,
            label,
            f"{name} arm",
            kind,
            own,
        )
        for name, arm, own in zip(names, (setup.treated, setup.control), (code, 0), strict=True)
    )
    about = []
    if subtracts := Parts.of(contrast).kind == "difference":
        acronym = setup.acronyms.get(kind)
        if acronym and kind in _GLOSSES:
            about = [(acronym, f"the {_GLOSSES[kind]} treatment effect, for those named below")]
        quantity, order = f"difference in {label}", " minus ".join(names)
    else:
        acronym, quantity, order = None, f"{name_of(contrast)} of {label}", " to ".join(names)
        if restricted := re.fullmatch(r"Restrict\(([^()]*)\)", label):  # A contrast of whole laws.
            name = name_of(contrast)
            if sample.competing is not None:
                name = name.replace("hazard", "subdistribution hazard")
            quantity = f"{name} to {restricted[1]}"
    title = f"{acronym}: {quantity}" if acronym else quantity[0].upper() + quantity[1:]
    return Request(
        treated.estimand.pair(control.estimand) >> contrast >> Output(f"The {quantity}"),
        acronym or quantity,
        f"{title}, {order}",
        quantity,
        functional=label,
        contrast=order if subtracts else f"{name_of(contrast)}, {order}",
        kind=kind,
        code=code,
        null=Parts.of(contrast).null,
        arms=(treated, control),
        about=(*about, ("Setup", setup.name)),
        weighted=weighted,
        facts=setup.facts,
    )
