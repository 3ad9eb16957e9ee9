"""Inference: replicates, influence functions, bands and tests.

The public names are those in `__all__`. The others serve km2s's own packages.
"""

from km2s.inference._analytic import Analytic, influence, standard_error
from km2s.inference._analytic import error_at as error_at
from km2s.inference._between import Between as Between
from km2s.inference._bootstrap import Bootstrap
from km2s.inference._confidence import Confidence as Confidence
from km2s.inference._crossings import CdfAt as CdfAt
from km2s.inference._gaussian import Gaussian as Gaussian
from km2s.inference._heterogeneity import heterogeneity_process as heterogeneity_process
from km2s.inference._hypotheses import Hypothesis as Hypothesis
from km2s.inference._hypotheses import TestResult
from km2s.inference._inversion import Inverted as Inverted
from km2s.inference._inversion import inversion_grid as inversion_grid
from km2s.inference._joint_rules import RULES as RULES
from km2s.inference._limits import Limits as Limits
from km2s.inference._limits import checked_level as checked_level
from km2s.inference._pooling import Pooling as Pooling
from km2s.inference._probing import moves_against as moves_against
from km2s.inference._probing import value_at_equal_arms as value_at_equal_arms
from km2s.inference._progress import progress_bar
from km2s.inference._protocol import Draws, Inference, Normal, Statistic
from km2s.inference._replicates import Replicates as Replicates
from km2s.inference._ruled import Ruled as Ruled
from km2s.inference._sampling import sampled as sampled
from km2s.inference._scale import Scale as Scale
from km2s.inference._seeding import default_seed as default_seed
from km2s.inference._seeding import seeded as seeded
from km2s.inference._sizes import sources_of as sources_of
from km2s.inference._sparse import dense as dense
from km2s.inference._uncertainty import Interval as Interval
from km2s.inference._uncertainty import Uncertainty as Uncertainty
from km2s.inference._units import sampled_units as sampled_units
from km2s.inference._wald import Wald as Wald
from km2s.inference._workers import one_blas_thread as one_blas_thread
from km2s.inference._workers import run_here as run_here
from km2s.inference._workers import run_on as run_on

__all__ = [
    "Analytic",
    "Bootstrap",
    "Draws",
    "Inference",
    "Normal",
    "Statistic",
    "TestResult",
    "influence",
    "progress_bar",
    "standard_error",
]
