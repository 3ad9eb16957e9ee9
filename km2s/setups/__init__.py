"""Identification strategies. They hold no data: `km2s.Study` joins one to a data set."""

from km2s.setups._changes import changes_in_changes
from km2s.setups._dynamic import dynamic
from km2s.setups._instrumental import instrumental
from km2s.setups._parallel import difference_in_differences
from km2s.setups._per_protocol import per_protocol
from km2s.setups._setup import ArmOf as ArmOf
from km2s.setups._setup import Caption, Setup, Weighting
from km2s.setups._unconfounded import unconfounded

__all__ = [
    "Caption",
    "Setup",
    "Weighting",
    "changes_in_changes",
    "difference_in_differences",
    "dynamic",
    "instrumental",
    "per_protocol",
    "unconfounded",
]
