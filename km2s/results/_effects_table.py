"""The table of results that a manuscript has as its Table 2."""

import math
import string
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import NamedTuple, TypeAlias

from attrs import evolve, frozen

from km2s.core import Caveat, DataError
from km2s.core.engine import merged
from km2s.results._bounds import Bounds
from km2s.results._entries import (
    Entry,
    Labels,
    distinctly_named,
    entries_of,
    pvalue,
    shared_decimals,
)
from km2s.results._printout import OPEN_SIDE
from km2s.results._result import AnyResult, Result
from km2s.results._results import Results
from km2s.results._sheet import Row, Sheet
from km2s.results._tables import Table


class _Key(NamedTuple):
    """The fields of an entry that name its row, and its number among rows that repeat those."""

    term: str
    variable: str = ""
    name: str = ""
    overall: bool = False
    repeat: int = 0


_Tabled: TypeAlias = "AnyResult | Results | Bounds"
_Column: TypeAlias = dict[_Key, Entry]
_EFFECT, _PVALUE, _INTERACTION = "effect", "p-value", "p for interaction"
_ROLES = "the first arm named", "the second"
_MARKS = string.ascii_lowercase


def table(
    results: Mapping[str, "_Tabled | Sequence[_Tabled]"],
    *,
    title: str = "",
    level: float = 0.95,
    digits: int | None = None,
    notes: bool = True,
    labels: Mapping[str, str] | None = None,
    percent: bool = False,
) -> Table:
    """A row for each estimate: the arms' events, sizes and values, their contrast, and its p-value.

    Subgroups come under their variable, with its p-value for interaction.

    Parameters
    ----------
    results : mapping
        For each heading a `Result`, `Results` or `Bounds`, or a list of them. Estimates of the same
        thing, in the same arms and of the same event, share a row.
    digits : int, optional
        Decimals. By default a row has two digits of its intervals' half-width.
    notes : bool
        False leaves out the foot's caveats, which give their findings and no remedies.
    labels : mapping, optional
        Your words for a row, an arm, a variable or a level, by what the table would print. A level
        can also be given as "sex = 1".
    percent : bool
        Give risks in percent, and their differences in percentage points.

    Examples
    --------
    >>> import km2s
    >>> data = km2s.simulate.paper(1, 500, rng=0).data
    >>> study = km2s.unconfounded(data, time="time", event="event", treatment="treatment")
    >>> result = study.effect(km2s.functionals.CDF(1), inference=km2s.Analytic())
    >>> table({"Unadjusted": result}).to_frame()["term"].tolist()
    ['Risk at 1']
    """
    given = results.items() if isinstance(results, Mapping) else ()
    parts = {str(key): list(v) if isinstance(v, Sequence) else [v] for key, v in given}
    every = [part for column in parts.values() for part in column]
    if not (
        every
        and all(parts.values())
        and all(isinstance(v, Result | Results | Bounds) for v in every)
    ):
        raise DataError('table takes a dict of results, as in table({"Adjusted": result}).')
    if digits is not None and not (isinstance(digits, Integral) and digits >= 0):
        raise DataError(f"digits is a number of decimals, 0 or more; got {digits!r}.")
    entries = distinctly_named(
        [[e for part in own for e in _entries(part, level)] for own in parts.values()]
    )
    flat = [entry for column in entries for entry in column]
    decimals = shared_decimals(flat, percent)
    layout = _Layout(
        dict(zip(parts, map(_keyed, entries), strict=True)),
        decimals if digits is None else dict.fromkeys(decimals, digits),
        level,
        percent,
        Labels(labels),
    )
    sheet, frame = layout.sheet(title, notes), layout.frame()
    layout.labels.require_all_used()
    return Table(sheet, frame, flat[0].result.description.source.frame)


def _entries(part: _Tabled, level: float) -> list[Entry]:
    return entries_of(part, level) if isinstance(part, Result) else part._entries(level)


def _keyed(entries: Sequence[Entry]) -> _Column:
    """A row that comes twice is kept twice, unless it is a forest's overall row and the same."""
    found: _Column = {}
    for entry in entries:
        key = _Key(entry.term, entry.variable, entry.name, entry.overall)
        while key in found:
            key = key._replace(repeat=key.repeat + 1)
        if not (entry.overall and _Key(entry.term) in found):
            found[key] = entry
    return found


