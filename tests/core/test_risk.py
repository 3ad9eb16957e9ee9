"""The risk set, against the indicator matrix that it stands for."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from km2s.core import RiskSet

TIMES = st.lists(st.integers(-3, 8).map(float), max_size=12)


@given(TIMES, TIMES)
def test_sums_and_spread_are_a_matrix_and_its_transpose(exits, times):
    exits, times, rng = np.sort(exits), np.array(times), np.random.default_rng(0)
    risk, inside = RiskSet(exits).at(times), exits[:, None] >= times
    weights, values = rng.normal(size=(2, len(exits))), rng.normal(size=(2, len(times)))
    assert_array_equal(risk.counts, inside.sum(axis=0))
    assert_allclose(risk.sums(weights), weights @ inside, atol=1e-12)
    assert_allclose(risk.spread(values), values @ inside.T, atol=1e-12)


def test_ties_are_ordered_by_place_and_rounding_is_no_gap():
    risk = RiskSet(np.array([0.1, 0.3, 0.3, 0.5]))
    assert risk.before(np.array([1, 2])).counts.tolist() == [3, 2]
    assert risk.after(np.array([1, 2])).counts.tolist() == [2, 1]
    assert risk.at([0.1 + 0.2, np.inf]).counts.tolist() == [3, 0]
    assert RiskSet.joined([risk, RiskSet(np.array([0.4]))]).last_with(2) == 0.4
