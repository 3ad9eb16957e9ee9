"""The designs, each with its true distributions."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from attrs import frozen
from scipy import special

from km2s.core import DataError, Distribution, FloatArray, PostMap

_Seed: TypeAlias = int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None
_ATOMS = 200_000
_LEVELS = (np.arange(_ATOMS) + 0.5) / _ATOMS
# For each of the paper's designs, how much of X is in Y₀, and of X and e₁ in Y₁ − Y₀.
_PAPER = {1: (0, 0), 2: (0, 1), 3: (1, 0), 4: (1, 1)}


@frozen(eq=False, repr=False)
class Simulation:
    """A simulated sample, and the true distributions that an estimator should find.

    Attributes
    ----------
    data : dict of arrays
        Ready for the design's setup.
    treated, control : Distribution
        The truth, as 200,000 equally likely atoms, so that any functional applies to it.
    """

    data: dict[str, FloatArray]
    treated: Distribution
    control: Distribution

    def truth(self, functional: PostMap[Distribution, object]) -> FloatArray:
        """The true effect, treated minus control, to about four decimals. Curves need a grid."""
        treated, control = functional(self.treated), functional(self.control)
        if not np.array_equal(getattr(treated, "index", 0), getattr(control, "index", 0)):
            raise DataError("Give the functional its points, as in CDF(result.index).")
        effect: FloatArray = np.asarray(treated) - np.asarray(control)
        return effect


def paper(design: int, n: int, *, censored: float = 0.3, rng: _Seed = None) -> Simulation:
    """One of the paper's four designs for `km2s.unconfounded`. The ATE and the median effect are 1.

    X, e₀ and e₁ are standard normal, and P(T = 1 | X) = logistic(X / 2).

    1. Y₀ = e₀ and Y₁ = Y₀ + 1.
    2. Y₀ = e₀ and Y₁ = Y₀ + 1 + e₁.
    3. Y₀ = X + e₀ and Y₁ = Y₀ + 1 + X.
    4. Y₀ = X + e₀ and Y₁ = Y₀ + 1 + X + e₁.

    Censoring times are exponential, at the rate that censors the share `censored` on average.

    Examples
    --------
    >>> from km2s.functionals import Mean
    >>> simulation = paper(4, 1000, rng=0)
    >>> print(list(simulation.data), simulation.truth(Mean()).round(3))
    ['time', 'event', 'treatment', 'x'] 1.0
    """
    if design not in _PAPER:
        raise DataError(f"design is 1, 2, 3 or 4; got {design!r}.")
    generator, (b, c) = _generator(n, censored, rng), _PAPER[design]
    x, e0, e1 = generator.standard_normal((3, n))
    t = _coin(generator, special.expit(x / 2))
    y = b * x + e0 + t * (1 + b * x + c * e1)
    data = _censor(generator, y, _paper_rate(design, censored), treatment=t, x=x)
    return Simulation(data, _normal(1, math.sqrt(1 + 4 * b + c)), _normal(0, math.sqrt(1 + b)))


def instrumental(
    n: int, *, censored: float = 0.3, one_sided: bool = False, rng: _Seed = None
) -> Simulation:
    """An offer that not everyone follows, for `km2s.instrumental`. The truth is the compliers'.

    P(Z = 1 | X) = logistic(X / 2). 60% comply, and the rest are never-takers, or half of them
    always-takers unless `one_sided`. Log durations are X / 4 + e / 2, plus 0.4 if treated, plus 0.5
    for always-takers and −0.3 for never-takers. Each (T, Z) cell has a censoring rate of its own.

    Examples
    --------
    >>> from km2s.functionals import Quantile
    >>> print(instrumental(1000, rng=0).truth(Quantile(0.5)).round(3))
    0.492
    """
    generator = _generator(n, censored, rng)
    x, e = generator.standard_normal((2, n))
    z, kind = _coin(generator, special.expit(x / 2)), generator.random(n)
    always, never = (kind > 0.8) & (not one_sided), (kind > 0.6) & ((kind <= 0.8) | one_sided)
    t = np.where(always, 1.0, np.where(never, 0.0, z))
    y = np.exp(x / 4 + e / 2 + 0.4 * t + 0.5 * always - 0.3 * never)
    rates = _scaled(1 - 0.3 * t + 0.4 * z, y, censored)
    data = _censor(generator, y, rates, treatment=t, instrument=z, x=x)
    spread = math.hypot(1 / 4, 1 / 2)
    return Simulation(data, _normal(0.4, spread, np.exp), _normal(0, spread, np.exp))


def changes_in_changes(n: int, *, censored: float = 0.3, rng: _Seed = None) -> Simulation:
    """Two groups in two periods, n rows in each cell, for `km2s.changes_in_changes`.

    A trait U is uniform for the controls and has density (1 + u) / 1.5 for the treated. Untreated
    durations are 2U before and 2U + U² after, and treatment multiplies them by 1.25. Each cell has
    a censoring rate of its own.

    Examples
    --------
    >>> from km2s.functionals import Mean
    >>> print(changes_in_changes(250, rng=0).truth(Mean()).round(3))
    0.375
    """
    generator = _generator(n, censored, rng)
    group, period = np.repeat([0.0, 0.0, 1.0, 1.0], n), np.repeat([0.0, 1.0, 0.0, 1.0], n)
    level = generator.random(4 * n)
    u = np.where(group == 1, np.sqrt(1 + 3 * level) - 1, level)
    y = (2 * u + period * u**2) * (1 + 0.25 * group * period)
    rates = _scaled(1 + 0.4 * group - 0.3 * period, y, censored)
    trait = np.sqrt(1 + 3 * _LEVELS) - 1
    untreated = 2 * trait + trait**2
    data = _censor(generator, y, rates, group=group, period=period)
    return Simulation(data, _atoms(1.25 * untreated), _atoms(untreated))


def dependent_censoring(n: int, *, discrete: bool = False, rng: _Seed = None) -> Simulation:
    """A design for `km2s.unconfounded` in which Kaplan-Meier weights are wrong.

    Y is exponential with mean exp(0.8X + 0.5T), C is exponential with mean 2·exp(0.8X), and
    P(T = 1 | X) = logistic(X / 2). X is standard normal, or with `discrete` it is ±1.

    Examples
    --------
    >>> from km2s.functionals import RestrictedMean
    >>> print(dependent_censoring(1000, rng=0).truth(RestrictedMean(2)).round(3))
    0.245
    """
    generator = _generator(n, 0.0, rng)
    x = generator.standard_normal(n)
    x = np.sign(x) if discrete else x
    t = _coin(generator, special.expit(x / 2))
    y = generator.exponential(np.exp(0.8 * x + 0.5 * t))
    data = _censor(generator, y, 0.5 * np.exp(-0.8 * x), treatment=t, x=x)
    untreated = _exponential_mixture(0.8, discrete)
    return Simulation(data, _atoms(untreated * math.exp(0.5)), _atoms(untreated))


def fixed_end(n: int, *, rng: _Seed = None) -> Simulation:
    """A cohort that is followed to a fixed date, for `km2s.unconfounded`. There is no effect.

    X, the time of entry, is uniform on (0, 8), and P(T = 1 | X) = logistic(X / 2 − 2). Y is
    exponential with mean 4, and is censored at 10 − X.

    Examples
    --------
    >>> from km2s.functionals import Survival
    >>> print(fixed_end(1000, rng=0).truth(Survival(7)))
    0.0
    """
    generator = _generator(n, 0.0, rng)
    x = generator.uniform(0, 8, n)
    t, y = _coin(generator, special.expit(x / 2 - 2)), generator.exponential(4, n)
    data = {"time": np.minimum(y, 10 - x), "event": 1.0 * (y <= 10 - x), "treatment": t, "x": x}
    return Simulation(data, *[_atoms(-4 * np.log1p(-_LEVELS))] * 2)


def proportional_hazards(n: int, *, rng: _Seed = None) -> Simulation:
    """Covariates ``x1``, ``x2`` and ``x3`` drive treatment, duration and censoring alike.

    They are standard normal, and P(T = 1 | X) = logistic(0.8X₁ − 0.5X₂). The hazard of the event is
    exp(0.7X₁ + 0.4X₂ + 0.9X₃ − 0.4T), and that of censoring is exp(0.6X₁ + 0.5X₃) / 2.

    Examples
    --------
    >>> from km2s.functionals import CDF
    >>> print(proportional_hazards(1000, rng=0).truth(CDF(2)).round(4))
    -0.0841
    """
    generator = _generator(n, 0.0, rng)
    x1, x2, x3 = generator.standard_normal((3, n))
    t = _coin(generator, special.expit(0.8 * x1 - 0.5 * x2))
    y = generator.exponential(np.exp(0.4 * t - 0.7 * x1 - 0.4 * x2 - 0.9 * x3))
    data = _censor(generator, y, np.exp(0.6 * x1 + 0.5 * x3) / 2, treatment=t, x1=x1, x2=x2, x3=x3)
    untreated = _exponential_mixture(math.hypot(0.7, 0.4, 0.9))
    return Simulation(data, _atoms(untreated * math.exp(0.4)), _atoms(untreated))


def _generator(n: int, censored: float, rng: _Seed) -> np.random.Generator:
    if not isinstance(n, int | np.integer) or n < 1:
        raise DataError(f"n must be a positive whole number; got {n!r}.")
    if not 0 <= censored <= 0.6:
        raise DataError(f"censored is a share from 0 to 0.6; got {censored!r}.")
    return np.random.default_rng(rng)


def _coin(generator: np.random.Generator, chance: FloatArray) -> FloatArray:
    return (generator.random(len(chance)) < chance).astype(np.float64)


def _censor(
    generator: np.random.Generator, y: FloatArray, rate: float | FloatArray, **columns: FloatArray
) -> dict[str, FloatArray]:
    with np.errstate(divide="ignore"):
        limit = generator.standard_exponential(len(y)) / rate
    return {"time": np.minimum(y, limit), "event": (y <= limit).astype(np.float64), **columns}


def _solve(share: Callable[[float], float], censored: float) -> float:
    """The rate at which this share is censored."""
    from scipy.optimize import brentq  # Slow to import, and needed only here.

    if share(1e6) <= censored:
        raise DataError(
            f"This design can censor at most {share(1e6):.0%}: negative times never are."
        )
    return float(brentq(lambda rate: share(rate) - censored, 0.0, 1e6)) if censored else 0.0


def _scaled(relative: FloatArray, y: FloatArray, censored: float) -> FloatArray:
    """Rates in these proportions, which censor the given share of these durations on average."""
    exposure = (relative * y)[:: max(1, len(y) // 100_000)]
    return relative * _solve(lambda rate: float(-np.expm1(-rate * exposure).mean()), censored)


def _normal_nodes() -> tuple[FloatArray, FloatArray]:
    nodes, weights = special.roots_hermitenorm(80)
    return nodes, weights / weights.sum()


@functools.cache
def _paper_rate(design: int, censored: float) -> float:
    (b, c), (x, weights) = _PAPER[design], _normal_nodes()

    def lost(rate: float, mean: FloatArray, sd: float) -> FloatArray:
        """P(C < Y) = E[1 − exp(−rate·Y); Y > 0] for a normal Y."""
        z = mean / sd
        kept = np.exp((rate * sd) ** 2 / 2 - rate * mean + special.log_ndtr(z - rate * sd))
        chance: FloatArray = special.ndtr(z) - kept
        return chance

    def share(rate: float) -> float:
        p = special.expit(x / 2)
        both = p * lost(rate, 1 + 2 * b * x, math.sqrt(1 + c)) + (1 - p) * lost(rate, b * x, 1.0)
        return float(weights @ both)

    return _solve(share, censored)


@functools.cache
def _exponential_mixture(spread: float, discrete: bool = False) -> FloatArray:
    """The quantiles of an exponential time whose log mean is spread × X."""
    x, weights = (np.array([-1.0, 1.0]), np.full(2, 0.5)) if discrete else _normal_nodes()
    grid = np.geomspace(1e-8, 1e3, 20_000) ** max(1.0, spread)
    return np.interp(_LEVELS, -np.expm1(-np.outer(grid, np.exp(-spread * x))) @ weights, grid)


def _atoms(values: FloatArray) -> Distribution:
    return Distribution(values, np.full(_ATOMS, 1 / _ATOMS))


@functools.cache
def _normal(mean: float, sd: float, then: np.ufunc = np.positive) -> Distribution:
    return _atoms(then(mean + sd * special.ndtri(_LEVELS)))
