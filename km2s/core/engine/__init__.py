"""The machinery that runs a wiring. A plugin's author needs none of it, and none is public.

These names are its interface to the packages that run estimands.
"""

from km2s.core.arrays import NEAR
from km2s.core.caveats import collecting, heard, listening, merged, report
from km2s.core.engine.calls import NoDerivative, require_entry_allowed
from km2s.core.engine.increments import Increments
from km2s.core.engine.integrals import Accumulate, Average, Integral, Masses, Measure, measure_of
from km2s.core.engine.program import Piece, Program, flatten
from km2s.core.engine.rowwise import require_row_wise
from km2s.core.engine.slots import Slot
from km2s.core.engine.trace import Trace
from km2s.core.parts import term_of
from km2s.core.wording import counted, listed, rounded_down, told_apart

__all__ = [
    "NEAR",
    "Accumulate",
    "Average",
    "Increments",
    "Integral",
    "Masses",
    "Measure",
    "NoDerivative",
    "Piece",
    "Program",
    "Slot",
    "Trace",
    "collecting",
    "counted",
    "flatten",
    "heard",
    "listed",
    "listening",
    "measure_of",
    "merged",
    "report",
    "require_entry_allowed",
    "require_row_wise",
    "rounded_down",
    "term_of",
    "told_apart",
]
