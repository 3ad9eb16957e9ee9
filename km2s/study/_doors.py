"""The front door: one function for each built-in setup, from a data frame to a study."""

import itertools
from collections.abc import Iterable
from numbers import Real
from typing import Literal

from km2s import setups
from km2s.core import (
    Censoring,
    DataError,
    FloatArray,
    KaplanMeier,
    Nuisance,
    Parts,
    silenced,
    split,
)
from km2s.core.engine import Caveat
from km2s.estimators import Estimator, TwoStep
from km2s.frames import Frame, Layout, Spec
from km2s.nuisance import Logit
from km2s.study._dataset import Dataset
from km2s.study._prepare import dataset_of
from km2s.study._study import Study
from km2s.study._warnings import quietly


def unconfounded(
    data: Frame,
    *,
    time: Spec,
    event: Spec,
    treatment: Spec,
    covariates: str | Iterable[str] | None = None,
    ended: object = None,
    treated: object = None,
    control: object = None,
    target: Literal["all", "treated"] = "all",
    normalize: bool = True,
    propensity: Nuisance[FloatArray] = Logit(),
    trim: float | tuple[float, float] | None = None,
    estimator: Estimator = TwoStep(),
    censoring: Censoring = KaplanMeier(),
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
    data, time, event, ended, covariates, strata, weights, counts, cluster, missing
        As for `prepare`. `event` is 1 where the spell ended, unless `ended` says otherwise.
    treatment : str or array
        1 for the treated and 0 for the controls, unless the next two say otherwise.
    treated, control : optional
        The arms' values in `treatment`, which label tables and figures. Of two, one is enough.
    target : {"all", "treated"}
        Whose effect is wanted.
    normalize : bool
        Divide each arm by the mean of its weights over all rows. False is the paper's formula.
    propensity : Nuisance
        `Logit`, `Probit`, `SeriesLogit`, `Kernel`, `KnownScore`, `Classifier`, or your own.
    trim : float or (float, float), optional
        Keep only the rows whose score lies in [trim, 1 − trim], or between the two limits, and
        fit the score again on them. The effect is then for that population, held fixed.
    estimator : Estimator
        `TwoStep`, `WeightedKaplanMeier` or `DoublyRobust`, from `km2s.estimators`, or your own.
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
    setup = setups.unconfounded(
        propensity=propensity,
        target=target,
        normalize=normalize,
        censoring=censoring,
        estimator=estimator,
    )
    layout = Layout(
        time=time,
        event=event,
        ended=ended,
        binary={"treatment": treatment},
        treated=treated,
        control=control,
        covariates=covariates,
        extras=_extras(propensity, censoring, estimator),
        strata=strata,
        weights=weights,
        counts=counts,
        cluster=cluster,
        missing=missing,
    )
    return Study(_trimmed(dataset_of(data, layout), setup, trim), setup)


def instrumental(
    data: Frame,
    *,
    time: Spec,
    event: Spec,
    treatment: Spec,
    instrument: Spec,
    covariates: str | Iterable[str] | None = None,
    ended: object = None,
    treated: object = None,
    control: object = None,
    propensity: Nuisance[FloatArray] = Logit(),
    trim: float | tuple[float, float] | None = None,
    estimator: Estimator = TwoStep(),
    censoring: Censoring = KaplanMeier(),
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
    layout = Layout(
        time=time,
        event=event,
        ended=ended,
        binary={"treatment": treatment, "instrument": instrument},
        treated=treated,
        control=control,
        covariates=covariates,
        extras=_extras(propensity, censoring, estimator),
        strata=strata,
        weights=weights,
        counts=counts,
        cluster=cluster,
        missing=missing,
    )
    return Study(_trimmed(dataset_of(data, layout), setup, trim), setup)


def changes_in_changes(
    data: Frame,
    *,
    time: Spec,
    event: Spec,
    group: Spec,
    period: Spec,
    ended: object = None,
    ties: Literal["lower", "upper", "independent"] = "lower",
    bandwidth: float | None = None,
    censoring: Censoring = KaplanMeier(),
    strata: Spec | None = None,
    weights: Spec | None = None,
    counts: Spec | None = None,
    cluster: Spec | None = None,
    missing: Literal["raise", "drop"] = "raise",
) -> Study:
    """A study of two groups in two periods, one treated in the second: ATT, DTT and QTT.

    The counterfactual gives the treated group the change that controls of the same rank saw (the
    paper's section 5.3). It assumes that the untreated duration increases in a trait whose
    distribution is stable within groups, and that the controls cover the treated group's range.

    Parameters
    ----------
    group, period : str or array
        Each has two values, such as 1979 and 1981. The higher is the treated group, or the later
        period.
    ties, bandwidth
        As for `Counterfactual`.
    cluster : str or array, optional
        For a panel, the person.
    data, time, event
        As for `unconfounded`, and so are all the rest.

    Examples
    --------
    >>> from km2s.functionals import Mean
    >>> data = {"y": [1, 3, 2, 6, 1, 3, 5, 9], "d": [1] * 8, "g": [0] * 4 + [1] * 4,
    ...         "year": [1979, 1979, 1981, 1981] * 2}
    >>> study = changes_in_changes(data, time="y", event="d", group="g", period="year")
    >>> study.setup.treated(study.data.sample).support
    array([5., 9.])
    """
    setup = setups.changes_in_changes(ties=ties, bandwidth=bandwidth, censoring=censoring)
    layout = Layout(
        time=time,
        event=event,
        ended=ended,
        binary={"group": group, "period": period},
        extras=_extras(censoring),
        strata=strata,
        weights=weights,
        counts=counts,
        cluster=cluster,
        missing=missing,
    )
    dataset = dataset_of(data, layout)
    sample = dataset.sample
    present = {cell.codes[:2] for cell in split(sample, ["group", "period"])}
    for g, p in set(itertools.product((0, 1), repeat=2)) - present:
        raise DataError(
            f"The cell {sample.label('group', g)}, {sample.label('period', p)} has no rows. "
            "Changes-in-changes needs both groups in both periods."
        )
    return Study(dataset, setup)


def _extras(*pieces: object) -> list[str]:
    """The columns that pieces ask for, in their attribute ``extras``."""
    return [name for piece in pieces for name in Parts.of(piece).extras]


def _trimmed(
    dataset: Dataset, setup: setups.Setup, trim: float | tuple[float, float] | None
) -> Dataset:
    if trim is None or setup.weighting is None or setup.weighting.score is None:
        return dataset
    limits = (trim, 1 - trim) if isinstance(trim, float | int) else trim
    pair = isinstance(limits, tuple | list) and len(limits) == 2
    if not (pair and all(isinstance(v, Real) for v in limits) and 0 <= limits[0] < limits[1] <= 1):
        raise DataError(f"trim is a number below 0.5, or a pair such as (0.05, 0.9); got {trim!r}.")
    with quietly(), silenced():
        score = setup.weighting.score(dataset.sample)
    outside, role = (score < limits[0]) | (score > limits[1]), setup.weighting.role
    span = f"[{limits[0]:g}, {limits[1]:g}]"
    for code in (0, 1):
        if outside[dataset.sample[role] == code].all():
            raise DataError(f"Trimming to {span} leaves no row {dataset.sample.label(role, code)}.")
    message = (
        f"{outside.sum():,} of {len(outside):,} rows were trimmed for a score outside {span}. That "
        "changes the population: the result is about the rows that are left, taken as given."
    )
    if not outside.any():
        message = f"No row has a score outside {span}, so none was trimmed."
    origin = dataset._origin.without(outside, "trimmed", Caveat(message))
    return Dataset(dataset.sample.take(~outside), dataset.levels, origin)
