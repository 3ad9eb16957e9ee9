"""Changes-in-changes: the paper's section 5.3."""

from functools import partial
from typing import Literal

import numpy as np

from km2s.core import (
    Censoring,
    DataError,
    Distribution,
    Estimand,
    KaplanMeier,
    gather,
    kaplan_meier,
    silenced,
)
from km2s.functionals import Counterfactual
from km2s.setups._setup import Columns, Setup


def changes_in_changes(
    *,
    ties: Literal["lower", "upper", "independent"] = "lower",
    bandwidth: float | None = None,
    censoring: Censoring = KaplanMeier(),
) -> Setup:
    """The setup behind `km2s.changes_in_changes`, for the roles "group" and "period".

    The treated arm is F₁₁, and the control arm is the law of F₀₁⁻¹(F₀₀(Y₁₀)).
    """

    def cell(group: int, period: int) -> Estimand[Distribution]:
        return kaplan_meier({"group": group, "period": period}, censoring=censoring)

    def bounds(odds: float | None) -> tuple[Setup, Setup]:
        if odds is not None:
            raise DataError(
                "Changes-in-changes has bounds for tied durations, which take no odds. Those for "
                "hidden confounding are for km2s.unconfounded."
            )
        both = partial(changes_in_changes, bandwidth=bandwidth, censoring=censoring)
        return both(ties="lower"), both(ties="upper")

    untreated = gather(cell(1, 0), cell(0, 0), cell(0, 1))
    return Setup(
        treated=cell(1, 1),
        control=untreated >> Counterfactual(ties, bandwidth=bandwidth),
        name=f'changes-in-changes, for the treated; ties="{ties}"',
        acronyms={"mean": "ATT", "distribution": "DTT", "quantile": "QTT"},
        tables={"support": untreated >> _support, "ties": untreated >> _ties},
        bounds=bounds,
    )


def _support(cells: tuple[Distribution, Distribution, Distribution]) -> Columns:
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


def _ties(cells: tuple[Distribution, Distribution, Distribution]) -> Columns:
    """How far apart the two bounds on the counterfactual lie."""
    with silenced():
        gap = (
            Counterfactual("upper")(cells).mass.cumsum()
            - Counterfactual("lower")(cells).mass.cumsum()
        )
    return {
        "largest_cdf_gap": [gap.max()],
        "gap_in_means": [gap[:-1].dot(np.diff(cells[2].support))],
    }
