"""The natural direct effect, by Huber's (2014) weights, and a simulation study of it."""

import numpy as np
from scipy.special import expit

import km2s
from km2s import Estimand, FloatArray, Sample
from km2s.functionals import Survival
from km2s.nuisance import Logit


def crossed(s: Sample, scores: tuple[FloatArray, FloatArray]) -> FloatArray:
    """Weights that give the treated the mediator that they would have had untreated."""
    given_x, given_mediator = scores
    return s["treatment"] * (1 - given_mediator) / given_mediator / (1 - given_x)


scores = Estimand.of(Logit(["x"])).pair(Logit(["x", "mediator"]))
part = km2s.two_step(km2s.Cumulative(crossed), scores, cells=["treatment"])
untreated = km2s.setups.unconfounded().control
SETUP = km2s.Setup(treated=part / km2s.sample_mean(crossed, scores), control=untreated)


def draw(rng: np.random.Generator, n: int = 1000) -> km2s.Study:
    x = rng.standard_normal(n)
    t = rng.random(n) < expit(x / 2)
    m = rng.random(n) < 0.3 + 0.4 * t
    y, end = rng.exponential(1 + 0.5 * t + m), rng.exponential(6, n)
    frame = {"time": np.minimum(y, end), "event": y <= end, "x": x}
    roles = {"treatment": t, "mediator": m}
    data = km2s.prepare(frame, time="time", event="event", binary=roles, covariates=["x"])
    return km2s.Study(data, SETUP)


FUNCTIONAL, TRUTH = Survival(1), np.exp(-1 / np.array([1.5, 2.5, 1, 2])) @ [0.7, 0.3, -0.7, -0.3]
how = km2s.Analytic()
table = km2s.simulate.evaluate(draw, lambda s: s.effect(FUNCTIONAL, inference=how), TRUTH, 30, 0)
print(table[["bias", "deviation", "median_error", "coverage", "coverage_mc"]])
assert abs(table["bias"][0]) < 3 * table["bias_mc"][0]
