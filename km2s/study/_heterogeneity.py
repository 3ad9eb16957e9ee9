"""The test of whether an effect varies with the covariates, wired to a study."""

from typing import Literal

from attrs import evolve

from km2s.core import DataError, silenced
from km2s.inference import TestResult, heterogeneity_process
from km2s.study._effects import Question


def heterogeneity(asked: Question, null: Literal["zero", "constant"]) -> TestResult:
    """The work of `Study.test_heterogeneity`."""
    data, setup, inference = asked.data, asked.setup, asked.inference
    if null not in ("zero", "constant") or inference is None:
        raise DataError(f'This test needs null="zero" or "constant", and inference; got {null!r}.')
    quantity = asked.estimate().description.quantity  # The effect on all gives the caveats.
    if setup.among is None or setup.weighting is None or not data.sample.covariates:
        raise DataError("This test needs covariates, in an unconfounded or instrumental study.")
    arms, role = (setup.treated, setup.control), setup.weighting.role
    process = heterogeneity_process(data.sample, arms, setup.among, role, asked.functional, null)
    with silenced():
        results = data.estimate(process, inference=inference, rng=asked.rng)
    claim = "is 0" if null == "zero" else "is the same"
    hypothesis = f"the {quantity} {claim} at all values of the covariates"
    return evolve(results.test("zero"), hypothesis=hypothesis)
