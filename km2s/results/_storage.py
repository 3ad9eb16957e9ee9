"""The stored form of a result: a format number and plain data, which depend on no class.

| Format | Holds |
|---|---|
| 1 | A `Result`. |
| 2 | A `Result` or `Results`, with ranges and timelines. An array used twice is written once. |
| 3 | The same, with rules for limits, and caveats in place of notes; `Bounds`; `Sensitivity`. |
| 4 | The same, with a description in place of a title and a header, and limits as one value. |

`_SCHEMA` is the format: each kind of value, and the names under which its fields are stored. A
class or a field can be renamed without changing it. A field that an earlier format lacks takes
its default. For any other change raise FORMAT, migrate the older formats in `_migration`, and add a
stored example to the tests beside the earlier ones.
"""

from typing import Any

import attrs
import numpy as np
from scipy import sparse

from km2s.core import Caveat, Km2sError, Term
from km2s.inference import (
    RULES,
    Confidence,
    Gaussian,
    Inverted,
    Limits,
    Replicates,
    Ruled,
    Scale,
    Wald,
)
from km2s.results._bounds import Bounds
from km2s.results._description import Comparison, Description, Design
from km2s.results._header import Source
from km2s.results._migration import migrated
from km2s.results._result import Result
from km2s.results._results import Results
from km2s.results._sensitivity import Sensitivity
from km2s.results._timeline import Timeline

FORMAT = 4
_LIMITS = "scale run uncertainty confidence"
_SCHEMA: dict[str, tuple[type, str]] = {  # The names are in the order of each class's fields.
    "result": (
        Result,
        "name values index description limits caveats facts timeline arms kept firsts",
    ),
    "results": (Results, "members title key standings by overall of_arms"),
    "bounds": (Bounds, "lower upper odds plain"),
    "sensitivity": (
        Sensitivity,
        "breakdown caveats bounds covariates level title quantity about null log frame",
    ),
    "description": (
        Description,
        "term kind comparison arms counts null code subgroup bound between axis style design "
        "figures source method remarks events_so_far odds",
    ),
    "term": (Term, "label noun point preposition restricted at_half compounds competing until"),
    "comparison": (Comparison, "label kind acronym"),
    "design": (Design, "name options footnote counterfactual"),
    "source": (Source, "frame time roles outcome size cells censoring covariates periods since"),
    "caveat": (Caveat, "finding remedy kind category severity where errors_only lead"),
    "course": (Timeline, "times values at_risk exact"),
    "no limits": (Limits, _LIMITS),
    "wald": (Wald, "scale run confidence uncertainty"),
    "ruled": (Ruled, _LIMITS),
    "inverted": (Inverted, f"{_LIMITS} estimate joint times floors levels arm ruled"),
    "scale": (Scale, "low high least"),
    "replicates": (Replicates, "estimate draws failed"),
    "gaussian": (
        Gaussian,
        "estimate covariance influence simulations seed shared loadings factors",
    ),
    "confidence": (Confidence, "rule pivot df units low high sources"),
    **RULES,
}
_KINDS = {cls: kind for kind, (cls, _) in _SCHEMA.items()}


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
    return _unpack(packed, version, {})


def _pack(value: object, seen: dict[int, object]) -> object:
    """What is met again gets the same stored form, which pickle then writes once."""
    if id(value) in seen:
        return seen[id(value)]
    if type(value) in _KINDS:
        kind = _KINDS[type(value)]
        fields = {name: _pack(getattr(value, f.name), seen) for name, f in _fields(kind).items()}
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


def _unpack(value: Any, version: int, seen: dict[int, object]) -> Any:  # Its tag gives its type.
    if isinstance(value, tuple):
        return tuple(_unpack(item, version, seen) for item in value)
    if not isinstance(value, dict):
        return value
    if id(value) not in seen:
        seen[id(value)] = _built(value, version, seen)
    return seen[id(value)]


def _built(value: dict[str, Any], version: int, seen: dict[int, object]) -> object:
    kind = value["kind"]
    if kind == "array":
        return np.frombuffer(value["data"], value["dtype"]).reshape(value["shape"])
    if kind == "sparse":
        data, indices, starts, shape = _unpack(value["parts"], version, seen)
        return sparse.csr_array((data, indices, starts), shape, copy=True)
    stored = {name: _unpack(item, version, seen) for name, item in value["fields"].items()}
    if kind == "dict":
        return stored
    if version < FORMAT:
        stored = migrated(kind, stored)
    fields = _fields(kind)
    return _SCHEMA[kind][0](**{fields[name].alias: item for name, item in stored.items()})


def _fields(kind: str) -> dict[str, Any]:  # They are attrs' own.
    """The field that each stored name stands for."""
    cls, names = _SCHEMA[kind]
    return dict(zip(names.split(), attrs.fields(cls), strict=True))
