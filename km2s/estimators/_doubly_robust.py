"""The one-step estimator: the two-step estimator, and what a model of the outcome adds to it."""

import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any, Final, TypeVar

import numpy as np
from attrs import field, frozen

from km2s.core import (
    SAMPLE,
    Batched,
    Cell,
    Cumulative,
    DataError,
    Distribution,
    Estimand,
    FloatArray,
    IdentificationWarning,
    Nuisance,
    Parts,
    PluginError,
    Pullback,
    Sample,
    gather,
    name_of,
    note,
    two_step,
    warn,
)
from km2s.estimators._arm import Arm, rows_of
from km2s.estimators._bins import Edges, Knots
from km2s.estimators._cross_fitting import CrossFitted
from km2s.estimators._imputation import Imputation
from km2s.nuisance import Cox, CoxCensoring, Hazards, SurvivalModel

H = TypeVar("H")
_ENDINGS: Final = ("event", "competing")
_LEVEL = 0.01  # Of the test that censoring is free of the covariates that change.
_NO_CAP = 300.0  # A cumulative hazard whose exponential is still a number.


@frozen
class DoublyRobust:
    """Augmented inverse probability weighting (Robins and Rotnitzky; Westling and co-authors).

        F(t) = mean of  1 − S(t|x) + 1{A = a} / π(x) · S(t|x) · Σ dM(u) / (S(u|x)·G(u−|x))

    The sum is over u ≤ t, and dM is the row's event less its hazard while at risk. It is consistent
    if the outcome model S is right, or if both the score π and the model of censoring G are. It
    stops at the horizon of the cells, as the other estimators do.

    Parameters
    ----------
    outcome : Cox or SurvivalLearner
        Fitted in each cell, with its strata pooled, and to competing events too.
    folds : int
        With 2 or more, each model that has no derivative, as learners have none, is cross-fitted
        and then held fixed under either kind of inference. `Logit`, `Cox` and the like are always
        fitted to all rows, and the errors allow for that.
    seed : int
        Of the folds, which keep clusters whole and cells balanced.
    floor : float
        The least G that a model with covariates may give. Rows that reach it are counted.

    Examples
    --------
    >>> import km2s
    >>> setup = km2s.setups.unconfounded(estimator=DoublyRobust(), censoring=CoxCensoring(["age"]))
    """

    outcome: SurvivalModel = Cox()
    folds: int = 1
    seed: int = field(default=0, kw_only=True)
    floor: float = field(default=0.01, kw_only=True)
    kind = "doubly robust"

    def __attrs_post_init__(self) -> None:
        if isinstance(self.outcome, type) or not isinstance(self.outcome, SurvivalModel):
            raise PluginError(
                f"outcome is Cox() or SurvivalLearner(your model); got {self.outcome!r}."
            )
        if not isinstance(self.folds, Integral) or not 1 <= self.folds <= 100:
            raise DataError(f"folds must be a whole number from 1 to 100; got {self.folds!r}.")
        if not 0 < self.floor < 1:
            raise DataError(f"floor is a probability above 0; got {self.floor!r}.")

    @property
    def label(self) -> str:
        folds = f", learners in {self.folds} folds" if self.folds > 1 else ""
        return f"doubly robust (outcome: {name_of(self.outcome)}{folds})"

    @property
    def extras(self) -> tuple[str, ...]:
        """The columns to read from the data frame."""
        return tuple(Parts.of(self.outcome).extras)

    def first_step(self, nuisance: Nuisance[H], /) -> Nuisance[H]:
        """The first step as it is to be fitted: in folds, if it has no derivative."""
        smooth = isinstance(nuisance, Estimand) or Parts.of(nuisance).pullback is not None
        return (
            nuisance if smooth or self.folds == 1 else CrossFitted(nuisance, self.folds, self.seed)
        )

    def __call__(self, arm: Arm, /) -> Estimand[Distribution]:
        # Without covariates Cox's model is the Kaplan-Meier curve, and it gives hazards too.
        model = (
            CoxCensoring(()) if Parts.of(arm.censoring).kind == "product limit" else arm.censoring
        )
        cap = _NO_CAP if model == CoxCensoring(()) else -math.log(self.floor)
        if not isinstance(model, SurvivalModel):
            raise PluginError(
                "DoublyRobust needs the chance of escaping censoring at every time, and "
                f"{name_of(model)} gives only masses.",
                "Use CoxCensoring or SurvivalLearner.",
            )
        if arm.gaps.keys() != arm.signs.keys():
            raise PluginError("DoublyRobust needs the gaps of each of the arm's cells.")
        escape = Estimand.of(self.first_step(model.hazards("censoring", Edges(arm.cells))))
        boost = SAMPLE.pair(escape) >> _Boost(cap)
        backed = f"{name_of(arm.censoring)}, backed by the outcome model"
        seen = _Seen(backed, tuple(Parts.of(arm.censoring).extras))
        f = two_step(Cumulative(arm), arm.weight * boost, cells=arm.cells, censoring=seen)
        for codes, gap in arm.gaps.items():
            endings = (
                self.first_step(
                    self.outcome.hazards(ending, Knots(arm.cells, codes, ending != "event"))
                )
                for ending in _ENDINGS
            )
            # gather keeps the types of up to three parts. These are those of `Given`.
            given: Estimand[Any] = gather(SAMPLE, arm.weight, gap, boost, escape, *endings)
            f += arm.signs[codes] * (given >> Imputation(arm.cells, codes, cap))
        weighted = gather(f / arm.population, SAMPLE, arm.weight) >> _Weighted(arm, rows_of(arm))
        return arm.of_population(weighted)


