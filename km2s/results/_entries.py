"""Results as the rows of a manuscript's table or forest plot, under the names that journals use."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
from attrs import evolve, frozen

from km2s.core import Caveat, DataError
from km2s.core.engine import listed
from km2s.results._description import capitalised
from km2s.results._estimated import Estimated, is_share, tidy
from km2s.results._printout import bracketed, decimals_of, rounded

_OF_LIMITS = ("no limits", "no events", "few rows", "few clusters", "replicates")


@frozen(eq=False)
class Entry:
    """One estimate.

    Attributes
    ----------
    term : str
        What it estimates, such as "Risk ratio at 5".
    point : float or None
        Its place on a curve.
    value, se, low, high, pvalue : float
        What it lacks, such as an error without inference, is NaN.
    at_most : bool
        Whether the p-value is the least that the replicates can show.
    of_arms : tuple of float
        Each arm's value, if the arms have one.
    events : tuple of int
        Each arm's events up to its time, if it has one.
    name : str
        What else tells it from its neighbours, such as a subgroup's level.
    overall : bool
        Whether it is the effect in all the subgroups that follow it.
    variable, interaction
        For a subgroup, the variable that makes it, and the p-value that its levels' effects differ.
    upper, allowing
        For bounds, the upper one's entry and what they allow for. This entry is then the lower one,
        with the limits and the p-value of the two together.
    """

    result: Estimated
    term: str
    point: float | None
    value: float
    se: float
    low: float
    high: float
    pvalue: float
    at_most: bool
    of_arms: tuple[float, ...]
    events: tuple[int, ...]
    name: str
    overall: bool = False
    variable: str = ""
    interaction: tuple[float, bool] = (math.nan, False)
    upper: "Entry | None" = None
    allowing: str = ""

    @property
    def arms(self) -> tuple[str, ...]:
        """The names of the two arms, or none if it is no contrast."""
        return self.result.description.arms if self.result.description.comparison else ()

    @property
    def counts(self) -> tuple[str, ...]:
        """The events and the rows of each arm, as "12/300"."""
        counts = self.result.description.counts
        events = self.events or [every for every, _ in counts]
        return tuple(f"{own:,}/{rows:,}" for own, (_, rows) in zip(events, counts, strict=False))

    @property
    def design(self) -> str:
        """The setup, and whom its effect is for."""
        return self.result.description.design.name if self.result.description.design else ""

    @property
    def doubts(self) -> list[Caveat]:
        """The caveats that speak against its limits."""
        return [c for c in self.result.caveats if c.severity != "note" or c.kind in _OF_LIMITS]

    def factors(self, percent: bool) -> tuple[float, float]:
        """What multiplies the arms' values and the estimate in print: 100 for risks in percent."""
        result, about = self.result, self.result.description
        first = result.arms[0] if result.arms else result
        # A difference of two results has no arms. If it is one of risks, its range is finite.
        finite = np.isfinite([first.limits.scale.low, first.limits.scale.high]).all()
        risk = is_share(first) or (about.kind == "distribution" and finite)
        of_whole_laws = self.arms and not result.arms
        if not (percent and risk) or of_whole_laws:
            return 1.0, 1.0
        return 100.0, 1.0 if about.null else 100.0

    def decimals(self, percent: bool) -> int:
        """Two digits of the half-width. A ratio has two decimals at least, and percent one."""
        factor = self.factors(percent)[1]
        found = decimals_of(factor * self.value, [factor * self.low, factor * self.high])
        return max(found, 2 if self.result.description.null == 1 else int(factor > 1))

    def estimate(self, percent: bool, decimals: int) -> str:
        """The estimate with its interval."""
        factor = self.factors(percent)[1]
        text = _shown(factor * self.value, decimals)
        if self.upper is not None:
            text = f"{text or '?'} to {_shown(factor * self.upper.value, decimals) or '?'}"
        elif not text:
            return "not identified"
        elif factor > 1 and not self.of_arms:  # Otherwise the arms' values show the unit.
            text += "%" if self.result.description.null is None else " points"
        limits = [] if math.isnan(self.low) else [factor * self.low, factor * self.high]
        return f"{text} {bracketed(limits, decimals)}".strip()

    def arm_values(self, percent: bool, decimals: int) -> tuple[str, ...]:
        if self.upper is not None:  # The control's upper bound goes with the effect's lower one.
            low, high = (
                e.arm_values(percent, decimals) for e in (evolve(self, upper=None), self.upper)
            )
            pairs = zip((low[0], high[1]), (high[0], low[1]), strict=True)
            return tuple(" to ".join(v or "?" for v in dict.fromkeys(pair)) for pair in pairs)
        factor = self.factors(percent)[0]
        unit, largest = "%" if factor > 1 else "", factor * max(map(abs, self.of_arms), default=0)
        if self.result.description.null == 1 and 0 < largest < 10.0**-decimals:
            decimals = 1 - math.floor(math.log10(largest))  # A ratio's do not suit a small rate.
        return tuple(
            rounded(factor * v, decimals) + unit if np.isfinite(v) else "" for v in self.of_arms
        )


