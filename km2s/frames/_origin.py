"""What is remembered of the frame that a sample was read from."""

from collections.abc import Mapping

import numpy as np
from attrs import evolve, frozen

from km2s.core import BoolArray, Caveat, IntArray
from km2s.frames._described import Variables


@frozen(eq=False)
class Origin:
    """Where a sample came from.

    Attributes
    ----------
    frame, time : str
        The kind of frame, and the name of the time column.
    index
        That of a pandas frame, and otherwise None.
    kept : array of bool
        For each row of the frame, whether it is in the sample.
    rows : array of int or None
        Where rows are repeated by their counts, the frame's row for each of the sample's.
    design : mapping
        The column of each role but the time, in words.
    outcome : str
        The event, in words that tell it from another in the same data.
    arms : tuple of str
        What titles and figures call each arm of the role "treatment", by its code.
    extras : tuple of str
        The further variables that pieces have asked for.
    columns : mapping
        For each covariate, the name of its reference level if it has one, and of its columns.
    """

    frame: str
    time: str
    index: object
    kept: BoolArray
    rows: IntArray | None
    design: Mapping[str, str]
    outcome: str
    arms: tuple[str, ...]
    extras: tuple[str, ...]
    columns: Mapping[str, tuple[str | None, tuple[str, ...]]]
    caveats: tuple[Caveat, ...]
    facts: Mapping[str, float]
    variables: Variables

    @property
    def places(self) -> IntArray:
        """The frame's row for each of the sample's."""
        return np.flatnonzero(self.kept) if self.rows is None else self.rows

    @property
    def firsts(self) -> IntArray | None:
        """Where rows are repeated, the place in the sample of each one's first copy."""
        return None if self.rows is None else np.flatnonzero(np.diff(self.rows, prepend=-1))

    def without(self, out: BoolArray, fact: str, caveat: Caveat) -> "Origin":
        """The same, once these rows of the sample have been taken out for a reason."""
        rows = self.places[~out]
        return evolve(
            self,
            kept=np.bincount(rows, minlength=len(self.kept)) > 0,
            rows=None if self.rows is None else rows,
            caveats=(*self.caveats, caveat),
            facts={**self.facts, fact: int(out.sum())},
        )
