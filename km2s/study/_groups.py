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
    silenced,
)
from km2s.core.engine import Trace, counted, report
from km2s.nuisance import column_names
from km2s.results import Results, capitalised, unidentified
from km2s.study._dataset import Dataset
from km2s.study._effects import Question
from km2s.study._run import Request

_MAX_SUBGROUPS = 100


def by_subgroup(asked: Question, variables: str | Iterable[str]) -> Results:
    """The work of `Study.effect_by`."""
    data, several = asked.data, not isinstance(variables, str | Integral)
    names, whole = tuple(dict.fromkeys(column_names(variables))), asked.request()
    wanted = {
        (name, level) if several else level: _within(asked, name, level)
        for name in names
        for level in _levels(data, name)
    }
    requests = {key: request for key, request in wanted.items() if isinstance(request, Request)}
    reasons = {key: reason for key, reason in wanted.items() if isinstance(reason, Caveat)}
    if not requests:
        first = next(iter(reasons.values()), Caveat("Name a variable at least."))
        raise IdentificationError(first.finding, first.remedy, where="".join(first.where))
    origin = evolve(data._origin, caveats=(*data._origin.caveats, *_left_out(data, names)))
    noted = evolve(asked, data=evolve(data, origin=origin))
    found = noted.run([*requests.values(), *([whole] if several else [])])
    members = dict(zip(requests, found, strict=False))
    report(reasons.values())
    for key, reason in reasons.items():
        members[key] = unidentified(found[0], reason.where[0], evolve(reason, category=None))
    return Results(
        {key: members[key] for key in wanted},
        f"{whole.description.title}, by {', '.join(names)}",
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


def _within(asked: Question, name: str, level: Hashable) -> Request | Caveat:
    """The request for the effect in one subgroup, or the reason why it has none."""
    setup, sample = asked.setup, asked.data.sample
    request = asked.request([arm.within(name, level) for arm in (setup.treated, setup.control)])
    where = sample.label(name, sample.code(name, level))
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
    facts = {key: fact.within(name, level) for key, fact in setup.facts.items()}
    about = evolve(request.description, subgroup=where)
    return evolve(request, name=where, description=about, facts=facts)


def _left_out(data: Dataset, names: Iterable[str]) -> Iterator[Caveat]:
    """A note of the rows that are in no subgroup of a variable, for want of its value."""
    for name in names:
        if lacking := np.count_nonzero(data.sample[name] == len(data.levels[name])):
            rows = f"{counted(lacking, 'row')} of {len(data.sample):,}"
            yield Caveat(
                f"No subgroup has the {rows} in which {name!r} is missing.", kind="rows left out"
            )


def by_arm(asked: Question) -> Results:
    """The work of `Study.effect_by_arm`."""
    setup = asked.setup
    if not setup.arms:
        raise DataError("This setup has only the one contrast, which effect gives.")
    levels, requests = asked.data.sample.levels["treatment"], {}
    for code, arm in enumerate(setup.arms[1:], start=1):
        request = asked.request([arm, setup.control], code)
        requests[levels[code]] = evolve(request, name=request.arms[0].name)
    title = f"{capitalised(request.description.quantity)}, each arm against {request.arms[1].name}"
    tested = asked.inference is not None and len(requests) > 1 and asked.null(request) is not None
    standings = _standings(asked) if tested else {}
    found = asked.run([*requests.values(), *standings.values()])
    arms = dict(zip(standings, found[len(requests) :], strict=True))
    effects = dict(zip(requests, found, strict=False))
    return Results(effects, title, "arm", Results(arms, title) if arms else None, of_arms=True)


def _standings(asked: Question) -> dict[Hashable, Request]:
    """For each arm, numbers that are the same in all if the arms are alike, whichever is control.

    They are the functional's values or, if it gives a distribution, the contrast of that with the
    arms' even mixture. They are in the order of the arms' names, so that one seed gives one test.
    """
    # Each gives numbers or a distribution, and which is known only once it has run.
    arms: list[Estimand[Any]] = [arm >> asked.functional for arm in asked.setup.arms]
    sample = asked.data.sample
    with silenced():
        whole = isinstance(arms[0](sample), Distribution)
    if whole:
        mixture = sum(arms[1:], arms[0]) / len(arms)
        arms = [arm.pair(mixture) >> asked.contrast for arm in arms]
        try:
            with silenced():
                arms[0](sample)
        except DataError:  # It needs the rows of an arm, as Cox's model does. A mixture has none.
            return {}
    named = sorted(
        zip(sample.levels["treatment"], arms, strict=True), key=lambda pair: str(pair[0])
    )
    return {
        level: evolve(Request.of(arm, ""), name=str(level), shown=False) for level, arm in named
    }
