"""The front doors for two groups in two periods."""

import itertools
from collections.abc import Iterable
from datetime import timedelta
from typing import Literal

import numpy as np
from attrs import evolve

from km2s import setups
from km2s.core import Caveat, Censoring, DataError, KaplanMeier, split
from km2s.frames import Frame, Spec
from km2s.nuisance import Logit
from km2s.study._dataset import Dataset
from km2s.study._prepare import dataset_of
from km2s.study._study import Study


def changes_in_changes(
    data: Frame,
    *,
    time: Spec,
    event: Spec,
    group: Spec,
    period: Spec,
    covariates: str | Iterable[str] | None = None,
    entry: Spec | None = None,
    since: float | timedelta | np.timedelta64 | None = None,
    ended: object = None,
    ties: Literal["lower", "upper", "independent"] = "lower",
    bandwidth: float | None = None,
    censoring: Censoring = KaplanMeier(),
    subgroups: str | Iterable[str] = (),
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
    covariates : sequence of str, or str, optional
        Each other cell is first weighted to those of the treated group's later period, by a
        multinomial logit. The assumptions are then about the weighted cells.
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
    dataset = _four_cells(dataset_of(locals(), "group", "period"))
    score = Logit() if dataset.sample.covariates else None
    setup = setups.changes_in_changes(
        ties=ties, bandwidth=bandwidth, propensity=score, censoring=censoring
    )
    return Study(_noted_if_conditional(dataset), setup)


def difference_in_differences(
    data: Frame,
    *,
    time: Spec,
    event: Spec,
    group: Spec,
    period: Spec,
    parallel: Literal["cdf", "hazard", "hazard_ratio"] = "cdf",
    covariates: str | Iterable[str] | None = None,
    entry: Spec | None = None,
    since: float | timedelta | np.timedelta64 | None = None,
    ended: object = None,
    competing: object = None,
    censoring: Censoring = KaplanMeier(),
    subgroups: str | Iterable[str] = (),
    strata: Spec | None = None,
    weights: Spec | None = None,
    counts: Spec | None = None,
    cluster: Spec | None = None,
    missing: Literal["raise", "drop"] = "raise",
) -> Study:
    """A study of two groups in two periods, under a parallel trend at every duration.

    It needs no continuity, so it gives one estimate where ties leave `changes_in_changes` with
    bounds. The three assumptions exclude one another unless the groups start alike or nothing
    changes, and the data can speak against one only if its counterfactual is no distribution.

    Parameters
    ----------
    parallel : {"cdf", "hazard", "hazard_ratio"}
        What would have changed alike in both groups without the treatment: the share of spells
        that end by each time, or the hazard, by the same amount; or the cumulative hazard, by the
        same factor. With `competing`, the hazards are those of the subdistribution.
    group, period, covariates, cluster
        As for `changes_in_changes`.
    data, time, event
        As for `unconfounded`, and so are all the rest.

    Examples
    --------
    >>> from km2s.functionals import Mean
    >>> data = {"y": [1, 3, 2, 6, 1, 3, 5, 9], "d": [1] * 8, "g": [0] * 4 + [1] * 4,
    ...         "year": [1979, 1979, 1981, 1981] * 2}
    >>> study = difference_in_differences(data, time="y", event="d", group="g", period="year")
    >>> study.effect(Mean(), inference=None).estimate
    3.0
    """
    dataset = _four_cells(dataset_of(locals(), "group", "period"))
    score = Logit() if dataset.sample.covariates else None
    setup = setups.difference_in_differences(
        parallel=parallel, propensity=score, censoring=censoring
    )
    return Study(dataset if parallel == "hazard" else _noted_if_conditional(dataset), setup)


def _four_cells(dataset: Dataset) -> Dataset:
    """The same data, once they are seen to have both groups in both periods."""
    sample = dataset.sample
    present = {cell.codes[:2] for cell in split(sample, ["group", "period"])}
    for g, p in set(itertools.product((0, 1), repeat=2)) - present:
        raise DataError(
            f"The group {sample.label('group', g)}, {sample.label('period', p)} has no rows. "
            "This design needs both groups in both periods."
        )
    return dataset


def _noted_if_conditional(dataset: Dataset) -> Dataset:
    """The same data, with a note if the cells' curves begin after their spells did."""
    origin = dataset._origin
    if not origin.since:
        return dataset
    conditional = Caveat(
        f"Here the design's assumption is about the spells that last past {origin.since:g}. That "
        "does not follow from the same assumption about whole spells.",
        'Only that of difference_in_differences with parallel="hazard" carries over.',
        kind="method",
    )
    return evolve(dataset, origin=evolve(origin, caveats=(*origin.caveats, conditional)))