@frozen
class _Weighted:
    """(distribution, sample, weights) → the distribution, declared to be of the arm's weights.

    Its integrand is zero on censored rows, so by that alone the arm would seem smaller than it is.
    """

    arm: Arm
    offered_values: Mapping[str, Nuisance[object]] = field(eq=False)

    label = "an arm"

    def __call__(self, given: tuple[Distribution, Sample, FloatArray], /) -> Distribution:
        if given[1].is_observed:
            _warn_of_dropout_by_later_values(given[1], self.arm.cells)
        return given[0]

    def pullback(self, _: object, /) -> Pullback:
        return Batched(lambda gradient: (gradient, None, None))

    def row_weights(self, given: tuple[Distribution, Sample, FloatArray], /) -> FloatArray:
        return self.arm(*given[1:])


def _warn_of_dropout_by_later_values(sample: Sample, cells: tuple[str, ...]) -> None:
    """Neither model can allow for that, since both see only each subject's first row."""
    history = sample.history
    if history is None or sample.event.all():
        return
    changing = [name for name in sample.covariates if len(history.of_changes([name])) > len(sample)]
    if changing and CoxCensoring(changing).test(sample, cells=cells)[0][2] < _LEVEL:
        warn(
            f"Censoring depends on the current values of {changing} (p < {_LEVEL:g}), and the "
            "doubly robust estimator sees only their first ones.",
            IdentificationWarning,
            remedy=f"Use estimator=WeightedKaplanMeier(), censoring=CoxCensoring({changing}).",
            kind="dependent censoring",
        )


@frozen
class _Boost:
    """(sample, hazards of censoring) → 1 / G(Y−) on the events, and 0 on the other rows."""

    cap: float

    def __call__(self, given: tuple[Sample, Hazards], /) -> FloatArray:
        sample, hazard = given[0], given[1].own
        if sample.is_observed and (floored := np.count_nonzero(hazard > self.cap)):
            note(
                f"For {floored:,} of {len(sample):,} rows the chance of escaping censoring falls "
                f"below {math.exp(-self.cap):.2g}, and is held there. From then on the outcome "
                "model stands in for their like.",
                kind="method",
            )
        return sample.event * np.exp(np.minimum(hazard, self.cap))

    def pullback(self, given: tuple[Sample, Hazards], /) -> Pullback:
        slope = (
            given[0].event * np.exp(np.minimum(given[1].own, self.cap)) * (given[1].own < self.cap)
        )
        return lambda gradient: (None, (None, None, gradient * slope))


@frozen
class _Seen:
    """No correction, for an integrand that holds its own."""

    label: str
    extras: tuple[str, ...]

    def __call__(self, sample: Sample, _: tuple[Cell, ...], /) -> FloatArray:
        return sample.event * sample.weight / sample.total

    def pullback(self, sample: Sample, _: tuple[Cell, ...], /) -> Pullback:
        return lambda g: (g * sample.event - sample.mean(g * sample.event)) / sample.total
