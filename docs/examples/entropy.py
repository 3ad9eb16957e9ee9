"""Entropy balancing (Hainmueller 2012): controls weighted to the exact means of the treated."""

import numpy as np

import km2s
from km2s import FloatArray, Sample
from km2s.core import SAMPLE


def weight(given: tuple[Sample, FloatArray]) -> FloatArray:
    sample, theta = given
    return np.where(sample["treatment"], 1.0, np.exp(theta[0] + sample.design() @ theta[1:]))


def imbalance(sample: Sample, theta: FloatArray) -> FloatArray:
    signed: FloatArray = weight((sample, theta)) * (2 * sample["treatment"] - 1)
    return np.column_stack([signed, signed[:, None] * sample.design()])


weights = SAMPLE.pair(km2s.solve(imbalance, np.zeros(2))) >> weight
treated, control = (km2s.kaplan_meier({"treatment": t}).reweighted(weights) for t in (1, 0))
weighting = km2s.setups.Weighting("treatment", None, weights=weights)  # For diagnose().
setup = km2s.Setup(treated=treated, control=control, weighting=weighting, name="entropy balancing")


def draw(rng: np.random.Generator, n: int = 2000) -> km2s.Study:
    t = rng.integers(0, 2, n)
    x = rng.normal(0.5 * t)
    y, end = 8 + x + t + rng.normal(size=n), rng.exponential(25, n)
    frame = {"time": np.minimum(y, end), "event": y <= end, "x": x}
    data = km2s.prepare(frame, time="time", event="event", binary={"treatment": t}, covariates="x")
    return km2s.Study(data, setup)


FUNCTIONAL, TRUTH = km2s.functionals.Quantile(0.5), 1.0
for inference in (km2s.Analytic(), km2s.Bootstrap(199)):
    result = draw(np.random.default_rng(0)).effect(FUNCTIONAL, inference=inference, rng=0)
    print(result)
    assert abs(result.estimate - TRUTH) < 3 * result.se < 0.4
