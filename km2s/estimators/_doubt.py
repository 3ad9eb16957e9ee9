"""A second opinion on an arm, for when censoring is seen to depend on the covariates."""

from attrs import evolve, frozen

from km2s.core import Batched, Caveat, Distribution, Estimand, Parts, Pullback, Sample
from km2s.estimators._arm import Arm, Estimator
from km2s.estimators._doubly_robust import DoublyRobust
from km2s.estimators._waits import LEFT, for_dropout
from km2s.nuisance import CoxCensoring

REVIEW = "review of censoring"
"""The kind of a piece that reviews the censoring of all that it is made of."""

_LEVEL = 0.01  # Of the test that censoring is independent of the covariates.


def doubted(f: Estimand[Distribution], arm: Arm, estimator: Estimator) -> Estimand[Distribution]:
    """The same estimand, with a rival if it ignores that dependence.

    That is the doubly robust one or, for an arm that has no gaps for an outcome model to fill, the
    same `estimator` with a model of censoring.
    """
    ignores_covariates = Parts.of(arm.censoring).kind == "product limit"
    return f >> _Doubt(arm, estimator) if ignores_covariates else f


@frozen
class _Doubt:
    arm: Arm
    estimator: Estimator
    label, kind = "an arm", REVIEW

    def __call__(self, f: Distribution, /) -> Distribution:
        return f

    def pullback(self, _: Distribution, /) -> Pullback:
        return Batched(lambda gradient: gradient)

    def rival(self, sample: Sample, /) -> tuple[Caveat, Estimand[Distribution]] | None:
        robust = bool(self.arm.gaps) and suits_doubly_robust(sample)
        doubt = dependence(sample, self.arm.cells, robust)
        if doubt is None:
            return None
        if robust:
            return doubt, DoublyRobust()(self.arm)
        return doubt, self.estimator(evolve(self.arm, censoring=CoxCensoring(sample.covariates)))


def suits_doubly_robust(sample: Sample) -> bool:
    """Whether to advise it. It knows nothing of late entry, leaving, or covariates that change."""
    return sample.entry is None and LEFT not in sample.roles and sample.history is None


def censoring_depends(sample: Sample, cells: tuple[str, ...]) -> str:
    """The finding that censoring depends on the covariates, if it does."""
    sample = sample.once(for_dropout)
    if not sample.covariates or sample.event.all():
        return ""
    joint, *single = CoxCensoring(sample.covariates).test(sample, cells=cells)
    # Bonferroni's rule, with half of the level for the joint test and half for the single ones.
    p = min(2 * joint[2], *(2 * len(single) * test[2] for test in single))
    if not (joint[1] and p < _LEVEL):
        return ""
    return (
        f"Censoring depends on the covariates ({p_equals(p)}), which this estimator assumes it "
        "does not."
    )


def p_equals(p: float) -> str:
    """A p-value, in a sentence."""
    return f"p = {p:.2g}" if p > 1e-16 else "p < 1e-16"


def dependence(sample: Sample, cells: tuple[str, ...], robust: bool) -> Caveat | None:
    """That finding, with a rival that is `robust` or is not. Neither allows for delayed entry."""
    if sample.entry is not None or not (finding := censoring_depends(sample, cells)):
        return None
    name, remedy = "A model of censoring", f"censoring=CoxCensoring({[*sample.covariates]})"
    if robust:
        name, remedy = "The doubly robust estimator", "estimator=DoublyRobust()"
    return Caveat(
        f"{finding} {name} allows for that.",
        f"Use {remedy}, and see study.diagnose().",
        kind="dependent censoring",
    )
