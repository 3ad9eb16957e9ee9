"""Stute's censored regression, and the projection of a treatment's effect on a covariate."""

import numpy as np

import km2s
from km2s import FloatArray, Sample
from km2s.nuisance import Logit


def normal_equations(sample: Sample, beta: FloatArray, score: FloatArray) -> FloatArray:
    """Least squares for the log duration in each arm, weighted to everyone by the score.

    The coefficients are the controls' intercept and slope, and then what treatment adds to each.
    """
    t, x = sample["treatment"], sample.covariates["x"]
    terms = np.column_stack([np.ones(len(x)), x, t, t * x])
    residual = np.log(sample.time) - terms @ beta
    return np.asarray(terms * (residual / np.where(t, score, 1 - score))[:, None])


ESTIMAND = km2s.solve(normal_equations, np.zeros(4), nuisance=Logit(), cells=["treatment"])
TRUTH = np.array([-0.5, 0.3, 0.4, -0.2])


def draw(rng: np.random.Generator, n: int = 2000) -> km2s.Dataset:
    x = rng.uniform(-1, 1, n)
    t = rng.random(n) < 0.4 + 0.25 * x
    y = np.exp(np.column_stack([np.ones(n), x, t, t * x]) @ TRUTH + rng.uniform(-0.8, 0.8, n))
    end = rng.exponential(2 + t)
    frame = {"time": np.minimum(y, end), "event": y <= end, "t": t, "x": x}
    roles = {"treatment": "t"}
    return km2s.prepare(frame, time="time", event="event", binary=roles, covariates=["x"])


result = draw(np.random.default_rng(0)).estimate(ESTIMAND, inference=km2s.Analytic())
print(result)
assert (abs(result.estimate - TRUTH) < 3 * result.se).all()
