"""The front door for a treatment that starts during the spell."""

from collections.abc import Iterable
from datetime import timedelta
from typing import Literal

import numpy as np

from km2s import setups
from km2s.core import Censoring, DataError, IdentificationError, KaplanMeier
from km2s.frames import Frame, Spec, on_the_clock
from km2s.study._prepare import dataset_of
from km2s.study._study import Study


def dynamic(
    data: Frame,
    *,
    time: Spec,
    event: Spec,
    start: Spec,
    within: float | timedelta | np.timedelta64,
    versus: Literal["later", "never"] = "later",
    covariates: str | Iterable[str] | None = None,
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
    """A study of a treatment that starts after a wait: the effect of starting within a window.

    Whoever is treated had to last until the start, so to call them treated from time 0 invents an
    effect, known as immortal time bias. This compares two strategies for everyone from time 0, as a
    trial would: dynamic treatment assignment, or target trial emulation by cloning, censoring and
    weighting. A row stays one spell.

    It assumes that the covariates explain who starts when, by proportional hazards, and that nobody
    acts on a start that is still to come. **The covariates are those at time 0**, so a start that
    responds to later health or later job offers is not allowed for.

    Parameters
    ----------
    start : str or array
        The time from the beginning of the spell to the start, and missing where none was seen. A
        start at the time of the end counts.
    within : float or timedelta
        The treated strategy is to start by this time, with starts spread over the window as they
        are in the data. A spell that ends first has followed it too. A timedelta is for
        times that are timedeltas.
    versus : {"later", "never"}
        The other strategy: not to start in the window, and then as people did; or never to start.
    data, time, event, covariates
        As for `unconfounded`, and so are all the rest.

    Examples
    --------
    >>> from km2s.functionals import CDF
    >>> data = {"weeks": [1, 4, 9, 3, 9], "ended": [1] * 5, "course": [None, 2, 2, None, None]}
    >>> study = dynamic(data, time="weeks", event="ended", start="course", within=2)
    >>> round(study.effect(CDF(3), inference=None).estimate, 6)
    -0.4
    """
    dataset = dataset_of(locals())
    if isinstance(within, timedelta | np.timedelta64):
        within = on_the_clock("within", within, dataset._origin.in_days)
    setup = setups.dynamic(within=within, versus=versus, censoring=censoring)
    try:  # In a subgroup, a window in which nobody or everybody starts only leaves no estimate.
        setup.facts["share starting"](dataset.sample)
    except IdentificationError as error:
        raise DataError(error.finding, error.remedy) from None
    return Study(dataset, setup)
