import numpy as np
import pytest
from helpers import BOTH, columns, point, quiet, study_of
from hypothesis import given
from scipy.stats import mannwhitneyu, norm

import km2s
from km2s import kaplan_meier, testing
from km2s.functionals import MannWhitney, Mean, Restrict


@quiet
@given(testing.samples(censored=False, weighted=False, covariates=0))
def test_without_censoring_it_is_the_statistic_of_mann_and_whitney(sample):
    y1, y0 = (np.minimum(sample.time, 6)[sample["treatment"] == t] for t in (1, 0))
    found = point(study_of(columns(sample)), Restrict(6), contrast=MannWhitney())
    assert found == pytest.approx(mannwhitneyu(y1, y0).statistic / len(y1) / len(y0))


def test_the_laws_hold():
    f1, f0 = (kaplan_meier({"treatment": t}) >> Restrict(8) for t in (1, 0))
    assert len(testing.check_estimand(f1.pair(f0) >> MannWhitney())) == 6


@BOTH
def test_it_finds_the_truth_and_is_tested_against_a_half(inference):
    study = study_of(km2s.simulate.paper(1, 4000, rng=0).data)
    result = study.effect(Restrict(2.5), contrast=MannWhitney(), inference=inference, rng=0)
    assert abs(result.estimate - norm.cdf(2**-0.5)) < 3 * result.se < 0.04
    assert "= 0.5" in str(result.test("zero"))
    with pytest.raises(km2s.PluginError, match=r"Restrict\(h\)"):
        point(study, Mean(), contrast=MannWhitney())
