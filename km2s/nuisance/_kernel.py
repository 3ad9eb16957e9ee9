"""The leave-one-out Nadaraya-Watson propensity score."""

import math
from collections.abc import Iterable

import numpy as np
from attrs import field, frozen

from km2s.core import DataError, FloatArray, IntArray, OverlapWarning, Sample, note, warn
from km2s.nuisance._asked import OfAnyRole
from km2s.nuisance._fitting import orthonormal
from km2s.nuisance._multinomial import require_two_arms
from km2s.nuisance._neighbours import Neighbours
from km2s.nuisance._scores import column_names

_ROUNDING = 1e-12  # What is left when a row's own weight is taken from a sum of it alone.
_BIWEIGHT_RULE = 2.78  # The normal reference constant of the biweight kernel.


@frozen(kw_only=True)
class Kernel(OfAnyRole):
    """The propensity score as a local average of the other rows' treatments.

        p(xᵢ) = Σⱼ wⱼ·Tⱼ·K(xⱼ − xᵢ) / Σⱼ wⱼ·K(xⱼ − xᵢ),  over j ≠ i

    K is a product of biweight kernels, (1 − u²)² on [−1, 1]. Both sums leave out row i, all its
    copies in a replicate and, in a clustered sample, its whole cluster. A row with no neighbour
    gets the share treated among the other rows of its discrete group or, if it is alone there
    too, in the sample. Such rows, and clipped scores, are counted in a warning. There is no
    derivative, so use `Bootstrap`.

    Parameters
    ----------
    bandwidth : float, optional
        The kernel's reach, in standard deviations of each covariate. The default is
        2.78·n^(−1/(d + order)) for d continuous covariates, which undersmooths, as the theory
        asks, whenever order > d. It is fixed on the observed sample.
    order : {2, 4, 6, 8}
        Orders above 2 have less bias and more variance, and can give scores outside (0, 1).
    discrete : sequence of str
        Covariates to split the sample on, besides the categories and dummies, which always do.
    clip : float
        Scores are moved into [clip, 1 − clip].
    variables, of
        As for `Logit`, but by keyword.

    Examples
    --------
    >>> sample = Sample([1] * 4, [1] * 4, roles={"treatment": [0, 1, 1, 0]},
    ...                 covariates={"x": [1, 2, 3, 4]})
    >>> Kernel(bandwidth=3.0)(sample).round(2)
    array([0.97, 0.4 , 0.4 , 0.97])
    """

    bandwidth: float | None = None
    order: int = 2
    discrete: tuple[str, ...] = field(default=(), converter=column_names)
    clip: float = 0.01
    gives = np.ndarray
    allows_entry = True

    @property
    def label(self) -> str:
        return self._labelled("kernel")

    def __attrs_post_init__(self) -> None:
        if self.bandwidth is not None and not 0 < self.bandwidth < math.inf:
            raise DataError(f"bandwidth must be a positive number; got {self.bandwidth!r}.")
        if self.order not in (2, 4, 6, 8):
            raise DataError(f"order must be 2, 4, 6 or 8; got {self.order!r}.")
        if not 0 < self.clip < 0.5:
            raise DataError(f"clip must lie between 0 and 0.5; got {self.clip!r}.")

    def __call__(self, sample: Sample, /) -> FloatArray:
        sample = self._asked(sample)
        plan = sample.once(_plan, self)
        values = np.column_stack((sample.weight, sample.weight * sample["treatment"]))
        in_group = _totals(plan.group, values) - _totals(plan.own, values)
        local = in_group if plan.neighbours is None else plan.neighbours.sums(values)
        nothing = _ROUNDING * sample.weight.max()
        alone = local[:, 0] <= nothing
        fallback = np.where(in_group[:, :1] > nothing, in_group, values.sum(axis=0))
        total, treated = np.where(alone[:, None], fallback, local).T
        raw: FloatArray = treated / total
        if sample.is_observed:
            self._report(raw, int(alone.sum()), plan)
        return raw.clip(self.clip, 1 - self.clip)

    def _report(self, raw: FloatArray, alone: int, plan: "_Plan") -> None:
        if plan.neighbours is not None and self.bandwidth is None:
            note(
                f"The kernel's bandwidth is {plan.bandwidth:.3g} standard deviations.",
                kind="method",
            )
        outside = int((np.abs(raw - 0.5) >= 0.5 - _ROUNDING).sum())
        clipped = int((np.abs(raw - 0.5) > 0.5 - self.clip).sum())
        if alone or clipped:
            warn(
                f"Kernel scores of {len(raw):,} rows: {alone:,} had no neighbours and got their "
                f"group's share; {clipped:,} had to be clipped to [{self.clip:g}, "
                f"{1 - self.clip:g}], {outside:,} of them from outside (0, 1).",
                OverlapWarning,
                remedy="If that is many, widen the bandwidth, use fewer covariates, or use "
                "SeriesLogit.",
                kind="overlap",
            )


@frozen(eq=False)
class _Plan:
    group: IntArray
    own: IntArray
    bandwidth: float
    neighbours: Neighbours | None


def _plan(sample: Sample, kernel: Kernel) -> _Plan:
    require_two_arms(sample)
    if unknown := [name for name in kernel.discrete if name not in sample.covariates]:
        raise DataError(f"discrete names {unknown}, not among {list(sample.covariates)}.")
    discrete: list[FloatArray] = []
    smooth: list[FloatArray] = []
    for name in sample.covariates:
        for x in sample.design([name]).T:
            if name in kernel.discrete or len(np.unique(x)) <= 2:
                discrete.append(x)
            elif len(orthonormal(np.array([*smooth, x]).T)[0]) > len(smooth):
                smooth.append(x)
    unit = _number([sample.roles.get("cluster", np.arange(len(sample), dtype=float))], len(sample))
    group = _number(discrete, len(sample))
    own = _number([group, unit], len(sample))
    if not smooth:
        return _Plan(group, own, math.inf, None)
    distinct = _number([own, *smooth], len(sample)).max() + 1
    bandwidth = kernel.bandwidth or _BIWEIGHT_RULE * distinct ** (-1 / (len(smooth) + kernel.order))
    centred = [x - sample.mean(x) for x in smooth]
    points = np.array([x / (bandwidth * math.sqrt(sample.mean(x * x))) for x in centred])
    return _Plan(group, own, bandwidth, Neighbours.of(points, group, unit, kernel.order))


def _number(columns: Iterable[FloatArray | IntArray], n: int) -> IntArray:
    """Number the distinct combinations of the columns' values."""
    number = np.zeros(n, dtype=np.intp)
    for column in columns:
        levels, codes = np.unique(column, return_inverse=True)
        number = np.unique(number * len(levels) + codes, return_inverse=True)[1]
    return number


def _totals(group: IntArray, values: FloatArray) -> FloatArray:
    """For each row, the totals of its group."""
    return np.column_stack([np.bincount(group, column)[group] for column in values.T])
