"""How a distribution's CDF and quantiles move with its masses."""

from statistics import NormalDist

import numpy as np

from km2s.core.arrays import FloatArray, padded, tail_sums
from km2s.core.caveats import silenced
from km2s.core.distribution import Distribution


def at_or_above(f: Distribution, times: FloatArray, values: FloatArray) -> FloatArray:
    """For each atom, the total of the values at the times not below it: the CDF's pullback.

    The times run along the last axis of the values.
    """
    order = times.argsort()
    totals = padded(tail_sums(values[..., order]), after=1)
    return totals.repeat(np.diff(f.count(times[order]), prepend=0, append=len(f.support)), -1)


def sparsity(f: Distribution, levels: FloatArray, bandwidth: float | None = None) -> FloatArray:
    """1 / density at each quantile, as the slope of Q over τ ± bandwidth. It is 0 where Q is NaN.

    A quantile moves by minus this times the change in the CDF there.
    """
    # The last atom may be a heap, as after Restrict. Q is flat there, so slopes stop short.
    below_last = f.mass[f.support <= f.horizon].cumsum()[:-1].max(initial=0.0)
    top = np.where(levels <= below_last, below_last, f.reach)
    reach = bandwidth or hall_sheather(f, levels)
    low, high = np.maximum(levels - reach, 0.0), np.minimum(levels + reach, top)
    with silenced():
        quantiles, lows, highs = f.quantile(np.array([levels, low, high]))
    slope = np.zeros(len(levels))
    np.divide(highs - lows, high - low, out=slope, where=~np.isnan(quantiles))
    return slope


def density(f: Distribution, times: FloatArray) -> FloatArray:
    """The slope of F across the atoms about each time, as many as `sparsity` would span.

    It is 0 outside the atoms, and leaves out the last one, which may be a heap.
    """
    inside = (f.mass != 0) & (f.support <= f.horizon)
    atoms, mass = f.support[inside], f.mass[inside]
    if len(atoms) < 3:
        return np.zeros(len(times))
    # Sizes place the window, since signed masses would not order it.
    shares, place = np.abs(mass[:-1]).cumsum(), atoms.searchsorted(times).clip(1, len(atoms) - 2)
    levels = shares[place - 1]
    reach = hall_sheather(f, levels)
    low = np.minimum(shares.searchsorted(levels - reach), place - 1)
    high = shares.searchsorted(levels + reach).clip(place, len(atoms) - 2)
    steps = mass.cumsum()
    slope = (steps[high] - steps[low]) / (atoms[high] - atoms[low])
    return np.where((atoms[0] <= times) & (times < atoms[-1]), slope, 0.0)


def hall_sheather(f: Distribution, levels: FloatArray) -> FloatArray:
    """Hall and Sheather's (1988) bandwidth for 95% intervals, on the scale of levels.

    The sample size is read off the distribution, as the number of typical atoms that would make
    it up. Tied or signed masses lower it, and so widen the bandwidth. With z the normal quantile of
    the level, kept between 1% and 99%, and φ the normal density, it is

        (1.96² · 1.5·φ(z)² / (2z² + 1) / n)^(1/3)
    """
    sizes = np.abs(f.mass[f.mass != 0])
    n = 1 / (np.median(sizes) * max(sizes.sum(), 1.0)) if sizes.size else 1.0
    z = np.array([*map(NormalDist().inv_cdf, levels.clip(0.01, 0.99).tolist())])
    shape = 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1)
    bandwidth: FloatArray = (1.96**2 * shape / n) ** (1 / 3)
    return bandwidth
