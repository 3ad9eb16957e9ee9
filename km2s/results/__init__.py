"""Out: results as numbers, text, tables and figures, and their stored form.

`km2s` exports what is public of these names.
"""

from km2s.results._figures import COLOURS, DASHES, GREY, axes, plain
from km2s.results._header import header
from km2s.results._printout import Printout, Table
from km2s.results._result import AnyResult, Result, unidentified
from km2s.results._results import Results
from km2s.results._storage import pack, unpack
from km2s.results._tidy import to_frame

__all__ = [
    "COLOURS",
    "DASHES",
    "GREY",
    "AnyResult",
    "Printout",
    "Result",
    "Results",
    "Table",
    "axes",
    "header",
    "pack",
    "plain",
    "to_frame",
    "unidentified",
    "unpack",
]
