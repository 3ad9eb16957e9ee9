"""Several doses, each weighted to the whole sample, with one band for all the contrasts."""

import numpy as np
from sklearn.linear_model import LogisticRegression

import km2s
from km2s.functionals import Quantile


def inverse_score(sample: km2s.Sample) -> km2s.FloatArray:
    """1 / P(the row's own dose | X)."""
    x, dose = sample.design(), sample["dose"].astype(int)
    model = LogisticRegression().fit(x, dose, sample.weight / sample.weight.mean())
    return np.asarray(1 / model.predict_proba(x)[np.arange(len(dose)), dose])


median = km2s.kaplan_meier() >> Quantile(0.5)
effects = km2s.stack({mg: median.within("dose", mg) - median.within("dose", 0) for mg in (10, 20)})

rng = np.random.default_rng(0)
x = rng.normal(size=3000)
taken = (np.outer(x, [-0.5, 0, 0.5]) + rng.gumbel(size=(3000, 3))).argmax(axis=1)
y, limit = 5 + x + taken + rng.normal(size=3000), rng.exponential(15, 3000)
frame = {"time": np.minimum(y, limit), "event": y <= limit, "mg": 10 * taken, "x": x}
data = km2s.prepare(frame, time="time", event="event", categorical={"dose": "mg"}, covariates=["x"])
results = data.estimate(effects.reweighted(inverse_score), inference=km2s.Bootstrap(199), rng=0)
print(results, results[20] - results[10], sep="\n\n")

lower, upper = results.band()
assert np.all((lower < [1, 2]) & (upper > [1, 2]) & (upper - lower < 1))  # Each dose adds 1.
