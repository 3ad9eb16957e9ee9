"""Cox's model: proportional hazards, with common coefficients and a baseline for each cell."""

import math
from functools import cached_property
from typing import Literal

import numpy as np
from attrs import field, frozen

from km2s.core import Cell, DataError, FloatArray, IntArray, Nuisance, Pullback, Sample, tail_sums
from km2s.nuisance._fitting import NEAR_ENOUGH, invert, maximise, orthonormal, refine
from km2s.nuisance._grouped_times import GroupedRisk
from km2s.nuisance._hazards import Ending, Hazards, Schedule
from km2s.nuisance._risk import RIDGE, Counts, Risk, Runs, index
from km2s.nuisance._scores import optional_names

_MANY_INTERVALS = 5_000
_CERTAIN = 1e100  # The hazard of an ending that takes all who are left.
_OUTCOME_FAILURE = "The Cox model of the outcome did not converge.", "Give it fewer covariates."
_WAITING_FAILURE = "The Cox model with grouped ties did not converge.", "Give it fewer covariates."
_CENSORING_FAILURE = (
    "The Cox model of censoring did not converge.",
    "A covariate may fix the end of follow-up, as the date of entry does: leave it out of this "
    "model, and use estimator=DoublyRobust(). Otherwise merge rare categories.",
)


@frozen
class Cox:
    """A proportional hazards model of the outcome, fitted in each cell, for `DoublyRobust`.

    The coefficients maximise Breslow's partial likelihood, under a faint ridge that keeps those of
    rare categories finite. The baseline is as for `CoxCensoring`, so with no covariates this is
    the Kaplan-Meier curve.

    Parameters
    ----------
    covariates : sequence of str, optional
        Columns of the data frame. By default the covariates of the study.
    ties : {"breslow", "grouped"}
        "grouped" takes a time to stand for a whole period, such as a week, and uses the exact
        likelihood for that (Prentice and Gloeckler 1978). Under heavy ties Breslow's understates
        the coefficients.

    Examples
    --------
    >>> Cox(["age"]).label
    'Cox model on age'
    """

    covariates: tuple[str, ...] | None = field(default=None, converter=optional_names)
    ties: Literal["breslow", "grouped"] = field(default="breslow", kw_only=True)

    @ties.validator
    def _check(self, _: object, ties: object) -> None:
        if ties not in ("breslow", "grouped"):
            raise DataError(f'ties must be "breslow" or "grouped"; got {ties!r}.')

    @property
    def label(self) -> str:
        if self.covariates is None:
            return "Cox model"
        return f"Cox model on {', '.join(self.covariates) or 'no covariates'}"

    @property
    def extras(self) -> tuple[str, ...]:
        """The columns to read from the data frame."""
        return self.covariates or ()

    def hazards(self, ending: Ending, schedule: Schedule, /) -> Nuisance[Hazards]:
        """See `SurvivalModel`."""
        return Fitting(self.covariates, ending, schedule, self.ties == "grouped")


@frozen
class Fitting:
    """Sample → the hazards of a Cox model."""

    covariates: tuple[str, ...] | None
    ending: Ending
    schedule: Schedule
    grouped: bool = False
    label = "the Cox model"
    allows_entry = True

    def __call__(self, sample: Sample, /) -> Hazards:
        if not sample.once(self.schedule):
            return Hazards((), np.empty(0), np.empty(0))
        if self.ending == "censoring" and sample.once(changes_over_time, self.covariates):
            raise DataError(
                "DoublyRobust models censoring by covariates that are fixed, and these change over "
                "time.",
                "With estimator=WeightedKaplanMeier(), CoxCensoring takes their current values.",
            )
        fit, runs = self._fit(sample)
        baselines = []
        for risk, passed in zip(fit.risks, runs, strict=True):
            baseline = np.append(0.0, risk.jumps.cumsum())[passed]
            # Rows that enter later go on from a run that took all who were there.
            if self.ending != "censoring" and risk.counts.last is not None and sample.entry is None:
                baseline[passed > risk.counts.last] = _CERTAIN
            baselines.append(baseline[:, None])
        return Hazards(
            tuple(baselines), fit.ratio, fit.own() if self.ending == "censoring" else np.empty(0)
        )

    def pullback(self, sample: Sample, /) -> Pullback:
        fit, runs = self._fit(sample)

        def back(gradient: tuple[tuple[FloatArray, ...] | None, FloatArray, FloatArray]) -> object:
            # A jump is part of the baseline at every later time.
            in_jumps = [
                tail_sums(np.bincount(passed, g[:, 0], len(risk.jumps) + 1).astype(np.float64))[1:]
                for risk, passed, g in zip(fit.risks, runs, gradient[0] or (), strict=False)
            ]
            in_own = gradient[2] if self.ending == "censoring" else None
            return fit.pullback(in_own, gradient[1], in_jumps)

        return back

    def _fit(self, sample: Sample) -> tuple["Fit", list[IntArray]]:
        wanted = sample.once(self.schedule)
        cells = tuple(cell for cell, _ in wanted)
        model = sample.once(Model.of, self.covariates, cells, self.ending, self.grouped)
        return model.fit(sample), sample.once(self._passed, model)

    def _passed(self, sample: Sample, model: "Model") -> list[IntArray]:
        """For each cell, how many runs come before each time that is wanted."""
        return [
            runs.times.searchsorted(times, side="left" if self.ending == "censoring" else "right")
            for runs, (_, times) in zip(model.runs, sample.once(self.schedule), strict=True)
        ]


