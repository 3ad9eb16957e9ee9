"""Whether censoring depends on the covariates, and what to do if it does."""

from collections.abc import Sequence

import numpy as np

from km2s.core import Censoring, KaplanMeier, Parts, Sample, name_of, note
from km2s.nuisance import CoxCensoring
from km2s.results import Table

_DISCRETE_LEVELS = 10


def censoring(sample: Sample, by: Sequence[str], correction: Censoring) -> dict[str, Table]:
    """Whether censoring depends on the covariates, jointly and one by one, and what to try."""
    names = list({**sample.covariates, **sample.extras})
    if sample.event.all():
        return {}
    if not names:
        note("There are no covariates, so whether censoring depends on any was not checked.")
        return {}
    joint = CoxCensoring(names).test(sample, cells=by)
    if not joint[1]:
        note(
            "Censoring comes only at the end of follow-up, or the covariates are constant within "
            "cells, so it cannot depend on them."
        )
        return {}
    single = {name: CoxCensoring([name]).test(sample, cells=by) for name in names}
    ranked = sorted((name for name in names if single[name][1]), key=lambda name: single[name][2])
    if joint[2] < 0.05:
        suspects = [name for name in ranked if single[name][2] < 0.05 / len(ranked)] or ranked[:1]
        size = f"= {joint[2]:.2g}" if joint[2] > 1e-16 else "< 1e-16"
        note(
            f"Censoring depends on the covariates (p {size}). "
            f"{_remedy(sample, suspects, correction)}"
        )
    rows = [("all covariates", *joint), *((name, *single[name]) for name in ranked)]
    return {
        "censoring": dict(
            zip(("covariate", "chi_squared", "df", "p_value"), zip(*rows, strict=True), strict=True)
        )
    }


def _remedy(sample: Sample, suspects: list[str], correction: Censoring) -> str:
    if not isinstance(correction, KaplanMeier):
        left = [name for name in suspects if name not in Parts.of(correction).extras]
        if not left:
            return f"The correction in use ({name_of(correction)}) allows for the clearest of them."
        return f"Check that the correction in use ({name_of(correction)}) allows for {left}."
    levels = len(np.unique(sample.design(suspects[:4]), axis=0))
    cox = f"censoring=CoxCensoring({suspects})"
    remedy = (
        f"strata={suspects}, or {cox}" if len(suspects) <= 3 and levels <= _DISCRETE_LEVELS else cox
    )
    return f"That biases Kaplan-Meier weights if they also affect the duration. Try {remedy}."
