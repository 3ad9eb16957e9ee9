"""The front doors from a data frame to a study of a treatment that is fixed at time 0."""

from collections.abc import Iterable
from datetime import timedelta
from typing import Literal

import numpy as np
from attrs import evolve, frozen

from km2s import setups
from km2s.core import (
    Caveat,
    Censoring,
    DataError,
    Distribution,
    Estimand,
    FloatArray,
    KaplanMeier,
    Nuisance,
    Parts,
    Sample,
)
from km2s.estimators import Estimator, TwoStep, WeightedKaplanMeier
from km2s.frames import Frame, Spec
from km2s.nuisance import Logit
from km2s.study._dataset import Dataset
from km2s.study._prepare import dataset_of
from km2s.study._study import Study
from km2s.study._trimming import trimmed

_UNLESS_ENTRY = TwoStep()  # The default, which is told by its identity from one that was asked for.


def unconfounded(
    data: Frame,
    *,
    time: Spec,
    event: Spec,
    treatment: Spec,
    covariates: str | Iterable[str] | None = None,
    id: Spec | None = None,
    entry: Spec | None = None,
    since: float | timedelta | np.timedelta64 | None = None,
    ended: object = None,
    competing: object = None,
    treated: object = None,
    control: object = None,
    target: Literal["all", "treated", "control", "overlap"] = "all",
    normalize: bool = True,
    propensity: Nuisance[FloatArray] = Logit(),
    trim: float | tuple[float, float] | None = None,
    estimator: Estimator = _UNLESS_ENTRY,
    censoring: Censoring = KaplanMeier(),
    subgroups: str | Iterable[str] = (),
    strata: Spec | None = None,
    weights: Spec | None = None,
    counts: Spec | None = None,
    cluster: Spec | None = None,
    missing: Literal["raise", "drop"] = "raise",
) -> Study:
    """A study in which treatment is as good as random given the covariates: ATE, DTE and QTE.

    Each arm is weighted by its inverse propensity score, with Kaplan-Meier weights within arms
    (the paper's section 5.1). It assumes unconfoundedness, overlap, and by default that within
    an arm censoring depends on neither the outcome nor the covariates.

    Parameters
    ----------
    data, time, event, ended, competing, covariates, strata, weights, counts, cluster, missing
        As for `prepare`. `event` is 1 where the spell ended, unless `ended` says otherwise.
    id, entry, since
        Likewise. The score is fitted to those who entered, by their first rows.
    treatment : str or array
        1 for the treated and 0 for the controls, unless the next two say otherwise.
    treated, control : optional
        The arms' values in `treatment`, which label tables and figures. Of two, one is enough.
        With more arms the effect is for all their rows, and `effect_by_arm` needs only `control`.
    target : {"all", "treated", "control", "overlap"}
        Whose effect is wanted. "overlap" weights each row by how likely it is to be in either arm.
    subgroups : sequence of str
        Columns for `Study.effect_by`.
    normalize : bool
        Divide each arm by the mean of its weights over all rows. False is the paper's formula.
    propensity : Nuisance
        `Logit`, `Probit`, `SeriesLogit`, `Kernel`, `KnownScore`, `Classifier`, or your own.
    trim : float or (float, float), optional
        Keep only the rows whose score lies in [trim, 1 − trim], or between the two limits, and
        fit the score again on them. The effect is then for that population, held fixed.
    estimator : Estimator
        `TwoStep`, `WeightedKaplanMeier` or `DoublyRobust`, from `km2s.estimators`, or your own.
        With `entry` the default is the second.
    censoring : Censoring
        `KaplanMeier`, `CoxCensoring`, `SurvivalLearner`, or your own.

    Examples
    --------
    >>> from km2s.functionals import RestrictedMean
    >>> data = {"weeks": [2, 4, 6, 1, 2, 6], "ended": [1, 1, 0, 1, 1, 0], "aid": [1, 1, 1, 0, 0, 0]}
    >>> study = unconfounded(data, time="weeks", event="ended", treatment="aid")
    >>> round(study.effect(RestrictedMean(6), inference=None).estimate, 6)
    1.0
    """
    if estimator is _UNLESS_ENTRY and entry is not None and normalize:
        estimator = WeightedKaplanMeier()
    dataset = dataset_of(locals(), "treatment")
    setup = setups.unconfounded(
        propensity=propensity,
        target=target,
        normalize=normalize,
        censoring=censoring,
        estimator=estimator,
        arms=len(dataset.sample.levels["treatment"]),
    )
    dataset = _noted_if_crude(dataset, propensity, estimator)
    return study_of_arms(dataset, setup, treated, target, trim)


