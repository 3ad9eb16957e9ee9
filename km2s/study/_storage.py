"""The stored form of a result.

A pickle names `restore` and holds a format number and plain data, so that it does not depend on
any class. Keep `restore` at this path. If the fields change, raise FORMAT, make `restore` migrate
the older formats, and add a stored example to the tests beside the earlier ones.
"""

from typing import Any

import attrs
import numpy as np

from km2s.core import Km2sError
from km2s.inference._inversion import Inverted
from km2s.inference._uncertainty import Gaussian, Replicates
from km2s.study._result import Result

FORMAT = 1
_KINDS: dict[str, type] = {
    "result": Result,
    "replicates": Replicates,
    "gaussian": Gaussian,
    "inverted": Inverted,
}


def store(result: object) -> tuple[int, object]:
    """The arguments from which `restore` makes this result again."""
    return FORMAT, _pack(result)


def restore(version: int, packed: object) -> object:
    """A result from its stored form."""
    if version > FORMAT:
        raise Km2sError(
            f"This result is in format {version}, and this km2s reads up to {FORMAT}. Upgrade km2s."
        )
    return _unpack(packed)


def _pack(value: object) -> object:
    if attrs.has(cls := type(value)):
        kind = next(name for name, known in _KINDS.items() if known is cls)
        fields = {f.alias: _pack(getattr(value, f.name)) for f in attrs.fields(cls)}
        return {"kind": kind, "fields": fields}
    if isinstance(
        value, np.ndarray
    ):  # Not numpy's own pickle, whose paths change between versions.
        return {
            "kind": "array",
            "dtype": value.dtype.str,
            "shape": value.shape,
            "data": value.tobytes(),
        }
    if isinstance(value, dict):
        return {"kind": "dict", "fields": {key: _pack(item) for key, item in value.items()}}
    if isinstance(value, tuple):
        return tuple(map(_pack, value))
    return value.item() if isinstance(value, np.generic) else value


def _unpack(value: Any) -> object:  # Stored data carry their types as tags.
    if isinstance(value, tuple):
        return tuple(map(_unpack, value))
    if not isinstance(value, dict):
        return value
    if value["kind"] == "array":
        return np.frombuffer(value["data"], value["dtype"]).reshape(value["shape"])
    fields = {key: _unpack(item) for key, item in value["fields"].items()}
    return fields if value["kind"] == "dict" else _KINDS[value["kind"]](**fields)
