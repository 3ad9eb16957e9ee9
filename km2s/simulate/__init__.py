"""Simulated designs whose truth is known, and a simulation study in one call.

Each design returns a `Simulation`. Its `data` has the columns ``time`` and ``event``, and then
``treatment``, ``instrument``, ``group``, ``period`` and ``x`` as they apply.
"""

from km2s.simulate._designs import (
    Simulation,
    changes_in_changes,
    dependent_censoring,
    fixed_end,
    instrumental,
    paper,
    proportional_hazards,
)
from km2s.simulate._evaluate import evaluate

__all__ = [
    "Simulation",
    "changes_in_changes",
    "dependent_censoring",
    "evaluate",
    "fixed_end",
    "instrumental",
    "paper",
    "proportional_hazards",
]