@frozen(eq=False, slots=False)
class Model:
    """What the observed sample and its replicates share.

    The coefficients are those of an orthonormal `basis` of the covariates, so that their units and
    any that are redundant do not matter. `to_columns` leads back to the covariates' own.
    """

    observed: Sample
    failure: tuple[str, str]
    runs: list[Runs]
    basis: FloatArray
    to_columns: FloatArray
    ridge: FloatArray
    grouped: bool

    @staticmethod
    def of(
        sample: Sample,
        names: tuple[str, ...] | None,
        cells: tuple[Cell, ...],
        ending: Ending,
        grouped: bool = False,
    ) -> "Model":
        within = cells if ending == "censoring" else ()
        basis, to_columns = sample.once(_basis, names, within)
        ridge = np.zeros((len(basis), len(basis)))
        if ending != "censoring" and len(basis) and not grouped:  # `GroupedRisk` has its own.
            share = sum(sample.weight[cell.rows].sum() for cell in cells) / sample.total
            ridge += RIDGE * share * np.cov(basis, aweights=sample.weight, ddof=0)
        runs = [Runs.of(sample, cell, ending, basis) for cell in cells]
        failure = _WAITING_FAILURE if grouped else _OUTCOME_FAILURE
        failure = _CENSORING_FAILURE if ending == "censoring" else failure
        return Model(sample, failure, runs, basis, to_columns, ridge, grouped)

    def fit(self, sample: Sample) -> "Fit":
        """The fit under this sample's case weights. A replicate starts from the observed fit."""
        if sample.is_observed:
            return self._observed
        counts, start = self._counts(sample), self._observed

        # On many intervals each step costs much. The first then follows the score residuals, which
        # are as good at that distance, and a thousandth of an error is near enough.
        many = sample.entry is not None and len(sample) > _MANY_INTERVALS
        near = 1e-3 / math.sqrt(len(sample)) if many else NEAR_ENOUGH

        def gradient(point: FloatArray) -> FloatArray:
            if many and point is start.coefficients:
                by_cell = zip(start.residuals, counts, strict=True)
                parts = [residuals @ cell.weight for residuals, cell in by_cell]
            else:
                parts = [self._risk(cell, point).gradient() for cell in counts]
            return sum(parts, -self.ridge @ point)

        point = None
        if len(self.basis):
            point = refine(gradient, start.coefficients, start.inverse, near)
        return self._solve(sample, counts, start.coefficients, point)

    @cached_property
    def _observed(self) -> "Fit":
        start = np.zeros(len(self.basis))
        return self._solve(self.observed, self._counts(self.observed), start, None)

    def _risk(self, counts: Counts, point: FloatArray) -> Risk | GroupedRisk:
        return GroupedRisk.of(counts, point) if self.grouped else counts.at(point)

    def _counts(self, sample: Sample) -> list[Counts]:
        weight = sample.weight / sample.total
        return [runs.weighted(weight) for runs in self.runs]

    def _solve(
        self, sample: Sample, counts: list[Counts], start: FloatArray, found: FloatArray | None
    ) -> "Fit":
        def at(point: FloatArray) -> Fit:
            return Fit(self, sample, point, [self._risk(cell, point) for cell in counts])

        if found is None and len(start):
            found = maximise(lambda point: at(point).likelihood(), start, self.failure)[0]
        return at(start if found is None else found)


