"""Tables about a study, their figures, and the review of what each result has to say.

`km2s` exports what is public of these names.
"""

from km2s.diagnostics._baseline import row_weights, table_one, unweighted
from km2s.diagnostics._diagnostics import Diagnostics, diagnose
from km2s.diagnostics._omitted import omitted
from km2s.diagnostics._review import Review, measured

__all__ = [
    "Diagnostics",
    "Review",
    "diagnose",
    "measured",
    "omitted",
    "row_weights",
    "table_one",
    "unweighted",
]
