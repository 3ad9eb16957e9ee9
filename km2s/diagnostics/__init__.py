"""Tables about a study, and their figures. `km2s` exports what is public of these names."""

from km2s.diagnostics._baseline import row_weights, table_one
from km2s.diagnostics._diagnostics import Diagnostics, diagnose

__all__ = ["Diagnostics", "diagnose", "row_weights", "table_one"]
