"""A sharp regression discontinuity, with local linear weights."""

import numpy as np

import km2s
from km2s import Distribution, Estimand, FloatArray, Sample


def limit(side: int, bandwidth: float) -> Estimand[Distribution]:
    """The law of the duration at the cut-off x = 0, seen from one side."""

    def weight(sample: Sample, theta: FloatArray) -> FloatArray:
        x = sample.covariates["x"] / bandwidth
        kernel: FloatArray = (sample["above"] == side) * np.maximum(1 - np.abs(x), 0)
        return kernel * (float(theta[0]) + float(theta[1]) * x)

    def psi(sample: Sample, theta: FloatArray) -> FloatArray:  # Weights of mean 1 that cancel x.
        w = weight(sample, theta)
        return np.column_stack([w - 1, w * sample.covariates["x"]])

    return km2s.two_step(km2s.Cumulative(weight), km2s.solve(psi, [1.0, 0.0]), cells=["above"])


def draw(rng: np.random.Generator, n: int = 4000) -> km2s.Study:
    x = rng.uniform(-1, 1, n)
    y, end = (3 + x + (x >= 0)) * rng.uniform(0.5, 1.5, n), rng.exponential(15, n)
    frame = {"time": np.minimum(y, end), "event": y <= end, "x": x}
    data = km2s.prepare(frame, time="time", event="event", binary={"above": x >= 0}, covariates="x")
    return km2s.Study(data, km2s.Setup(treated=limit(1, 0.5), control=limit(0, 0.5), name="RD"))


FUNCTIONAL, TRUTH = km2s.functionals.RestrictedMean(4), 3.5 - (3 - 1 / 24)
for inference in (km2s.Analytic(), km2s.Bootstrap(199)):
    result = draw(np.random.default_rng(0)).effect(FUNCTIONAL, inference=inference, rng=0)
    print(result)
    assert abs(result.estimate - TRUTH) < 3 * result.se < 0.4
