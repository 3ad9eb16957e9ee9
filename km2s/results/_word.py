"""A table as a Word document, ruled as journals rule them. python-docx is optional, hence `Any`."""

from typing import Any

from km2s._extras import require
from km2s.results._sheet import Sheet

_FONT, _POINTS = "Times New Roman", 10
# In points: a letter's width with its share of padding, and a page's margin.
_LETTER, _MARGIN = 5.2, 60


def write_word(sheet: Sheet, path: str) -> None:
    """Write it, on a page that is turned sideways if the table is wide."""
    require("docx", "word", package="python-docx")
    from docx import Document
    from docx.enum.section import WD_ORIENT
    from docx.shared import Pt

    document = Document()
    style: Any = document.styles["Normal"]
    style.font.name, style.font.size = _FONT, Pt(_POINTS)
    style.paragraph_format.space_after = style.paragraph_format.space_before = Pt(1)
    page: Any = document.sections[0]
    page.left_margin = page.right_margin = Pt(_MARGIN)
    needed = [_LETTER * (letters + 3) for letters in sheet.letters()]
    if sum(needed) > page.page_width.pt - 2 * _MARGIN:
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    if wrapped := sum(needed) > (room := page.page_width.pt - 2 * _MARGIN):
        needed = [_LETTER * (letters + 3) for letters in sheet.letters(wrapped=True)]
        style.font.size = Pt(max(int(_POINTS * min(room / sum(needed), 1)), 6))
    if sheet.title:
        _write(document.add_paragraph(), sheet.title, bold=True)
    table: Any = document.add_table(0, len(needed))
    table.autofit = False
    for column, width in zip(table.columns, needed, strict=True):
        column.width = Pt(width * room / sum(needed))
    _fill(table, sheet, wrapped)
    for mark, note in sheet.foot:
        paragraph = document.add_paragraph()
        paragraph.add_run(mark).font.superscript = True
        paragraph.add_run(" " * bool(mark) + note).font.size = Pt(style.font.size.pt - 1)
    document.save(path)


def _fill(table: Any, sheet: Sheet, wrapped: bool) -> None:
    from docx.shared import Pt

    top, heads = table.add_row(), table.add_row()
    for row in (top, heads):  # They are repeated on each page.
        row._tr.get_or_add_trPr().append(_element("tblHeader"))
    cells = top.cells
    for span, start, count in sheet.spans:
        merged = cells[1 + start].merge(cells[start + count])
        _write(merged.paragraphs[0], span, bold=True, centred=True)
        _rule(merged, "top", *["bottom"] * bool(span))
    _rule(cells[0], "top")
    for cell, head in zip(heads.cells, ["", *(head for _, head in sheet.heads)], strict=True):
        _write(cell.paragraphs[0], head, bold=True, centred=True)
        _rule(cell, "bottom")
    for row in sheet.rows:
        first, *others = cells = table.add_row().cells
        _write(label := first.paragraphs[0], row.label, bold=row.heading)
        label.add_run(row.marks).font.superscript = True
        label.paragraph_format.left_indent = Pt(_POINTS * row.depth)
        label.paragraph_format.keep_with_next = row.heading
        for cell, text in zip(others, row.cells, strict=True):
            # Where a cell must wrap, its interval stays in one piece.
            shown = text.replace(", ", ",\N{NO-BREAK SPACE}") if wrapped else text
            _write(cell.paragraphs[0], shown, centred=True)
    for cell in cells:
        _rule(cell, "bottom")


def _write(paragraph: Any, text: str, bold: bool = False, centred: bool = False) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH

    paragraph.add_run(text).bold = bold
    paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER if centred else WD_ALIGN_PARAGRAPH.LEFT


def _rule(cell: Any, *sides: str) -> None:
    """python-docx has no interface for borders, so they are added to its XML."""
    borders = _element("tcBorders")
    borders.extend(_element(side, val="single", sz="6") for side in sides)
    cell._tc.get_or_add_tcPr().append(borders)


def _element(name: str, **attributes: str) -> Any:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    return OxmlElement(f"w:{name}", {qn(f"w:{key}"): value for key, value in attributes.items()})
