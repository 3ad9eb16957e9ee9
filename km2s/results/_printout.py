"""One layout for everything that is printed, as text or as HTML."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, TypeAlias

from attrs import frozen

from km2s.core import Caveat

Columns: TypeAlias = Mapping[str, Sequence[object]]

_WIDTH = 100
_ROWS_PRINTED = 25
_LIMITS = ("conf_low", "conf_high", "band_low", "band_high")
_ONE_SCALE = ("estimate", "lower", "upper", "std_error", *_LIMITS)
OPEN_SIDE = "no limit could be set on that side, as when follow-up ends too soon"


@frozen
class Printout:
    """A title, lines of the form (key, text), tables as (heading, table, legend), and notes."""

    title: str
    about: Sequence[tuple[str, str]]
    tables: Sequence[tuple[str, Columns, str]]
    notes: Sequence[str]

    @staticmethod
    def of(
        title: str,
        about: Sequence[tuple[str, str]],
        table: Columns,
        notes: Sequence[str],
        band: str,
    ) -> "Printout":
        """A printout of estimates, thinned if they are many. `band` names their kind of band."""
        count = len(next(iter(table.values())))
        shown = min(count, _ROWS_PRINTED)
        rows = [round(i * (count - 1) / max(shown - 1, 1)) for i in range(shown)]
        thinned = {name: [values[i] for i in rows] for name, values in table.items()}
        legend = ["conf: 95% pointwise interval"] * ("conf_low" in table)
        legend += [f"band: 95% {band} band"] * ("band_low" in table)
        legend += legend_of_infinity(thinned)
        legend += [f"{shown} of {count} points shown, and to_frame() has all"] * (count > shown)
        return Printout(title, about, [("", thinned, "; ".join(legend))], notes)

    def text(self) -> str:
        indent = max((len(key) for key, _ in self.about), default=0) + 2
        lines = [self.title, *(_wrap(text, key.ljust(indent)) for key, text in self.about)]
        for heading, table, legend in self.tables:
            columns = []
            for name, values in table.items():
                cells = [name, *_format(table, name)]
                justify = str.ljust if len(values) and isinstance(values[0], str) else str.rjust
                columns.append([justify(cell, max(map(len, cells))) for cell in cells])
            rows = ("  ".join(row).rstrip() for row in zip(*columns, strict=True))
            lines += ["", *filter(None, (heading, *rows, _wrap(legend, "")))]
        if self.notes:
            lines += ["", "Notes", *(_wrap(note, "- ") for note in self.notes)]
        return "\n".join(lines)

    def html(self) -> str:
        left = ' style="text-align:left"'
        about = "".join(
            f"<tr>{_tag('th', key, left)}{_tag('td', text, left)}</tr>" for key, text in self.about
        )
        parts = [f"<p>{_tag('strong', self.title)}</p><table>{about}</table>"]
        for heading, table, legend in self.tables:
            head = "".join(_tag("th", name) for name in table)
            rows = zip(*(_format(table, name) for name in table), strict=True)
            body = "".join(f"<tr>{''.join(_tag('td', cell) for cell in row)}</tr>" for row in rows)
            parts.append(f"<p>{_tag('strong', heading)}</p>" if heading else "")
            parts.append(f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>")
            parts.append(_tag("p", legend) if legend else "")
        if self.notes:
            parts.append(f"<ul>{''.join(_tag('li', note) for note in self.notes)}</ul>")
        # The classes keep a notebook from reading "$5 to $10" as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Printed:
    """What has caveats, and prints as text and as HTML."""

    __slots__ = ()
    if TYPE_CHECKING:

        @property
        def caveats(self) -> tuple[Caveat, ...]: ...

    @property
    def notes(self) -> tuple[str, ...]:
        """The caveats, as printed."""
        return tuple(map(str, self.caveats))

    def _printout(self) -> Printout:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._printout().text()

    def _repr_html_(self) -> str:
        return self._printout().html()


def legend_of_infinity(table: Columns) -> list[str]:
    """The clause of a legend that explains an infinite limit, if the table has one."""
    limits = (value for name in _LIMITS for value in table.get(name, ()))
    return [f"inf: {OPEN_SIDE}"] * any(value in (-math.inf, math.inf) for value in limits)


def _tag(name: str, text: str, attributes: str = "") -> str:
    return f"<{name}{attributes}>{escape(text)}</{name}>"


def _wrap(text: str, lead: str) -> str:
    return textwrap.fill(
        text, _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False
    )


def _format(table: Columns, name: str) -> list[str]:
    """A column's cells. Numbers share their decimals, unless those would hide a small one."""
    values = table[name]
    peers = (
        [v for peer in _ONE_SCALE for v in table.get(peer, ())] if name in _ONE_SCALE else values
    )
    numbers = [value for value in peers if isinstance(value, float) and math.isfinite(value)]
    top = max(map(abs, numbers), default=0.0)
    most = max(0, 3 - math.floor(math.log10(top))) if top else 0
    errors = [v for v in table.get("std_error", ()) if isinstance(v, float) and 0 < v < math.inf]
    if errors and name in _ONE_SCALE:  # Two digits of the smallest error, within reason.
        most = min(most + 2, max(most, 1 - math.floor(math.log10(min(errors)))))
    decimals = next(
        d for d in range(most + 1) if d == most or all(round(v, d) == v for v in numbers)
    )

    def cell(value: object) -> str:
        if not isinstance(value, float):
            return f"{value:,}" if isinstance(value, int) else str(value)
        if math.isnan(value):
            return "NaN"
        if name == "p_value":
            return f"{value:.2g}" if value > 1e-16 else "<1e-16"
        hidden = value and not round(value, decimals) and abs(value) > 1e-12 * top
        return (
            f"{value:.2g}"
            if hidden or decimals > 8
            else f"{round(value, decimals) + 0.0:.{decimals}f}"
        )

    return [cell(value) for value in values]


def decimals_of(estimate: float, limits: Sequence[float]) -> int:
    """The decimals that give two digits of the distance to the nearer limit, or else three."""
    margins = [abs(limit - estimate) for limit in limits if math.isfinite(limit)]
    size = min(filter(None, margins), default=abs(estimate) / 10 or 1.0)
    return min(8, max(0, 1 - math.floor(math.log10(size)))) if math.isfinite(size) else 0


def with_interval(estimate: float, limits: Sequence[float], digits: int | None = None) -> str:
    """As a journal prints it, by default to two digits of the interval's half-width."""
    if math.isnan(estimate):
        return "not identified"
    digits = decimals_of(estimate, limits) if digits is None else digits
    return f"{rounded(estimate, digits)} {bracketed(limits, digits)}".strip()


def rounded(value: float, digits: int) -> str:
    """A number as a journal prints it."""
    return f"{round(value, digits) + 0.0:.{digits}f}".replace("inf", "∞").replace("-", "−")


def bracketed(limits: Sequence[float], digits: int) -> str:
    """An interval, or nothing if there are no limits."""
    return f"({', '.join(rounded(end, digits) for end in limits)})" if len(limits) else ""
