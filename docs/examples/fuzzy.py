"""Fuzzy changes-in-changes (de Chaisemartin and D'Haultfœuille 2018), for those who switch."""

import numpy as np

import km2s
from km2s import Distribution, Estimand
from km2s.core import gather
from km2s.functionals import Counterfactual, RestrictedMean


def switchers(d: int) -> Estimand[Distribution]:
    """The law of their duration with d = 1 or 0. The controls' share treated must not change."""
    f = [km2s.kaplan_meier({"d": d, "group": g, "period": t}) for g in (0, 1) for t in (0, 1)]
    share = km2s.sample_mean(lambda sample, _: sample["d"] == d, km2s.no_nuisance)
    before, after = (share.within("period", t).within("group", 1) for t in (0, 1))
    carried = gather(f[2], f[0], f[1]) >> Counterfactual()
    return (after * f[3] - before * carried) / (after - before)


def draw(rng: np.random.Generator, n: int = 8000) -> km2s.Study:
    group, period = rng.integers(0, 2, (2, n))
    d = rng.random(n) < 0.25 + 0.5 * group * period
    trait = rng.random(n) ** (1 - 0.2 * group)
    y, end = (1 + period) * trait + 0.5 * d, rng.exponential(6, n)
    frame = {"time": np.minimum(y, end), "event": y <= end}
    roles = {"d": d, "group": group, "period": period}
    data = km2s.prepare(frame, time="time", event="event", binary=roles)
    return km2s.Study(data, km2s.Setup(treated=switchers(1), control=switchers(0), name="fuzzy"))


# Switchers' durations are 2U + 0.5 and 2U, where P(U ≤ u) = u^1.25.
FUNCTIONAL, TRUTH = RestrictedMean(1.5), 2 * (0.75**2.25 - 0.5**2.25) / 2.25
for inference in (km2s.Analytic(), km2s.Bootstrap(199)):
    result = draw(np.random.default_rng(0)).effect(FUNCTIONAL, inference=inference, rng=0)
    print(result)
    assert abs(result.estimate - TRUTH) < 3 * result.se < 0.2
