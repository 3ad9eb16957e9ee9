"""A new setup: a treatment with several levels and a multinomial score."""

import numpy as np
from sklearn.linear_model import LogisticRegression

import km2s
from km2s import Distribution, Estimand, FloatArray, Sample


@km2s.first_step
def multinomial(sample: Sample) -> FloatArray:
    """P(dose = d | X), with a column for each dose."""
    x, dose = sample.design(), sample["dose"]
    model = LogisticRegression(C=1e12, solver="newton-cg", tol=1e-10)
    return np.asarray(model.fit(x, dose, sample.weight / sample.total).predict_proba(x))


def outcome(dose: int) -> Estimand[Distribution]:
    def weight(sample: Sample, p: FloatArray) -> FloatArray:
        return np.where(sample["dose"] == dose, 1 / p[:, dose], 0.0)

    f = km2s.two_step(km2s.Cumulative(weight), multinomial, cells=["dose"])
    return f / km2s.sample_mean(weight, multinomial)


def doses(high: int, low: int) -> km2s.Setup:
    return km2s.Setup(
        treated=outcome(high), control=outcome(low), name=f"dose {high} against {low}"
    )


rng = np.random.default_rng(0)
x = rng.normal(size=3000)
taken = (np.outer(x, [-0.5, 0, 0.5]) + rng.gumbel(size=(3000, 3))).argmax(axis=1)
y, limit = 5 + x + taken + rng.normal(size=3000), rng.exponential(15, 3000)
frame = {"time": np.minimum(y, limit), "event": y <= limit, "mg": 10 * taken, "x": x}

data = km2s.prepare(frame, time="time", event="event", categorical={"dose": "mg"}, covariates=["x"])
study = km2s.Study(data, doses(data.levels["dose"].index(20), data.levels["dose"].index(0)))
result = study.effect(
    km2s.functionals.Quantile([0.25, 0.5, 0.75]), inference=km2s.Bootstrap(199), rng=0
)
print(result)

lower, upper = result.band()
assert np.all((lower < 2) & (upper > 2) & (upper - lower < 1))  # Each dose adds 1.