@frozen(eq=False, slots=False)
class Fit:
    """The model at some coefficients."""

    model: Model
    sample: Sample
    coefficients: FloatArray
    risks: list[Risk | GroupedRisk]

    def likelihood(self) -> tuple[float, FloatArray, FloatArray]:
        """The penalised log likelihood, its gradient and the information."""
        ridge, shrinkage = self.model.ridge, self.model.ridge @ self.coefficients
        parts = [(-shrinkage.dot(self.coefficients) / 2, -shrinkage, ridge)]
        values, gradients, informations = zip(
            *parts, *(risk.likelihood() for risk in self.risks), strict=True
        )
        return sum(values), np.sum(gradients, axis=0), np.sum(informations, axis=0)

    @cached_property
    def inverse(self) -> FloatArray:
        return invert(self.likelihood()[2])

    @cached_property
    def residuals(self) -> list[FloatArray]:
        """In each cell, the derivative of the gradient in the rows' weights, shape (k, m)."""
        units = np.eye(len(self.coefficients))
        return [np.array([risk.residuals(unit) for unit in units]) for risk in self.risks]

    @cached_property
    def ratio(self) -> FloatArray:
        """The hazard ratio of every row of the sample."""
        if len(self.risks) > 1 or len(self.risks[0].ratio) < len(self.sample):
            return np.exp(index(self.coefficients, self.model.basis))
        ratio = np.empty(len(self.sample))  # One cell has them all already.
        ratio[self.risks[0].runs.cell.rows] = self.risks[0].ratio
        return ratio

    def own(self) -> FloatArray:
        """Each row's cumulative hazard just before its own time."""
        own = np.zeros(len(self.sample))
        for risk in self.risks:
            own[risk.runs.cell.rows] = risk.ratio * risk.runs.outlasting.spread(risk.jumps)
        return own

    def pullback(
        self, in_own: FloatArray | None, in_ratio: FloatArray | None, in_jumps: list[FloatArray]
    ) -> FloatArray:
        """Gradients in `own`, `ratio` and each baseline's jumps, as one in the case weights.

        A weight acts in two ways. With the coefficients β held, it moves the baseline's jumps: see
        `Risk.pullback`. And it moves β, by I⁻¹ times the row's score residual, where I is the
        information (Lin and Wei 1989). So all that depends on β is gathered into one gradient g,
        and the residuals are found once, in the direction I⁻¹g.
        """
        result, basis = np.zeros(len(self.sample)), self.model.basis
        in_beta = np.zeros(len(basis)) if in_ratio is None else basis @ (in_ratio * self.ratio)
        by_cell: list[FloatArray | float] = [0.0] * len(self.risks)
        for i, risk in enumerate(self.risks):
            runs, ahead = risk.runs, in_jumps[i] if in_jumps else np.zeros(len(risk.jumps))
            if in_own is not None:  # A jump adds to the hazard of every row that outlasts it.
                exposed = in_own.take(runs.cell.rows) * risk.ratio
                ahead = ahead + runs.outlasting.sums(exposed)
                in_beta += runs.x @ (exposed * runs.outlasting.spread(risk.jumps))
            if ahead.any():
                by_cell[i], through_baseline = risk.pullback(ahead)
                in_beta += through_baseline
        for risk, direct in zip(self.risks, by_cell, strict=True):
            through_beta = risk.residuals(self.inverse @ in_beta) if in_beta.any() else 0.0
            result[risk.runs.cell.rows] = direct + through_beta
        # The model is fitted to weights that add up to 1.
        result -= self.sample.mean(result)
        result /= self.sample.total
        return result


def changes_over_time(sample: Sample, names: tuple[str, ...] | None) -> bool:
    """Whether any of these covariates changes within a subject's history."""
    if sample.history is None:
        return False
    changes = sample.history.until(sample.time).of_changes(
        sample.covariates if names is None else names
    )
    return len(changes) > len(sample)


def _basis(
    sample: Sample, names: tuple[str, ...] | None, cells: tuple[Cell, ...]
) -> tuple[FloatArray, FloatArray]:
    return orthonormal(within(sample, sample.design(names), cells))


def within(sample: Sample, design: FloatArray, cells: tuple[Cell, ...]) -> FloatArray:
    """Covariates, less what is constant within cells, which the baselines absorb."""
    design = np.array(design, order="F")
    for column in design.T if cells else ():
        column -= column.take(sample.once(_first_of_cell, cells))
    return design


def _first_of_cell(sample: Sample, cells: tuple[Cell, ...]) -> IntArray:
    first = np.empty(len(sample), dtype=np.intp)
    for cell in cells:
        first[cell.rows] = cell.rows[0]
    return first