@frozen(eq=False, slots=False)
class _Layout:
    columns: Mapping[str, _Column]
    decimals: Mapping[str, int]
    level: float
    percent: bool
    labels: Labels

    @cached_property
    def keys(self) -> list[_Key]:
        return [*dict.fromkeys(key for column in self.columns.values() for key in column)]

    def sheet(self, title: str, notes: bool) -> Sheet:
        """The table as it is printed."""
        cells, (marks, foot) = self._cells(), self._findings() if notes else ({}, [])
        interaction = [own == _INTERACTION for _, own in cells]
        rows, last = [], _Key("")
        for i, key in enumerate(self.keys):
            term, variable, texts = key.term, key.variable, [column[i] for column in cells.values()]
            nested = bool(variable) or key.overall
            continued = term == last.term and (last.variable or last.overall)
            if nested and not continued and _Key(term) != self.keys[i - 1]:
                rows.append(Row(self.labels(term), [""] * len(texts), heading=True))
            if variable and (term, variable) != (last.term, last.variable):
                shown = [text * own for text, own in zip(texts, interaction, strict=True)]
                rows.append(Row(self.labels(variable), shown, depth=1, heading=True))
            texts = [text * (not own) for text, own in zip(texts, interaction, strict=True)]
            label = self._level(key) if nested else self._name(key)
            rows.append(Row(label, texts, depth=nested + bool(variable), marks=marks.get(key, "")))
            last = key
        return Sheet(title, [*cells], rows, [("", self._method()), *foot])

    def frame(self) -> list[tuple[str, list[str]]]:
        """The table as data: the rows' names and each heading's estimates, and then the rest."""
        keys, alone = self.keys, len(self.columns) == 1
        found = [("term", [*map(self._name, keys)])]
        found += [(head, self._texts(own)[_EFFECT]) for head, own in self.columns.items()]
        for head, column in self.columns.items():
            texts = self._texts(column)
            more = [("p-value", texts[_PVALUE])]
            for fact in ("rows", "events"):
                facts = (column[key].result.facts if key in column else {} for key in keys)
                more.append(
                    (fact.capitalize(), [f"{f[fact]:,}" if fact in f else "" for f in facts])
                )
            arms = self._arms(column)
            more += [(f"{arm} events/rows", texts[f"counts {i}"]) for i, arm in enumerate(arms)]
            more += [(arm, texts[f"value {i}"]) for i, arm in enumerate(arms)]
            more += [(_INTERACTION, texts[_INTERACTION])] * any(texts[_INTERACTION])
            found += [(name if alone else f"{name}, {head}", values) for name, values in more]
        return found

    def _cells(self) -> dict[tuple[str, str], list[str]]:
        """Each column that has anything in it, under its span and its own head."""
        texts = {head: self._texts(column) for head, column in self.columns.items()}
        arms = {head: self._arms(column) for head, column in self.columns.items()}
        counts = [(arms[head], own["counts 0"], own["counts 1"]) for head, own in texts.items()]
        shared, found = all(own == counts[0] for own in counts), []
        if shared:
            found += [
                (("Events/rows", arm), counts[0][1 + i]) for i, arm in enumerate(counts[0][0])
            ]
        for head, own in texts.items():
            for i, arm in enumerate(() if shared else arms[head]):
                found.append(((head, f"{arm} events/rows"), own[f"counts {i}"]))
            found += [((head, arm), own[f"value {i}"]) for i, arm in enumerate(arms[head])]
            limited = any(not math.isnan(entry.low) for entry in self.columns[head].values())
            limits = f" ({self.level * 100:g}% CI)" if limited else ""
            found.append(((head, ("Effect" if arms[head] else "Estimate") + limits), own[_EFFECT]))
            found += [((head, name), own[name]) for name in (_PVALUE, _INTERACTION)]
        cells: dict[tuple[str, str], list[str]] = {}
        for (span, name), column in (pair for pair in found if any(pair[1])):
            cells[span, name + " " * ((span, name) in cells)] = column
        return cells

    def _texts(self, column: _Column) -> dict[str, list[str]]:
        """All that one heading can show, row by row."""
        names = ("counts 0", "counts 1", "value 0", "value 1", _EFFECT, _PVALUE, _INTERACTION)
        rows = []
        for entry in map(column.get, self.keys):
            if entry is None:
                rows.append([""] * len(names))
                continue
            options = self.percent, self.decimals[entry.term]
            tests = pvalue(entry.pvalue, entry.at_most), pvalue(*entry.interaction)
            arms = *(entry.counts or ("", "")), *(entry.arm_values(*options) or ("", ""))
            rows.append([*arms, entry.estimate(*options), *tests])
        return dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))

    def _arms(self, column: _Column) -> list[str]:
        """The arms' names or, where rows have different ones and name them, their roles."""
        pairs = [entry.arms for entry in column.values() if entry.arms]
        names = [*map(set, zip(*pairs, strict=True))]
        roles = zip(names, ("Treated", "Control"), strict=False)
        return [self.labels(own.pop() if len(own) == 1 else role) for own, role in roles]

    def _level(self, key: _Key) -> str:
        return self.labels(key.name, f"{key.variable} = {key.name}" if key.variable else "")

    def _name(self, key: _Key) -> str:
        """A row's whole name."""
        own = self._level(key) if key.name else ""
        own = f"{self.labels(key.variable)} = {own}" if key.variable else own
        return ", ".join(filter(None, (self.labels(key.term), own)))

    def _method(self) -> str:
        entries = [entry for column in self.columns.values() for entry in column.values()]
        about = [entry.result.description for entry in entries]
        limits = [entry.result.limits for entry in entries]
        pairs = dict.fromkeys(entry.arms for entry in entries if entry.arms)
        first, second = map(self.labels, next(iter(pairs))) if len(pairs) == 1 else _ROLES
        methods = "; ".join(dict.fromkeys(one.method for one in about))
        designs = "; ".join(dict.fromkeys(one.design.name for one in about if one.design))
        allowing = self._allowances()
        sentences = {
            f"Effects are {first} minus {second}, or for a ratio {first} over {second}.": pairs,
            "Where risks are in percent, their difference is in points.": any(
                entry.factors(self.percent)[1] > 1 and entry.arms for entry in entries
            ),
            f"Design: {designs}.": designs,
            **{
                "The earlier period is {}, and the later {}.".format(*one.source.periods): True
                for one in about
                if one.source.periods
            },
            f"A range gives bounds that allow for {allowing}. Its interval is for the effect, "
            "wherever in the range that lies.": allowing,
            **{
                one.design.footnote: one.design.footnote
                for one in about
                if one.design and one.counts
            },
            "The p for interaction of a curve is for all its points at once.": any(
                entry.variable and entry.point is not None for entry in entries
            ),
            f"Events are unweighted, {_period_of_events(entries)}.": any(e.counts for e in entries),
            f"∞, {OPEN_SIDE}.": any(math.isinf(e.low) or math.isinf(e.high) for e in entries),
            f"CI, confidence interval. Inference: {methods}.": any(one.has_band for one in limits),
            "For inverted quantiles the limits are those of a uniform band.": any(
                one.has_band and not one.uncertainty for one in limits
            ),
        }
        return " ".join(sentence for sentence, wanted in sentences.items() if wanted)

    def _allowances(self) -> str:
        """What the bounds allow for, and if that varies, where."""
        places: dict[str, dict[str, None]] = {}
        for head, column in self.columns.items():
            mixed = len({entry.allowing for entry in column.values() if entry.upper}) > 1
            for key, entry in column.items():
                if entry.upper:
                    places.setdefault(entry.allowing, {})[self._name(key) if mixed else head] = None
        each = (text + f" ({'; '.join(own)})" * (len(places) > 1) for text, own in places.items())
        return ", or for ".join(each)

    def _findings(self) -> tuple[dict[_Key, str], list[tuple[str, str]]]:
        """Each row's marks, and a line for each cause. One that touches every row needs no mark."""
        causes: dict[object, dict[tuple[_Key, str], Caveat]] = {}
        for head, column in self.columns.items():
            for key, entry in column.items():
                every = (c for part in (entry, entry.upper) if part for c in part.result.caveats)
                for caveat in (c for c in every if c.kind != "method"):
                    causes.setdefault(caveat.cause, {}).setdefault((key, head), caveat)
        order = merged(evolve(c, where=()) for own in causes.values() for c in own.values())
        marks: dict[_Key, str] = {}
        foot: list[tuple[str, str]] = []
        for own in (causes[caveat.cause] for caveat in order):
            keys, heads = (dict.fromkeys(part) for part in zip(*own, strict=True))
            (key, _), caveat = min(own.items(), key=lambda item: item[1].severity == "note")
            mark = "" if len(keys) == len(self.keys) else _MARKS[sum(bool(m) for m, _ in foot) % 26]
            marks |= {key: ",".join(filter(None, (marks.get(key), mark))) for key in keys}
            lead = f"{', '.join(heads)}: " * (len(heads) < len(self.columns))
            varied = len({c.finding for c in own.values()}) > 1
            foot.append((mark, lead + f"As in “{self._name(key)}”: " * varied + caveat.finding))
        return marks, foot


def _period_of_events(entries: Sequence[Entry]) -> str:
    timed = {bool(entry.events) for entry in entries if entry.counts}
    if timed == {True, False}:
        return "up to the time of a row that is read at one, and otherwise over all follow-up"
    return "up to each row's time" if True in timed else "over all follow-up"
