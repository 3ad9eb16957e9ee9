"""A reweighting (Oaxaca-Blinder) decomposition of a gap in durations, at any functional."""

import numpy as np

import km2s
from km2s import Distribution, Estimand, PostMap
from km2s.functionals import Mean, Quantile

group_1, group_0 = km2s.kaplan_meier({"treatment": 1}), km2s.kaplan_meier({"treatment": 0})
# Group 0's durations at group 1's covariates are the control arm of an effect on the treated.
reweighted = km2s.setups.unconfounded(target="treated").control


def decompose(functional: PostMap[Distribution, float]) -> dict[str, Estimand[float]]:
    actual_1, between, actual_0 = (f >> functional for f in (group_1, reweighted, group_0))
    return {
        "gap": actual_1 - actual_0,
        "composition": between - actual_0,
        "structure": actual_1 - between,
    }


rng = np.random.default_rng(0)
group = rng.integers(0, 2, 20_000)
x = rng.normal(0.5 * group)
y, limit = 5 + x + 0.3 * group + rng.normal(size=20_000), rng.exponential(15, 20_000)
frame = {"time": np.minimum(y, limit), "event": y <= limit, "group": group, "x": x}
data = km2s.prepare(
    frame, time="time", event="event", binary={"treatment": "group"}, covariates=["x"]
)

truth = {"gap": 0.8, "composition": 0.5, "structure": 0.3}
functionals: list[PostMap[Distribution, float]] = [Mean(), Quantile(0.25)]
for functional in functionals:
    for name, part in decompose(functional).items():
        result = data.estimate(part, name=name, inference=km2s.Analytic())
        print(f"{functional!r:18}{name:13}{result.estimate:.3f} ({result.se:.3f})")
        assert abs(result.estimate - truth[name]) < 3 * result.se
