"""The machinery that runs a wiring. A plugin's author needs none of it, and none is public.

These names are its interface to the packages that run estimands.
"""

from km2s.core.arrays import NEAR
from km2s.core.caveats import Caveat, collecting, heard, report
from km2s.core.engine.arithmetic import Constant
from km2s.core.engine.calls import NoDerivative
from km2s.core.engine.integrals import Masses, Measure, measure_of
from km2s.core.engine.program import Piece, Program, flatten
from km2s.core.engine.rowwise import require_row_wise
from km2s.core.engine.slots import Slot
from km2s.core.engine.trace import Trace

__all__ = [
    "NEAR",
    "Caveat",
    "Constant",
    "Masses",
    "Measure",
    "NoDerivative",
    "Piece",
    "Program",
    "Slot",
    "Trace",
    "collecting",
    "flatten",
    "heard",
    "measure_of",
    "report",
    "require_row_wise",
]
