"""Tables for a manuscript: as text, and through maketables as HTML, LaTeX and Word."""

import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from attrs import evolve, frozen

from km2s._extras import require
from km2s.core import DataError
from km2s.frames import Frame
from km2s.results._plugin import Line
from km2s.results._printout import Printout, with_interval
from km2s.results._result import AnyResult, Result
from km2s.results._results import Results, combined
from km2s.results._tidy import to_frame

_Terms: TypeAlias = dict[tuple[str, int], Line]
_Cells: TypeAlias = tuple[list[str], list[list[str]]]
_LATEX = {mark: f"\\{mark}" for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "−": "$-$",
    "≤": r"$\leq$",
    "∞": r"$\infty$",
}


@frozen(eq=False, repr=False)
class Table:
    """A table that is ready to print. `km2s.table` and `Study.table_one` make one.

    All but text needs the extra ``tables``. Labels stay text in every format.
    """

    _title: str
    _heads: Sequence[tuple[str, str]]  # For each column, what spans it, if anything, and its own.
    _rows: Sequence[Sequence[str]]
    _notes: Sequence[str]
    _frame: str

    def to_frame(self) -> Frame:
        """The cells as text, in the kind of frame that came in."""
        return to_frame(self._columns("term"), self._frame)

    def to_html(self) -> str:
        """A piece of HTML, with its own styles."""
        return str(self._typeset(str).make("gt").as_raw_html())

    def to_latex(self) -> str:
        """The table as LaTeX. It needs booktabs, makecell, tabularx and threeparttable."""
        letters = sum(max(map(len, column)) + 2 for column in zip(*self._rows, strict=True))
        style: dict[str, object] = {"group_intro": r"\footnotesize"} if letters > 70 else {}
        if letters <= 100:  # Columns as wide as their cells, so that none wraps.
            style["tab_width"] = None
        elif max(len(row[0]) for row in self._rows) > 25:
            style["first_col_width"] = r"0.3\linewidth"
        table = self._typeset(lambda text: "".join(_LATEX.get(mark, mark) for mark in text))
        return str(table.make("tex", tex_style=style))

    def to_docx(self, path: str | os.PathLike[str]) -> None:
        """Write a Word document that holds the table."""
        self._typeset(str).make("docx").save(os.fspath(path))

    def __repr__(self) -> str:
        return self._printout().text()

    def _repr_html_(self) -> str:
        return self._printout().html()

    def _columns(self, first: str) -> dict[str, list[str]]:
        lead = self._heads[0][0]
        names = [
            first,
            *(own if span == lead else f"{own}, {span.lower()}" for span, own in self._heads),
        ]
        names = [name + " " * names[:i].count(name) for i, name in enumerate(names)]
        return dict(zip(names, map(list, zip(*self._rows, strict=True)), strict=True))

    def _printout(self) -> Printout:
        return Printout(self._title, [], [("", self._columns(""), "")], self._notes)

    def _typeset(self, escape: Callable[[str], str]) -> Any:  # maketables is optional.
        require("maketables", "tables")
        import pandas
        from maketables import MTable

        def text(cell: str) -> str:
            return escape(re.sub(r"[\x00-\x1f]", " ", cell))

        heads = [tuple(map(text, head)) for head in self._heads]
        spanned = any(span for span, _ in heads)
        cells = pandas.DataFrame(
            [[*map(text, row[1:])] for row in self._rows],
            index=[text(row[0]) for row in self._rows],
            columns=pandas.MultiIndex.from_tuples(heads) if spanned else [own for _, own in heads],
        )
        return MTable(cells, " ".join(map(text, self._notes)), text(self._title) or None)


