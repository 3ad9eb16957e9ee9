"""What an identification strategy has to supply."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

from attrs import evolve, field, frozen

from km2s.core import (
    SAMPLE,
    Batched,
    Distribution,
    Estimand,
    FloatArray,
    Nuisance,
    Parts,
    PluginError,
    Pullback,
    Sample,
    Shape,
    name_of,
    sample_mean,
)
from km2s.estimators import Arm, Estimator, TwoStep
from km2s.setups._balancing import Balancing, Target, overlap_remedy

Columns: TypeAlias = Mapping[str, Sequence[object]]
"""Columns by name, all of one length."""

Subpopulation: TypeAlias = tuple[Estimand[Distribution], Estimand[float]]
"""An arm's distribution among some rows, and their share of the population."""


@frozen(eq=False)
class Weighting:
    """How a setup reweights the arms of a role, for overlap and balance.

    Attributes
    ----------
    role : str
        The role whose arms are weighted.
    score : Estimand or None
        P(role = 1 | covariates) on each row, if the weights come from one.
    on_treated : bool
        Whether both arms are weighted to the rows with role = 1, rather than to all.
    weights : Estimand
        Each row's weight within its arm. By default the inverse of the score. If a row can be in
        several arms, there is a column for each, and the role only names them.
    alternatives : mapping of Estimand
        Other weights, by what a user would pass to get them. If covariates are left unbalanced, the
        first that balances them is offered as the remedy.
    backed : bool
        Whether a model of the outcome makes up for imbalance, which is then only noted.
    view : callable
        From the sample to one that has the role, if that is derived from other columns.
    """

    role: str
    score: Estimand[FloatArray] | None
    on_treated: bool = False
    weights: Estimand[FloatArray] = field(kw_only=True)
    alternatives: Mapping[str, Estimand[FloatArray]] = field(factory=dict, kw_only=True)
    backed: bool = field(default=False, kw_only=True)
    view: Nuisance[Sample] = field(factory=lambda: SAMPLE, kw_only=True)

    @weights.default
    def _from_score(self) -> Estimand[FloatArray]:
        if self.score is None:
            raise PluginError("A Weighting needs a score, or weights=.")
        target: Target = "treated" if self.on_treated else "all"
        return SAMPLE.pair(self.score) >> Balancing(self.role, target)

    @property
    def _overlap_remedy(self) -> str:
        return overlap_remedy(self.role)


@frozen
class Caption:
    """The `legend` under one of a setup's tables and, if it has a column "time", its figure.

    That has the `title`, and `lines` maps the counts of rows that are drawn to their labels. The
    first two have the colours of the treated and the control arm.
    """

    legend: str
    title: str = ""
    lines: Mapping[str, str] = field(factory=dict)


@frozen
class ArmOf:
    """The last step of an arm: it changes nothing, and says how the setup weights the arm `code`.

    So whatever is made of a setup's arms has their review of overlap and balance.
    """

    weighting: Weighting
    code: int
    label = "an arm"
    value_shape = Shape("same")

    def __call__(self, f: Distribution, /) -> Distribution:
        return f

    def pullback(self, _: Distribution, /) -> Pullback:
        return Batched(lambda gradient: gradient)


@frozen(eq=False, repr=False)
class _Marked(Estimand[Distribution]):
    bare: Estimand[Distribution]
    code: int


def _marked(
    arm: Estimand[Distribution], code: int, weighting: Weighting | None
) -> Estimand[Distribution]:
    """The arm, ending in `ArmOf`. One that comes from another setup keeps its code."""
    if not isinstance(arm, Estimand):
        raise PluginError(
            f"Each arm of a Setup is an Estimand of a Distribution; got {type(arm).__name__}.",
            "Build it with two_step, or wrap a function of the sample in Estimand.of.",
        )
    if isinstance(arm, _Marked):
        return _marked(arm.bare, arm.code, weighting)
    return _Marked((arm >> ArmOf(weighting, code)).wiring, arm, code) if weighting else arm


