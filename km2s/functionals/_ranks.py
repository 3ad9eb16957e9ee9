"""Where the treated group stands among the controls, in the earlier period."""

from typing import Literal, TypeAlias

import numpy as np
from attrs import frozen

from km2s.core import Distribution, FloatArray, IntArray, tail_sums

Ties: TypeAlias = Literal["lower", "upper", "independent"]


@frozen(eq=False)
class Ranks:
    """The earlier period on one grid of times: the controls' CDF, `rank`, and the treated's.

    Both start with a 0, and stop at the first horizon. `known` is the highest rank reached.
    """

    times: FloatArray
    rank: FloatArray
    cdf: FloatArray
    tolerance: float

    @classmethod
    def of(cls, treated: Distribution, before: Distribution) -> "Ranks":
        times = np.concatenate((treated.support, before.support))
        order = times.argsort(kind="stable")
        times = times[order]
        mass = np.concatenate((treated.mass, before.mass))[order]
        is_treated = order < len(treated.mass)
        keep = (np.diff(times, append=np.inf) > 0) & (times <= min(treated.horizon, before.horizon))
        rank, cdf = (
            np.append(0.0, (mass * rows).cumsum()[keep]) for rows in (~is_treated, is_treated)
        )
        return cls(times[keep], rank, cdf, before.tolerance + treated.tolerance)

    @property
    def known(self) -> float:
        return float(self.rank[-1])

    def weights(self, u: FloatArray, ties: Ties) -> tuple[IntArray, FloatArray]:
        """How many times have all their ranks at or below u, and what share of the next counts."""
        whole = self.rank[1:].searchsorted(u + self.tolerance, side="right")
        whole[u <= 0] = 0
        low, high = self.rank[whole], self.rank[np.minimum(whole + 1, len(self.times))]
        open_ = (high > low) & (u > 0)
        if ties == "independent":
            share = np.divide(u - low, high - low, out=np.zeros_like(u), where=open_)
            return whole, share.clip(0.0, 1.0)
        return whole, np.where(open_, float(ties == "upper"), 0.0)

    def mass_up_to(self, u: FloatArray, ties: Ties) -> FloatArray:
        """The treated group's mass at ranks up to u."""
        whole, share = self.weights(u, ties)
        low, high = self.cdf[whole], self.cdf[np.minimum(whole + 1, len(self.times))]
        return low + share * (high - low)

    def spread(
        self, gradient: FloatArray, whole: IntArray, share: FloatArray, f: Distribution
    ) -> FloatArray:
        """A gradient in f's CDF at those places, as a gradient in f's masses."""
        size = len(self.times) + 2
        in_cdf = np.bincount(whole, gradient * (1 - share), size)
        in_cdf += np.bincount(whole + 1, gradient * share, size)
        return tail_sums(in_cdf.astype(np.float64))[self.times.searchsorted(f.support) + 1]
