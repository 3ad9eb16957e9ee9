"""Whether censoring depends on the covariates, and what to do if it does."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from km2s.core import (
    Censoring,
    IdentificationError,
    Parts,
    Sample,
    name_of,
    note,
    silenced,
    split,
)
from km2s.diagnostics._entry import USE_STRATA
from km2s.estimators import p_equals
from km2s.nuisance import CoxCensoring
from km2s.results import Columns

_LEVEL = 0.05
_DISCRETE_LEVELS = 10  # The most strata that are suggested.
# A covariate fixes the end of follow-up if so many rows show it, to this share of a typical time.
_LEAST_ROWS, _SLACK = 10, 0.02


def censoring(
    sample: Sample, names: Sequence[str], by: Sequence[str], correction: Censoring, robust: bool
) -> dict[str, Columns]:
    """Whether censoring depends on the covariates, jointly and one by one, and what to try.

    `robust` says whether the setup has a doubly robust estimator to offer.
    """
    if sample.event.all():
        return {}
    if not names:
        note(
            "There are no covariates, so whether censoring depends on any was not checked.",
            kind="method",
        )
        return {}
    joint, *each = CoxCensoring(names).test(sample, cells=by)
    if not joint[1]:
        note(
            "Censoring comes only at the end of follow-up, or the covariates are constant within "
            "groups, so it cannot depend on them.",
            kind="method",
        )
        return {}
    single = dict(zip(names, each, strict=True))
    ranked = sorted((name for name in names if single[name][1]), key=lambda name: single[name][2])
    if joint[2] < _LEVEL:
        suspects = [name for name in ranked if single[name][2] < _LEVEL / len(ranked)] or ranked[:1]
        note(
            f"Censoring depends on the covariates ({p_equals(joint[2])}).",
            remedy=_remedy(sample, by, suspects, correction, robust),
            kind="dependent censoring",
        )
    rows = [("all covariates", *joint), *((name, *single[name]) for name in ranked)]
    return {
        "censoring": dict(
            zip(("covariate", "chi_squared", "df", "p_value"), zip(*rows, strict=True), strict=True)
        )
    }


def _remedy(
    sample: Sample, by: Sequence[str], suspects: list[str], correction: Censoring, robust: bool
) -> str:
    """What to try. A model is named only if it can be fitted to these data."""
    if sample.entry is not None:
        return USE_STRATA
    if fixing := [name for name in suspects if _fixes_the_end(sample, name)]:
        estimators = (
            "Use estimator=DoublyRobust(), which models their durations, or WeightedKaplanMeier() "
            f"if {fixing[0]!r} does not affect the duration. "
        )
        return (
            f"{fixing[0]!r} fixes the end of follow-up, as the date of entry does, so no model of "
            "censoring can stand in for those who are never followed that long. "
            f"{estimators * robust}Safest is a horizon that all can reach."
        )
    if Parts.of(correction).kind != "product limit":
        left = [name for name in suspects if name not in Parts.of(correction).extras]
        if not left:
            return f"The correction in use ({name_of(correction)}) allows for the clearest of them."
        return f"Check that the correction in use ({name_of(correction)}) allows for {left}."
    further = []
    if _can_be_strata(sample, suspects):
        further.append(f"strata={suspects}")
    with suppress(IdentificationError), silenced():
        CoxCensoring(suspects)(sample, split(sample, by))
        further.append(f"censoring=CoxCensoring({suspects})")
    if not robust:
        ways = ", or ".join(further) or "an earlier horizon"
        return f"That biases the estimate if they affect the duration. Try {ways}."
    return (
        "That biases the two-step estimator if they affect the duration or the treatment. Try "
        f"{', or '.join(further)}{', best with ' * bool(further)}estimator=DoublyRobust()."
    )


def _can_be_strata(sample: Sample, names: list[str]) -> bool:
    """Whether these covariates make few groups, in one of which each subject stays."""
    if sample.history is not None and len(sample.history.of_changes(names)) > len(sample):
        return False
    return len(names) <= 3 and len(np.unique(sample.design(names), axis=0)) <= _DISCRETE_LEVELS


def _fixes_the_end(sample: Sample, name: str) -> bool:
    """Whether most censored rows are followed at least as long as all that lie beyond them."""
    slack = _SLACK * np.median(np.abs(sample.time[sample.event == 0]))
    for x in (sign * column for column in sample.design([name]).T for sign in (1, -1)):
        levels, level = np.unique(x, return_inverse=True)
        longest = np.full(len(levels) + 1, -np.inf)
        np.maximum.at(longest, level, sample.time)
        beyond = np.maximum.accumulate(longest[::-1])[::-1][level + 1]
        early = (
            (sample.event == 0) & (sample.time < sample.time.max() - slack) & np.isfinite(beyond)
        )
        last = early & (sample.time >= beyond - slack)
        if len(levels) > 2 and last.sum() >= max(_LEAST_ROWS, early.sum() / 2):
            return True
    return False
