"""Tables as the kind of frame that came in."""

import importlib
from collections.abc import Mapping

import narwhals.stable.v2 as nw
import numpy as np

from km2s.core import ArrayLike, Km2sError
from km2s.frames import Frame
from km2s.results._printout import Columns


def to_frame(table: Columns | Mapping[str, ArrayLike], kind: str) -> Frame:
    """The table as the kind of frame that came in. A dict gives a dict of arrays."""
    columns = {name: np.array(values) for name, values in table.items()}
    if kind == "dict":
        return columns
    try:
        backend = importlib.import_module({"modin": "modin.pandas"}.get(kind, kind))
    except ImportError as error:
        raise Km2sError(f"This result came from {kind}.", f"Run: pip install {kind}") from error
    return nw.from_dict(columns, backend=backend).to_native()
