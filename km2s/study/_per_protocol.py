"""The front door for the effect of staying on a treatment."""

from collections.abc import Iterable
from typing import Literal

from km2s import setups
from km2s.core import Censoring, DataError, FloatArray, KaplanMeier, Nuisance
from km2s.frames import Frame, Spec
from km2s.nuisance import Logit, column_names
from km2s.study._doors import study_of_arms
from km2s.study._prepare import dataset_of
from km2s.study._study import Study


def per_protocol(
    data: Frame,
    *,
    time: Spec,
    event: Spec,
    treatment: Spec,
    id: Spec | None = None,
    entry: Spec | None = None,
    deviation: Spec | None = None,
    covariates: str | Iterable[str] | None = None,
    baseline: Iterable[str] | None = None,
    ended: object = None,
    competing: object = None,
    treated: object = None,
    control: object = None,
    target: Literal["all", "treated", "control", "overlap"] = "all",
    propensity: Nuisance[FloatArray] = Logit(),
    trim: float | tuple[float, float] | None = None,
    censoring: Censoring = KaplanMeier(),
    subgroups: str | Iterable[str] = (),
    strata: Spec | None = None,
    weights: Spec | None = None,
    cluster: Spec | None = None,
    missing: Literal["raise", "drop"] = "raise",
) -> Study:
    """A study of what would have happened had everyone stayed on their first treatment.

    A subject's arm is its first `treatment`. It leaves the protocol when that changes, or at its
    `deviation`, and is censored there. Those who stay stand in for those who leave, by weights that
    change with time: see `WeightedForLeaving`. Errors allow for their being fitted.

    It assumes that the covariates' current values explain who leaves when, by proportional hazards,
    and that every kind of subject has a chance of staying.

    Parameters
    ----------
    id, entry : str or array, optional
        For start-stop rows, as for `prepare`. A row's covariates are those known at its start,
        before its treatment is decided. Without `id`, a row is a subject.
    deviation : str or array, optional
        The time of leaving the protocol, and missing where there was none. An event at that very
        time counts. Of several in one subject's rows, the earliest is taken.
    covariates : sequence of str, or str, optional
        Those of the model of leaving, which is fitted in each arm.
    baseline : sequence of str, optional
        Those of the propensity score, from each subject's first row. By default they are the
        covariates, and for a randomised trial they are ``[]``.
    data, time, event, treatment
        As for `unconfounded`, and so are all the rest.

    Examples
    --------
    >>> from km2s.functionals import CDF
    >>> data = {"t": [2, 5, 9, 3, 9], "d": [1] * 5, "a": [1, 1, 1, 0, 0], "stop": [9, 1, 9, 9, 9]}
    >>> study = per_protocol(data, time="t", event="d", treatment="a", deviation="stop")
    >>> study.effect(CDF(5), inference=None).treated.estimate
    0.5
    """
    if id is None and deviation is None:
        raise DataError(
            "Nothing says when a subject leaves the protocol.",
            "Pass deviation=, or id= and entry= for rows in which the treatment changes.",
        )
    of_leaving = None
    if baseline is not None:
        if propensity != Logit():
            raise DataError(
                "baseline= names the variables of the default score.",
                'With propensity=, give them to that, as in Probit(["age"]).',
            )
        if isinstance(baseline, str) and not baseline.isidentifier():
            raise DataError(
                f"baseline is a list of columns, and no formula; got {baseline!r}.",
                "Make each term a column, or leave baseline out to use the covariates' formula.",
            )
        baseline = column_names(baseline)
        propensity = Logit(baseline)
        if not isinstance(covariates, str):  # So that balance and Table 1 show both kinds.
            of_leaving = column_names(() if covariates is None else covariates)
            covariates = list(dict.fromkeys((*of_leaving, *baseline)))
    dataset = dataset_of(locals() | {"protocol": True}, "treatment")
    setup = setups.per_protocol(
        covariates=of_leaving,
        propensity=propensity,
        target=target,
        censoring=censoring,
        arms=len(dataset.sample.levels["treatment"]),
    )
    return study_of_arms(dataset, setup, treated, target, trim)
