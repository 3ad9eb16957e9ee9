"""Inverse probability of censoring weights from a Cox model."""

from collections.abc import Sequence

import numpy as np
from attrs import field, frozen

from km2s.core import (
    Cell,
    FloatArray,
    IdentificationError,
    IdentificationWarning,
    OverlapWarning,
    Pullback,
    Sample,
    note,
    split,
    tail_sums,
    warn,
)
from km2s.nuisance._dependence import censoring_test
from km2s.nuisance._fitting import invert, maximise, orthonormal
from km2s.nuisance._risk import Risk, RiskSets, running
from km2s.nuisance._scores import column_names

_EXTREME_WEIGHT = 10.0
_EXTREME_SHARE = 0.05
_HEAVY_TIES = 0.2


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
        model = sample.once(_observed, self.covariates, split(sample, cells))
        return model.to_columns @ model.refit(sample)[0]

    def test(self, sample: Sample, *, cells: Sequence[str]) -> tuple[float, int, float]:
        """The score test that these covariates leave censoring alone: χ², its df, and p."""
        return censoring_test(sample, cells, self.covariates)

    def __call__(self, sample: Sample, cells: tuple[Cell, ...], /) -> FloatArray:
        risks = sample.once(_observed, self.covariates, cells).risks(sample)[0]
        boost = np.zeros(len(sample))
        for risk in risks:
            boost[risk.sets.cell.rows] = _boost(risk)
        if sample.is_observed:
            _report(risks, boost)
        mass: FloatArray = boost * sample.weight / sample.total
        return mass

    def pullback(self, sample: Sample, cells: tuple[Cell, ...], /) -> Pullback:
        risks, information = sample.once(_observed, self.covariates, cells).risks(sample)
        inverse, total = invert(information), sample.total

        def back(gradient: FloatArray) -> FloatArray:
            parts = [_cell_pullback(risk, gradient[risk.sets.cell.rows]) for risk in risks]
            direction = inverse @ sum(in_beta for _, in_beta, _ in parts)
            result = np.empty(len(sample))
            for risk, (in_weights, _, _) in zip(risks, parts, strict=True):
                result[risk.sets.cell.rows] = in_weights + risk.residuals(direction)
            result -= sum(integral for _, _, integral in parts)
            result /= total
            return result

        return back


@frozen(eq=False)
class _Model:
    sets: list[RiskSets]
    to_columns: FloatArray
    solution: tuple[FloatArray, FloatArray]

    def refit(self, sample: Sample) -> tuple[FloatArray, FloatArray]:
        return self.solution if sample.is_observed else _solve(self.sets, sample, self.solution[0])

    def risks(self, sample: Sample) -> tuple[list[Risk], FloatArray]:
        coefficients, information = self.refit(sample)
        weight = sample.weight / sample.total
        return [sets.at(weight, coefficients) for sets in self.sets], information


def _observed(sample: Sample, names: tuple[str, ...], cells: tuple[Cell, ...]) -> _Model:
    design = sample.design(names)
    for cell in cells:  # The baselines absorb whatever is constant within cells.
        design[cell.rows] -= design[cell.rows[0]]
    basis, to_columns = orthonormal(design)
    sets = [RiskSets.of(sample, cell, basis) for cell in cells]
    return _Model(sets, to_columns, _solve(sets, sample, np.zeros(len(basis))))


def _solve(
    sets: list[RiskSets], sample: Sample, start: FloatArray
) -> tuple[FloatArray, FloatArray]:
    weight = sample.weight / sample.total

    def objective(point: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        values, gradients, informations = zip(
            *(cell.at(weight, point).likelihood() for cell in sets), strict=True
        )
        return sum(values), np.sum(gradients, axis=0), np.sum(informations, axis=0)

    return maximise(objective, start, "The Cox model of censoring")


def _jumps(risk: Risk) -> FloatArray:
    jumps: FloatArray = np.log1p(risk.lost / risk.after) * risk.left / risk.risk
    return jumps


def _boost(risk: Risk) -> FloatArray:
    """1 / G(Y−) on the cell's events, and 0 on its other rows."""
    counts = (1 - risk.sets.censored) * (risk.weight > 0)
    exponent = counts * risk.ratio * running(_jumps(risk), risk.sets.passed)
    if exponent.max() > 50:
        raise IdentificationError(
            f"The Cox model gives a spell in the cell {risk.sets.cell.name} next to no chance of "
            "being seen to end. Look for outliers in its covariates, or use strata=."
        )
    boost: FloatArray = counts * np.exp(exponent)
    return boost


def _cell_pullback(risk: Risk, gradient: FloatArray) -> tuple[FloatArray, FloatArray, float]:
    """Σ gradient·weight·boost over a cell: its derivatives in the weights and in β, and itself."""
    sets, jumps = risk.sets, _jumps(risk)
    direct = gradient * _boost(risk)
    exposed = direct * risk.weight * risk.ratio
    ahead = np.append(tail_sums(exposed), 0.0)[sets.ends] * (risk.lost > 0)
    in_weights = (
        direct
        + running(ahead * (1 + np.log1p(risk.lost / risk.after)) / risk.risk, sets.begun)
        - running(ahead * jumps / risk.risk, sets.begun) * risk.ratio
        - running(ahead * risk.left / (risk.risk * risk.after), sets.passed)
    )
    in_beta = sets.x @ (exposed * running(jumps, sets.passed)) - risk.centre @ (ahead * jumps)
    return in_weights, in_beta, float(direct.dot(risk.weight))


def _report(risks: list[Risk], boost: FloatArray) -> None:
    note(f"The largest inverse probability of censoring weight is {boost.max():.3g}.")
    for risk in risks:
        own = boost[risk.sets.cell.rows]
        share = own * risk.weight / risk.weight.sum()
        if (extreme := (own > _EXTREME_WEIGHT) & (share > _EXTREME_SHARE)).any():
            warn(
                f"Extreme censoring weights in the cell {risk.sets.cell.name}: {extreme.sum()} "
                f"rows with weights up to {own[extreme].max():.3g} hold {share[extreme].sum():.0%} "
                f"of its mass. Results that reach their times are unstable: restrict to a shorter "
                "horizon, or use fewer covariates in CoxCensoring.",
                OverlapWarning,
            )
    lost = sum(risk.lost.sum() for risk in risks)
    tied = sum((r.lost**2 / r.left).dot(r.sets.ends - r.sets.starts > 1) for r in risks)
    if len(risks[0].sets.x) and tied > _HEAVY_TIES * lost:
        warn(
            f"A typical censoring time removes {tied / lost:.0%} of its risk set at once. With "
            "ties so heavy, Breslow's likelihood understates how much the covariates matter, and "
            "CoxCensoring corrects only in part. Use strata= instead.",
            IdentificationWarning,
        )
