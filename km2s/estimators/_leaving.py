"""The estimator for subjects who are censored when they leave a protocol."""

import math
from collections.abc import Mapping

import numpy as np
from attrs import evolve, field, frozen

from km2s.core import (
    SAMPLE,
    Batched,
    Distribution,
    Estimand,
    FloatArray,
    Nuisance,
    OverlapWarning,
    Parts,
    PluginError,
    Pullback,
    Sample,
    Tail,
    View,
    gather,
    masses,
    no_nuisance,
    sample_mean,
    warn,
)
from km2s.estimators._arm import Arm, rows_of
from km2s.estimators._doubt import doubted
from km2s.estimators._leaving_masses import (
    AtEvents,
    Fitted,
    Plan,
    ProductLimit,
    WaitingRows,
    added_up,
)
from km2s.estimators._staying import Staying
from km2s.estimators._waits import for_dropout, leaving_times
from km2s.nuisance import Cox


@frozen
class WeightedForLeaving:
    """The product limit in which a subject at risk at t weighs b / W(t) (Robins and Finkelstein).

    b is its weight in the arm. W(t) is its chance of not having left the protocol before t, from a
    Cox model with grouped ties, which is fitted in each arm to the covariates' current values.
    With a model of censoring, a subject's mass is that model's over W at its event.

    The sample has each leaver censored where it leaves, with the role "left the protocol": 1, or 2
    if its follow-up ended then anyway. `km2s.per_protocol` makes such a sample.

    Parameters
    ----------
    covariates : tuple of str, optional
        Those of the model of leaving. By default all the sample's.
    view : Estimand
        Makes that sample, if the study's own is another with the same rows.
    name : str
        What warnings call an arm that has no cells to be named by.

    Examples
    --------
    >>> import km2s
    >>> setup = km2s.setups.unconfounded(estimator=WeightedForLeaving(("age", "cd4")))
    """

    covariates: tuple[str, ...] | None = None
    view: Estimand[Sample] = field(factory=lambda: SAMPLE, kw_only=True, repr=False)
    name: str = field(default="the arm", kw_only=True)
    label = "weighted for leaving"
    allows_entry = True

    def __call__(self, arm: Arm, /) -> Estimand[Distribution]:
        plan, fitted = self._fitted(arm)
        measure: Estimand[object]
        if Parts.of(arm.censoring).kind == "product limit":
            mass = fitted >> ProductLimit(plan)
            measure = self.view >> masses(arm.cells, arm.censoring)  # For the review of its cells.
        else:
            seen = masses(arm.cells, arm.censoring) >> _Second()
            seen = (seen / sample_mean(arm, no_nuisance)).reweighted(arm.weight)
            measure = self.view >> View(for_dropout) >> seen
            mass = (fitted >> AtEvents(plan)) * measure
        curve = gather(mass, fitted, measure) >> _Curve(plan, rows_of(arm, self.view))
        return doubted(curve, arm, self)

    def over_time(
        self, arm: Arm, times: Nuisance[FloatArray]
    ) -> Estimand[Mapping[str, list[float]]]:
        """The columns "left", "following", "effective" and "largest_weight", at some times.

        It warns of all that a result would, at whatever time.
        """
        return self._staying(arm).pair(times) >> _over_time

    def coefficients(self, arm: Arm) -> Estimand[Mapping[str, FloatArray]]:
        """Those of the arm's model of leaving, for each variable."""
        return self._staying(arm) >> Staying.coefficients

    def _fitted(self, arm: Arm) -> tuple[Plan, Estimand[Fitted]]:
        if set(arm.signs.values()) != {1}:
            raise PluginError(
                "WeightedForLeaving needs an arm that is one set of subjects, and no difference of "
                "cells, as the compliers' is."
            )
        plan, model = Plan(arm, self.covariates, self.name), Cox(ties="grouped")
        hazards = self.view >> WaitingRows(plan) >> model.hazards("event", leaving_times)
        return plan, gather(self.view, arm.weight, hazards)

    def _staying(self, arm: Arm) -> Estimand[Staying]:
        plan, fitted = self._fitted(arm)
        return fitted >> _Staying(plan)


@frozen
class _Second:
    allows_entry = True

    def __call__(self, given: tuple[Sample, FloatArray], /) -> FloatArray:
        return given[1]

    def pullback(self, _: object, /) -> Pullback:
        return Batched(lambda gradient: (None, gradient))


@frozen
class _Staying:
    plan: Plan
    allows_entry = True

    def __call__(self, given: Fitted, /) -> Staying:
        sample, weight, hazards = given
        return Staying.of(
            sample, sample.once(self.plan.waits), hazards, weight, self.plan.named(sample)
        )


def _over_time(given: tuple[Staying, FloatArray], /) -> Mapping[str, list[float]]:
    staying, times = given
    for _, doubt in staying.doubts():
        warn(doubt.finding, OverlapWarning, remedy=doubt.remedy, kind=doubt.kind)
    return staying.over_time(times)


@frozen
class _Curve:
    """(each subject's mass, what that was fitted to, its measure) → the arm's distribution."""

    plan: Plan
    offered_values: Mapping[str, Nuisance[object]] = field(eq=False)
    label = "an arm"
    allows_entry = True

    def __call__(self, given: tuple[FloatArray, Fitted, object], /) -> Distribution:
        mass, fitted, _ = given
        sample = fitted[0]
        rows, atom, empty = sample.once(self.plan.atoms)
        f = empty.with_mass(added_up(atom, mass.take(rows), len(empty.support)))
        if not sample.is_observed:
            return f
        name, doubts = self.plan.named(sample), _Staying(self.plan)(fitted).doubts()
        return evolve(f, tails=(*f.tails, *(Tail(name, math.inf, 0.0, doubt=d) for d in doubts)))

    def row_weights(self, given: tuple[FloatArray, Fitted, object], /) -> FloatArray:
        return self.plan.arm(*given[1][:2])

    def pullback(self, given: tuple[FloatArray, Fitted, object], /) -> Pullback:
        rows, atom, _ = given[1][0].once(self.plan.atoms)

        def back(gradient: FloatArray) -> tuple[FloatArray, None, None]:
            in_mass = np.zeros((*gradient.shape[:-1], len(given[0])))
            in_mass[..., rows] = gradient[..., atom]
            return in_mass, None, None

        return Batched(back)
