"""What titles and tables call a functional or a contrast."""

import math
from collections.abc import Callable

from attrs import Factory, evolve, field, frozen


@frozen
class Term:
    """The words for a piece, which it declares as its `term`. A plain `label` is enough for most.

    Parameters
    ----------
    label : str
        Its name in titles, such as "CDF at 5".
    noun : str
        Its name in a table, without the point, such as "risk".
    point, preposition
        The time or level at which it is read, and the word that a table puts before that.
    restricted : float
        The horizon to which durations were restricted first. Infinity is the end of follow-up.
    at_half : str
        What it is called at the point ½, as a quantile is the median.
    compounds : bool
        Whether "<noun> ratio" names its ratio, as for a risk.
    competing : Term
        What it is called when events compete, if not the same.
    until : float
        The time up to which it reads a distribution, if it has one. A table counts events to then.

    Examples
    --------
    >>> Term("CDF", "risk", compounds=True).at(5).in_tables(ratio=True)
    'risk ratio at 5'
    """

    label: str
    noun: str = Factory(lambda self: self.label, takes_self=True)
    point: float | None = field(default=None, kw_only=True)
    preposition: str = field(default="at", kw_only=True)
    restricted: float | None = field(default=None, kw_only=True)
    at_half: str = field(default="", kw_only=True)
    compounds: bool = field(default=False, kw_only=True)
    competing: "Term | None" = field(default=None, kw_only=True)
    until: float | None = field(default=None, kw_only=True)

    def at(self, point: float) -> "Term":
        """The term for its value at one point."""
        competing = self.competing and self.competing.at(point)
        return evolve(self, label=f"{self.label} at {point:g}", point=point, competing=competing)

    def up_to(self, time: float) -> "Term":
        """The same, declared to read nothing after a time."""
        return evolve(self, until=time, competing=self.competing and self.competing.up_to(time))

    def in_tables(self, point: float | None = None, *, ratio: bool = False) -> str:
        """A table's words for it or for its ratio, at its own point or at one of its curve's."""
        noun, place = self.noun, ""
        point = self.point if point is None else point
        if point == 0.5 and self.at_half:
            noun = self.at_half
        elif point is not None:
            place = f" {self.preposition} {point:g}"
        if self.restricted == math.inf:
            place += ", restricted to follow-up"
        elif self.restricted is not None:
            place += f", restricted to {self.restricted:g}"
        if not ratio:
            return noun + place
        return f"{noun} ratio{place}" if self.compounds else f"ratio of {noun}{place}"


def of_both(build: Callable[[Term, Term], Term], first: Term, second: Term) -> Term:
    """The term that is built of two, with its words for competing events built of theirs."""
    term = build(first, second)
    if first.competing or second.competing:
        return evolve(term, competing=build(first.competing or first, second.competing or second))
    return term


def chained(before: Term, after: Term) -> Term:
    """The term for ``before >> after``. The identity has no label, and a restriction no noun."""
    if not (before.label and after.label):
        return after if after.label else before
    label = f"{before.label} >> {after.label}"
    if not before.noun and after.restricted is None:
        return evolve(after, label=label, restricted=before.restricted)
    return Term(label, f"{_words(before)} >> {_words(after)}", until=after.until)


def operated(symbol: str, left: Term, right: Term) -> Term:
    """The term for ``left symbol right``."""

    def joined(*names: str) -> str:
        return f" {symbol} ".join(f"({name})" if " " in name else name for name in names)

    return Term(joined(left.label, right.label), joined(_words(left), _words(right)))


def _words(term: Term) -> str:
    return term.in_tables() if term.noun else term.label
