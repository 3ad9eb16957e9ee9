"""Inverse probability of censoring weights from a Cox model."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from attrs import field, frozen

from km2s.core import (
    Cell,
    FloatArray,
    History,
    IdentificationError,
    IdentificationWarning,
    Nuisance,
    OverlapWarning,
    Pullback,
    Sample,
    note,
    split,
    warn,
)
from km2s.nuisance._cox import Fit, Fitting, Model, changes_over_time
from km2s.nuisance._dependence import score_tests
from km2s.nuisance._hazards import Ending, Hazards, Schedule
from km2s.nuisance._scores import column_names

_EXTREME_WEIGHT, _EXTREME_SHARE = 10.0, 0.05  # Both, of one row: its weight, and its cell's mass.
_HEAVY_TIES = 0.2  # The share of its risk set that a typical censoring time removes at once.
_NO_CHANCE = 50.0  # A cumulative hazard that would give one row a weight of 5e21.


@frozen
class CoxCensoring:
    """A censoring correction that lets the hazard of censoring depend on covariates.

        massᵢ = δᵢ · (wᵢ / Σw) / G(Yᵢ− | xᵢ),    G(t | x) = exp(−exp(x'β)·Λ(t))

    β is common to the cells and maximises Breslow's partial likelihood, and each cell has its
    own baseline Λ. That rises by −log(1 − c) / r at each censoring time, c being the share of the
    risk set that is censored and r its mean of exp(x'β). So with no covariates these are the
    Kaplan-Meier weights, ties included. Time is O(n log n) and memory O(n).

    It assumes that censoring is independent of the outcome given the cell and these covariates,
    that its hazards are proportional, and that every kind of row can be followed long enough.
    The largest weight is printed, and an extreme one gives an `OverlapWarning`.

    With a history, x is each covariate's current value, and the hazards add up over the intervals.

    Parameters
    ----------
    covariates : sequence of str
        Columns of the data frame. They need not be in the propensity score.

    Examples
    --------
    >>> sample = Sample([1, 2, 2, 3], [1, 1, 0, 1])
    >>> CoxCensoring([])(sample, split(sample, []))
    array([0.25, 0.25, 0.  , 0.5 ])
    """

    covariates: tuple[str, ...] = field(converter=column_names)

    @property
    def label(self) -> str:
        return f"Cox model on {', '.join(self.covariates) or 'no covariates'}"

    @property
    def extras(self) -> tuple[str, ...]:
        """The columns to read from the data frame."""
        return self.covariates

    def coefficients(self, sample: Sample, *, cells: Sequence[str]) -> FloatArray:
        """β, in the order of ``sample.design(covariates)``, with a baseline for each cell."""
        fit = self._fit(sample, split(sample, cells))
        return fit.model.to_columns @ fit.coefficients

    def test(self, sample: Sample, *, cells: Sequence[str]) -> list[tuple[float, int, float]]:
        """Score tests that censoring is free of all these covariates, then of each: χ², df, p."""
        return sample.once(_tests, tuple(cells), self.covariates)

    def hazards(self, ending: Ending, schedule: Schedule, /) -> Nuisance[Hazards]:
        """See `SurvivalModel`."""
        return Fitting(self.covariates, ending, schedule)

    def __call__(self, sample: Sample, cells: tuple[Cell, ...], /) -> FloatArray:
        fit = self._fit(sample, cells)
        boost = _boost(sample, sample.once(_Intervals.of, self.covariates).by_subject(fit.own()))
        if sample.is_observed:
            _report(sample, cells, fit, boost)
        mass: FloatArray = boost * sample.weight / sample.total
        return mass

    def pullback(self, sample: Sample, cells: tuple[Cell, ...], /) -> Pullback:
        fit, intervals = self._fit(sample, cells), sample.once(_Intervals.of, self.covariates)
        boost = _boost(sample, intervals.by_subject(fit.own())) / sample.total

        def back(gradient: FloatArray) -> FloatArray:
            direct = gradient * boost
            through_fit = fit.pullback(intervals.by_interval(direct * sample.weight), None, [])
            return direct - sample.mean(direct) + intervals.by_subject(through_fit)

        return back

    def _fit(self, sample: Sample, cells: tuple[Cell, ...]) -> Fit:
        intervals = sample.once(_Intervals.of, self.covariates)
        if intervals.history is not None:
            rows = sample.once(intervals.in_cells, cells)
            factors = intervals.by_interval(sample.weight / sample.observed.weight)
            sample = rows if sample.is_observed else rows.replicate(factors)
            cells = split(rows, ["cell"])
        return sample.once(Model.of, self.covariates, cells, "censoring").fit(sample)


@frozen(eq=False)
class _Intervals:
    """The intervals within which the covariates are fixed, or None if those are whole spells."""

    history: History | None

    @staticmethod
    def of(sample: Sample, names: tuple[str, ...]) -> "_Intervals":
        if not changes_over_time(sample, names):
            return _Intervals(None)
        return _Intervals(sample.intervals.until(sample.time).of_changes(names))

    def rows(self, sample: Sample, roles: Mapping[str, FloatArray]) -> Sample:
        """A row for each, with these roles of its subject. Only a last one can be censored.

        The others end in an event at the next float, so that they outlast a censoring at their end.
        """
        history = self.history
        assert history is not None
        time, event = np.nextafter(history.time, np.inf), np.ones(len(history))
        time[history.last], event[history.last] = sample.time, sample.event
        return Sample(
            time,
            event,
            entry=history.entry,
            weight=self.by_interval(sample.weight),
            roles={role: self.by_interval(codes) for role, codes in roles.items()},
            covariates=history.variables,
        )

    def in_cells(self, sample: Sample, cells: tuple[Cell, ...]) -> Sample:
        """Those rows, with the number of their subject's cell as the role "cell"."""
        numbers = np.zeros(len(sample))
        for number, cell in enumerate(cells):
            numbers[cell.rows] = number
        return self.rows(sample, {"cell": numbers})

    def by_interval(self, values: FloatArray) -> FloatArray:
        return values if self.history is None else values.take(self.history.subject)

    def by_subject(self, values: FloatArray) -> FloatArray:
        return values if self.history is None else self.history.totals(values)


def _tests(
    sample: Sample, by: tuple[str, ...], names: tuple[str, ...]
) -> list[tuple[float, int, float]]:
    intervals = sample.once(_Intervals.of, names)
    if intervals.history is not None:
        sample = intervals.rows(sample, sample.roles)
    return score_tests(sample, by, [partial(sample.design, [name]) for name in names], "censoring")


def _boost(sample: Sample, hazard: FloatArray) -> FloatArray:
    """1 / G(Y−) on the events, and 0 on the other rows."""
    counts = sample.event * (sample.weight > 0)
    exponent = counts * hazard
    if exponent.max() > _NO_CHANCE:
        raise IdentificationError(
            "The Cox model gives a spell next to no chance of being seen to end.",
            "Look for outliers in its covariates, or use strata=.",
        )
    boost: FloatArray = counts * np.exp(exponent)
    return boost


def _report(sample: Sample, cells: tuple[Cell, ...], fit: Fit, boost: FloatArray) -> None:
    risks = fit.risks
    note(
        f"The largest inverse probability of censoring weight is {boost.max():.3g}.", kind="method"
    )
    for cell in cells:
        own, weight = boost[cell.rows], sample.weight[cell.rows]
        share = own * weight / weight.sum()
        if (extreme := (own > _EXTREME_WEIGHT) & (share > _EXTREME_SHARE)).any():
            warn(
                f"Extreme censoring weights in the group {cell.name}: weights of up to "
                f"{own[extreme].max():.3g} put {share[extreme].sum():.0%} of it on {extreme.sum()} "
                f"of its {len(own):,} rows. Results that reach their times are unstable.",
                OverlapWarning,
                remedy="Restrict to a shorter horizon, or use fewer covariates in CoxCensoring.",
                kind="heavy weights",
            )
    lost = sum(risk.counts.lost.sum() for risk in risks)
    tied = 0.0
    for risk in risks:
        several = risk.runs.at_risk.counts - risk.runs.outlasting.counts > 1
        tied += (risk.counts.lost**2 / risk.counts.left).dot(several)
    if len(risks[0].runs.x) and tied > _HEAVY_TIES * lost:
        warn(
            f"A typical censoring time removes {tied / lost:.0%} of its risk set at once. With "
            "ties so heavy, Breslow's likelihood understates how much the covariates matter, and "
            "the Cox model of censoring corrects only in part.",
            IdentificationWarning,
            remedy="Use strata= instead.",
            kind="dependent censoring",
        )
