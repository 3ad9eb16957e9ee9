"""The front doors, which wire the other packages together. `km2s` exports these names."""

from km2s.study._dataset import Dataset
from km2s.study._doors import instrumental, unconfounded
from km2s.study._dynamic import dynamic
from km2s.study._per_protocol import per_protocol
from km2s.study._periods import changes_in_changes, difference_in_differences
from km2s.study._prepare import prepare
from km2s.study._storage import register
from km2s.study._study import Study

register()

__all__ = [
    "Dataset",
    "Study",
    "changes_in_changes",
    "difference_in_differences",
    "dynamic",
    "instrumental",
    "per_protocol",
    "prepare",
    "unconfounded",
]