@frozen(eq=False, kw_only=True)
class Setup:
    """An identification strategy: recipes for the treated and the control distribution.

    Those two are all that is needed, and the rest is for the reader of a result.

    Attributes
    ----------
    treated, control : Estimand
        Each gives a `Distribution`.
    name : str
        The design, and whom its effect is for. It is printed with every result and table.
    options : sequence of str
        How it was fitted, such as "propensity: logit". They follow the name in a result's header.
    footnote : str
        What a table must say about the arms' counts.
    labels : pair of str
        What results call the treated and the control arm.
    counterfactual : bool
        Whether the control arm is the curve of nobody who was observed. Figures then call it so.
    acronyms : mapping
        What effects are called, for the functionals of kind "mean", "distribution" and "quantile".
    facts : mapping of Estimand
        Numbers to report with every result.
    weighting : Weighting, optional
        Lets `Study.diagnose` show overlap and balance.
    tables : mapping of Estimand
        Further tables for `Study.diagnose`, each a mapping of columns.
    captions : mapping of Caption
        For those tables, by name.
    arms : sequence of Estimand
        The distribution of every arm of the role "treatment", by its code, for `effect_by_arm`.
    among : callable, optional
        For `test_heterogeneity`. From a first step that marks some rows with 1 to the treated and
        then the control distribution among those rows, each with its share of the population.
    bounds : callable, optional
        For `Study.bounds`. From its `odds`, which may be None, to two setups. In the first the
        treated's spells are as short as they can be and the controls' as long, and in the second it
        is the reverse.

    Examples
    --------
    >>> from km2s import kaplan_meier
    >>> trial = Setup(treated=kaplan_meier({"arm": 1}), control=kaplan_meier({"arm": 0}))
    """

    treated: Estimand[Distribution]
    control: Estimand[Distribution]
    name: str = "user-defined"
    labels: tuple[str, ...] = ("treated", "control")
    acronyms: Mapping[str, str] = field(factory=dict)
    facts: Mapping[str, Estimand[float]] = field(factory=dict)
    weighting: Weighting | None = None
    tables: Mapping[str, Estimand[Columns]] = field(factory=dict)
    arms: Sequence[Estimand[Distribution]] = ()
    among: Callable[[Estimand[FloatArray]], Sequence[Subpopulation]] | None = None
    bounds: "Callable[[float | None], tuple[Setup, Setup]] | None" = None
    options: Sequence[str] = ()
    footnote: str = ""
    captions: Mapping[str, Caption] = field(factory=dict)
    counterfactual: bool = False

    def __attrs_post_init__(self) -> None:
        arms = [_marked(arm, code, self.weighting) for code, arm in enumerate(self.arms)]
        object.__setattr__(self, "arms", arms)
        object.__setattr__(self, "treated", _marked(self.treated, 1, self.weighting))
        object.__setattr__(self, "control", _marked(self.control, 0, self.weighting))


def first_step_of(estimator: Estimator, nuisance: Nuisance[FloatArray]) -> Nuisance[FloatArray]:
    """A score, as the estimator wants it fitted."""
    if isinstance(estimator, type) or not callable(estimator):
        raise PluginError(
            "estimator is TwoStep(), WeightedKaplanMeier() or DoublyRobust(), from "
            f"km2s.estimators, or your own function of an Arm; got {estimator!r}."
        )
    wrap = Parts.of(estimator).first_step
    return nuisance if wrap is None else wrap(nuisance)


def fitted_by(score: Nuisance[FloatArray], estimator: Estimator) -> list[str]:
    """A weighting design's `Setup.options`. The default estimator goes without saying."""
    options = [f"propensity: {name_of(score)}"]
    if name_of(estimator) != TwoStep.label:
        options.append(name_of(estimator))
    return options


def among(
    estimator: Estimator, treated: Arm, control: Arm, inside: Estimand[FloatArray]
) -> list[Subpopulation]:
    """`Setup.among` for a weighting design: the rows outside get no weight.

    The share is the estimator's own denominator, so that distribution × share has none, and is
    well behaved where few rows are inside.
    """
    weight, parts = treated.weight * inside, []
    for whole in (treated, control):
        gaps = {codes: gap * inside for codes, gap in whole.gaps.items()}
        arm = evolve(whole, weight=weight, gaps=gaps)
        parts.append((estimator(arm), denominator_of(estimator, arm)))
    return parts


def denominator_of(estimator: Estimator, arm: Arm) -> Estimand[float]:
    """The size of an arm's population, as the estimator takes it."""
    return Estimand.of(Parts.of(estimator(arm)).denominator or sample_mean(arm, arm.weight))
