"""Results as the rows of a manuscript's table or forest plot, under the names that journals use."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from attrs import evolve, frozen

from km2s.core import Caveat, DataError
from km2s.core.engine import listed
from km2s.results._plugin import Line
from km2s.results._printout import decimals_of, with_interval
from km2s.results._result import AnyResult

# From a functional's label to its name in print. Each is applied in turn.
_WORDS = (
    (r"^Restrict\((.*?)\) >> (.*?)( at \S+)?$", r"\2\3, restricted to \1"),
    (r"\bCDF\b", "risk"),
    (r"\bGini\b(?! coefficient)", "Gini coefficient"),
    (r"^\(quantile at 0.75\) - \(quantile at 0.25\)", "interquartile range"),
    (r"^quantile at 0\.5\b(?!\d)", "median"),
    (r"^(restricted mean[a-z ]*?) at ", r"\1 to "),
)
_OF_LIMITS = ("no limits", "no events", "few rows", "few clusters", "replicates")


@frozen(eq=False)
class Entry:
    """One estimate.

    Attributes
    ----------
    term : str
        What it estimates, such as "Risk ratio at 5".
    name : str
        What else tells it from its neighbours, such as a subgroup's level.
    variable, interaction
        For a subgroup, the variable that makes it, and the p-value that its levels' effects differ.
    values : tuple of float
        Each arm's, if the arms have one.
    upper, allowing
        For bounds, the upper one's entry and what they allow for. This entry is then the lower one,
        with the limits and the p-value of the two together.
    """

    result: AnyResult
    line: Line
    term: str
    values: tuple[float, ...]
    name: str = ""
    variable: str = ""
    interaction: tuple[float, bool] = (math.nan, False)
    upper: "Entry | None" = None
    allowing: str = ""

    @property
    def arms(self) -> tuple[str, ...]:
        """The names of the two arms, or none if it is no contrast."""
        result = self.result
        return tuple(c[0] for c in result._counts) or tuple(arm.name for arm in result._arms or ())

    @property
    def counts(self) -> tuple[str, ...]:
        """The events and the rows of each arm, as "12/300"."""
        return tuple(f"{events:,}/{rows:,}" for _, events, rows in self.result._counts)

    @property
    def doubts(self) -> list[Caveat]:
        """The caveats that speak against its limits."""
        return [c for c in self.result.caveats if c.severity != "note" or c.kind in _OF_LIMITS]

    def factors(self, percent: bool) -> tuple[float, float]:
        """What multiplies the arms' values and the estimate in print: 100 for risks in percent."""
        result = self.result
        scale, risk = (first := (result._arms or (result,))[0])._scale, first._is_share
        # A difference of two results has no arms. If it is one of risks, its range is finite.
        risk |= result._kind == "distribution" and bool(np.isfinite([scale.low, scale.high]).all())
        if not (percent and risk and (result._arms or not result._counts)):
            return 1.0, 1.0
        return 100.0, 1.0 if result._null else 100.0

    def decimals(self, percent: bool) -> int:
        """Two digits of the half-width. A ratio has two decimals at least, and percent one."""
        line, factor = self.line, self.factors(percent)[1]
        found = decimals_of(factor * line.estimate, [factor * line.low, factor * line.high])
        return max(found, 2 if self.result._null == 1 else int(factor > 1))

    def estimate(self, percent: bool, decimals: int) -> str:
        """The estimate with its interval."""
        line, factor = self.line, self.factors(percent)[1]
        limits = [] if math.isnan(line.low) else [factor * line.low, factor * line.high]
        if self.upper is not None:
            ends = (factor * entry.line.estimate for entry in (self, self.upper))
            low, high = (with_interval(v, [], decimals) if v == v else "?" for v in ends)
            return (
                f"{low} to {high} {with_interval(0.0, limits, decimals).partition(' ')[2]}".strip()
            )
        text = with_interval(factor * line.estimate, limits, decimals)
        if factor == 1 or self.values:  # The arms' values show the unit.
            return text
        return re.sub(r"^\S*\d", r"\g<0>" + ("%" if self.result._null is None else " points"), text)

    def arm_values(self, percent: bool, decimals: int) -> tuple[str, ...]:
        if self.upper is not None:  # The control's upper bound goes with the effect's lower one.
            low, high = (
                e.arm_values(percent, decimals) for e in (evolve(self, upper=None), self.upper)
            )
            pairs = zip((low[0], high[1]), (high[0], low[1]), strict=True)
            return tuple(" to ".join(v or "?" for v in dict.fromkeys(pair)) for pair in pairs)
        factor = self.factors(percent)[0]
        shown = (with_interval(factor * v, [], decimals) + "%" * (factor > 1) for v in self.values)
        return tuple(
            text if np.isfinite(v) else "" for text, v in zip(shown, self.values, strict=True)
        )


