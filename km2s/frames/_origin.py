"""What is remembered of the frame that a sample was read from."""

from collections.abc import Mapping

import numpy as np
from attrs import evolve, frozen

from km2s.core import BoolArray
from km2s.core.engine import Caveat


@frozen(eq=False)
class Origin:
    """Where a sample came from.

    Attributes
    ----------
    frame, time : str
        The kind of frame, and the name of the time column.
    kept : array of bool
        For each row of the frame, whether it is in the sample.
    design : mapping
        The columns of weights, clusters and strata.
    columns : mapping
        For each covariate, the name of its reference level if it has one, and of its columns.
    """

    frame: str
    time: str
    kept: BoolArray
    design: Mapping[str, str]
    columns: Mapping[str, tuple[str | None, tuple[str, ...]]]
    caveats: tuple[Caveat, ...]
    facts: Mapping[str, float]

    def without(self, rows: BoolArray, fact: str, caveat: Caveat) -> "Origin":
        """The same, once these rows of the sample have been taken out for a reason."""
        kept = self.kept.copy()
        kept[np.flatnonzero(kept)[rows]] = False
        facts = {**self.facts, fact: int(rows.sum())}
        return evolve(self, kept=kept, caveats=(*self.caveats, caveat), facts=facts)
