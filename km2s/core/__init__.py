"""The algebra: fit a nuisance, integrate against the Kaplan-Meier measure, apply post-maps.

These names are all that a plugin has, and all that the built-in pieces use. Read `sample`,
`distribution`, `protocols`, `parts`, `estimand`, `postmap` and `integration`, in that order. The
machinery that runs them is apart, in `engine`. Import from this package, not from its modules,
which may move.
"""

from km2s.core.arrays import ArrayLike, BoolArray, FloatArray, IntArray, tail_sums
from km2s.core.caveats import Caveat, advise, note, silenced, warn
from km2s.core.cells import Cell, split
from km2s.core.curve import Curve
from km2s.core.distribution import Distribution
from km2s.core.engine.arithmetic import Operation
from km2s.core.engine.calls import per_row
from km2s.core.engine.subsamples import View
from km2s.core.errors import (
    DataError,
    IdentificationError,
    IdentificationWarning,
    Km2sError,
    Km2sWarning,
    OverlapWarning,
    PluginError,
)
from km2s.core.estimand import SAMPLE, Estimand, gather
from km2s.core.history import History
from km2s.core.integration import (
    Cumulative,
    Indexed,
    kaplan_meier,
    masses,
    no_nuisance,
    sample_mean,
    two_step,
)
from km2s.core.lifting import Function, RowFunction, first_step, functional, integrand
from km2s.core.measure import KaplanMeier
from km2s.core.parts import Parts, Range, allowing_entry, name_of
from km2s.core.postmap import Composable, identity, with_offers
from km2s.core.protocols import (
    Adaptive,
    Batched,
    Censoring,
    Differentiable,
    Integrand,
    Nuisance,
    PostMap,
    Pullback,
)
from km2s.core.risk import RiskSet
from km2s.core.sample import Sample
from km2s.core.shapes import Shape
from km2s.core.slopes import at_or_above, hall_sheather, sparsity
from km2s.core.stacking import Stack, stack
from km2s.core.tails import Tail
from km2s.core.terms import Term

__all__ = [
    "SAMPLE",
    "Adaptive",
    "ArrayLike",
    "Batched",
    "BoolArray",
    "Caveat",
    "Cell",
    "Censoring",
    "Composable",
    "Cumulative",
    "Curve",
    "DataError",
    "Differentiable",
    "Distribution",
    "Estimand",
    "FloatArray",
    "Function",
    "History",
    "IdentificationError",
    "IdentificationWarning",
    "Indexed",
    "IntArray",
    "Integrand",
    "KaplanMeier",
    "Km2sError",
    "Km2sWarning",
    "Nuisance",
    "Operation",
    "OverlapWarning",
    "Parts",
    "PluginError",
    "PostMap",
    "Pullback",
    "Range",
    "RiskSet",
    "RowFunction",
    "Sample",
    "Shape",
    "Stack",
    "Tail",
    "Term",
    "View",
    "advise",
    "allowing_entry",
    "at_or_above",
    "first_step",
    "functional",
    "gather",
    "hall_sheather",
    "identity",
    "integrand",
    "kaplan_meier",
    "masses",
    "name_of",
    "no_nuisance",
    "note",
    "per_row",
    "sample_mean",
    "silenced",
    "sparsity",
    "split",
    "stack",
    "tail_sums",
    "two_step",
    "warn",
    "with_offers",
]
