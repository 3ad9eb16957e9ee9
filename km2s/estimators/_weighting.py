"""The estimators that only weight: outside the product limit, or inside it."""

from collections.abc import Mapping

from attrs import field, frozen

from km2s.core import (
    Batched,
    Cumulative,
    Distribution,
    Estimand,
    Nuisance,
    Pullback,
    no_nuisance,
    sample_mean,
    two_step,
)
from km2s.estimators._arm import Arm, rows_of
from km2s.estimators._doubt import doubted


@frozen
class TwoStep:
    """The paper's estimator, and the default: Σ massᵢ·weightᵢ·1{Yᵢ ≤ y}, over the mean weight.

    The masses take no notice of the weights. With Kaplan-Meier masses it assumes that, within a
    cell, censoring is independent of the covariates as well as of the duration.

    Parameters
    ----------
    normalize : bool
        False divides by the size of the population instead, as the paper's formula does.

    Examples
    --------
    >>> import km2s
    >>> setup = km2s.setups.unconfounded(estimator=TwoStep())
    """

    normalize: bool = field(default=True, kw_only=True)
    label = "two-step Kaplan-Meier"
    allows_entry = True  # With no covariates. `two_step` refuses weights that differ in a cell.

    def __call__(self, arm: Arm, /) -> Estimand[Distribution]:
        f = two_step(Cumulative(arm), arm.weight, cells=arm.cells, censoring=arm.censoring)
        if self.normalize:
            return doubted(f / sample_mean(arm, arm.weight), arm, self)
        return arm.of_population(doubted(f / arm.population, arm, self))


@frozen
class WeightedKaplanMeier:
    """The adjusted Kaplan-Meier curve of Xie and Liu (2005), as R's survfit gives with weights.

    It is the two-step estimator on the reweighted sample, so under unconfoundedness an arm is a
    proper survival curve. Censoring may depend on covariates that drive the treatment, but not on
    any that drive the duration. Its errors allow for the estimated score. It is the default
    where rows enter late.

    Examples
    --------
    >>> import km2s
    >>> setup = km2s.setups.unconfounded(estimator=WeightedKaplanMeier())
    """

    label = "weighted Kaplan-Meier"
    allows_entry = True

    def __call__(self, arm: Arm, /) -> Estimand[Distribution]:
        f = two_step(Cumulative(arm), no_nuisance, cells=arm.cells, censoring=arm.censoring)
        curve = (f / sample_mean(arm, no_nuisance)).reweighted(arm.weight)
        return doubted(curve >> _OfRows(rows_of(arm)), arm, self)


@frozen
class _OfRows:
    """It changes nothing, and offers the arm's rows with their weights apart from case weights."""

    offered_values: Mapping[str, Nuisance[object]] = field(eq=False)

    label = "an arm"

    def __call__(self, f: Distribution, /) -> Distribution:
        return f

    def pullback(self, _: Distribution, /) -> Pullback:
        return Batched(lambda gradient: gradient)
