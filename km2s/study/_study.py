"""A study: a data set joined to an identification strategy."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Literal, TypeAlias, TypeVar, overload

import numpy as np
from attrs import frozen

from km2s.core import Curve, DataError, Distribution, FloatArray, PluginError, PostMap
from km2s.core.engine import Trace, collecting, flatten, heard, measure_of, merged
from km2s.diagnostics import Diagnostics, diagnose, row_weights, table_one, unweighted
from km2s.frames import Frame
from km2s.functionals import Difference, Quantile
from km2s.inference import Analytic, Bootstrap, Inference, TestResult
from km2s.results import (
    AnyResult,
    Bounds,
    Labels,
    Printout,
    Result,
    Results,
    Sensitivity,
    Source,
    Table,
)
from km2s.setups import Setup
from km2s.study._bounded import bounded
from km2s.study._dataset import Dataset
from km2s.study._effects import Contrast, Functional, Question
from km2s.study._groups import by_arm, by_subgroup
from km2s.study._heterogeneity import heterogeneity
from km2s.study._inverted import inverted_quantiles
from km2s.study._run import Seed, run
from km2s.study._sensitivity import sensitivity
from km2s.study._warnings import warning_once

T = TypeVar("T")
Several = TypeVar("Several", bound=Curve | FloatArray)
_Giving: TypeAlias = PostMap[Distribution, T]
"""A functional that gives a T."""
_OfPair: TypeAlias = PostMap[tuple[T, T], object]
"""A contrast that takes two of them."""
_DIFFERENCE: Contrast = Difference()


@frozen(eq=False, repr=False, slots=False)
class Study:
    """A data set and a setup, from which any functional's effect can be estimated.

    Each front door, such as `unconfounded`, returns one. Nothing is fitted until an effect is asked
    for, and the arms' distributions are then kept for the next.

    Parameters
    ----------
    data : Dataset
        From `prepare`.
    setup : Setup

    Examples
    --------
    >>> import km2s
    >>> from km2s.functionals import Mean
    >>> frame = {"weeks": [3, 5, 2, 3], "ended": [1, 1, 1, 1], "offer": [1, 1, 0, 0]}
    >>> data = km2s.prepare(frame, time="weeks", event="ended", binary={"arm": "offer"})
    >>> f1, f0 = km2s.kaplan_meier({"arm": 1}), km2s.kaplan_meier({"arm": 0})
    >>> trial = km2s.Setup(treated=f1, control=f0)
    >>> Study(data, trial).effect(Mean(), inference=None).estimate
    1.5
    """

    data: Dataset
    setup: Setup

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.data, Dataset) or not isinstance(self.setup, Setup):
            raise PluginError(
                "Study takes a Dataset, from km2s.prepare, and a Setup; got "
                f"{type(self.data).__name__} and {type(self.setup).__name__}."
            )

    def __getstate__(self) -> dict[str, object]:
        return {"data": self.data, "setup": self.setup}

    @cached_property
    def _arms(self) -> Trace:
        with collecting():  # Each result reports the caveats that it rests on.
            return Trace([self.setup.treated, self.setup.control], self.data.sample)

    def __repr__(self) -> str:
        measure = measure_of(flatten([self.setup.treated, self.setup.control]))
        origin = self.data._origin
        about = [("Setup", "; ".join([self.setup.name, *self.setup.options]))]
        about += Source.of(self.data.sample, origin, measure).lines
        return Printout("Study", about, [], [*map(str, merged(origin.caveats))]).text()

    @overload
    def effect(
        self,
        functional: _Giving[float],
        *,
        contrast: PostMap[tuple[float, float], float] = ...,
        inference: Inference | None = ...,
        rng: Seed = ...,
    ) -> Result[float]: ...
    @overload
    def effect(
        self,
        functional: _Giving[Several],
        *,
        contrast: PostMap[tuple[Several, Several], Curve | FloatArray] = ...,
        inference: Inference | None = ...,
        rng: Seed = ...,
    ) -> Result[FloatArray]: ...
    @overload
    def effect(
        self,
        functional: _Giving[T],
        *,
        contrast: PostMap[tuple[T, T], float],
        inference: Inference | None = ...,
        rng: Seed = ...,
    ) -> Result[float]: ...
    @overload
    def effect(
        self,
        functional: _Giving[T],
        *,
        contrast: PostMap[tuple[T, T], Curve | FloatArray],
        inference: Inference | None = ...,
        rng: Seed = ...,
    ) -> Result[FloatArray]: ...
    def effect(
        self,
        functional: Functional,
        *,
        contrast: Contrast = Difference(),
        inference: Inference | None = Bootstrap(),
        rng: Seed = None,
    ) -> AnyResult:
        """Apply a functional to each arm's distribution, and contrast the two.

        Parameters
        ----------
        functional : post-map
            From a `Distribution` to a number or a curve: ``Quantile([0.25, 0.5])``, or your own.
        contrast : post-map
            `Difference`, `Ratio`, or a function of the pair (treated, control). After a functional
            that gives a distribution, such as `Restrict`, it takes the two, as `MannWhitney` does.
        inference : Bootstrap, Analytic, your own, or None
            None gives the estimate alone.
        rng : int or numpy.random.Generator, optional
            Pass a seed for results that can be repeated.
        """
        return self.effects([functional], contrast=contrast, inference=inference, rng=rng)[0]

    @overload
    def effects(
        self,
        functionals: Sequence[_Giving[float]],
        *,
        contrast: PostMap[tuple[float, float], float] = ...,
        inference: Inference | None = ...,
        rng: Seed = ...,
    ) -> list[Result[float]]: ...
    @overload
    def effects(
        self,
        functionals: Sequence[_Giving[Several]],
        *,
        contrast: PostMap[tuple[Several, Several], Curve | FloatArray] = ...,
        inference: Inference | None = ...,
        rng: Seed = ...,
    ) -> list[Result[FloatArray]]: ...
    @overload
    def effects(
        self,
        functionals: Sequence[_Giving[T]],
        *,
        contrast: _OfPair[T] = ...,
        inference: Inference | None = ...,
        rng: Seed = ...,
    ) -> list[AnyResult]: ...
    @overload
    def effects(
        self,
        functionals: Sequence[_Giving[float | Curve | FloatArray]],
        *,
        contrast: _OfPair[float] = ...,
        inference: Inference | None = ...,
        rng: Seed = ...,
    ) -> list[AnyResult]: ...
    def effects(
        self,
        functionals: Sequence[Functional],
        *,
        contrast: Contrast = Difference(),
        inference: Inference | None = Bootstrap(),
        rng: Seed = None,
    ) -> list[AnyResult]:
        """Several effects from one set of replicates. Each is what `effect` gives for this seed."""
        if not isinstance(functionals, Sequence) or not functionals:
            raise DataError("effects takes a list of functionals.", "For one, use effect.")
        requests = [Question(self.data, self.setup, f, contrast).request() for f in functionals]
        with warning_once():
            arms = self._arms if heard() else None  # Those of a silenced call would lack caveats.
            return run(requests, self.data.sample, self.data._origin, inference, rng, arms=arms)

    def effect_by(
        self,
        subgroup: str | Sequence[str],
        functional: _Giving[T],
        *,
        contrast: _OfPair[T] = _DIFFERENCE,
        inference: Inference | None = Bootstrap(),
        rng: Seed = None,
    ) -> Results:
        """The effect at each level of a column named in ``subgroups=``, keyed by level.

        Everything is fitted again within each subgroup, which has horizons of its own. One that
        identifies nothing is NaN, with a warning. ``results.test("equal")`` tests for interaction.

        With a list of columns the keys are pairs, as in ``results["sex", "female"]``, and the plot
        and the table have the overall effect too.
        """
        with warning_once():
            return by_subgroup(self._asked(functional, contrast, inference, rng), subgroup)

    def effect_by_arm(
        self,
        functional: _Giving[T],
        *,
        contrast: _OfPair[T] = _DIFFERENCE,
        inference: Inference | None = Bootstrap(),
        rng: Seed = None,
    ) -> Results:
        """The effect of each arm against the control, keyed by arm, with a joint band."""
        with warning_once():
            return by_arm(self._asked(functional, contrast, inference, rng))

    def test_heterogeneity(
        self,
        functional: Functional,
        *,
        null: Literal["zero", "constant"] = "constant",
        inference: Inference = Analytic(keep_influence=False),
        rng: Seed = None,
    ) -> TestResult:
        """Test that the effect is zero, or is the same, at all values of the covariates.

        The statistic is the largest studentised departure among the rows with X ≤ x, over about 40
        points x. Its null law allows for every estimated part.

        Parameters
        ----------
        functional : post-map
            An average over spells, as `RestrictedMean`, `CDF`, `Survival` and `Mean` are, and a
            quantile is not. A grid of over 25 times is thinned to ten.
        null : {"zero", "constant"}
        inference, rng
            As for `effect`. The bootstrap is slow here, since every point is an effect.
        """
        with warning_once():
            return heterogeneity(self._asked(functional, Difference(), inference, rng), null)

    def inverted_quantiles(
        self,
        levels: Sequence[float] | FloatArray | None = None,
        *,
        inference: Inference = Bootstrap(),
        rng: Seed = None,
    ) -> Result[FloatArray]:
        """Quantile effects with a band that holds on tied durations, such as whole weeks.

        The estimate is that of ``effect(Quantile(levels))``. The band comes from inverting a joint
        band for the two CDFs (Chernozhukov, Fernández-Val, Melly and Wüthrich), holds for both arms
        and their difference at once, and is conservative. There is no standard error.

        Parameters
        ----------
        levels : sequence, optional
            As for `Quantile`.
        inference, rng
            As for `effect`, and used for the CDFs.
        """
        if inference is None:
            raise DataError("An inverted band needs km2s.Bootstrap() or km2s.Analytic().")
        quantile = Quantile(None if levels is None else np.atleast_1d(levels))
        with warning_once():
            return inverted_quantiles(self._asked(quantile, Difference(), inference, rng))

    @overload
    def bounds(
        self,
        functional: _Giving[float],
        *,
        odds: float | None = ...,
        contrast: _OfPair[float] = ...,
        inference: Inference | None = ...,
        rng: Seed = ...,
    ) -> Bounds[Result[float]]: ...
    @overload
    def bounds(
        self,
        functional: _Giving[Several],
        *,
        odds: float | None = ...,
        contrast: _OfPair[Several] = ...,
        inference: Inference | None = ...,
        rng: Seed = ...,
    ) -> Bounds[Result[FloatArray]]: ...
    def bounds(
        self,
        functional: Functional,
        *,
        odds: float | None = None,
        contrast: Contrast = Difference(),
        inference: Inference | None = Bootstrap(),
        rng: Seed = None,
    ) -> Bounds:
        """The least and the greatest effect that the data allow under a weaker assumption.

        For `unconfounded` they allow for a hidden confounder of the strength `odds`. For
        `changes_in_changes` they allow for tied durations, and take no odds.

        Parameters
        ----------
        functional : post-map
            One that is monotone in the duration, as `CDF`, `Survival`, `Quantile`, the means and
            `AverageHazard` are. Declare your own with ``km2s.functional(f, monotone=...)``.
        odds : float, 1 or more
            The most by which what was not measured multiplies or divides any row's odds of
            treatment, given its covariates (Tan 2006). At 1 both bounds are the estimate.
        contrast : Difference or Ratio
        inference, rng
            As for `effect`.
        """
        with warning_once():
            return bounded(self._asked(functional, contrast, inference, rng), [odds])[0]

    def sensitivity(
        self,
        functional: Functional,
        *,
        odds: Sequence[float] = (),
        level: float = 0.95,
        contrast: Contrast = Difference(),
        inference: Inference | None = Bootstrap(),
        rng: Seed = None,
    ) -> Sensitivity:
        """How strong a hidden confounder it takes to make an effect doubtful, for `unconfounded`.

        It gives `bounds` at odds from 1 until they hold no effect, all from one set of replicates
        or influence values, and sets the strength of each observed covariate beside them.

        Parameters
        ----------
        functional : post-map
            As for `bounds`, but giving one number, such as ``RestrictedMean(365)``.
        odds : sequence of float
            Any further odds at which to show the bounds.
        level : float
            Of the intervals, and so of `Sensitivity.breakdown`.
        contrast, inference, rng
            As for `bounds`.
        """
        with warning_once():
            return sensitivity(self._asked(functional, contrast, inference, rng), odds, level)

    def diagnose(self) -> Diagnostics:
        """What these data can tell you: follow-up, overlap, balance, and the setup's own checks."""
        with warning_once():
            return diagnose(self.data.sample, self.data._origin, self.setup)

    def table_one(
        self,
        variables: Sequence[str] | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        medians: Sequence[str] = (),
        title: str = "Baseline characteristics",
    ) -> Table:
        """Each variable overall and by arm, before and after weighting, with its difference.

        A category has a row for every level, and missing values have a row of their own. With an
        instrument, the arms are those of the instrument. A setup with no `weighting` has those of
        the role "treatment", or else of the first role that splits its cells.

        Parameters
        ----------
        variables : sequence of str, optional
            Any columns of the frame. By default those that the covariates are made of.
        labels : mapping, optional
            Your words for a variable, a level or an arm. A level can also be given as "sex = 1".
        medians : sequence of str
            The variables that get a median and quartiles, in place of a mean and deviation.
        """
        with warning_once():
            sample, origin = self.data.sample, self.data._origin
            how = self.setup.weighting or unweighted(self.setup, sample)
            return table_one(sample, origin, how, variables, Labels(labels), medians, title)

    def weights(self) -> Frame:
        """Each row's ``score`` and balancing ``weight``, in the order and the kind of the frame.

        Rows that take no part have NaN. Sampling weights are not multiplied in.
        """
        with warning_once():
            return row_weights(self.data.sample, self.data._origin, self.setup.weighting)

    def _asked(
        self, functional: Functional, contrast: Contrast, inference: Inference | None, rng: Seed
    ) -> Question:
        return Question(self.data, self.setup, functional, contrast, inference, rng)
