"""The review of censoring for any integral against Kaplan-Meier masses, whoever wired it.

Those masses take censoring to be independent of the covariates. If the data speak against that, the
rival is the doubly robust estimate of the same integral, where there is one.
"""

import numpy as np
from attrs import evolve

from km2s.core import Estimand, FloatArray, Parts, identity, split
from km2s.core.engine import Accumulate, Integral, Masses, Slot, Trace
from km2s.diagnostics._rivals import Doubt
from km2s.estimators import REVIEW, Arm, DoublyRobust, dependence
from km2s.nuisance import CoxCensoring

_REMEDY = (
    "Estimate each arm by DoublyRobust(), from an Arm, or give two_step a model of censoring, such "
    "as CoxCensoring. study.diagnose() says which can work."
)


def doubts_of_censoring(trace: Trace) -> dict[Slot, Doubt | None]:
    """The doubts about a trace's integrals, but for those that an estimator reviews itself."""
    reviewed = {own for slot in trace.slots if slot.parts.kind == REVIEW for own in slot.history()}
    found = {}
    for slot in trace.slots:
        if slot in reviewed or not isinstance(slot.piece, Accumulate | Integral):
            continue
        rows, masses, *_ = slot.operands
        if masses.once(_with_a_model) is None:
            continue
        if isinstance(slot.piece, Accumulate) and not _reads_the_outcome(rows):
            found[slot] = slot.once(_doubly_robust)
        else:
            found[masses] = masses.once(_with_a_model)
    return found


def _with_a_model(masses: Slot) -> Doubt | None:
    """The doubt about some masses, if there is one, with those of a Cox model for a rival."""
    piece, sample = masses.piece, masses.value.sample
    assert isinstance(piece, Masses)
    plain = Parts.of(piece.censoring).kind == "product limit"
    caveat = dependence(sample, piece.by, robust=False) if plain else None
    if caveat is None:
        return None
    return Doubt(caveat, Masses(CoxCensoring(sample.covariates), piece.by), sample, grave=True)


def _doubly_robust(integral: Slot) -> Doubt | None:
    """The integrand is the weight of an arm that stands for itself, and so has no gaps to fill."""
    rows, masses = integral.operands
    assert isinstance(masses.piece, Masses)
    sample, by = masses.value.sample, masses.piece.by
    weight: Estimand[FloatArray] = Estimand(rows.wiring({masses.inputs[0]: identity()}))
    cells = [cell.codes for cell in split(sample, by, strata=False) if rows.value[cell.rows].any()]
    signs, gaps = dict.fromkeys(cells, 1.0), dict.fromkeys(cells, 0 * weight)
    arm = Arm(cells=by, signs=signs, weight=weight, gaps=gaps)
    caveat = dependence(sample, by, robust=True)
    other = DoublyRobust()(arm) * arm.population
    return Doubt(evolve(caveat, remedy=_REMEDY), other, sample, grave=True) if caveat else None


def _reads_the_outcome(rows: Slot) -> bool:
    """Whether an integrand changes with the times and the events, which censoring hides."""
    assert rows.parts.row_function is not None
    integrand, sample, h = rows.parts.row_function(rows.given)
    other = evolve(
        sample, time=np.roll(sample.time, 1), event=np.roll(sample.event, 1), competing=None
    )
    return not np.array_equal(integrand(other, h), rows.value, equal_nan=True)
