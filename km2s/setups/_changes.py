"""Changes-in-changes: the paper's section 5.3."""

from functools import partial
from typing import Literal

import numpy as np
from attrs import evolve

from km2s.core import Censoring, DataError, FloatArray, KaplanMeier, Nuisance, silenced
from km2s.functionals import Counterfactual
from km2s.setups._cells import Cells, Untreated
from km2s.setups._setup import Columns, Setup


def changes_in_changes(
    *,
    ties: Literal["lower", "upper", "independent"] = "lower",
    bandwidth: float | None = None,
    propensity: Nuisance[FloatArray] | None = None,
    censoring: Censoring = KaplanMeier(),
) -> Setup:
    """The setup behind `km2s.changes_in_changes`, for the roles "group" and "period".

    The treated arm is F₁₁, and the control arm is the law of F₀₁⁻¹(F₀₀(Y₁₀)). With a `propensity`,
    such as `Logit()`, each other cell is first weighted to the covariates of cell 11.
    """
    cells = Cells.of(propensity, censoring)
    return evolve(_taking(cells, ties, bandwidth), bounds=partial(_bounds, cells, bandwidth))


def _taking(
    cells: Cells, ties: Literal["lower", "upper", "independent"], bandwidth: float | None
) -> Setup:
    return cells.setup(
        cells.untreated >> Counterfactual(ties, bandwidth=bandwidth),
        "changes-in-changes",
        f'ties="{ties}"',
        {"ties": cells.untreated >> _ties},
    )


def _bounds(cells: Cells, bandwidth: float | None, odds: float | None) -> tuple[Setup, Setup]:
    if odds is not None:
        raise DataError(
            "Changes-in-changes has bounds for tied durations, which take no odds.",
            "Those for hidden confounding are for km2s.unconfounded.",
        )
    return _taking(cells, "lower", bandwidth), _taking(cells, "upper", bandwidth)


def _ties(cells: Untreated) -> Columns:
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
