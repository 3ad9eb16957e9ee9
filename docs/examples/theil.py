"""A new functional: the Theil index. It needs no derivative, but one can be given for speed."""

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
automatic, given = study.effects(
    [restrict >> theil, restrict >> smooth_theil], inference=km2s.Analytic()
)
print(automatic)

assert abs(automatic.estimate - simulation.truth(restrict >> theil)) < 3 * automatic.se
assert abs(automatic.se / given.se - 1) < 1e-4
