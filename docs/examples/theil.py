"""A new functional: the Theil index, and then its derivative."""

import numpy as np

import km2s


@km2s.functional
def theil(f: km2s.Distribution) -> float:
    mean = f.integrate(lambda y: y)
    return f.integrate(lambda y: y * np.log(y)) / mean - float(np.log(mean))


def theil_slope(f: km2s.Distribution) -> km2s.FloatArray:
    """The derivative of the index in the mass of each atom."""
    mean, y = f.integrate(lambda y: y), f.support
    slope: km2s.FloatArray = y * (np.log(y / mean) - theil(f) - 1) / mean
    return slope


smooth_theil = theil.with_derivative(theil_slope)

simulation = km2s.simulate.instrumental(5000, rng=0)
study = km2s.instrumental(
    simulation.data,
    time="time",
    event="event",
    treatment="treatment",
    instrument="instrument",
    covariates=["x"],
)
restrict = km2s.functionals.Restrict(2.5)
resampled = study.effect(restrict >> theil, rng=0)
analytic = study.effect(restrict >> smooth_theil, inference=km2s.Analytic())
print(analytic)

assert abs(analytic.estimate - simulation.truth(restrict >> theil)) < 3 * analytic.se
assert abs(analytic.se / resampled.se - 1) < 0.1
