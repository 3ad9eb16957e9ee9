"""For authors of plugins: Hypothesis strategies, and laws to check a plugin in one line."""

from km2s._extras import require

require("hypothesis", "testing")

from km2s.testing._checks import (  # noqa: E402
    check_censoring,
    check_estimand,
    check_functional,
    check_propensity,
    check_setup,
)
from km2s.testing._strategies import distributions, samples  # noqa: E402

__all__ = [
    "check_censoring",
    "check_estimand",
    "check_functional",
    "check_propensity",
    "check_setup",
    "distributions",
    "samples",
]
