"""The stored form of a result: a format number and plain data, which depend on no class.

| Format | Holds |
|---|---|
| 1 | A `Result`. |
| 2 | A `Result` or `Results`, with ranges and timelines. An array used twice is written once. |
| 3 | The same, with rules for limits, and caveats in place of notes; `Bounds`; `Sensitivity`. |

A result without a rule has the limits of `Wald`, and its notes become caveats of the kind "other".
A field that a format lacks takes its default. For any other change raise FORMAT, migrate the older
formats in `unpack`, and add a stored example to the tests beside the earlier ones.
"""

from typing import Any

import attrs
import numpy as np
from scipy import sparse

from km2s.core import Caveat, Km2sError
from km2s.inference import RULES, Confidence, Gaussian, Inverted, Replicates, Scale
from km2s.results._bounds import Bounds
from km2s.results._result import Result
from km2s.results._results import Results
from km2s.results._sensitivity import Sensitivity
from km2s.results._timeline import Timeline

FORMAT = 3
_KINDS: dict[str, type] = {
    "result": Result,
    "results": Results,
    "bounds": Bounds,
    "sensitivity": Sensitivity,
    "replicates": Replicates,
    "gaussian": Gaussian,
    "inverted": Inverted,
    "scale": Scale,
    "course": Timeline,
    "caveat": Caveat,
    "confidence": Confidence,
    **RULES,
}


def pack(result: object) -> tuple[int, object]:
    """The arguments from which `unpack` makes this result again."""
    return FORMAT, _pack(result, {})


def unpack(version: int, packed: object) -> object:
    """A result from its stored form."""
    if version > FORMAT:
        raise Km2sError(
            f"This result is in format {version}, and this km2s reads up to {FORMAT}.",
            "Upgrade km2s.",
        )
    return _unpack(packed, {})


def _pack(value: object, seen: dict[int, object]) -> object:
    """What is met again gets the same stored form, which pickle then writes once."""
    if id(value) in seen:
        return seen[id(value)]
    if attrs.has(cls := type(value)):
        kind = next(name for name, known in _KINDS.items() if known is cls)
        fields = {f.alias: _pack(getattr(value, f.name), seen) for f in attrs.fields(cls)}
        return seen.setdefault(id(value), {"kind": kind, "fields": fields})
    if isinstance(value, np.ndarray):  # Not numpy's own pickle, whose paths change.
        array = {"dtype": value.dtype.str, "shape": value.shape, "data": value.tobytes()}
        return seen.setdefault(id(value), {"kind": "array", **array})
    if isinstance(value, sparse.csr_array):
        parts = _pack((value.data, value.indices, value.indptr, value.shape), seen)
        return seen.setdefault(id(value), {"kind": "sparse", "parts": parts})
    if isinstance(value, dict):
        return {"kind": "dict", "fields": {key: _pack(item, seen) for key, item in value.items()}}
    if isinstance(value, tuple):
        return tuple(_pack(item, seen) for item in value)
    return value.item() if isinstance(value, np.generic) else value


def _unpack(value: Any, seen: dict[int, object]) -> Any:  # Stored data carry their types as tags.
    if isinstance(value, tuple):
        return tuple(_unpack(item, seen) for item in value)
    if not isinstance(value, dict):
        return value
    if id(value) not in seen:
        if value["kind"] == "array":
            seen[id(value)] = np.frombuffer(value["data"], value["dtype"]).reshape(value["shape"])
        elif value["kind"] == "sparse":
            data, indices, starts, shape = (_unpack(part, seen) for part in value["parts"])
            seen[id(value)] = sparse.csr_array((data, indices, starts), shape, copy=True)
        else:
            fields = {key: _unpack(item, seen) for key, item in value["fields"].items()}
            if value["kind"] == "result" and "notes" in fields:
                fields["caveats"] = tuple(map(Caveat, value["fields"]["notes"]))
                del fields["notes"]
            seen[id(value)] = fields if value["kind"] == "dict" else _KINDS[value["kind"]](**fields)
    return seen[id(value)]
