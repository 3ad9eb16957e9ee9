"""Caveats: what the reader of a result has to be told.

A piece calls `warn`, `note` or `advise`. Whoever runs it decides what becomes of that: a study
reviews them (see `km2s.diagnostics`), prints them with the result and warns once, and a bootstrap
replicate discards them.
"""

import contextlib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Literal, TypeAlias, get_args

from attrs import Factory, evolve, field, frozen
from typing_extensions import TypeAliasType

from km2s.core.errors import Km2sWarning
from km2s.core.wording import listed

# The kinds of caveat, the worst first. The manual's page on caveats says what each means.
_OfTheEstimate: TypeAlias = Literal[
    "coding",
    "not identified",
    "weak instrument",
    "overlap",
    "imbalance",
    "dependent censoring",
    "dependent entry",
    "few at risk",
    "truncated",
    "bounds only",
    "longest spell",
    "no events",
    "out of range",
    "rows left out",
]
_OfItsErrors: TypeAlias = Literal[
    "no limits", "replicates", "heavy weights", "few clusters", "ties", "few rows"
]
_BuiltIn: TypeAlias = Literal[_OfTheEstimate, _OfItsErrors, "competing events", "other", "method"]
Kind = TypeAliasType("Kind", _BuiltIn | str)
"""An editor offers the built-in kinds, and a plugin may have its own."""

_OF_THE_ESTIMATE, KINDS = get_args(_OfTheEstimate), get_args(_BuiltIn)
_MIXED = ("coding", "rows left out", "other", "method")  # Each finding has a cause of its own.
_SEVERITIES = ("serious", "warning", "note")


@frozen
class Caveat:
    """Something that the reader of a result has to be told. As text it is one of its `notes`.

    Attributes
    ----------
    finding : str
        What was found, with its figures.
    remedy : str
        What the analyst can do about it, if anything.
    kind : str
        The cause, such as "overlap", "imbalance" or "few rows". The manual lists them.
    severity : {"serious", "warning", "note"}
        The first says that the estimate itself may be wrong or missing, and the second mostly that
        its limits may be. Both were given as Python warnings.
    where : tuple of str
        The subgroups or results that it touches, if not all. The figures are those of the first.
    lead : {"Where", "For"}
        The word before those: the first for subgroups, and the second for results.
    category, errors_only
        On its way to a result: the class of warning that is still to be given, and whether it
        matters only if there is a standard error.

    Examples
    --------
    >>> print(Caveat("Two rows are left.", "Merge some levels.", where=("site = A", "site = B")))
    Where site = A: Two rows are left. Likewise where site = B. Merge some levels.
    """

    finding: str
    remedy: str = ""
    kind: Kind = field(default="other", kw_only=True)
    category: type[Warning] | None = field(default=None, kw_only=True, repr=False)
    severity: Literal["serious", "warning", "note"] = field(
        default=Factory(lambda self: self._severity(), takes_self=True), kw_only=True
    )
    where: tuple[str, ...] = field(default=(), kw_only=True)
    errors_only: bool = field(default=False, kw_only=True, repr=False)
    lead: Literal["Where", "For"] = field(default="Where", kw_only=True, repr=False, eq=False)

    def _severity(self) -> str:
        if self.category is None:
            return "note"
        return "serious" if self.kind in _OF_THE_ESTIMATE else "warning"

    @property
    def cause(self) -> tuple[str, ...]:
        """What two caveats share if they need be said only once."""
        return self.kind, self.remedy, self.finding if self.kind in _MIXED else ""

    def __str__(self) -> str:
        if not self.where:
            return f"{self.finding} {self.remedy}".rstrip()
        first, *others = self.where
        text = f"{self.lead} {first}: {self.finding}"
        if others:
            text += f" Likewise {self.lead.lower()} {listed(others, 9, '; ')}."
        return f"{text} {self.remedy}".rstrip()


_COLLECTED: ContextVar[list[Caveat] | None] = ContextVar("collected", default=None)
_SILENT: ContextVar[bool] = ContextVar("silent", default=False)
_OUR_FILES = (str(Path(__file__).parents[1] / "_")[:-1], contextlib.__file__)


def warn(
    message: str, category: type[Warning] = Km2sWarning, *, remedy: str = "", kind: Kind = "other"
) -> None:
    """Print a finding with the result, and warn once, at the user's line. See `Caveat`."""
    report([Caveat(message, remedy, kind=kind, category=category)])


def note(message: str, *, remedy: str = "", kind: Kind = "other") -> None:
    """Print a finding with the result, without a warning."""
    report([Caveat(message, remedy, kind=kind)])


def advise(
    message: str, category: type[Warning] | None = None, *, remedy: str = "", kind: Kind = "other"
) -> None:
    """As `note` or, with a category, `warn`, but only where the result has a standard error."""
    report([Caveat(message, remedy, kind=kind, category=category, errors_only=True)])


def merged(caveats: Iterable[Caveat]) -> list[Caveat]:
    """One caveat for each cause, the worst first.

    It has the findings of the first place that it touches, as for its two arms, and names the
    other places.
    """
    causes: dict[object, list[Caveat]] = {}
    for caveat in sorted(dict.fromkeys(caveats), key=_rank):
        causes.setdefault(caveat.cause, []).append(caveat)
    found = []
    for first, *others in causes.values():
        alike = (c for c in others if c.where[:1] == first.where[:1] and _rank(c) == _rank(first))
        every = dict.fromkeys(c.finding for c in (first, *alike))
        findings = [text for text in every if sum(text in other for other in every) == 1]
        more = f" That holds in {len(findings) - 2} more cases." * (len(findings) > 3)
        text = " ".join(findings[: 2 if more else 3]) + more
        where = dict.fromkeys(place for c in (first, *others) for place in c.where)
        found.append(evolve(first, finding=text, where=tuple(where) if first.where else ()))
    return found


def _rank(caveat: Caveat) -> tuple[int, int]:
    kind = caveat.kind if caveat.kind in KINDS else "other"
    return _SEVERITIES.index(caveat.severity), KINDS.index(kind)


def heard() -> bool:
    """Whether a caveat would reach anyone. If not, the work of finding one can be saved."""
    return not _SILENT.get()


def report(caveats: Iterable[Caveat]) -> None:
    """Pass each distinct caveat to whoever is collecting, or else to Python's warnings."""
    if _SILENT.get():
        return
    collected = _COLLECTED.get()
    for caveat in dict.fromkeys(caveats):
        if collected is not None:
            collected.append(caveat)
        elif caveat.category is not None and not caveat.errors_only:
            warnings.warn(str(caveat), caveat.category, stacklevel=_user_depth())


class collecting:  # A class costs a third of what a generator does, and every step uses one.
    """Hold back the caveats raised inside the block, in the list that it gives."""

    def __enter__(self) -> list[Caveat]:
        caveats: list[Caveat] = []
        self._token = _COLLECTED.set(caveats)
        return caveats

    def __exit__(self, *_: object) -> None:
        _COLLECTED.reset(self._token)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Discard the caveats raised inside the block. What is refused outside it is refused inside."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)


@contextlib.contextmanager
def listening() -> Iterator[list[Caveat]]:
    """As `collecting`, but also inside `silenced`: for a refusal that depends on a caveat."""
    token = _SILENT.set(False)
    try:
        with collecting() as caveats:
            yield caveats
    finally:
        _SILENT.reset(token)


def _user_depth() -> int:
    frame: FrameType | None = sys._getframe(1)
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(_OUR_FILES):
        frame, depth = frame.f_back, depth + 1
    return depth
