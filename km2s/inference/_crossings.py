"""A quantile's limits, read off the limits of the CDF, so that they need no density.

The CDF's variance is estimated at the quantiles and at some times about them, and interpolated.
"""

import numpy as np
from attrs import frozen

from km2s.core import (
    Batched,
    Distribution,
    FloatArray,
    IntArray,
    Pullback,
    Shape,
    at_or_above,
)
from km2s.inference._probing import chance_of_escape
from km2s.inference._rules import Crossings, Jeffreys, Rule
from km2s.inference._sizes import Sizes

# The variance changes little until the events still to come have fallen by this factor.
_THINNING = 1.25
# No limit lies further from its level than 8 errors, and an error is at most ½ / √(rows at risk).
_WINDOW = 4.0
# A limit is exact within 1 / 0.03 atoms of the quantile. Further out it is rounded outwards by at
# most this share of its distance, so that a result need not keep every atom.
_ROUNDING = 0.03
_FEW_ATOMS = 60  # A formula's limits can change much from one of so few to the next.
_ACROSS = 20  # The atoms at which more than a few are read.
_DEVIATES = np.linspace(0.0, 8.0, 65)


@frozen(eq=False)
class CdfAt:
    """The CDF at fixed times inside the horizon, with no caveats. A time of NaN gives NaN."""

    times: FloatArray
    label = "CDF"
    value_range = (0.0, 1.0)

    def value_shape(self, f: Distribution, /, *_: bool) -> Shape:
        return Shape("share", points=self.times)

    def __call__(self, f: Distribution, /) -> FloatArray:
        return np.where(np.isnan(self.times), np.nan, f._up_to(self.times))

    def pullback(self, f: Distribution, /) -> Pullback:
        return Batched(lambda gradient: at_or_above(f, np.nan_to_num(self.times), gradient))


def times_about(
    f: Distribution, levels: FloatArray, quantiles: FloatArray, sizes: Sizes
) -> FloatArray:
    """The further times at which the CDF's variance is wanted. A large sample needs hardly any."""
    atoms, steps = _steps(f)
    if not atoms.size:
        return atoms
    rungs = np.arange(np.log(len(atoms)) // np.log(_THINNING) + 1)
    places = np.unique(len(atoms) - np.round(_THINNING**rungs).astype(np.intp))
    at_risk = sizes.kish * sizes.at_risk.at(quantiles).counts / len(sizes.times)
    near = np.abs(steps[places, None] - levels) * np.sqrt(at_risk) < _WINDOW
    wanted: FloatArray = atoms[places[(near & ~np.isnan(quantiles)).any(axis=1)]]
    return wanted


def times_to_read(f: Distribution, times: FloatArray) -> FloatArray:
    """Where a formula's CDF needs limits: at these times, before its atoms, and across them."""
    atoms = _steps(f)[0]
    first = atoms[0] if atoms.size else 0.0
    across = atoms if len(atoms) <= _FEW_ATOMS else atoms[:: len(atoms) // _ACROSS]
    return np.unique([first - max(1, abs(first)), *across, *times[~np.isnan(times)]])


def crossings(
    f: Distribution,
    levels: FloatArray,
    quantiles: FloatArray,
    known: tuple[FloatArray, FloatArray | Rule],
    sizes: Sizes,
) -> Crossings:
    """The rule for these quantiles.

    What is `known` are some times, and the CDF's variances there, or else its limits.
    """
    atoms, steps = _steps(f)
    # Place 0 is the stretch before the first atom, and each later place starts at an atom.
    start = 0.0 if sizes.times.min(initial=0.0) >= 0 <= atoms.min(initial=0.0) else -np.inf
    times, steps = np.concatenate([[start], atoms, [np.inf]]), np.append(0.0, steps)
    usable = np.flatnonzero(~np.isnan(known[0]))
    nodes, first = np.unique(atoms.searchsorted(known[0][usable], "right"), return_index=True)
    own = atoms.searchsorted(np.nan_to_num(quantiles), "right")[:, None]
    distances, errors = _distances(len(atoms)), known[1]

    def deviates(places: IntArray) -> FloatArray:
        """The deviate at which the CDF's limit at each place reaches its row's level."""
        flat, level = places.clip(0, len(atoms)).ravel(), levels.repeat(places.shape[1])
        if not isinstance(errors, np.ndarray):
            node = np.interp(flat, nodes, usable[first])
            return _reaching(errors, node, level - steps[flat]).reshape(places.shape)
        variance = np.interp(flat, np.append(0, nodes), np.append(0.0, errors[usable[first]]))
        uncensored = chance_of_escape(CdfAt(times[flat]), sizes, np.ones(len(flat)))
        law = Jeffreys.of(
            steps[flat], variance, (0.0, 1.0), sizes, of_rows=True, uncensored=uncensored
        )
        return law.deviate(level).reshape(places.shape)

    # The quantile may be later than an atom for as long as the CDF's lower limit there is below the
    # level. It may be as early as an atom once the upper limit there is above it.
    later, earlier = own + distances, own - distances
    rising = np.where(later[:, :-1] > len(atoms), np.inf, -deviates(later[:, :-1]))
    falling = deviates(earlier[:, :-1] - 1)
    return Crossings(
        quantiles,
        times[earlier.clip(0)],
        np.maximum.accumulate(falling, axis=1),
        times[later.clip(max=len(atoms) + 1)],
        np.maximum.accumulate(rising, axis=1),
        sizes.tied,
    )


def _reaching(rule: Rule, points: FloatArray, moves: FloatArray) -> FloatArray:
    """The deviates at which limits have moved so far, at points that may lie between the rule's."""
    each = np.arange(len(rule.centre))
    z = np.append(-_DEVIATES[:0:-1], _DEVIATES)
    moved = rule.limit(z[:, None] + 0 * each) - rule.centre
    paths = np.transpose([np.interp(points, each, at_one_deviate) for at_one_deviate in moved])
    return np.array([np.interp(move, path, z) for move, path in zip(moves, paths, strict=True)])


def _steps(f: Distribution) -> tuple[FloatArray, FloatArray]:
    """The atoms inside the horizon, and the CDF at each."""
    inside = f.support <= f.horizon
    return f.support[inside], f.mass[inside].cumsum()


def _distances(atoms: int) -> IntArray:
    """0, 1, 2, ... and then in growing steps, to more than this many atoms."""
    growth = (1 + _ROUNDING) ** np.arange(np.log(atoms + 2) // np.log1p(_ROUNDING) + 2)
    return np.append(0, np.unique(growth.astype(np.intp)))
