"""Censoring that depends on the duration: the copula-graphic estimator, over Kendall's tau."""

import numpy as np
from scipy.special import boxcox, inv_boxcox

import km2s
from km2s.core import Cell, Censoring


def clayton(tau: float) -> Censoring:
    """Zheng and Klein's curve, in Rivest and Wells's closed form. At tau = 0 it is Kaplan-Meier."""
    power = -2 * tau / (1 - tau)  # Clayton's generator is minus the Box-Cox transform.

    def masses(sample: km2s.Sample, cells: tuple[Cell, ...]) -> km2s.FloatArray:
        mass = np.zeros(len(sample))
        for cell in cells:  # Its rows are in order of time, with events first at a tie.
            weight, rows = sample.weight[cell.rows], cell.rows[cell.events]
            left = np.append(weight[::-1].cumsum()[::-1], 0) / weight.sum()
            steps = np.diff(boxcox(left.clip(1e-12), power))[cell.events]
            jumps = -np.diff(inv_boxcox(steps.cumsum(), power), prepend=1.0)
            tie = np.unique(sample.time[rows], return_inverse=True)[1]  # Ties share by weight.
            share = sample.weight[rows] / np.bincount(tie, sample.weight[rows]).clip(1e-300)[tie]
            mass[rows] = np.bincount(tie, jumps)[tie] * share * weight.sum() / sample.total
        return mass

    masses.__name__ = f"Clayton's copula, tau = {tau}"
    return masses


rng = np.random.default_rng(0)
treated, frailty = rng.random(9000) < 0.5, rng.gamma(0.5, size=9000)  # This makes tau = 0.5.
y, limit = np.log1p(rng.exponential(size=(2, 9000)) / frailty) / 2  # Each has the hazard 1.
limit *= np.where(treated, 1, 4)  # The treated drop out sooner. The treatment does nothing.
frame = {"t": np.minimum(y, limit), "d": y <= limit, "arm": treated}
for tau in (0.0, 0.25, 0.5, 0.75):
    study = km2s.unconfounded(frame, time="t", event="d", treatment="arm", censoring=clayton(tau))
    result = study.effect(km2s.functionals.Survival(1), inference=km2s.Bootstrap(99), rng=0)
    print(f"tau {tau:.2f}: {result.estimate:.3f} ({result.se:.3f})")
    assert {0.0: result.estimate > 4 * result.se, 0.5: abs(result.estimate) < 0.04}.get(tau, True)
