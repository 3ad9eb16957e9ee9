"""The benchmarks' data, and the loop that a Python user would write without km2s."""

import numpy as np
from scipy.special import expit

import km2s

COVARIATES = [f"x{j}" for j in range(5)]
LEVELS = np.linspace(0.1, 0.9, 17)
REPLICATES = {1_000: 999, 10_000: 999, 100_000: 299}  # How many are timed, by the number of rows.


def data(n, *, tied=False, seed=0):
    """Five covariates, a logit assignment, and about 30% censoring."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((5, n))
    index = np.array([0.4, -0.3, 0.2, 0.1, 0.0]) @ x
    offer = rng.random(n) < expit(index)
    y = np.exp(0.3 * x[0] - 0.2 * x[1] + 0.3 * offer + 0.5 * rng.standard_normal(n))
    limit = rng.exponential(3.6, n)
    if tied:
        y, limit = np.ceil(8 * y), np.ceil(8 * limit)
    return {
        "time": np.minimum(y, limit),
        "event": y <= limit,
        "treatment": offer,
        "took": np.where(rng.random(n) < 0.7, offer, rng.random(n) < 0.5),
        "period": rng.random(n) < 0.5,
        "entry": np.minimum(y, limit)
        * np.maximum(np.random.default_rng(1).uniform(-0.25, 1, n), 0),
        "start": np.where(offer, np.minimum(y, limit) * rng.random(n), np.nan),
        **dict(zip(COVARIATES, x, strict=True)),
    }


def study(frame, setup="unconfounded", **options):
    roles = {"time": "time", "event": "event"}
    if setup == "changes_in_changes":
        return km2s.changes_in_changes(
            frame, **roles, group="treatment", period="period", **options
        )
    options = {"covariates": COVARIATES} | options
    if setup == "dynamic":
        return km2s.dynamic(frame, **roles, start="start", within=0.5, **options)
    if setup == "difference_in_differences":
        return km2s.difference_in_differences(
            frame, **roles, group="treatment", period="period", **options
        )
    if setup == "instrumental":
        return km2s.instrumental(
            frame, **roles, treatment="took", instrument="treatment", **options
        )
    return km2s.unconfounded(frame, **roles, treatment="treatment", **options)


def pooled_logit(frame):
    """One per-protocol estimate by hand: a logit of leaving on a row a period, and weighted curves.

    It is the same work on irregular times, though no longer the same model.
    """
    import statsmodels.api as sm
    from lifelines import KaplanMeierFitter

    rows = frame.sort_values(["id", "start"])
    subjects = rows.groupby("id")
    arm, later = subjects["a"].transform("first"), subjects.cumcount() > 0
    left = rows["a"] != arm
    times_left = left.groupby(rows["id"]).cumsum()
    rows = rows.assign(arm=arm, left=left, later=later, stay=1.0)[times_left - left == 0]
    design = sm.add_constant(rows[["x", "m", "start"]])
    first = rows[~rows["later"]]
    score = sm.Logit(first["arm"].astype(float), sm.add_constant(first[["x", "m"]])).fit(disp=0)
    rows.loc[first.index, "stay"] = np.abs(1 - first["arm"] - score.predict())
    for own in (rows["later"] & rows["arm"], rows["later"] & ~rows["arm"]):
        model = sm.Logit(rows["left"][own].astype(float), design[own]).fit(disp=0)
        rows.loc[own, "stay"] = 1 - model.predict()
    rows = rows.assign(weight=1 / rows.groupby("id")["stay"].cumprod())[~rows["left"]]
    return [
        KaplanMeierFitter().fit(
            own["stop"], own["event"], entry=own["start"], weights=own["weight"]
        )
        for _, own in rows.groupby("arm")
    ]


def baseline(frame, replicates, seed=0):
    """Resample a pandas frame, then fit a statsmodels logit and a lifelines curve for each arm."""
    import statsmodels.api as sm
    from lifelines import KaplanMeierFitter

    rng, draws = np.random.default_rng(seed), []
    for _ in range(replicates):
        sample = frame.sample(frac=1, replace=True, random_state=rng, ignore_index=True)
        treated = sample["treatment"]
        model = sm.Logit(treated.astype(float), sm.add_constant(sample[COVARIATES]))
        score = model.fit(disp=0).predict()
        quantiles = []
        for rows, weight in ((treated, 1 / score), (~treated, 1 / (1 - score))):
            curve = KaplanMeierFitter().fit(
                sample["time"][rows], sample["event"][rows], weights=weight[rows.to_numpy()]
            )
            cdf = 1 - curve.survival_function_.to_numpy()[:, 0]
            quantiles.append(np.append(curve.timeline, np.nan)[cdf.searchsorted(LEVELS)])
        draws.append(quantiles[0] - quantiles[1])
    return np.array(draws)
