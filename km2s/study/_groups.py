"""Effects side by side: in each subgroup, or of each arm."""

from collections.abc import Hashable, Iterable, Iterator
from numbers import Integral
from typing import Any

import numpy as np
from attrs import evolve

from km2s.core import (
    Caveat,
    DataError,
    Distribution,
    Estimand,
    IdentificationError,
    IdentificationWarning,
    Sample,
    silenced,
)
from km2s.core.engine import Trace, counted, report
from km2s.inference import Inference
from km2s.nuisance import column_names
from km2s.results import Results, unidentified
from km2s.setups import Setup
from km2s.study._dataset import Dataset
from km2s.study._effects import Contrast, Functional, effect_of
from km2s.study._output import Output
from km2s.study._run import Request, Seed, run

_MAX_SUBGROUPS = 100


def by_subgroup(
    data: Dataset,
    setup: Setup,
    variables: str | Iterable[str],
    functional: Functional,
    contrast: Contrast,
    inference: Inference | None,
    rng: Seed,
) -> Results:
    """The work of `Study.effect_by`."""
    sample, several = data.sample, not isinstance(variables, str | Integral)
    names = tuple(dict.fromkeys(column_names(variables)))
    whole = effect_of(setup, sample, functional, contrast)
    wanted = {
        (name, level) if several else level: _within(
            setup, sample, name, level, functional, contrast
        )
        for name in names
        for level in _levels(data, name)
    }
    requests = {key: request for key, request in wanted.items() if isinstance(request, Request)}
    reasons = {key: reason for key, reason in wanted.items() if isinstance(reason, Caveat)}
    if not requests:
        first = next(iter(reasons.values()), Caveat("Name a variable at least."))
        raise IdentificationError(first.finding, first.remedy, where="".join(first.where))
    origin = evolve(data._origin, caveats=(*data._origin.caveats, *_left_out(data, names)))
    found = run(
        [*requests.values(), *[whole] * several], sample, origin, inference, rng, joint=True
    )
    members = dict(zip(requests, found, strict=False))
    report(reasons.values())
    for key, reason in reasons.items():
        (where,), given = reason.where, evolve(reason, category=None)
        members[key] = unidentified(found[0], where, f"{whole.title}, where {where}", given)
    return Results(
        {key: members[key] for key in wanted},
        f"{whole.title}, by {', '.join(names)}",
        "variable" if several else names[0],
        by=names,
        overall=found[-1] if several else None,
    )


def _levels(data: Dataset, name: str) -> tuple[Hashable, ...]:
    if name not in data.levels:
        raise DataError(
            f"This study has no subgroups by {name!r}.",
            f"Pass subgroups=[{name!r}] when you make it.",
        )
    if len(levels := data.levels[name]) > _MAX_SUBGROUPS:
        raise DataError(
            f"{name!r} has {len(levels):,} levels, over {_MAX_SUBGROUPS}.", "Group them."
        )
    return levels


def _within(
    setup: Setup,
    sample: Sample,
    name: str,
    level: Hashable,
    functional: Functional,
    contrast: Contrast,
) -> Request | Caveat:
    """The request for the effect in one subgroup, or the reason why it has none."""
    part = evolve(
        setup,
        treated=setup.treated.within(name, level),
        control=setup.control.within(name, level),
        facts={key: fact.within(name, level) for key, fact in setup.facts.items()},
    )
    request = effect_of(part, sample, functional, contrast)
    where, weighted = sample.label(name, sample.code(name, level)), request.weighted
    try:
        with silenced():
            Trace([request.estimand], sample)
    except IdentificationError as error:
        return Caveat(
            f"There is no estimate. {error.finding}",
            error.remedy,
            kind="not identified",
            category=IdentificationWarning,
            where=(where,),
        )
    weighted = weighted and evolve(weighted, weights=weighted.weights.within(name, level))
    title = f"{request.title}, where {where}"
    return evolve(request, name=where, where=where, title=title, weighted=weighted)


def _left_out(data: Dataset, names: Iterable[str]) -> Iterator[Caveat]:
    """A note of the rows that are in no subgroup of a variable, for want of its value."""
    for name in names:
        if lacking := np.count_nonzero(data.sample[name] == len(data.levels[name])):
            rows = f"{counted(lacking, 'row')} of {len(data.sample):,}"
            yield Caveat(
                f"No subgroup has the {rows} in which {name!r} is missing.", kind="rows left out"
            )


def by_arm(
    data: Dataset,
    setup: Setup,
    functional: Functional,
    contrast: Contrast,
    inference: Inference | None,
    rng: Seed,
) -> Results:
    """The work of `Study.effect_by_arm`."""
    if not setup.arms:
        raise DataError("This setup has only the one contrast, which effect gives.")
    levels, requests = data.sample.levels["treatment"], {}
    for code, arm in enumerate(setup.arms[1:], start=1):
        request = effect_of(evolve(setup, treated=arm), data.sample, functional, contrast, code)
        requests[levels[code]] = evolve(request, name=request.arms[0].name)
    quantity, control = request.quantity, request.arms[1].name
    title = f"{quantity[0].upper()}{quantity[1:]}, each arm against {control}"
    tested = inference is not None and len(requests) > 1 and request.null is not None
    standings = _standings(data.sample, setup, functional, contrast) if tested else {}
    wanted = [*requests.values(), *standings.values()]
    found = run(wanted, data.sample, data._origin, inference, rng, joint=True)
    arms = dict(zip(standings, found[len(requests) :], strict=True))
    effects = dict(zip(requests, found, strict=False))
    return Results(effects, title, "arm", Results(arms, title, "arm") if arms else None)


def _standings(
    sample: Sample, setup: Setup, functional: Functional, contrast: Contrast
) -> dict[Hashable, Request]:
    """For each arm, numbers that are the same in all if the arms are alike, whichever is control.

    They are the functional's values or, if it gives a distribution, the contrast of that with the
    arms' even mixture. They are in the order of the arms' names, so that one seed gives one test.
    """
    # Each gives numbers or a distribution, and which is known only once it has run.
    arms: list[Estimand[Any]] = [arm >> functional for arm in setup.arms]
    with silenced():
        whole = isinstance(arms[0](sample), Distribution)
    if whole:
        mixture = sum(arms[1:], arms[0]) / len(arms)
        arms = [arm.pair(mixture) >> contrast for arm in arms]
    named = sorted(
        zip(sample.levels["treatment"], arms, strict=True), key=lambda pair: str(pair[0])
    )
    return {
        level: Request(arm >> Output.after(arm), str(level), "", "", shown=False)
        for level, arm in named
    }
