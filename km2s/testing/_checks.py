"""One call for each kind of plugin, which puts it through every law."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import Literal, TypeAlias, get_args

from hypothesis import strategies as st

from km2s import setups
from km2s.core import (
    Censoring,
    DataError,
    Distribution,
    Estimand,
    FloatArray,
    Nuisance,
    PostMap,
    Sample,
    Stack,
    gather,
    kaplan_meier,
)
from km2s.testing import _laws, _strategies

Law: TypeAlias = Literal[
    "no_censoring", "row_order", "repeated_rows", "replicates", "weight_scale", "derivative"
]


def check_estimand(
    estimand: Nuisance[object],
    *,
    reference: Nuisance[object] | None = None,
    samples: st.SearchStrategy[Sample] | None = None,
    only: Iterable[Law] | None = None,
    skip: Iterable[Law] = (),
    examples: int = 30,
) -> list[Law]:
    """Raise `AssertionError`, with a small sample that shows it, if an estimand breaks a law.

    The laws are:

    - "no_censoring": with no censoring and no late entry it equals `reference` or, if there is
      none, itself with each row given its share of the weight.
    - "row_order": shuffling the rows changes nothing.
    - "repeated_rows": k times the weight is k copies of the row.
    - "replicates": a bootstrap replicate, with its zero weights, equals the resampled rows. Skip it
      for a piece that makes a choice, such as a bandwidth, on the observed sample.
    - "weight_scale": multiplying all weights by a constant changes nothing.
    - "derivative": a declared derivative matches finite differences. Skip it for a smoothed one,
      such as a quantile's.

    Parameters
    ----------
    estimand : Estimand or function of a Sample
        It gives a number, an array, a `Curve` or a `Distribution`, or is a `stack`.
    reference : function of a Sample, optional
        The textbook formula for uncensored data.
    samples : strategy, optional
        By default ``km2s.testing.samples()``.
    only, skip : sequence of str
        Laws to run, or to leave out.
    examples : int
        Samples for each law. They are the same on every run.

    Returns
    -------
    list of str
        The laws that held. One with nothing to check, as when there is no derivative, is left out,
        unless it is named in `only`: then it is an error.

    Examples
    --------
    >>> check_estimand(lambda sample: sample.mean(sample.time), examples=5)
    ['row_order', 'repeated_rows', 'replicates', 'weight_scale']
    """
    if isinstance(estimand, Stack):
        estimand = gather(*estimand.members.values()) >> _laws.EndToEnd()
    return _run([_all_laws(Estimand.of(estimand), reference)], samples, only, skip, examples)


def check_functional(
    functional: PostMap[Distribution, object],
    *,
    reference: Nuisance[object] | None = None,
    distributions: st.SearchStrategy[Distribution] | None = None,
    only: Iterable[Law] | None = None,
    skip: Iterable[Law] = (),
    examples: int = 30,
) -> list[Law]:
    """As `check_estimand`, for a functional of the Kaplan-Meier curve.

    The derivative is checked in the masses of `distributions`, by default signed and defective
    ones. It must hold in every direction, since a weighted arm's total mass varies too.

    Examples
    --------
    >>> from km2s.functionals import Mean
    >>> len(check_functional(Mean(), reference=lambda s: s.mean(s.time), examples=5))
    6
    """
    only, skip = None if only is None else list(only), list(skip)
    laws = _all_laws(kaplan_meier() >> functional, reference)
    if reference is None:  # Without one it would check the Kaplan-Meier weights, not the plugin.
        laws["no_censoring"] = _needs_reference
    held = _run([laws], _strategies.samples(roles={}), only, [*skip, "derivative"], examples)
    if "derivative" in _wanted(only, skip):
        law = partial(_laws.derivative, functional, _nudge_masses)
        inputs = _strategies.distributions() if distributions is None else distributions
        if _laws.hold([law], inputs, examples, strict=only is not None):
            held.append("derivative")
    return [name for name in _wanted(only, skip) if name in held]


def check_setup(
    setup: setups.Setup,
    *,
    reference: Nuisance[tuple[Distribution, Distribution]] | None = None,
    samples: st.SearchStrategy[Sample] | None = None,
    only: Iterable[Law] | None = None,
    skip: Iterable[Law] = (),
    examples: int = 30,
) -> list[Law]:
    """As `check_estimand`, for both arms of a setup. `samples` must have the setup's roles.

    `reference` gives the treated and the control distribution of an uncensored sample, by the
    textbook formula. Without it the no-censoring law is not run, since the setup could be compared
    only with itself, and wrong weights would pass.
    """
    arms = []
    for number, arm in enumerate((setup.treated, setup.control)):
        expected = None if reference is None else Estimand.of(reference) >> itemgetter(number)
        laws = _all_laws(arm, expected)
        if reference is None:
            laws["no_censoring"] = _needs_reference
        arms.append(laws)
    return _run(arms, samples, only, skip, examples)


def check_propensity(
    propensity: Nuisance[FloatArray],
    *,
    samples: st.SearchStrategy[Sample] | None = None,
    only: Iterable[Law] | None = None,
    skip: Iterable[Law] = (),
    examples: int = 30,
) -> list[Law]:
    """As `check_estimand`, for a propensity estimator, through the weighted arms that it gives."""
    setup = setups.unconfounded(propensity=propensity, normalize=False)
    laws = _all_laws(setup.treated - setup.control, None)
    laws["no_censoring"] = _needs_reference
    return _run([laws], samples, only, skip, examples)


def check_censoring(
    censoring: Censoring,
    *,
    samples: st.SearchStrategy[Sample] | None = None,
    only: Iterable[Law] | None = None,
    skip: Iterable[Law] = (),
    examples: int = 30,
) -> list[Law]:
    """As `check_estimand`, for a censoring correction, through the weighted arms that it gives."""
    setup = setups.unconfounded(censoring=censoring, normalize=False)
    return _run([_all_laws(setup.treated - setup.control, None)], samples, only, skip, examples)


def _all_laws(
    estimand: Estimand[object], reference: Nuisance[object] | None
) -> dict[Law, _laws.Check[Sample]]:
    return {
        "no_censoring": partial(_laws.no_censoring, estimand, reference),
        "row_order": partial(_laws.row_order, estimand),
        "repeated_rows": partial(_laws.repeated_rows, estimand),
        "replicates": partial(_laws.replicates, estimand),
        "weight_scale": partial(_laws.weight_scale, estimand),
        "derivative": partial(_laws.derivative, estimand, _nudge_weights),
    }


def _run(
    estimands: Sequence[Mapping[Law, _laws.Check[Sample]]],
    samples: st.SearchStrategy[Sample] | None,
    only: Iterable[Law] | None,
    skip: Iterable[Law],
    examples: int,
) -> list[Law]:
    """The laws that hold for all of some estimands, such as the two arms of a setup."""
    wanted = _wanted(only, skip)
    checks = [laws[name] for laws in estimands for name in wanted]
    drawn = _strategies.samples() if samples is None else samples
    held = _laws.hold(checks, drawn, examples, strict=only is not None)
    return [name for name in wanted if all(laws[name] in held for laws in estimands)]


def _wanted(only: Iterable[Law] | None, skip: Iterable[Law]) -> list[Law]:
    wanted, skipped = list(get_args(Law) if only is None else only), list(skip)
    if unknown := [name for name in wanted + skipped if name not in get_args(Law)]:
        raise DataError(f"There is no law {unknown[0]!r}. The laws are {get_args(Law)}.")
    return [name for name in wanted if name not in skipped]


def _needs_reference(*_: object) -> None:
    raise _laws.NotApplicable("The no-censoring law needs a reference for this kind of plugin.")


def _nudge_weights(sample: Sample, factors: FloatArray) -> tuple[Sample, FloatArray]:
    return sample.replicate(factors), sample.weight


def _nudge_masses(f: Distribution, factors: FloatArray) -> tuple[Distribution, FloatArray]:
    return f.with_mass(f.mass * factors), f.mass
