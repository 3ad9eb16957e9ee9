"""Changes-in-changes with staggered adoption: averaged over cohorts, and with a placebo."""

import numpy as np

import km2s
from km2s.core import gather, kaplan_meier, no_nuisance, sample_mean
from km2s.functionals import Counterfactual, Quantile


def cohort(g: int, lag: int) -> km2s.Setup:
    """Cohort g, `lag` periods after it adopts in period g + 1. Cohort 0 never adopts."""
    after, before = g + 1 + lag, g + min(lag, 0)  # A placebo compares two untreated periods.
    cells = (g, after), (g, before), (0, before), (0, after)
    f11, f10, f00, f01 = (kaplan_meier({"cohort": c, "period": t}) for c, t in cells)
    return km2s.Setup(treated=f11, control=gather(f10, f00, f01) >> Counterfactual())


def averaged(lag: int) -> km2s.Setup:
    """The cohorts' laws, mixed by their sizes. So a quantile is that of all who are treated."""
    size = sample_mean(lambda s, _: s["cohort"] == 1, no_nuisance)
    share = size / sample_mean(lambda s, _: s["cohort"] > 0, no_nuisance)
    early, late = cohort(1, lag), cohort(2, lag)
    treated = share * early.treated + (1 - share) * late.treated
    return km2s.Setup(treated=treated, control=share * early.control + (1 - share) * late.control)


def draw(rng: np.random.Generator, lag: int = 0, n: int = 9000) -> km2s.Study:
    g, t, end = rng.choice([0, 0, 1, 2], n), rng.integers(4, size=n), rng.exponential(8, n)
    y = rng.beta(2 + g / 2, 3) * (2 + t / 2) + 0.3 * ((t > g) & (g > 0))
    frame, roles = {"time": np.minimum(y, end), "event": y <= end}, {"cohort": g, "period": t}
    data = km2s.prepare(frame, time="time", event="event", categorical=roles)
    return km2s.Study(data, averaged(lag))


FUNCTIONAL, TRUTH = Quantile(0.5), 0.3
for lag, truth in ((0, TRUTH), (-1, 0.0)):  # The effect on adoption, and a placebo before it.
    result = draw(np.random.default_rng(0), lag).effect(FUNCTIONAL, inference=km2s.Analytic())
    print(result)
    assert abs(result.estimate - truth) < 3 * result.se < 0.2
