"""The rules that give an estimate's confidence limit at any normal deviate.

A rule's ``limit(z)`` takes one deviate for each point, or several rows of them. It is the lower
limit for a negative z and the upper for a positive one, so that −1.96 and 1.96 give the 95%
interval. It never falls as z rises. Intervals, bands and tests are all read off that one function,
and so they agree.

Rules hold numbers only, and are stored with a result. Those here are for a value that is read from
the rows, and those in `_joint_rules` for one that is made of parts.
"""

from functools import cached_property
from typing import Protocol

import numpy as np
from attrs import frozen
from scipy import special

from km2s.core import FloatArray, IntArray
from km2s.inference._sizes import Sizes

# Past this deviate a tail's probability is lost in rounding, and limits go on in a straight line.
FAR = 8.0
_DRAWS_IN_A_TAIL = 25  # With fewer beyond it, a percentile is mostly noise. That is 2.5% of 999.
_EVENTS_TO_TRUST = 10.0  # Events' worth at which an estimated variance and its floor count alike.


class Rule(Protocol):
    """The limits of k estimates. `centre` is the nearest possible value to each."""

    @property
    def centre(self) -> FloatArray: ...
    def limit(self, z: FloatArray, /) -> FloatArray: ...


@frozen(eq=False)
class Symmetric:
    """centre + z·error."""

    centre: FloatArray
    error: FloatArray

    def limit(self, z: FloatArray, /) -> FloatArray:
        return self.centre + z * self.error


@frozen(eq=False)
class Logarithmic:
    """centre·exp(z·error), for a positive quantity. The error is that of its log."""

    centre: FloatArray
    error: FloatArray

    def limit(self, z: FloatArray, /) -> FloatArray:
        return self.centre * np.exp(z * self.error)


@frozen(eq=False, slots=False)
class Percentiles:
    """The draws' percentile at Φ(stretch·z), for a quantity about which nothing is declared.

    Further out than the draws can tell, as a band needs, the limit goes on by standard errors.
    """

    centre: FloatArray
    deviations: FloatArray
    se: FloatArray
    stretch: float

    def limit(self, z: FloatArray, /) -> FloatArray:
        count = (~np.isnan(self._ordered)).sum(axis=0)
        reach = -special.ndtri(np.minimum(0.025, _DRAWS_IN_A_TAIL / (count + 1)))
        inner = (self.stretch * z).clip(-reach, reach)
        rank = (special.ndtr(inner) * (count + 1) - 1).clip(0, np.maximum(count - 1, 0))
        below, above = (
            self._ordered[np.nan_to_num(whole).astype(np.intp), np.arange(len(count))]
            for whole in (np.floor(rank), np.ceil(rank))
        )
        percentile = below + rank % 1 * (above - below)
        further = (self.stretch * z - inner) * self.se
        return on_its_side(self.centre, z, percentile + further)

    @cached_property
    def _ordered(self) -> FloatArray:
        return np.sort(self.deviations, axis=0)  # NaN sorts last.


