"""A data frame that has been read: its sample, and what a result needs to say about it."""

from collections.abc import Mapping
from typing import overload

import numpy as np
from attrs import evolve, frozen

from km2s.core import BoolArray, Curve, Estimand, FloatArray, PluginError, Sample
from km2s.core.caveats import Caveat
from km2s.inference import Bootstrap
from km2s.study._columns import Level
from km2s.study._describing import Origin
from km2s.study._reported import Reported
from km2s.study._result import Result
from km2s.study._running import Inference, Seed, quietly, run


@frozen(eq=False, repr=False)
class Dataset:
    """Validated data, ready for any estimand. `prepare` makes one.

    Attributes
    ----------
    sample : Sample
        The rows in use, in the order of the frame.
    levels : mapping
        For each categorical role its levels, in the order of their codes.
    """

    sample: Sample
    levels: Mapping[str, tuple[Level, ...]]
    _origin: Origin
    _names: Mapping[str, tuple[str | None, tuple[str, ...]]]

    def __repr__(self) -> str:
        return f"Dataset of {self.sample}"

    @property
    def kept(self) -> BoolArray:
        """For each row of the frame, whether it is in the sample."""
        return self._origin.kept.copy()

    @overload
    def estimate(
        self,
        estimand: Estimand[float],
        *,
        name: str = ...,
        inference: Inference = ...,
        rng: Seed = ...,
    ) -> Result[float]: ...
    @overload
    def estimate(
        self,
        estimand: Estimand[Curve] | Estimand[FloatArray],
        *,
        name: str = ...,
        inference: Inference = ...,
        rng: Seed = ...,
    ) -> Result[FloatArray]: ...
    def estimate(
        self,
        estimand: Estimand[object],
        *,
        name: str = "estimate",
        inference: Inference = Bootstrap(),
        rng: Seed = None,
    ) -> Result[float] | Result[FloatArray]:
        """Estimate any number or curve with inference, whether or not it is a two-arm effect.

        Parameters
        ----------
        estimand : Estimand
            It gives a float, a `Curve` or an array.
        name : str
            What the result is called.
        inference, rng
            As for `Study.effect`.

        Examples
        --------
        >>> import km2s
        >>> from km2s.functionals import RestrictedMean
        >>> data = km2s.prepare({"t": [1, 2, 3, 10], "d": [1, 1, 1, 0]}, time="t", event="d")
        >>> data.estimate(km2s.kaplan_meier() >> RestrictedMean(10), inference=None).estimate
        4.0
        """
        if not isinstance(estimand, Estimand):
            raise PluginError(
                f"estimate takes an Estimand; got {type(estimand).__name__}. Apply a functional to "
                "one, as in km2s.kaplan_meier() >> Mean(), or wrap a function in Estimand.of."
            )
        with quietly():
            done = run(
                [estimand >> Reported.after(estimand)], self.sample, self._origin, inference, rng
            )
            return done.result(0, name=name, title=name, quantity=name)

    def _without(self, rows: BoolArray, fact: str, caveat: Caveat) -> "Dataset":
        kept = self.kept
        kept[np.flatnonzero(kept)[rows]] = False
        origin = evolve(
            self._origin,
            kept=kept,
            caveats=(*self._origin.caveats, caveat),
            facts={**self._origin.facts, fact: int(rows.sum())},
        )
        return Dataset(self.sample.take(~rows), self.levels, origin, self._names)