def entries_of(result: AnyResult, level: float) -> list[Entry]:
    """An entry for each point of a result."""
    arms = [arm._values for arm in result._arms or () if arm._values.shape == result._values.shape]
    points = [""] if result.index is None else [f" at {point:g}" for point in result.index]
    where = result._title.partition(", where ")[2]
    return [
        Entry(result, line, _term(result, point), tuple(float(v[i]) for v in arms), where)
        for i, (line, point) in enumerate(zip(result._lines(level), points, strict=True))
    ]


def _term(result: AnyResult, point: str) -> str:
    """A difference goes by its functional's name, since the row shows each arm's value too."""
    label, quantity = result._functional, result._quantity
    contrast, _, rest = quantity.partition(" of ")
    plain = label and quantity in (label, f"difference in {label}")
    text = (label if plain or rest == label else quantity) + point
    for pattern, words in _WORDS if label else ():
        text = re.sub(pattern, words, text)
    if label and rest == label and not plain:
        noun, *where = re.split(r"(?= at \d| at -| to \d|, )", text, maxsplit=1)
        short = contrast == "ratio" and "hazard" not in noun  # That would read as a hazard ratio.
        text = f"{noun} ratio{''.join(where)}" if short else f"{contrast} of {text}"
    if label and quantity == label and result._contrast:
        text += f", {result._contrast}"
    return text[:1].upper() + text[1:]


def shared_decimals(entries: Iterable[Entry], percent: bool) -> dict[str, int]:
    """For each term, one number of decimals: the commonest wish of its entries, rounded up."""
    wishes: dict[str, list[int]] = {}
    for entry in entries:
        own = wishes.setdefault(entry.term, [])
        own += [entry.decimals(percent)] if np.isfinite(entry.line.estimate) else []
    return {term: math.ceil(np.median(own or [0])) for term, own in wishes.items()}


def pvalue(p: float, at_most: bool) -> str:
    """A p-value as journals print it. The least that replicates can show is only a bound."""
    if p >= 0.001 and at_most:
        return f"≤{math.ceil(round(1000 * p, 6)) / 1000:.3f}"
    return "" if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.{3 if p < 0.1 else 2}f}"


def distinctly_named(columns: Sequence[Sequence[Entry]]) -> list[list[Entry]]:
    """The entries, named also by their arms, event or design if those vary within a column."""
    for naming in (_comparison, _treatment, _outcome, design_of, _allowance):
        # Bounds at other odds may share a column, so long as no two are on the same thing.
        clash = any(len({e.term for e in column}) < len(column) for column in columns)
        varies = any(len({naming(entry) for entry in column} - {""}) > 1 for column in columns)
        if varies and (clash or naming is not _allowance):
            columns = [
                [evolve(e, term=", ".join(filter(None, (e.term, naming(e))))) for e in column]
                for column in columns
            ]
    return [list(column) for column in columns]


def _comparison(entry: Entry) -> str:
    return " vs ".join(entry.arms)


def _outcome(entry: Entry) -> str:
    return entry.result._outcome


def _allowance(entry: Entry) -> str:
    return f"allowing for {entry.allowing}" if entry.allowing else "point estimate"


def _treatment(entry: Entry) -> str:
    found = re.search(r"treatment: ([^;]*)", dict(entry.result._about).get("Columns", ""))
    return found[1] if found else ""


def design_of(entry: Entry) -> str:
    """The setup, and whom its effect is for."""
    return dict(entry.result._about).get("Setup", "").partition(";")[0]


class Labels:
    """The user's words for those of km2s. One that fits nothing is an error, not a silent slip."""

    def __init__(self, labels: Mapping[str, str] | None) -> None:
        if not isinstance(labels or {}, Mapping):
            raise DataError(f'labels is a dict, as in {{"age": "Age, years"}}; got {labels!r}.')
        self._labels = {str(key): str(text) for key, text in (labels or {}).items()}
        self._asked: dict[str, None] = {}

    def __call__(self, text: str, *aliases: str) -> str:
        self._asked |= dict.fromkeys((*aliases, text))
        return next((self._labels[key] for key in (*aliases, text) if key in self._labels), text)

    def require_all_used(self) -> None:
        if unused := [key for key in self._labels if key not in self._asked]:
            known = listed((repr(key) for key in self._asked if key), 30)
            raise DataError(f"labels has {unused}, but there is no such name here, only {known}.")
