"""A new integrand with its own nuisance: Cov(1{Y ≤ z}, X) at each z, under censoring."""

import numpy as np

import km2s
from km2s import Integrand

mean_x = km2s.sample_mean(lambda sample, _: sample.covariates["x"], km2s.no_nuisance)


def moment(z: float) -> Integrand[float]:
    """φ(z, h) = 1{Y ≤ z}·(X − h)."""
    return lambda sample, h: (sample.time <= z) * (sample.covariates["x"] - h)


grid = np.linspace(-1, 2, 7)
covariance = km2s.two_step(km2s.Indexed(moment, grid), mean_x, cells=[])

rng = np.random.default_rng(0)
x, noise, limit = rng.normal(3, 1, 5000), rng.normal(size=5000), rng.exponential(2, 5000)
y = x - 3 + noise
frame = {"time": np.minimum(y, limit), "event": y <= limit, "x": x}
data = km2s.prepare(frame, time="time", event="event", covariates=["x"])
result = data.estimate(covariance, name="covariance", inference=km2s.Analytic(), rng=0)
print(result)

truth = -np.exp(-(grid**2) / 4) / np.sqrt(4 * np.pi)  # Minus the density of Y, by Stein's lemma.
lower, upper = result.band()
assert np.all((lower < truth) & (truth < upper))
