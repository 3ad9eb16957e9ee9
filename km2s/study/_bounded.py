"""Bounds on an effect: the effects under the two setups that bound the arms."""

from collections.abc import Sequence

from attrs import evolve

from km2s.core import DataError, Distribution, IdentificationError, Parts, name_of, silenced
from km2s.core.engine import Trace, collecting, listening, report
from km2s.inference import moves_against
from km2s.results import AnyResult, Bounds
from km2s.study._effects import Contrast, Functional, Question
from km2s.study._run import Request

_SIGNS = {"increasing": 1, "decreasing": -1}


def bounded(asked: Question, odds: Sequence[float | None]) -> list[Bounds]:
    """The work of `Study.bounds`, at several odds from one run. The first gives the warnings."""
    pairs = [requests_at(asked, one) for one in odds]
    require_monotone(asked)
    requests = [evolve(r, shown=not i) for i, pair in enumerate(pairs) for r in pair]
    with collecting() as caveats:
        *found, plain = asked.run([*requests, evolve(asked.request(), shown=False)])
    report(caveat for caveat in caveats if caveat.kind != "bounds only")
    results = [*map(_as_a_bound, found)]
    return [
        Bounds(lower, upper, lower.description.odds, plain=plain.limits.confidence)
        for lower, upper in zip(results[::2], results[1::2], strict=True)
    ]


def requests_at(asked: Question, odds: float | None) -> list[Request]:
    """The lower bound and the upper."""
    if asked.setup.bounds is None:
        raise DataError(
            "This setup has no bounds. They are for hidden confounding in km2s.unconfounded, and "
            "for tied durations in km2s.changes_in_changes."
        )
    sides = asked.setup.bounds(odds)[:: _sign(asked.functional, asked.contrast)]
    strength = None if odds is None else float(odds)
    requests = (evolve(asked, setup=side).request() for side in sides)
    return [
        evolve(request, description=evolve(request.description, bound=word, odds=strength))
        for word, request in zip(("Lower", "Upper"), requests, strict=True)
    ]


def require_monotone(asked: Question) -> None:
    """Refuse what is declared monotone, but is not so on these data."""
    arms, functional = (asked.setup.treated, asked.setup.control), asked.functional
    with listening() as caveats:
        trace = Trace([*arms, *(arm >> functional for arm in arms)], asked.data.sample)
    if truncated := [caveat for caveat in caveats if caveat.kind == "truncated"]:
        raise IdentificationError(
            f"{truncated[0].finding} That can fall as spells get longer, so it has no bounds.",
            truncated[0].remedy,
        )
    if isinstance(trace.outputs[2], Distribution):
        return  # It is no number, and the run refuses it as it would for an effect.
    negative = any((trace.slot_of(i).numbers < 0).any() for i in (2, 3))
    if negative and asked.null(asked.request()) == 1:
        raise DataError(
            f"An arm's {name_of(functional)} is negative, and a ratio of such values has no "
            "bounds.",
            "Take their difference.",
        )
    sign = _SIGNS[Parts.of(functional).monotone or ""]
    with silenced():
        if any(moves_against(functional, f, sign) for f in trace.outputs[:2]):
            raise DataError(
                f"{name_of(functional)} is declared {Parts.of(functional).monotone}, but it moves "
                "the other way when some of these spells get longer. So it has no bounds."
            )


def _sign(functional: Functional, contrast: Contrast) -> int:
    """1 if the effect rises with the treated arm's durations, and −1 if it falls."""
    if (of_contrast := Parts.of(contrast).monotone) not in _SIGNS:
        raise DataError(
            "Bounds are for a Difference or a Ratio, which rise with one arm's value and fall with "
            f"the other's. The {name_of(contrast)} is not declared to.",
            "Compare risks or restricted means, or for rates take AverageHazard(h) with Ratio().",
        )
    if (own := Parts.of(functional).monotone) not in _SIGNS:
        raise DataError(
            "Bounds come from each arm's shortest and longest spells, so the functional must be "
            f"monotone in the duration, and {name_of(functional)} is not declared to be. CDF, "
            "Survival, Quantile, the means and AverageHazard are.",
            'If yours is, write km2s.functional(f, monotone="increasing") or "decreasing".',
        )
    return _SIGNS[of_contrast] * _SIGNS[own]


def _as_a_bound(result: AnyResult) -> AnyResult:
    """The same, without the caveat that there are only bounds."""
    caveats = tuple(caveat for caveat in result.caveats if caveat.kind != "bounds only")
    return evolve(result, caveats=caveats, arms=tuple(map(_as_a_bound, result.arms)))
