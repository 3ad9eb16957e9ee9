"""Marginal treatment effects on a restricted mean, by local instrumental variables."""

import numpy as np

import km2s
from km2s import Cumulative, FloatArray, Sample, two_step


def marginal(u: float) -> km2s.Setup:
    """Those who are just moved to take part at a chance p = u (Heckman and Vytlacil 2005)."""

    def weight(sample: Sample, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        p = 1 / (1 + np.exp(-theta[0] - theta[1] * sample.covariates["z"]))
        return p, theta[2] + theta[3] * p + theta[4] * p**2

    def psi(sample: Sample, theta: FloatArray) -> FloatArray:
        """A logit, and weights under which a mean is the slope at u of a quadratic fit in p."""
        (p, w), d, z = weight(sample, theta), sample["took"], sample.covariates["z"]
        return np.column_stack([d - p, (d - p) * z, w, w * p - 1, w * p**2 - 2 * u])

    theta = km2s.solve(psi, [0.0, 1.0, 0.0, 1.0, 0.0])
    parts = (Cumulative(lambda s, h, k=k: weight(s, h)[1] * (s["took"] - k)) for k in (0, 1))
    treated, control = (two_step(part, theta, cells=["took"]) for part in parts)
    return km2s.Setup(treated=treated, control=control, name=f"marginal, at u = {u}")


def draw(rng: np.random.Generator, u: float = 0.3, n: int = 5000) -> km2s.Study:
    z, reluctance, end = rng.normal(size=n), rng.random(n), rng.exponential(15, n)
    took = reluctance < 1 / (1 + np.exp(-1.5 * z))  # The keen gain more: 2 with a chance of 1 − u.
    y = rng.uniform(0.5, 3.5, n) + 2 * took * (rng.random(n) > reluctance)
    frame = {"time": np.minimum(y, end), "event": y <= end, "z": z}
    data = km2s.prepare(frame, time="time", event="event", binary={"took": took}, covariates="z")
    return km2s.Study(data, marginal(u))


FUNCTIONAL, TRUTH = km2s.functionals.RestrictedMean(3.5), 0.7 * 4 / 3
for u in (0.3, 0.5, 0.7):
    result = draw(np.random.default_rng(0), u).effect(FUNCTIONAL, inference=km2s.Analytic())
    print(f"u = {u}: {result.estimate:.2f} ({result.se:.2f})")
    assert abs(result.estimate - (1 - u) * 4 / 3) < 3 * result.se < 0.6
