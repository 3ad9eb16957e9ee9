"""An answer depends on what was asked, and not on how that was spelled or named."""

import pytest
from helpers import study_of
from test_released_limits import cohort

import km2s
from km2s import kaplan_meier
from km2s.core import silenced
from km2s.functionals import Mean, RestrictedMean


def test_silence_lifts_no_refusal():
    study = study_of(cohort())
    gap = (kaplan_meier({"treatment": 1}) - kaplan_meier({"treatment": 0})) >> RestrictedMean(1)
    with silenced(), pytest.raises(km2s.PluginError, match="total mass of 0"):
        study.data.estimate(gap, inference=None)
    short = study_of(km2s.simulate.fixed_end(300, rng=0).data)
    with silenced(), pytest.raises(km2s.IdentificationError, match="has no bounds"):
        short.bounds(Mean(), odds=2, inference=None)


def test_an_error_has_its_finding_and_its_remedy_apart():
    with pytest.raises(km2s.IdentificationError) as caught:
        study_of(cohort()).effect(RestrictedMean(99))
    error = caught.value
    assert error.finding.startswith("Nothing is identified at 99.")
    assert error.remedy.startswith("Ask for no more")
    assert str(error) == f"{error.finding} {error.remedy}"
