"""A study: a data set joined to an identification strategy."""

from collections.abc import Sequence
from typing import Any, TypeAlias, overload

import numpy as np
from attrs import evolve, frozen

from km2s.core import (
    Curve,
    DataError,
    Distribution,
    Estimand,
    FloatArray,
    PluginError,
    PostMap,
    name_of,
    silenced,
)
from km2s.core.caveats import collecting, report
from km2s.core.program import flatten
from km2s.core.trace import Trace
from km2s.functionals import Difference, Quantile
from km2s.inference import Analytic, Bootstrap
from km2s.inference._inversion import Inverted, JointCDF
from km2s.inference._uncertainty import Gaussian, Replicates
from km2s.setups import Setup
from km2s.study._advice import advise
from km2s.study._dataset import Dataset
from km2s.study._describing import describe
from km2s.study._diagnostics import Diagnostics, diagnose
from km2s.study._report import Report
from km2s.study._reported import Reported
from km2s.study._result import AnyResult, Result
from km2s.study._running import Inference, Run, Seed, quietly, run

Functional: TypeAlias = PostMap[Distribution, float | Curve | FloatArray]
# A post-map of (treated, control), each a float or a Curve according to the functional.
Contrast: TypeAlias = PostMap[tuple[Any, Any], object]


@frozen(eq=False, repr=False)
class Study:
    """A data set and a setup, from which any functional's effect can be estimated.

    `unconfounded`, `instrumental` and `changes_in_changes` each return one. Nothing is fitted
    until an effect is asked for.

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

    def __repr__(self) -> str:
        program = flatten([self.setup.treated, self.setup.control])
        about = [
            ("Setup", self.setup.name),
            *describe(self.data.sample, self.data._origin, program),
        ]
        return Report("Study", about, [], [c.message for c in self.data._origin.caveats]).text()

    @overload
    def effect(
        self,
        functional: PostMap[Distribution, float],
        *,
        contrast: Contrast = ...,
        inference: Inference = ...,
        rng: Seed = ...,
    ) -> Result[float]: ...
    @overload
    def effect(
        self,
        functional: PostMap[Distribution, Curve | FloatArray],
        *,
        contrast: Contrast = ...,
        inference: Inference = ...,
        rng: Seed = ...,
    ) -> Result[FloatArray]: ...
    def effect(
        self,
        functional: Functional,
        *,
        contrast: Contrast = Difference(),
        inference: Inference = Bootstrap(),
        rng: Seed = None,
    ) -> AnyResult:
        """Apply a functional to each arm's distribution, and contrast the two.

        Parameters
        ----------
        functional : post-map
            From a `Distribution` to a number or a curve: ``Quantile([0.25, 0.5])``, or your own.
        contrast : post-map
            `Difference`, `Ratio`, or a function of the pair (treated, control).
        inference : Bootstrap, Analytic or None
            None gives the estimate alone.
        rng : int or numpy.random.Generator, optional
            Pass a seed for results that can be repeated.
        """
        return self.effects([functional], contrast=contrast, inference=inference, rng=rng)[0]

    def effects(
        self,
        functionals: Sequence[Functional],
        *,
        contrast: Contrast = Difference(),
        inference: Inference = Bootstrap(),
        rng: Seed = None,
    ) -> list[AnyResult]:
        """Several effects from one set of replicates. Each is what `effect` gives for this seed."""
        if not isinstance(functionals, Sequence) or not functionals:
            raise DataError("effects takes a list of functionals. For one, use effect.")
        outputs = [
            part for functional in functionals for part in self._outputs(functional, contrast)
        ]
        with quietly():
            done = self._run(outputs, inference, rng)
            results = []
            for i, functional in enumerate(functionals):
                with collecting() as advice:
                    if inference is not None:
                        advise(self.data.sample, done.trace, 3 * i + 2, _kinds(functional))
                report(advice)
                advised = evolve(done, caveats=(*done.caveats, *advice))
                results.append(self._result(advised, 3 * i, functional, contrast))
            return results

    def inverted_quantiles(
        self,
        levels: Sequence[float] | FloatArray | None = None,
        *,
        inference: Bootstrap | Analytic = Bootstrap(),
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
        arms = self.setup.treated.pair(self.setup.control)
        with quietly():
            done = self._run(self._outputs(quantile, Difference()), None, None)
            with silenced():
                cdfs = JointCDF.of(*arms(self.data.sample))
            joint = self._run([arms >> cdfs], inference, rng)
            (sampled,), curves = joint.uncertainty, done.trace.outputs
            assert isinstance(sampled, Replicates | Gaussian)
            bands = [
                Inverted(curve.values, sampled, cdfs.times, cdfs.floors, curve.index, arm)
                for curve, arm in zip(curves, (0, 1, None), strict=True)
            ]
            about = (*joint.about, ("Band", "by inverting a joint band for the two CDFs"))
            done = evolve(done, uncertainty=bands, about=about, caveats=joint.caveats)
            return self._result(done, 0, quantile, Difference())

    def diagnose(self) -> Diagnostics:
        """What these data can tell you: follow-up, overlap, balance, and the setup's own checks."""
        with quietly():
            return diagnose(self.data, self.setup)

    def _outputs(self, functional: Functional, contrast: Contrast) -> list[Estimand[float | Curve]]:
        check = Reported(name_of(functional))
        treated, control = (
            arm >> functional >> check for arm in (self.setup.treated, self.setup.control)
        )
        return [treated, control, treated.pair(control) >> contrast >> Reported(name_of(contrast))]

    def _run(self, outputs: list[Estimand[float | Curve]], inference: Inference, rng: Seed) -> Run:
        done = run(outputs, self.data.sample, self.data._origin, inference, rng)
        values = Trace(self.setup.facts.values(), self.data.sample).outputs
        facts = dict(zip(self.setup.facts, values, strict=True))
        lines = [(name.capitalize(), f"{value:.4g}") for name, value in facts.items()]
        about = (("Setup", self.setup.name), *lines, *done.about)
        return evolve(done, about=about, facts={**done.facts, **facts})

    def _result(
        self, done: Run, first: int, functional: Functional, contrast: Contrast
    ) -> AnyResult:
        label = name_of(functional)
        treated, control = (
            done.result(first + i, name=arm, title=f"{label}, {arm} arm", quantity=label, arm=True)
            for i, arm in enumerate(("treated", "control"))
        )
        acronym = self.setup.acronyms.get(_kinds(functional)[-1])
        if isinstance(contrast, Difference):
            quantity, order = f"difference in {label}", "treated minus control"
        else:
            acronym, quantity, order = None, f"{name_of(contrast)} of {label}", "treated to control"
        title = (
            f"{acronym}: {quantity}, {order}"
            if acronym
            else f"{quantity[0].upper()}{quantity[1:]}, {order}"
        )
        effect = done.result(first + 2, name=acronym or quantity, title=title, quantity=quantity)
        curve = done.trace.outputs[first]
        if effect._axis == "index" and np.shape(effect.estimate) == np.shape(curve):
            # A contrast that returns a plain array is taken to be point by point.
            effect = evolve(effect, index=curve.index, axis=curve.axis, style=curve.style)
        return evolve(effect, arms=(treated, control), null=getattr(contrast, "null", 0.0))


def _kinds(functional: Functional) -> list[str]:
    """The ``kind`` of each piece of a functional, in order."""
    return ["", *(getattr(step.piece, "kind", "") for step in flatten([functional]).steps)]
