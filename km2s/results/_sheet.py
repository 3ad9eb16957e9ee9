"""A table as it is to be printed, and its plain text and HTML."""

import itertools
import textwrap
from collections.abc import Sequence
from html import escape

from attrs import field, frozen

_WIDTH, _HEAD = 100, 24  # In plain text, the letters after which the foot and a head wrap.


def _one_line(text: str) -> str:
    return " ".join("".join(c if c >= " " else " " for c in text).split())


def _lines(texts: Sequence[str]) -> list[str]:
    return [*map(_one_line, texts)]


def _pairs(pairs: Sequence[tuple[str, str]]) -> list[tuple[str, str]]:
    return [(_one_line(first), _one_line(second)) for first, second in pairs]


@frozen
class Row:
    """A row's label, set in by `depth`, with the marks of its footnotes, and its cells."""

    label: str = field(converter=_one_line)
    cells: Sequence[str] = field(converter=_lines)
    depth: int = 0
    heading: bool = False
    marks: str = ""


@frozen
class Sheet:
    """For each column of cells its `heads`: what spans it, and its own. The `foot` has marks."""

    title: str = field(converter=_one_line)
    heads: Sequence[tuple[str, str]] = field(converter=_pairs)
    rows: Sequence[Row]
    foot: Sequence[tuple[str, str]] = field(converter=_pairs)

    @property
    def spans(self) -> list[tuple[str, int, int]]:
        """Each spanning head, with its first column of cells and their number."""
        found, start = [], 0
        for span, own in itertools.groupby(span for span, _ in self.heads):
            found.append((span, start, count := len([*own])))
            start += count
        return found

    def letters(self, wrapped: bool = False) -> list[int]:
        """The width of each column, the labels' first. Heads may wrap and, if `wrapped`, cells."""
        labels = max(len(row.label) + 2 * row.depth + len(row.marks) for row in self.rows)
        widths = [min(labels, 18 if wrapped else 40)]
        for i, (_, head) in enumerate(self.heads):
            cells = (row.cells[i].replace(" (", "\n(" if wrapped else " (") for row in self.rows)
            parts = (part for cell in cells for part in cell.split("\n"))
            # Heads have capitals, which are wider.
            words = (min(len(word) + sum(map(str.isupper, word)) // 2, 14) for word in head.split())
            widths.append(max(*map(len, parts), *words, 1))
        return widths

    def text(self) -> str:
        labels = ["  " * r.depth + r.label + f" [{r.marks}]" * bool(r.marks) for r in self.rows]
        heads = [[], *(textwrap.wrap(head, _HEAD) for _, head in self.heads)]
        depth, cells = max(map(len, heads)), zip(*(row.cells for row in self.rows), strict=True)
        columns = [
            [*[""] * (depth - len(head)), *head, *own]
            for head, own in zip(heads, (labels, *cells), strict=True)
        ]
        widths = [max(map(len, column)) for column in columns]
        top = [" " * widths[0]]
        for span, start, count in self.spans:
            room = sum(widths[1 + start :][:count]) + 2 * (count - 1)
            widths[start + count] += max(len(span) - room, 0)
            top.append(f"{span} ".ljust(room, "-")[: max(room, len(span))] if span else " " * room)
        body = (
            "  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for label, *cells in zip(*columns, strict=True)
        )
        lines = [*filter(None, (self.title, "  ".join(top).rstrip())), *body, ""]
        for mark, note in self.foot:
            lead = f"[{mark}] " * bool(mark)
            lines += textwrap.wrap(note, _WIDTH, initial_indent=lead, subsequent_indent="  ")
        return "\n".join(lines).rstrip()

    def html(self) -> str:
        def cell(tag: str, text: str, style: str, span: int = 1, marks: str = "") -> str:
            content = escape(text) + f"<sup>{marks}</sup>" * bool(marks)
            return f'<{tag} colspan="{span}" style="padding:2px 8px;{style}">{content}</{tag}>'

        centred, ruled = "text-align:center;", "text-align:center;border-bottom:1px solid;"
        spans = (cell("th", span, ruled if span else "", count) for span, _, count in self.spans)
        heads = (cell("th", head, ruled) for head in ["", *(head for _, head in self.heads)])
        rows = []
        for row in self.rows:
            style = (
                f"text-align:left;padding-left:{8 + 14 * row.depth}px;"
                + "font-weight:bold" * row.heading
            )
            cells = (cell("td", text, centred + "white-space:nowrap") for text in row.cells)
            rows.append(f"<tr>{cell('td', row.label, style, marks=row.marks)}{''.join(cells)}</tr>")
        foot = "<br>".join(
            f"<sup>{mark}</sup> " * bool(mark) + escape(note) for mark, note in self.foot
        )
        caption = f'<caption style="text-align:left">{escape(self.title)}</caption>' * bool(
            self.title
        )
        # The classes keep a notebook from reading "$5 to $10" as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f'<table style="border-collapse:collapse;border-top:2px solid;border-bottom:2px solid">'
            f"{caption}<thead><tr><th></th>{''.join(spans)}</tr><tr>{''.join(heads)}</tr></thead>"
            f'<tbody>{"".join(rows)}</tbody></table><p style="font-size:smaller">{foot}</p></div>'
        )
