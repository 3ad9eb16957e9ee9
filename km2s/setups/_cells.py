"""Two groups in two periods: the four cells' distributions, made alike in their covariates."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from attrs import evolve, frozen

from km2s.core import (
    SAMPLE,
    Batched,
    Censoring,
    Distribution,
    Estimand,
    FloatArray,
    IdentificationError,
    Nuisance,
    OverlapWarning,
    Pullback,
    Sample,
    View,
    allowing_entry,
    gather,
    kaplan_meier,
    name_of,
    warn,
)
from km2s.estimators import Arm, WeightedKaplanMeier
from km2s.nuisance import scores
from km2s.setups._balancing import Balancing
from km2s.setups._setup import Columns, Setup, Weighting

Untreated: TypeAlias = tuple[Distribution, Distribution, Distribution]
"""F₁₀, F₀₀ and F₀₁: the treated group before, and the controls before and after."""

_ORDER = ((1, 1), (1, 0), (0, 0), (0, 1))  # Group and period, in the order of the cells' codes.
_ROLE = "group and period"
# A result's header also lists the control group's cells, for which this arm could be mistaken.
_CONTROL_ARM = "control arm: the treated group's later period, had it not been treated"
_FOOTNOTE = "The control arm is the counterfactual, with the counts of the three other cells."
# As in `scores`, overlap is poor if in this share of rows the odds are below the usual over _RARE.
_MANY, _RARE = 0.05, 50


@frozen(eq=False)
class Cells:
    """The treated group's later period, the three `untreated` cells, and how they are weighted."""

    treated: Estimand[Distribution]
    untreated: Estimand[Untreated]
    weighting: Weighting | None = None
    options: tuple[str, ...] = ()

    @staticmethod
    def of(propensity: Nuisance[FloatArray] | None, censoring: Censoring) -> "Cells":
        """With a `propensity`, a row of cell c weighs P(cell 11 | X) / P(cell c | X)."""
        if propensity is None:
            f11, f10, f00, f01 = (
                kaplan_meier({"group": g, "period": p}, censoring=censoring) for g, p in _ORDER
            )
            return Cells(f11, gather(f10, f00, f01))
        view = SAMPLE >> View(_with_cells)
        chances = view >> scores(propensity, spare=range(4))
        weight = view.pair(view.pair(chances) >> _Covering()) >> Balancing(_ROLE, "control")
        f11, f10, f00, f01 = (
            WeightedKaplanMeier()(
                Arm(
                    cells=("group", "period"), signs={cell: 1.0}, weight=weight, censoring=censoring
                )
            )
            for cell in _ORDER
        )
        weighting = Weighting(_ROLE, chances, weights=weight, view=View(_with_cells))
        return Cells(f11, gather(f10, f00, f01), weighting, (f"propensity: {name_of(propensity)}",))

    def setup(
        self,
        control: Estimand[Distribution],
        name: str,
        option: str,
        tables: Mapping[str, Estimand[Columns]],
    ) -> Setup:
        """The setup that sets the treated group's later period against this counterfactual."""
        return Setup(
            treated=self.treated,
            control=control,
            name=f"{name}, for the treated",
            options=(option, *self.options, _CONTROL_ARM),
            footnote=_FOOTNOTE,
            counterfactual=True,
            acronyms={"mean": "ATT", "distribution": "DTT", "quantile": "QTT"},
            weighting=self.weighting,
            tables={"support": self.untreated >> _support, **tables},
        )


@allowing_entry
def _with_cells(sample: Sample) -> Sample:
    """The sample with its cell as a role, and as the treatment that a propensity model predicts."""
    codes = np.array([[2.0, 3.0], [1.0, 0.0]])[
        sample["group"].astype(np.intp), sample["period"].astype(np.intp)
    ]
    labels = tuple(f"{sample.label('group', g)}, {sample.label('period', p)}" for g, p in _ORDER)
    return evolve(
        sample,
        roles={**sample.roles, "treatment": codes, _ROLE: codes},
        labels={**sample.labels, "treatment": labels, _ROLE: labels},
    )


@frozen
class _Covering:
    """(sample, chances) → the chances, once each cell is seen to have rows like those of cell 11.

    A row of another cell that is like none of those does no harm, since it gets no weight.
    """

    label = "the chance of each cell"
    allows_entry = True

    def __call__(self, given: tuple[Sample, FloatArray], /) -> FloatArray:
        sample, chances = given
        target = sample[_ROLE] == 0
        for code in (1, 2, 3) if sample.is_observed else ():
            own, odds = sample[_ROLE] == code, chances[target, code] / chances[target, 0]
            usual = sample.weight[own].sum() / sample.weight[target].sum()
            if (share := np.average(odds < usual / _RARE, weights=sample.weight[target])) < _MANY:
                continue
            finding = (
                f"For {share:.0%} of the treated group's later rows, the covariates leave hardly "
                f"any like them in the group {sample.label(_ROLE, code)}."
            )
            apart = [
                name
                for name, x in sample.covariates.items()
                if ((x[target] < x[own].min(axis=0)) | (x[target] > x[own].max(axis=0))).sum()
                >= _MANY * target.sum()
            ]
            named = f", such as {apart}" if apart else ""
            remedy = f"Leave out what tells the groups or the periods apart{named}."
            if share > 1 - _MANY:
                raise IdentificationError(finding, remedy)
            warn(finding, OverlapWarning, remedy=remedy, kind="overlap")
        return chances

    def pullback(self, _: object, /) -> Pullback:
        return Batched(lambda gradient: (None, gradient))


def _support(cells: Untreated) -> Columns:
    """The range of each cell that the counterfactual draws on, and its largest tie."""
    controls = cells[1].support
    low, high = controls.min(initial=np.inf), controls.max(initial=-np.inf)
    outside = cells[0].mass[(cells[0].support < low) | (cells[0].support > high)].sum()
    return {
        "cell": ["treated group, before", "control group, before", "control group, after"],
        "first_event": [f.support[0] if f.support.size else np.nan for f in cells],
        "last_event": [f.support[-1] if f.support.size else np.nan for f in cells],
        "distinct_times": [len(f.support) for f in cells],
        "largest_atom": [f.mass.max(initial=0.0) for f in cells],
        "outside_controls": [outside, 0.0, np.nan],
    }