@frozen(eq=False)
class Jeffreys:
    """The quantiles of start + width·Beta(a, b), for an average of bounded values.

    A difference of cells can be skewed either way. Its limits are never nearer to the centre than
    √(z²·`variance` + (z²·`jump` / 2)²). That is the normal limit, with what Jeffreys' would add for
    a cell of rows that heavy if it had no event. For any other average both fields are 0.
    """

    centre: FloatArray
    start: FloatArray
    width: FloatArray
    a: FloatArray
    b: FloatArray
    variance: FloatArray
    jump: FloatArray

    @staticmethod
    def of(
        estimate: FloatArray,
        variance: FloatArray,
        ends: tuple[FloatArray | float, FloatArray | float],
        sizes: Sizes,
        *,
        of_rows: bool,
        uncensored: FloatArray,
    ) -> "Jeffreys":
        """The beta law with the estimate's mean and variance, after half a row joins at each end.

        An arm that has had few events by chance shows too small a variance just when its estimate
        is too low, and symmetric limits then miss. The two half rows stand for what it has not
        seen. For x events among n equal rows this is Jeffreys' Beta(x + ½, n − x + ½), and with
        weights it is close to Korn and Graubard's (1998) interval at an effective size.

        Parameters
        ----------
        ends : (low, high)
            The least and the greatest value that a row can have.
        of_rows : bool
            Whether every row is at one end or the other, so that the average is a share of rows.
        uncensored : array
            The chance of escaping censoring until the value is known. Like any row that has
            escaped, a half row stands in for those that have not.
        """
        low, width = ends[0], np.subtract(ends[1], ends[0])
        unit = np.where(width > 0, width, 1.0)
        p, v = ((estimate - low) / unit).clip(0.0, 1.0), variance / unit**2
        centre, rarer = low + width * p, np.minimum(p, 1 - p)
        if of_rows:
            # If no heavy row has had an event, the variance is far below the binomial's at Kish's
            # size. That is a floor, but it gives way as events accrue, since covariates can lower
            # the variance in earnest.
            doubt = _EVENTS_TO_TRUST / (_EVENTS_TO_TRUST + sizes.kish * rarer)
            v = v + doubt * np.maximum(p * (1 - p) / sizes.kish - v, 0.0)
        # A true average lies at least one error inside its range. One that does not, such as a
        # complier's 0.999 ± 0.04, is a difference of larger numbers, and is given a wider range.
        # With signed weights that range is the one on which Kish's size explains the variance.
        beyond = np.maximum(np.sqrt(v) - rarer, 0.0)
        if sizes.signed:
            beyond = np.maximum(beyond, np.sqrt((p - 0.5) ** 2 + v * sizes.kish) - 0.5)
        span = 1 + 2 * beyond
        p, v = (p + beyond) / span, v / span**2
        # Where no floor guards against unseen heavy rows, the half rows are heavy ones.
        weight = sizes.typical if of_rows and not sizes.signed else sizes.heavy
        weight = weight / np.maximum(uncensored * span, weight)
        mean = (p + weight / 2) / (1 + weight)
        squares = v + weight * (p - mean) ** 2 + weight**2 * (mean**2 + (1 - mean) ** 2) / 2
        size = mean * (1 - mean) * (1 + weight) ** 2 / squares
        reach = sizes.signed * span * width
        return Jeffreys(
            centre,
            start=low - beyond * width,
            width=span * width,
            a=mean * size,
            b=(1 - mean) * size,
            variance=reach**2 * v,
            jump=reach * weight,
        )

    def limit(self, z: FloatArray, /) -> FloatArray:
        upper, distance = z > 0, np.abs(z)
        # An upper quantile is a lower one of the mirrored law, which keeps small tails exact.
        near, far = np.where(upper, self.b, self.a), np.where(upper, self.a, self.b)
        inside = special.betaincinv(near, far, special.ndtr(-np.minimum(distance, FAR)))
        offset = self.start + self.width * np.where(upper, 1 - inside, inside) - self.centre
        room = np.where(upper, self.start + self.width - self.centre, self.centre - self.start)
        outward = np.minimum(np.sign(z) * offset * np.maximum(distance / FAR, 1.0), room)
        least = distance * np.sqrt(self.variance + (distance * self.jump / 2) ** 2)
        return on_its_side(self.centre, z, np.sign(z) * np.maximum(outward, least))

    def deviate(self, value: FloatArray) -> FloatArray:
        """The z at which the limit is this value: the inverse of `limit`."""
        place = ((value - self.start) / self.width).clip(0.0, 1.0)
        z = special.ndtri(special.betainc(self.a, self.b, place))
        gap = np.abs(value - self.centre)
        with np.errstate(all="ignore"):
            most = gap * np.sqrt(2 / (np.hypot(self.variance, self.jump * gap) + self.variance))
        found: FloatArray = z.clip(-np.fmin(most, FAR), np.fmin(most, FAR))
        return found


@frozen(eq=False)
class Crossings:
    """The times at which the limits of the CDF cross a level (Brookmeyer and Crowley 1982).

    Each is a table with a row for each level. The limit moves out from the quantile through the
    `earlier` or the `later` times, one place for each of the `deviates` that z has passed. Where
    times are `tied`, as whole weeks are, those steps are as long as the error itself.
    """

    centre: FloatArray
    earlier: FloatArray
    earlier_deviates: FloatArray
    later: FloatArray
    later_deviates: FloatArray
    tied: bool = False

    def limit(self, z: FloatArray, /) -> FloatArray:
        rows = np.arange(len(self.centre))
        lower = self.earlier[rows, passed_by(z, self.earlier_deviates)]
        upper = self.later[rows, passed_by(z, self.later_deviates)]
        return on_its_side(self.centre, z, np.where(z > 0, upper, lower) - self.centre)


def passed_by(z: FloatArray, deviates: FloatArray) -> IntArray:
    """How many of each point's rising `deviates`, shape (k, m), lie below its |z|."""
    distance = np.abs(z)
    if distance.ndim < 2:
        counts: IntArray = (deviates < distance[..., None]).sum(axis=-1)
        return counts
    # With many z for each point, searching is quicker than comparing with them all.
    by_point = zip(deviates, distance.T, strict=True)
    return np.transpose([own.searchsorted(distances) for own, distances in by_point])


def on_its_side(centre: FloatArray, z: FloatArray, offset: FloatArray) -> FloatArray:
    """centre + offset, unless that would leave the estimate outside its own limits."""
    return centre + np.where(z > 0, np.maximum(offset, 0.0), np.minimum(offset, 0.0))