def table(
    results: Mapping[str, "AnyResult | Results | Sequence[AnyResult | Results]"],
    *,
    title: str = "",
    level: float = 0.95,
    digits: int | None = None,
    notes: bool = True,
) -> Table:
    """Set results side by side, with intervals, p-values, rows and events.

    Parameters
    ----------
    results : mapping
        For each column's heading a `Result`, a `Results`, or a list of them. Estimates of the same
        thing share a row.
    digits : int, optional
        Decimals. By default two digits of each interval's half-width.
    notes : bool
        False leaves out the foot's caveats, which give their findings and no remedies.

    Examples
    --------
    >>> import km2s
    >>> data = km2s.simulate.paper(1, 500, rng=0).data
    >>> study = km2s.unconfounded(data, time="time", event="event", treatment="treatment")
    >>> result = study.effect(km2s.functionals.CDF(1), inference=km2s.Analytic())
    >>> table({"Unadjusted": result}).to_frame()["term"].tolist()
    ['Difference in CDF at 1']
    """
    given = results.items() if isinstance(results, Mapping) else ()
    columns = {str(key): list(v) if isinstance(v, Sequence) else [v] for key, v in given}
    parts = [part for column in columns.values() for part in column]
    if not (
        parts and all(columns.values()) and all(isinstance(v, Result | Results) for v in parts)
    ):
        raise DataError('table takes a dict of results, as in table({"Adjusted": result}).')
    lines = [
        _by_term([line for part in column for line in part._lines(level)])
        for column in columns.values()
    ]
    heads, rows = (_across if len(lines) == 1 else _stacked)(list(columns), lines, digits)
    members = [
        m for part in parts for m in (part.values() if isinstance(part, Results) else [part])
    ]
    foot = _methods(members, level) + _findings(columns) * notes
    return Table(
        title, [("", head) for head in heads], rows, [*dict.fromkeys(foot)], members[0]._frame
    )


def _findings(columns: Mapping[str, Sequence["AnyResult | Results"]]) -> list[str]:
    """Each cause once, with the rows and columns that it touches, and without advice."""
    named = [
        (", ".join([part._quantity, heading][: 1 + (len(columns) > 1)]), part.caveats)
        for heading, column in columns.items()
        for part in column
    ]
    return [str(evolve(caveat, remedy="")) for caveat in combined(named)]


def _across(names: list[str], lines: list[_Terms], digits: int | None) -> _Cells:
    """For one column of results, a row for each estimate."""
    rows = [
        [_label(term), _estimate(line, digits), _pvalue(line), *_counts(line)]
        for (term, _), line in lines[0].items()
    ]
    return [names[0], "p-value", "Rows", "Events"], rows


def _stacked(names: list[str], lines: list[_Terms], digits: int | None) -> _Cells:
    """For several, p-values go under the estimates, and counts at the foot if they are common."""
    shared = all(len({_counts(line) for line in own.values()}) == 1 for own in lines)
    rows: list[list[str]] = []
    for term in dict.fromkeys(term for own in lines for term in own):
        found = [own.get(term) for own in lines]
        rows.append([_label(term[0]), *(_estimate(v, digits) if v else "" for v in found)])
        rows.append(["p-value", *(_pvalue(v) if v else "" for v in found)])
        if not shared:
            rows.append(
                ["Rows; events", *("; ".join(filter(None, _counts(v))) if v else "" for v in found)]
            )
    if shared:
        counts = [_counts(next(iter(own.values()))) for own in lines]
        rows += [[name, *(pair[i] for pair in counts)] for i, name in enumerate(("Rows", "Events"))]
    return names, [row for row in rows if any(row[1:])]


def _label(term: str) -> str:
    return term[:1].upper() + term[1:]


def _by_term(lines: Sequence[Line]) -> _Terms:
    """A term that comes twice in one column keeps both its lines."""
    found: _Terms = {}
    for line in lines:
        found[line.term, sum(term == line.term for term, _ in found)] = line
    return found


def _methods(results: Sequence[AnyResult], level: float) -> list[str]:
    contrasts = dict.fromkeys(result._contrast for result in results if result._contrast)
    methods = dict.fromkeys(dict(result._about)["Inference"] for result in results)
    found = [f"Contrasts: {'; '.join(contrasts)}."] * bool(contrasts)
    if set(methods) != {"none"}:
        found.append(f"In brackets, {level * 100:g}% intervals. Inference: {'; '.join(methods)}.")
    bands = any("Band" in dict(result._about) for result in results)
    return found + ["For inverted quantiles the limits are those of a uniform band."] * bands


def _estimate(line: Line, digits: int | None) -> str:
    return with_interval(
        line.estimate, [] if math.isnan(line.low) else [line.low, line.high], digits
    )


def _pvalue(line: Line) -> str:
    if (p := line.pvalue) >= 0.001 and line.at_most:
        return f"≤{math.ceil(round(1000 * p, 6)) / 1000:.3f}"
    return "" if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.{3 if p < 0.1 else 2}f}"


def _counts(line: Line) -> tuple[str, ...]:
    return tuple(f"{line.facts[key]:,}" if key in line.facts else "" for key in ("rows", "events"))