def _shown(value: float, decimals: int) -> str:
    return "" if math.isnan(value) else rounded(value, decimals)


def entries_of(result: Estimated, level: float) -> list[Entry]:
    """An entry for each point of a result."""
    columns, about = tidy(result, level, banded=False), result.description
    kind = "conf" if "conf_low" in columns else "band"  # An inverted band stands for the interval.
    names = ("estimate", "std_error", f"{kind}_low", f"{kind}_high", "p_value")
    numbers = np.transpose([columns.get(name, result.values * np.nan) for name in names]).tolist()
    arms = [arm.values for arm in result.arms if arm.values.shape == result.values.shape]
    entries = []
    for i, (value, se, low, high, p) in enumerate(numbers):
        point = None if result.index is None else float(result.index[i])
        term, of_arms = capitalised(about.in_tables(point)), tuple(float(v[i]) for v in arms)
        at_most = 0 < p <= result.limits.least_pvalue
        events = about.events_so_far[i] if about.events_so_far else ()
        figures = value, se, low, high, p, at_most
        entries.append(Entry(result, term, point, *figures, of_arms, events, about.subgroup))
    return entries


def shared_decimals(entries: Iterable[Entry], percent: bool) -> dict[str, int]:
    """For each term, one number of decimals: the commonest wish of its entries, rounded up."""
    wishes: dict[str, list[int]] = {}
    for entry in entries:
        own = wishes.setdefault(entry.term, [])
        own += [entry.decimals(percent)] if np.isfinite(entry.value) else []
    return {term: math.ceil(np.median(own or [0])) for term, own in wishes.items()}


def pvalue(p: float, at_most: bool) -> str:
    """A p-value as journals print it. The least that replicates can show is only a bound."""
    if p >= 0.001 and at_most:
        return f"≤{math.ceil(round(1000 * p, 6)) / 1000:.3f}"
    return "" if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.{3 if p < 0.1 else 2}f}"


def distinctly_named(columns: Sequence[Sequence[Entry]]) -> list[list[Entry]]:
    """The entries, named also by their arms, event or design if those vary within a column."""
    namings: list[Callable[[Entry], str]] = [
        lambda entry: " vs ".join(entry.arms),
        lambda entry: entry.result.description.source.roles.get("treatment", ""),
        lambda entry: entry.result.description.source.outcome,
        lambda entry: entry.design,
        _allowance,
    ]
    for naming in namings:
        # Bounds at other odds may share a column, so long as no two are on the same thing.
        clash = any(len({e.term for e in column}) < len(column) for column in columns)
        varies = any(len({naming(entry) for entry in column} - {""}) > 1 for column in columns)
        if varies and (clash or naming is not _allowance):
            columns = [
                [evolve(e, term=", ".join(filter(None, (e.term, naming(e))))) for e in column]
                for column in columns
            ]
    return [list(column) for column in columns]


def _allowance(entry: Entry) -> str:
    return f"allowing for {entry.allowing}" if entry.allowing else "point estimate"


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
