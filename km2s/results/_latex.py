"""A table as LaTeX that pdflatex compiles, that fits the line, and that breaks across pages."""

import re
import unicodedata

from km2s.results._sheet import Row, Sheet

# The rows that a float can hold above its foot, on an upright page and on one that is turned.
_ROWS, _ROWS_TURNED = 28, 14
# The letters that fit across, likewise. In a wider table an interval goes under its estimate.
_LETTERS, _LETTERS_TURNED = 90, 135
# The points that a letter takes in the size before each, in a document of 10 or 11 points.
_SIZES = {"small": 5.3, "footnotesize": 4.8, "scriptsize": 4.3, "tiny": 3.7}
_SYMBOLS = {
    "−": "-",
    "′": "'",
    "∞": r"\infty",
    "≤": r"\leq",
    "≥": r"\geq",
    "≈": r"\approx",
    "≠": r"\neq",
    "×": r"\times",
    "±": r"\pm",
    "·": r"\cdot",
    "→": r"\to",
    "←": r"\gets",
    "ϕ": r"\phi",
    "ϑ": r"\vartheta",
    "ϵ": r"\epsilon",
    "ϖ": r"\varpi",
    "ϱ": r"\varrho",
    "ς": r"\varsigma",
}
_TEXT = {mark: f"\\{mark}" for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "[": "{[}",
    "*": "{*}",
    **{mark: f"${command}$" for mark, command in _SYMBOLS.items()},
}
# LaTeX's default fonts lack these, and those of the encoding T1 have them.
_IN_T1 = re.compile("[«»‹›„‚ðÐþÞđĐŋŊąĄęĘįĮųŲǫǪ]")
# TeX has no command for the Greek letters that look like Latin ones.
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))


def latex(sheet: Sheet) -> str:
    """A float, or for many rows a `longtable`. Its first line names the packages that it needs."""
    turned = sum(sheet.letters(wrapped=True)) + len(sheet.heads) > _LETTERS
    wrapped = sum(sheet.letters()) + len(sheet.heads) > (_LETTERS_TURNED if turned else _LETTERS)
    long = len(sheet.rows) * (1 + wrapped) > (_ROWS_TURNED if turned else _ROWS)
    widths = sheet.letters(wrapped)
    # Each column has its share of the line, with a letter and a half for the space beside it.
    total = sum(widths) + 1.5 * len(widths)
    shares = [(width + 1.5) / total - 0.0001 for width in widths]
    columns = _column(shares[0], "raggedright") + "".join(map(_column, shares[1:]))
    size = "".join(rf"\ifdim\linewidth<{total * pt:.0f}pt\{name}\fi" for name, pt in _SIZES.items())
    size += r"\setlength{\tabcolsep}{2pt}"
    spans = [
        rf"\multicolumn{{{count}}}{{{_column(sum(shares[1 + i :][:count]))}}}{{{escaped(span)}}}"
        for span, i, count in sheet.spans
    ]
    rules = (rf"\cmidrule(lr){{{i + 2}-{i + 1 + count}}}" for span, i, count in sheet.spans if span)
    own = [escaped(head) for _, head in sheet.heads]
    head = [r"\toprule", _line(["", *spans]), "".join(rules), _line(["", *own]), r"\midrule"]
    body = [_row(row, wrapped) for row in sheet.rows]
    notes = r"\par ".join(_marked("", mark) + escaped(note) for mark, note in sheet.foot)
    foot = rf"\par\smallskip{{\footnotesize\raggedright\noindent {notes}\par}}"
    title = re.sub(r"^Table \d+[.:] *", "", sheet.title)  # LaTeX gives the number.
    caption = rf"\caption{{{escaped(title)}}}" * bool(title)
    if long:
        lines = [rf"{{{size}\setlength{{\LTpost}}{{0pt}}", rf"\begin{{longtable}}{{{columns}}}"]
        lines += [caption and caption + r"\\", *head, r"\endfirsthead", *head, r"\endhead"]
        lines += [r"\bottomrule", r"\endfoot", *body, r"\end{longtable}}", foot]
    else:
        # With the star it spans a page of two columns, and on any other page is the same.
        lines = [r"\begin{table*}[htbp]", caption, rf"\smallskip{{{size}\noindent"]
        lines += [rf"\begin{{tabular}}{{{columns}}}", *head, *body, r"\bottomrule"]
        lines += [r"\end{tabular}}", foot, r"\end{table*}"]
    lines = [r"\begin{landscape}", *lines, r"\end{landscape}"] if turned else lines
    packages = "array,booktabs" + ",longtable" * long + ",pdflscape" * turned
    code = "\n".join(filter(None, lines))
    fonts = r"\usepackage[T1]{fontenc}" if _IN_T1.search(code) else ""
    return rf"% Needs \usepackage{{{packages}}}{fonts}" + f"\n{code}\n"


def _column(share: float, alignment: str = "centering") -> str:
    """A column that takes this share of the line, and wraps its text."""
    width = rf"\dimexpr{share:.4f}\linewidth-2\tabcolsep\relax"
    return rf">{{\{alignment}\arraybackslash}}p{{{width}}}"


def _row(row: Row, wrapped: bool) -> str:
    label = _marked(escaped(row.label), row.marks)
    label = rf"\textbf{{{label}}}" if row.heading else label
    indent = rf"\leftskip{row.depth}em\relax " * bool(row.depth)
    # An interval stays in one piece, and a heading with the row beneath it.
    opening = r"\linebreak(" if wrapped else " ("
    cells = (escaped(cell).replace(", ", ",~").replace(" (", opening) for cell in row.cells)
    return _line([indent + label, *cells]) + "*" * row.heading


def _line(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _marked(text: str, marks: str) -> str:
    return text + rf"\textsuperscript{{{marks}}}" * bool(marks)


def escaped(text: str) -> str:
    """Text that prints as it was typed. TeX would join two hyphens, quotes or commas into one."""
    return re.sub(r"([-',])(?=\1)", r"\1{}", "".join(map(_letter, text)))


def _letter(mark: str) -> str:
    if mark.isascii() or mark in _TEXT:
        return _TEXT.get(mark, mark)
    place, _, codes = unicodedata.decomposition(mark).partition(" ")
    if place in ("<sub>", "<super>") and mark not in "ªº™":
        inner = escaped("".join(chr(int(code, 16)) for code in codes.split()))
        return rf"\text{'sub' if place == '<sub>' else 'super'}script{{{inner}}}"
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(mark, ""))
    if greek and mark not in _LIKE_LATIN:
        name = greek[2].lower().replace("lamda", "lambda")
        return f"$\\{name if greek[1] == 'SMALL' else name.capitalize()}$"
    return _LIKE_LATIN.get(mark, mark)
