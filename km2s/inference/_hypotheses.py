"""Tests about a whole curve, by sup statistics."""

from typing import Literal, TypeAlias, get_args

import numpy as np
from attrs import frozen
from scipy import special

from km2s.core import (
    DataError,
    FloatArray,
    IdentificationError,
    IdentificationWarning,
    IntArray,
    warn,
)
from km2s.inference._scale import Scale
from km2s.inference._uncertainty import Gaussian, Uncertainty

Hypothesis: TypeAlias = Literal["zero", "constant", "nonnegative", "nonpositive"]


@frozen
class TestResult:
    """The outcome of `Result.test`.

    Attributes
    ----------
    hypothesis : str
        The null hypothesis, in words.
    statistic : float
        The largest studentised departure from it.
    pvalue : float
        Small values speak against the hypothesis.
    points : int
        The identified points that the test covers.
    """

    __test__ = False  # Not for pytest to collect.

    hypothesis: str
    statistic: float
    pvalue: float
    points: int

    def __str__(self) -> str:
        return (
            f"H0: {self.hypothesis} ({self.points} identified). "
            f"sup t = {self.statistic:.3g}, p = {self.pvalue:.3g}"
        )


def sup_test(
    uncertainty: Uncertainty,
    scale: Scale,
    hypothesis: Hypothesis,
    null: float,
    name: str,
    peers: IntArray | None = None,
) -> TestResult:
    """Compare the largest departure from `null` with its law where equality holds.

    "constant" compares the points that have the same number in `peers`, and by default all.
    """
    if hypothesis not in get_args(Hypothesis):
        raise DataError(f"The hypothesis is one of {get_args(Hypothesis)}; got {hypothesis!r}.")
    if np.isnan(uncertainty.estimate).all():
        raise IdentificationError("No point is identified, so there is nothing to test.")
    relation = {"zero": "=", "nonnegative": ">=", "nonpositive": "<="}.get(hypothesis)
    claim = f"{name} {f'{relation} {null:g}' if relation else 'is the same'} at every point"
    rounding = 1e-12 * np.abs(uncertainty.estimate)
    uncertainty = scale.tested(uncertainty, null)
    used = ~np.isnan(uncertainty.estimate)
    if not used.any():
        return TestResult(claim, 0.0, 1.0, 0)
    peers = np.zeros(len(used), dtype=np.intp) if peers is None else peers
    if hypothesis == "constant":
        used &= np.bincount(peers, used)[peers] > 1
        if not used.any():
            raise DataError(
                "This test compares the points of a curve, or several results, and only one is "
                "identified."
            )
    departure, deviations = uncertainty.estimate[used], uncertainty.deviations[:, used]
    size = _borrowing(uncertainty.se[used])
    if hypothesis == "constant":
        for peer in np.unique(peers[used]):
            own = peers[used] == peer
            weights = size[own] ** -2 / (size[own] ** -2).sum()
            departure[own] -= departure[own] @ weights
            deviations[:, own] -= (deviations[:, own] @ weights)[:, None]
        spread = np.sqrt((np.nan_to_num(deviations) ** 2).mean(axis=0))
        size = _borrowing(np.where(spread > 1e-6 * size, spread, 0.0))
    departure[np.abs(departure) < rounding[used]] = 0.0
    exact = isinstance(uncertainty, Gaussian) and used.sum() == 1 and uncertainty.se[used][0] > 0

    def sup(values: FloatArray) -> FloatArray:
        against = {"nonnegative": -values, "nonpositive": values}.get(hypothesis, np.abs(values))
        largest: FloatArray = (against / size).max(axis=-1)
        return largest

    statistic, draws = float(sup(departure)), sup(deviations)
    if exact:
        pvalue = float(special.ndtr(-statistic)) * (2 if hypothesis == "zero" else 1)
    else:
        pvalue = float(1 + np.count_nonzero(~(draws < statistic - 1e-9))) / (1 + len(draws))
    if undefined := np.isnan(draws).sum():
        warn(
            f"{undefined} of {len(draws)} replicates are undefined at some point and count in "
            "favour of the hypothesis, so the p-value is an upper bound. A shorter grid helps.",
            IdentificationWarning,
        )
    return TestResult(claim, statistic, pvalue, int(used.sum()))


def _borrowing(se: FloatArray) -> FloatArray:
    """A point with no variance borrows the largest, so that it cannot decide a test alone."""
    return np.where(se > 0, se, np.nan_to_num(se).max() or 1.0)


def pvalues(uncertainty: Uncertainty, scale: Scale, null: float) -> FloatArray:
    """What the test of "zero" gives at each point by itself."""
    tested = scale.tested(uncertainty, null, together=False)
    distance = np.abs(tested.estimate)
    distance[distance < 1e-12 * np.abs(uncertainty.estimate)] = 0.0
    if isinstance(tested, Gaussian):
        with np.errstate(all="ignore"):
            found = np.where(distance == 0, 1.0, 2 * special.ndtr(-distance / tested.se))
    else:
        further = ~(np.abs(tested.deviations) < distance * (1 - 1e-9))
        found = (1 + further.sum(axis=0)) / (1 + len(further))
    return np.where(np.isnan(distance), np.nan, found)
