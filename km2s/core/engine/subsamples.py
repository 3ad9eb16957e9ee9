"""Pieces from sample to sample."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
from attrs import evolve, field, frozen

from km2s.core.arrays import FloatArray, IntArray, read_only
from km2s.core.engine.calls import per_row
from km2s.core.engine.program import fingerprint
from km2s.core.errors import DataError, IdentificationError
from km2s.core.parts import Parts, allowing_entry, name_of
from km2s.core.protocols import Batched, Pullback
from km2s.core.sample import Sample


@frozen
class Subset:
    """Sample → its rows at one level of a role, as an observed sample of their own."""

    role: str
    level: Hashable
    allows_entry = True

    def __call__(self, sample: Sample, /) -> Sample:
        rows, part = sample.once(_subset, self)
        if sample.is_observed:
            return part
        if not (weight := sample.weight.take(rows)).any():
            raise IdentificationError(f"No row has {self.name(sample)}.")
        return part.replicate(weight / part.weight)

    def pullback(self, sample: Sample, /) -> Pullback:
        rows = sample.once(_subset, self)[0]
        return Batched(lambda gradient: _scatter(gradient, rows, len(sample)))

    def name(self, sample: Sample) -> str:
        """How messages name these rows."""
        return sample.label(self.role, sample.code(self.role, self.level))


def _subset(sample: Sample, subset: Subset) -> tuple[IntArray, Sample]:
    rows = np.flatnonzero(sample[subset.role] == sample.code(subset.role, subset.level))
    if not rows.size:
        raise IdentificationError(f"No row has {subset.name(sample)}.")
    return rows, sample.take(rows)


@frozen
class View:
    """Sample → the same rows with other columns, and with the same case weights.

    The view is ``make(observed, *arguments)``. It is made once for all replicates, so `make` is a
    named function or a frozen value, as for `Sample.once`.

    Examples
    --------
    >>> def in_days(sample):
    ...     return evolve(sample, time=7 * sample.time)
    >>> View(in_days)(Sample([1, 2], [1, 0])).time
    array([ 7., 14.])
    """

    make: Callable[..., Sample]
    arguments: tuple[Hashable, ...] = ()

    @property
    def label(self) -> str:
        """What messages call it."""
        return f"the view {name_of(self.make)}"

    @property
    def allows_entry(self) -> bool:
        """Whether `make` has declared it. One that changes the times must change entries too."""
        return Parts.of(self.make).allows_entry

    def __call__(self, sample: Sample, /) -> Sample:
        view = sample.once(self.make, *self.arguments)
        if view is sample.observed:  # There was nothing to change.
            return sample
        return view if sample.is_observed else view.replicate(sample.weight / view.weight)

    def pullback(self, _: Sample, /) -> Pullback:
        return Batched(lambda gradient: gradient)


@allowing_entry
def never_ending(sample: Sample) -> Sample:
    """The sample as an integrand sees it, with infinite times for competing events."""
    if sample.competing is None:
        return sample
    view = evolve(sample)
    view.__dict__["time"] = read_only(np.where(sample.ended < sample.event, np.inf, sample.time))
    return view


@frozen
class Reweight:
    """(sample, factors) → the sample with each case weight multiplied by its factor.

    Rows whose factor is zero leave it, so that they set no horizon. `source`, which gives the
    factors, keeps apart the reweightings of one sample, so that each is settled by itself.
    """

    source: object = field(eq=fingerprint)
    label = "the estimand of weights"

    def __call__(self, given: tuple[Sample, FloatArray], /) -> Sample:
        sample, factors = given[0], per_row(given[1], given[0], self)
        weight = sample.weight * factors
        if wrong := np.count_nonzero(~((weight >= 0) & (weight < np.inf))):
            raise (DataError if sample.is_observed else IdentificationError)(
                f"{wrong:,} weights are negative, NaN or infinite, so they cannot reweight the "
                "sample.",
                "Signed weights belong in an integrand of two_step.",
            )
        if not weight.any():
            raise IdentificationError("Every row has the weight zero.")
        whole = evolve(sample.observed, weight=np.where(weight > 0, weight, 1.0))
        return whole if weight.all() else whole.take(weight > 0)

    def settle(self, inputs: Sequence[tuple[Sample, FloatArray]], /) -> "_Reweighted":
        """Make the observed sample once, so that its replicates share its order and horizons."""
        (given,) = inputs
        observed = self(given)
        whole = len(observed) == len(given[0])
        return _Reweighted(
            given[0].time, observed, slice(None) if whole else np.flatnonzero(given[1])
        )


@frozen(eq=False)
class _Reweighted:
    """The reweighting of the sample that has these times. Other rows are reweighted afresh."""

    times: FloatArray
    observed: Sample
    rows: IntArray | slice
    allows_entry = True

    def __call__(self, given: tuple[Sample, FloatArray], /) -> Sample:
        sample, factors = given
        if not (sample.time is self.times or np.array_equal(sample.time, self.times)):
            return Reweight(None)(given)
        weight = sample.weight * factors
        inside = weight[self.rows]
        if sample.is_observed and np.array_equal(inside, self.observed.weight):
            return self.observed
        arrived = len(inside) < len(weight) and np.count_nonzero(weight) > np.count_nonzero(inside)
        if arrived or not (np.minimum.reduce(inside) >= 0 and 0 < inside.sum() < np.inf):
            return Reweight(None)(given)
        return self.observed.replicate(inside / self.observed.weight)

    def pullback(self, given: tuple[Sample, FloatArray], /) -> Pullback:
        sample, factors = given

        def back(gradient: FloatArray) -> tuple[FloatArray, FloatArray]:
            if not isinstance(self.rows, slice):
                gradient = _scatter(gradient, self.rows, len(sample))
            return gradient * factors, gradient * sample.weight

        return Batched(back)


def _scatter(values: FloatArray, rows: IntArray, size: int) -> FloatArray:
    spread = np.zeros((*values.shape[:-1], size))
    spread[..., rows] = values
    return spread
