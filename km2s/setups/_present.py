"""Scores for a treatment with several arms, of which a subgroup may lack some."""

import numpy as np
from attrs import evolve, frozen

from km2s.core import (
    SAMPLE,
    Batched,
    Estimand,
    FloatArray,
    IntArray,
    Pullback,
    Sample,
    View,
    allowing_entry,
)


def of_arms_present(scores: Estimand[FloatArray]) -> Estimand[FloatArray]:
    """The scores that the rows would have by themselves, with a column for every arm all the same.

    That of an absent arm is infinite, so that the arm has no say in who overlaps.
    """
    return SAMPLE.pair(SAMPLE >> View(_recoded) >> scores) >> _WithAbsent()


@frozen
class _WithAbsent:
    allows_entry = True

    def __call__(self, given: tuple[Sample, FloatArray], /) -> FloatArray:
        sample, p = given
        if sample.once(_recoded) is sample.observed:
            return p
        columns = np.full((len(p), len(sample.labels["treatment"])), np.inf)
        columns[:, sample.once(_present)] = np.column_stack([1 - p, p]) if p.ndim == 1 else p
        return columns

    def pullback(self, given: tuple[Sample, FloatArray], /) -> Pullback:
        sample, p = given
        if sample.once(_recoded) is sample.observed:
            return Batched(lambda gradient: (None, gradient))
        present = sample.once(_present)
        if p.ndim == 1:
            return Batched(lambda gradient: (None, gradient[..., 1] - gradient[..., 0]))
        return Batched(lambda gradient: (None, gradient[..., present]))


def _present(sample: Sample) -> IntArray:
    """The codes of the arms with rows, and of the two that are compared, which must have some."""
    return np.union1d(sample["treatment"], (0, 1)).astype(np.intp)


@allowing_entry
def _recoded(sample: Sample) -> Sample:
    """The sample as if there were no other arms."""
    present, labels = _present(sample), sample.labels.get("treatment", ())
    if len(present) >= len(labels):
        return sample
    return evolve(
        sample,
        roles={**sample.roles, "treatment": present.searchsorted(sample["treatment"])},
        labels={**sample.labels, "treatment": tuple(labels[code] for code in present)},
    )
