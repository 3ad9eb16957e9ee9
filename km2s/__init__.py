"""Treatment effects on right-censored durations, by two-step Kaplan-Meier estimators.

Start from `unconfounded`, `dynamic`, `instrumental`, `difference_in_differences` or
`changes_in_changes`, and take functionals from `km2s.functionals`. `km2s.core` has the whole
algebra, of which the names most used are here too.
"""

from km2s import estimators, functionals, nuisance, setups, simulate
from km2s.core import (
    Caveat,
    Cumulative,
    Curve,
    DataError,
    Distribution,
    Estimand,
    FloatArray,
    IdentificationError,
    IdentificationWarning,
    Indexed,
    Integrand,
    Km2sError,
    Km2sWarning,
    Nuisance,
    OverlapWarning,
    PluginError,
    PostMap,
    Sample,
    first_step,
    functional,
    integrand,
    kaplan_meier,
    no_nuisance,
    sample_mean,
    stack,
    two_step,
)
from km2s.diagnostics import Diagnostics
from km2s.inference import Analytic, Bootstrap
from km2s.nuisance import solve
from km2s.results import Bounds, Result, Results, Sensitivity, Table, pool, table
from km2s.setups import Setup
from km2s.study import (
    Dataset,
    Study,
    changes_in_changes,
    difference_in_differences,
    dynamic,
    instrumental,
    prepare,
    unconfounded,
)

__version__ = "0.3.0"
__all__ = [
    "Analytic",
    "Bootstrap",
    "Bounds",
    "Caveat",
    "Cumulative",
    "Curve",
    "DataError",
    "Dataset",
    "Diagnostics",
    "Distribution",
    "Estimand",
    "FloatArray",
    "IdentificationError",
    "IdentificationWarning",
    "Indexed",
    "Integrand",
    "Km2sError",
    "Km2sWarning",
    "Nuisance",
    "OverlapWarning",
    "PluginError",
    "PostMap",
    "Result",
    "Results",
    "Sample",
    "Sensitivity",
    "Setup",
    "Study",
    "Table",
    "changes_in_changes",
    "difference_in_differences",
    "dynamic",
    "estimators",
    "first_step",
    "functional",
    "functionals",
    "instrumental",
    "integrand",
    "kaplan_meier",
    "no_nuisance",
    "nuisance",
    "pool",
    "prepare",
    "sample_mean",
    "setups",
    "simulate",
    "solve",
    "stack",
    "table",
    "two_step",
    "unconfounded",
]
