"""Showing a first step the same rows with other columns."""

from collections.abc import Callable

from attrs import frozen

from km2s.core import Batched, Pullback, Sample


@frozen
class View:
    """Sample → the sample that `make` turns the observed one into, with these case weights.

    It is made once, so `make` is a named function or a frozen value.
    """

    make: Callable[[Sample], Sample]

    def __call__(self, sample: Sample, /) -> Sample:
        view = sample.once(self.make)
        if view is sample.observed:  # There was nothing to change.
            return sample
        return view if sample.is_observed else view.replicate(sample.weight / view.weight)

    def pullback(self, _: Sample, /) -> Pullback:
        return Batched(lambda gradient: gradient)
