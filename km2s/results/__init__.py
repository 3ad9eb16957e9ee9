"""Out: results as numbers, text, tables and figures, and their stored form.

`km2s` exports what is public of these names.
"""

from km2s.results._axes import GREY, axes, legend, letters, plain, style
from km2s.results._bounds import Bounds
from km2s.results._description import Comparison, Description, Design, capitalised
from km2s.results._effects_table import table
from km2s.results._entries import Labels
from km2s.results._header import Source
from km2s.results._pool import pool
from km2s.results._printout import Columns, Printed, Printout, with_interval
from km2s.results._result import AnyResult, Result
from km2s.results._results import Results, unidentified
from km2s.results._sensitivity import Sensitivity
from km2s.results._sheet import Row, Sheet
from km2s.results._storage import pack, unpack
from km2s.results._tables import Table
from km2s.results._tidy import to_frame
from km2s.results._timeline import Timeline

__all__ = [
    "GREY",
    "AnyResult",
    "Bounds",
    "Columns",
    "Comparison",
    "Description",
    "Design",
    "Labels",
    "Printed",
    "Printout",
    "Result",
    "Results",
    "Row",
    "Sensitivity",
    "Sheet",
    "Source",
    "Table",
    "Timeline",
    "axes",
    "capitalised",
    "legend",
    "letters",
    "pack",
    "plain",
    "pool",
    "style",
    "table",
    "to_frame",
    "unidentified",
    "unpack",
    "with_interval",
]