def study_of_arms(
    dataset: Dataset,
    setup: setups.Setup,
    treated: object,
    target: str,
    trim: float | tuple[float, float] | None,
) -> Study:
    """The study, trimmed. Of several arms, one must be `treated` for there to be one effect."""
    arms = dataset.sample.levels["treatment"]
    if treated is None and len(arms) > 2:
        finding = f"The treatment has the arms {list(arms)}."
        if target == "treated":
            raise DataError(finding, "Name one as treated=.")
        refusal = _Refusal(finding, "Name one as treated=, or use effect_by_arm for all of them.")
        setup = evolve(setup, treated=Estimand.of(refusal), among=None)
    return Study(trimmed(dataset, setup, trim), setup)


def instrumental(
    data: Frame,
    *,
    time: Spec,
    event: Spec,
    treatment: Spec,
    instrument: Spec,
    covariates: str | Iterable[str] | None = None,
    ended: object = None,
    competing: object = None,
    treated: object = None,
    control: object = None,
    propensity: Nuisance[FloatArray] = Logit(),
    trim: float | tuple[float, float] | None = None,
    estimator: Estimator = TwoStep(),
    censoring: Censoring = KaplanMeier(),
    subgroups: str | Iterable[str] = (),
    strata: Spec | None = None,
    weights: Spec | None = None,
    counts: Spec | None = None,
    cluster: Spec | None = None,
    missing: Literal["raise", "drop"] = "raise",
) -> Study:
    """A study with a binary instrument: LATE, LDTE and LQTE, the effects on compliers.

    Kaplan-Meier runs within each of the four cells of treatment and instrument, of which one may
    be empty (the paper's section 5.2). It assumes that the instrument is as good as random given
    the covariates, acts only through the treatment, and moves nobody the wrong way. Every result
    reports the complier share, and warns if the instrument is weak.

    Parameters
    ----------
    instrument : str or array
        1 for those who were offered or encouraged.
    propensity, trim
        As for `unconfounded`, but about the instrument's score.
    data, time, event, treatment, covariates
        As for `unconfounded`, and so are all the rest.

    Examples
    --------
    >>> from km2s.functionals import Mean
    >>> data = {"y": [7, 2, 1, 2], "d": [1, 1, 1, 1], "took": [1, 0, 0, 0], "offer": [1, 1, 0, 0]}
    >>> study = instrumental(data, time="y", event="d", treatment="took", instrument="offer")
    >>> study.setup.facts["complier share"](study.data.sample)
    0.5
    """
    setup = setups.instrumental(propensity=propensity, censoring=censoring, estimator=estimator)
    dataset = dataset_of(locals(), "treatment", "instrument")
    if len(arms := dataset.sample.levels["treatment"]) > 2:
        raise DataError(
            f"One binary instrument identifies one contrast, but the arms are {list(arms)}."
        )
    return Study(trimmed(_noted_if_crude(dataset, propensity, estimator), setup, trim), setup)


def _noted_if_crude(dataset: Dataset, propensity: object, estimator: Estimator) -> Dataset:
    """The same data, with a note if they have covariates for which nothing adjusts."""
    modelled = Parts.of(propensity).kind != "known" or Parts.of(estimator).kind == "doubly robust"
    if modelled or not dataset.sample.covariates:
        return dataset
    crude = Caveat(
        "The score is known and not fitted, so the arms are not adjusted for the covariates.",
        "To adjust for them, leave out propensity=, or add estimator=DoublyRobust().",
        kind="method",
    )
    origin = dataset._origin
    return evolve(dataset, origin=evolve(origin, caveats=(*origin.caveats, crude)))


@frozen
class _Refusal:
    finding: str
    remedy: str
    allows_entry = True

    def __call__(self, _: Sample, /) -> Distribution:
        raise DataError(self.finding, self.remedy)
