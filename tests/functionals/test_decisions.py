"""The statistical decisions that docs/identification.md and docs/algebra.md state."""

import numpy as np
import pytest
from helpers import point, quiet, recid_study, study_of
from numpy.testing import assert_allclose, assert_array_equal

import km2s
from km2s import Distribution, IdentificationError, IdentificationWarning, Sample
from km2s.core import KaplanMeier, split
from km2s.functionals import (
    CDF,
    Gini,
    LiftHorizon,
    Lorenz,
    Mean,
    Quantile,
    Ratio,
    Rearrange,
    Restrict,
    RestrictedMean,
    Survival,
    Variance,
)
from km2s.nuisance import KnownScore

SHORT = {"time": [1, 2, 3, 10, 1, 20], "event": [1, 1, 1, 0, 1, 1], "treatment": [1, 1, 1, 1, 0, 0]}


def masses(time, event, **options):
    sample = Sample(time, event, **options)
    return KaplanMeier()(sample, split(sample, []))


def curve(time, event):
    return km2s.kaplan_meier()(Sample(time, event))


def test_events_come_before_censorings_at_a_tie():
    assert_allclose(masses([1, 2, 2, 3], [1, 1, 0, 1]), [0.25, 0.25, 0, 0.5])
    assert_allclose(masses([3, 2, 2, 1], [1, 0, 1, 1]), [0.5, 0, 0.25, 0.25])
    assert_allclose(masses([1, 2, 2], [1, 1, 0]), [1 / 3, 1 / 3, 0])
    assert curve([1, 2, 2], [1, 1, 0]).horizon == 2


def test_tied_events_share_the_jump_by_weight():
    assert_allclose(masses([1, 2, 2], [0, 1, 1], weight=[4, 1, 3]), [0, 0.25, 0.75])


@pytest.mark.filterwarnings("ignore:.*outside its range")
def test_an_arm_is_divided_by_its_mean_weight_over_all_rows_and_never_rescaled():
    data = {**SHORT, "p": [0.5, 0.25, 0.5, 0.1, 0.5, 0.5]}
    raw = (2 + 4 + 2) / 6
    for normalize, expected in ((False, raw), (True, raw / ((2 + 4 + 2 + 10) / 6))):
        study = study_of(data, propensity=KnownScore("p"), normalize=normalize)
        assert_allclose(study.effect(CDF(10), inference=None).treated.estimate, expected)


def test_past_the_horizon_is_nan_with_a_warning():
    with pytest.warns(IdentificationWarning, match="horizon 10 in the group treated"):
        result = study_of(SHORT).effect(Survival([10, 10.5]), inference=None)
    assert_allclose(result.treated.estimate, [0.25, np.nan])
    assert_allclose(result.control.estimate, [0.5, 0.5])


def test_restrict_past_the_horizon_names_the_cell_and_the_limit():
    for functional in (RestrictedMean(11), Restrict(11) >> Mean(), RestrictedMean([5, 11])):
        with pytest.raises(
            IdentificationError, match=r"horizon 10 in the group treated \(treatment = 1"
        ):
            point(study_of(SHORT), functional)


def test_a_replicate_that_misses_the_last_row_keeps_the_horizon():
    for event, horizon in (([1, 1, 0], 9), ([1, 0, 1], np.inf)):
        replicate = Sample([1, 5, 9], event).replicate(np.array([2.0, 1.0, 0.0]))
        assert km2s.kaplan_meier()(replicate).horizon == horizon


def test_the_horizon_is_lifted_on_request_and_the_result_says_so():
    result = study_of(SHORT).effect(LiftHorizon() >> RestrictedMean(14), inference=None)
    assert_allclose(result.treated.estimate, 5)
    assert "assumed, not identified" in " ".join(result.notes)


def test_the_mean_is_truncated_and_the_restricted_mean_is_not():
    f = curve([1, 2, 3, 10], [1, 1, 1, 0])
    assert RestrictedMean(10)(f) == 4
    with pytest.warns(IdentificationWarning, match="25.0%.*RestrictedMean"):
        assert Mean()(f) == 1.5


def test_under_one_percent_unplaced_gives_no_warning():
    assert_allclose(Mean()(curve(np.arange(200), np.arange(200) < 199)), 198 * 199 / 400)


@pytest.mark.parametrize("n", [10, 12, 1000, 1_000_000])
def test_quantiles_are_exact_atoms_despite_rounding(n):
    levels = np.array([1, 3, n // 2, n - 1])
    assert_array_equal(curve(np.arange(1, n + 1), np.ones(n)).quantile(levels / n), levels)


def test_a_level_that_is_never_reached_is_nan():
    with pytest.warns(IdentificationWarning, match="up to 0.25 are identified"):
        assert_array_equal(Quantile([0.25, 0.5])(curve([1, 2, 3, 4], [1, 0, 0, 0])), [1, np.nan])


def test_a_quantile_past_the_horizon_is_nan_even_where_there_are_atoms():
    with pytest.warns(IdentificationWarning):
        assert np.isnan(Distribution([1, 9], [0.4, 0.6], horizon=5).quantile(0.5))


def test_rearrangement_is_by_length_and_the_cdf_stays_raw():
    f = Distribution([1, 2, 4, 10], [0.5, -0.3, 0.6, 0.2])
    assert_array_equal(Quantile([0.1, 0.4, 0.6, 0.9])(f), [1, 3, 4, 10])
    assert_allclose(CDF([1, 2, 3])(f), [0.5, 0.2, 0.2])
    assert_allclose((Rearrange() >> CDF([1, 2, 3]))(f), [0.2, 0.2, 0.5])


def test_inequality_puts_leftover_mass_at_the_last_atom_and_warns():
    whole = Distribution([1, 2, 3], [0.25, 0.25, 0.5])
    for functional in (Gini(), Lorenz(0.6)):
        with pytest.warns(IdentificationWarning, match="25.0%"):
            assert_allclose(functional(curve([1, 2, 3, 10], [1, 1, 1, 0])), functional(whole))
    with pytest.warns(IdentificationWarning, match="25.0%"):
        Variance()(curve([1, 2, 3, 10], [1, 1, 1, 0]))


def test_inequality_refuses_negative_outcomes():
    for functional in (Gini(), Lorenz()):
        with pytest.raises(km2s.DataError, match="negative"):
            functional(Distribution([-1, 3], [0.5, 0.5]))


def test_outcomes_may_be_zero_or_negative():
    shifted = study_of({**SHORT, "time": np.array(SHORT["time"]) - 3})
    assert_allclose(point(shifted, RestrictedMean(7)), point(study_of(SHORT), RestrictedMean(10)))
    assert_array_equal(
        shifted.effect(Quantile([0.2, 0.7]), inference=None).treated.estimate, [-2, 0]
    )


def test_a_ratio_to_zero_is_nan_with_a_warning():
    with pytest.warns(IdentificationWarning, match="denominator is zero"):
        assert_allclose(point(study_of(SHORT), CDF([0, 2]), contrast=Ratio()), [np.nan, 1])


@quiet
@pytest.mark.parametrize("functional", [CDF(), Survival(), Quantile(), RestrictedMean(), Lorenz()])
def test_default_grids_lie_inside_the_identified_range(recid, functional):
    result = recid_study(recid).effect(functional, inference=None)
    assert len(result.index) >= 5
    assert np.isfinite(result.estimate).all()
