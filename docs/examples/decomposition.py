"""A decomposition: how much of a gap between two groups do their covariates explain?"""

import numpy as np

import km2s
from km2s.functionals import Quantile

quartiles = Quantile([0.25, 0.5, 0.75])
group_1, group_0 = (km2s.kaplan_meier().within("treatment", g) >> quartiles for g in (1, 0))
# Group 0's durations at group 1's covariates are the control arm of an effect on the treated.
between = km2s.setups.unconfounded(target="treated").control >> quartiles
parts = km2s.stack({"composition": between - group_0, "structure": group_1 - between})

rng = np.random.default_rng(0)
group = rng.integers(0, 2, 20_000)
x = rng.normal(0.5 * group)
y, limit = 5 + x + 0.3 * group + rng.normal(size=20_000), rng.exponential(15, 20_000)
frame = {"time": np.minimum(y, limit), "event": y <= limit, "group": group, "x": x}
data = km2s.prepare(
    frame, time="time", event="event", binary={"treatment": "group"}, covariates="x"
)
results = data.estimate(parts, name="Decomposition", inference=km2s.Analytic(), rng=0)
print(results, results.test("equal"), sep="\n")

lower, upper = results.band()  # For both parts at all three levels at once.
assert np.all((lower < [[0.5], [0.3]]) & (upper > [[0.5], [0.3]]))
