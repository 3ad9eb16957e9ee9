"""A data frame that has been read: its sample, and what a result needs to say about it."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeVar, overload

from attrs import frozen

from km2s.core import BoolArray, Curve, Estimand, FloatArray, PluginError, Sample, Stack
from km2s.frames import Origin
from km2s.inference import Bootstrap, Inference
from km2s.results import AnyResult, Result, Results
from km2s.study._run import Request, Seed, run
from km2s.study._warnings import warning_once

K = TypeVar("K", bound=Hashable)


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
    levels: Mapping[str, tuple[Hashable, ...]]
    _origin: Origin

    def __repr__(self) -> str:
        return f"Dataset of {self.sample}"

    @property
    def kept(self) -> BoolArray:
        """For each row of the frame, whether it is in the sample."""
        return self._origin.kept.copy()

    @overload
    def estimate(
        self,
        estimand: Stack[K, float],
        *,
        name: str = ...,
        inference: Inference | None = ...,
        rng: Seed = ...,
    ) -> Results[K, Result[float]]: ...
    @overload
    def estimate(
        self,
        estimand: Stack[K, Curve] | Stack[K, FloatArray],
        *,
        name: str = ...,
        inference: Inference | None = ...,
        rng: Seed = ...,
    ) -> Results[K, Result[FloatArray]]: ...
    @overload
    def estimate(
        self,
        estimand: Stack[K, Any],  # Of numbers and curves together.
        *,
        name: str = ...,
        inference: Inference | None = ...,
        rng: Seed = ...,
    ) -> Results[K]: ...
    @overload
    def estimate(
        self,
        estimand: Estimand[float],
        *,
        name: str = ...,
        inference: Inference | None = ...,
        rng: Seed = ...,
    ) -> Result[float]: ...
    @overload
    def estimate(
        self,
        estimand: Estimand[Curve] | Estimand[FloatArray],
        *,
        name: str = ...,
        inference: Inference | None = ...,
        rng: Seed = ...,
    ) -> Result[FloatArray]: ...
    def estimate(
        self,
        estimand: Estimand[object],
        *,
        name: str = "estimate",
        inference: Inference | None = Bootstrap(),
        rng: Seed = None,
    ) -> "AnyResult | Results":
        """Estimate any number or curve with inference, whether or not it is a two-arm effect.

        Parameters
        ----------
        estimand : Estimand
            It gives a float, a `Curve` or an array. A `stack` of them gives `Results`.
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
                f"estimate takes an Estimand; got {type(estimand).__name__}.",
                "Apply a functional to one, as in km2s.kaplan_meier() >> Mean(), or wrap a "
                "function in Estimand.of.",
            )
        members = estimand.members if isinstance(estimand, Stack) else {name: estimand}
        requests = [Request.of(member, str(key)) for key, member in members.items()]
        joint = isinstance(estimand, Stack)
        with warning_once():
            results = run(requests, self.sample, self._origin, inference, rng, joint=joint)
        return (
            Results(dict(zip(members, results, strict=True)), name, "term") if joint else results[0]
        )
