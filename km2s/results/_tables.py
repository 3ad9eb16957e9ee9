"""A table for a manuscript, in each of its formats."""

import os
from collections.abc import Sequence

from attrs import frozen

from km2s.frames import Frame
from km2s.results._latex import latex
from km2s.results._sheet import Sheet
from km2s.results._tidy import to_frame
from km2s.results._word import write_word


@frozen(eq=False, repr=False)
class Table:
    """A table that is ready to print. `km2s.table` and `Study.table_one` make one.

    Labels stay text in every format.
    """

    _sheet: Sheet
    _columns: Sequence[tuple[str, Sequence[str]]]
    _frame: str

    def to_frame(self) -> Frame:
        """The cells as text, a row for each estimate, in the kind of frame that came in."""
        columns: dict[str, Sequence[str]] = {}
        for name, cells in self._columns:
            while name in columns:  # A heading may be called as another column is.
                name += " "
            columns[name] = cells
        return to_frame(columns, self._frame)

    def to_html(self) -> str:
        """A piece of HTML, with its own styles."""
        return self._sheet.html()

    def to_latex(self) -> str:
        """The table as LaTeX.

        It needs array and booktabs, and as its first line says, longtable
        if it is long and pdflscape if it is wide.

        pdflatex prints Latin and Greek letters, subscripts and the usual symbols. Other scripts
        need xelatex, and a font that has them.
        """
        return latex(self._sheet)

    def to_docx(self, path: str | os.PathLike[str]) -> None:
        """Write a Word document that holds the table. It needs the extra ``word``."""
        write_word(self._sheet, os.fspath(path))

    def __repr__(self) -> str:
        return self._sheet.text()

    def _repr_html_(self) -> str:
        return self._sheet.html()
