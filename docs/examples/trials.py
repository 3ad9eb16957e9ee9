"""A sequence of emulated trials: one begins in each period, for all who are still untreated.

A person is a subject of every trial that they could have joined, so the person is the cluster.
"""

import numpy as np
import pandas as pd

import km2s
from km2s.functionals import Survival

# A row for each person and month. The sick start the drug sooner, and it does nothing.
rng, n, months = np.random.default_rng(0), 3000, []
sickness, on_drug, alive = rng.standard_normal(n), np.zeros(n, dtype=bool), np.ones(n, dtype=bool)
for month in range(12):
    naive = ~on_drug
    on_drug = on_drug | (rng.exponential(size=n) < 0.1 * np.exp(0.5 * sickness))
    died = rng.exponential(size=n) < 0.04 * np.exp(0.7 * sickness)
    row = {"person": np.arange(n), "month": month, "naive": naive, "drug": on_drug, "died": died}
    months.append(pd.DataFrame(row).assign(sickness=sickness)[alive])
    alive, sickness = alive & ~died, 0.8 * sickness + 0.6 * rng.standard_normal(n)
records = pd.concat(months)

trials = []
for first in range(6):
    eligible = records.person[(records.month == first) & records.naive]
    rows = records[records.person.isin(eligible) & (records.month >= first)]
    since = rows.month - first  # Each trial has its own clock.
    trials.append(rows.assign(subject=first * n + rows.person, start=since, stop=since + 1))

study = km2s.per_protocol(
    pd.concat(trials), id="subject", entry="start", time="stop", event="died",
    treatment="drug", covariates=["sickness"], cluster="person",
)  # fmt: skip
result = study.effect(Survival(6), inference=km2s.Analytic())
print(result)
assert abs(result.estimate) < 3 * result.se < 0.06
