"""Effects side by side: in each subgroup, or of each arm."""

from collections.abc import Hashable

from attrs import evolve

from km2s.core import DataError, IdentificationError, IdentificationWarning, silenced, warn
from km2s.core.engine import Trace
from km2s.inference import Inference
from km2s.results import AnyResult, Results, unidentified
from km2s.setups import Setup
from km2s.study._dataset import Dataset
from km2s.study._effects import Contrast, Functional, effect_of
from km2s.study._run import Request, Seed, run

_MAX_SUBGROUPS = 100


def by_subgroup(
    data: Dataset,
    setup: Setup,
    name: str,
    functional: Functional,
    contrast: Contrast,
    inference: Inference | None,
    rng: Seed,
) -> Results:
    """The work of `Study.effect_by`."""
    sample, requests, reasons = data.sample, {}, {}
    if name not in data.levels:
        raise DataError(
            f"This study has no subgroups by {name!r}. Pass subgroups=[{name!r}] when you make it."
        )
    if len(levels := data.levels[name]) > _MAX_SUBGROUPS:
        raise DataError(f"{name!r} has {len(levels):,} levels, over {_MAX_SUBGROUPS}. Group them.")
    for code, level in enumerate(levels):
        part = evolve(
            setup,
            treated=setup.treated.within(name, level),
            control=setup.control.within(name, level),
            facts={key: fact.within(name, level) for key, fact in setup.facts.items()},
        )
        request, where = effect_of(part, sample, functional, contrast), sample.label(name, code)
        title = request.title
        try:
            with silenced():
                Trace([request.estimand], sample)
            requests[level] = evolve(
                request, name=where, where=where, title=f"{title}, where {where}"
            )
        except IdentificationError as error:
            reasons[level] = (
                where,
                f"There is no estimate where {where}. "
                + str(error).removeprefix(f"Where {where}: "),
            )
    if not requests:
        raise IdentificationError(next(iter(reasons.values()))[1])
    members = _joint(data, requests, inference, rng)
    like = next(iter(members.values()))
    for level, (where, reason) in reasons.items():
        warn(reason, IdentificationWarning)
        members[level] = unidentified(like, where, f"{title}, where {where}", reason)
    return Results({level: members[level] for level in levels}, f"{title}, by {name}", name)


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
    return Results(_joint(data, requests, inference, rng), title, "arm")


def _joint(
    data: Dataset, requests: dict[Hashable, Request], inference: Inference | None, rng: Seed
) -> "dict[Hashable, AnyResult]":
    results = run([*requests.values()], data.sample, data._origin, inference, rng, joint=True)
    return dict(zip(requests, results, strict=True))
