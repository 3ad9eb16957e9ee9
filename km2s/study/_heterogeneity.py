"""The test of whether an effect varies with the covariates, wired to a study."""

from typing import Literal

from attrs import evolve

from km2s.core import DataError, silenced
from km2s.functionals import Difference
from km2s.inference import Inference, TestResult, heterogeneity_process
from km2s.setups import Setup
from km2s.study._dataset import Dataset
from km2s.study._effects import Functional, effect_of
from km2s.study._run import Seed, run


def heterogeneity(
    data: Dataset,
    setup: Setup,
    functional: Functional,
    null: Literal["zero", "constant"],
    inference: Inference,
    rng: Seed,
) -> TestResult:
    """The work of `Study.test_heterogeneity`."""
    if null not in ("zero", "constant") or inference is None:
        raise DataError(f'This test needs null="zero" or "constant", and inference; got {null!r}.')
    request = effect_of(setup, data.sample, functional, Difference())
    run([request], data.sample, data._origin, None, None)  # The effect on all gives the caveats.
    if setup.among is None or setup.weighting is None or not data.sample.covariates:
        raise DataError("This test needs covariates, in an unconfounded or instrumental study.")
    arms, role = (setup.treated, setup.control), setup.weighting.role
    process = heterogeneity_process(data.sample, arms, setup.among, role, functional, null)
    with silenced():
        results = data.estimate(process, inference=inference, rng=rng)
    claim = "is 0" if null == "zero" else "is the same"
    hypothesis = f"the {request.quantity} {claim} at all values of the covariates"
    return evolve(results.test("zero"), hypothesis=hypothesis)
