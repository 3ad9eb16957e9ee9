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
    in_days : bool
        Whether the time came as timedeltas. Otherwise its unit is unknown.
    since : float or None
        The time that every spell is known to outlast, if results must say so.
    index
        That of a pandas frame, and otherwise None.
    kept : array of bool
        For each row of the frame, whether it is in the sample.
    places : array of int
        The frame's row for each of the sample's, which for a history is its first.
    firsts : array of int or None
        The sample's row for each that is kept, unless they are the same: its first copy where rows
        are repeated by their counts, and its subject where they are histories.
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
    dummies : mapping
        By each of those names that stands for a level of a category, the column and the level.
    """

    frame: str
    time: str
    in_days: bool
    since: float | None
    index: object
    kept: BoolArray
    places: IntArray
    firsts: IntArray | None
    design: Mapping[str, str]
    outcome: str
    arms: tuple[str, ...]
    extras: tuple[str, ...]
    columns: Mapping[str, tuple[str | None, tuple[str, ...]]]
    dummies: Mapping[str, tuple[str, str]]
    caveats: tuple[Caveat, ...]
    facts: Mapping[str, float]
    variables: Variables

    def without(self, out: BoolArray, fact: str, caveat: Caveat) -> "Origin":
        """The same, once these rows of the sample have been taken out for a reason."""
        kept, firsts = self.kept.copy(), self.firsts
        if firsts is None:
            kept[self.kept] = ~out
        else:
            kept[self.kept] = ~out[firsts]
            firsts = (np.cumsum(~out) - 1)[firsts[~out[firsts]]]
        return evolve(
            self,
            kept=kept,
            places=self.places[~out],
            firsts=firsts,
            caveats=(*self.caveats, caveat),
            facts={**self.facts, fact: int(out.sum())},
        )
