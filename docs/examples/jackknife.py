"""A method of inference: the delete-a-group jackknife."""

import numpy as np

import km2s
from km2s.functionals import CDF
from km2s.inference import Normal, Statistic

GROUPS = 100


def jackknife(statistic: Statistic, rng: np.random.Generator) -> Normal:
    """Leave out each of some random groups of rows, or of clusters, in turn."""
    group = rng.permutation(statistic.units) % GROUPS
    left_out = np.array([statistic(1.0 * (group != g)) for g in range(GROUPS)])
    centred = left_out - left_out.mean(axis=0)
    return Normal(centred.T @ centred * (GROUPS - 1) / GROUPS)


simulation = km2s.simulate.paper(3, 3000, rng=0)
study = km2s.unconfounded(
    simulation.data, time="time", event="event", treatment="treatment", covariates=["x"]
)
result = study.effect(CDF([-1, 0, 1]), inference=jackknife, rng=0)
print(result)

assert np.allclose(result.se, study.effect(CDF([-1, 0, 1]), inference=km2s.Analytic()).se, rtol=0.2)
assert np.all(np.abs(result.estimate - simulation.truth(CDF([-1, 0, 1]))) < 3 * result.se)
