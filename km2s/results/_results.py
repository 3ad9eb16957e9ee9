"""Several results from one set of replicates or influence values."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import combinations, compress
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from attrs import evolve, frozen
from typing_extensions import TypeVar

from km2s.core import Caveat, DataError, FloatArray, Km2sError, Term, silenced
from km2s.core.engine import merged
from km2s.frames import Frame, text_of
from km2s.inference import (
    Hypothesis,
    Interval,
    Limits,
    TestResult,
    checked_level,
)
from km2s.results._entries import Entry, Labels, entries_of
from km2s.results._estimated import Estimated, columns_of, named, tidy
from km2s.results._figures import AtRisk, Figure, Series, Shown, name_in_figures
from km2s.results._header import common
from km2s.results._plugin import Tabular
from km2s.results._printout import Printed, Printout
from km2s.results._result import AnyResult, Result
from km2s.results._subgroups import Side, forest_of
from km2s.results._tidy import to_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# All pairs of arms have a covariance matrix of this many rows at most. With more, which would take
# minutes, each arm is set against their mean. That has less power, and needs no control either.
_MAX_PAIRED_POINTS = 2_000

# A plain `Results` has keys and members of any kind.
K = TypeVar("K", bound=Hashable, default=Any)
R_co = TypeVar("R_co", bound=Result[Any], default=Result[Any], covariant=True)


@frozen(eq=False, repr=False)
class Results(Printed, Tabular, Mapping[K, R_co]):
    """Labelled results that share their replicates or influence values.

    It reads as a dict of `Result`, and any two members subtract: ``results["a"] - results["b"]``.
    Arrays have a row for each member if all are numbers, or curves on one index. Otherwise they run
    end to end, as the rows of `to_frame` do. It pickles as a `Result` does.

    ``Results({"crude": a, "adjusted": b})`` sets results of separate calls side by side. How they
    vary together is then not known, so they have no joint band, test or difference.
    """

    _members: Mapping[K, R_co]
    _title: str = ""
    _key: str = "term"
    _standings: "Results | None" = None  # Of every arm by itself, if the members are their effects.
    _by: tuple[str, ...] = ()  # The variables whose subgroups the members are.
    _overall: "AnyResult | None" = None  # The effect in all of them together.
    _of_arms: bool = False  # Whether the members are the effects of several arms.

    __eq__, __hash__ = object.__eq__, object.__hash__  # As a Result, and unlike a Mapping.

    def __getitem__(self, label: K) -> R_co:
        if label not in self._members:
            raise KeyError(f"There is no result {label!r}, only {list(self._members)}.")
        return self._members[label]

    def __iter__(self) -> Iterator[K]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def __attrs_post_init__(self) -> None:
        members = self._members.values() if isinstance(self._members, Mapping) else ()
        if not members or not all(isinstance(member, Result) for member in members):
            raise DataError('Results takes a dict of results, as in Results({"crude": result}).')

    @property
    def estimate(self) -> FloatArray:
        """Every member's estimate."""
        return self._shaped(np.concatenate([member.values for member in self.values()]))

    @property
    def se(self) -> FloatArray:
        """Every member's standard error."""
        return self._shaped(np.concatenate([member.limits.se for member in self.values()]))

    @property
    def caveats(self) -> tuple[Caveat, ...]:
        """The members' caveats, each cause once and the worst first, with those that it touches."""
        return tuple(_combined(self._by_name(), "Where" if self._by else "For"))

    def interval(self, level: float = 0.95) -> tuple[FloatArray, FloatArray]:
        """Lower and upper limits that hold at each point of each member by itself."""
        lower, upper = np.hstack([m.limits.interval(checked_level(level)) for m in self.values()])
        self._first.limits.warn_if_beyond_replicates(level)
        return self._shaped(lower), self._shaped(upper)

    def band(
        self, level: float = 0.95, *, studentize: bool = True
    ) -> tuple[FloatArray, FloatArray]:
        """Lower and upper limits that hold for all identified points of all members at once."""
        lower, upper = self._whole().band(checked_level(level), studentize)
        self._first.limits.warn_if_beyond_replicates(level)
        return self._shaped(lower), self._shaped(upper)

    def test(
        self, hypothesis: Hypothesis | Literal["equal"], *, null: float | None = None
    ) -> TestResult:
        """Test that the members are "equal" at every point, or what `Result.test` does, of all.

        "equal" takes the largest studentised distance of a member from their weighted mean. For
        `Study.effect_by_arm` it takes the largest difference between two arms, and "zero" does so
        with the control among them, so that it does not depend on which is the control. A member
        that has no limits is left out, with a warning. Subgroups are compared only with those of
        their own variable.
        """
        if self._standings is not None and null is None and hypothesis in ("zero", "equal"):
            arms = {
                k: arm for k, arm in self._standings.items() if hypothesis == "zero" or k in self
            }
            return Results(arms, self._title, self._key)._test_pairs()
        self._warn_of_silent()
        if hypothesis == "equal":
            return self._test_equal()
        nulls = np.concatenate(
            [
                np.full(
                    len(member.values), member._default_null(hypothesis) if null is None else null
                )
                for member in self.values()
            ]
        )
        return self._whole().test(hypothesis, nulls, "every result", np.zeros(len(nulls), np.intp))

    def to_frame(self, level: float = 0.95) -> Frame:
        """One tidy table, led by the members' labels. Its band is the joint one."""
        return to_frame(
            self._columns(level, [tidy(m, level, banded=False) | named(m) for m in self.values()]),
            self._first.description.source.frame,
        )

    def to_curve(self, axis: str = "") -> Result[FloatArray]:
        """Numbers whose keys are numbers, such as doses, as one curve over those, with their band.

        `axis` names the keys.
        """
        keys = [key for key in self if isinstance(key, Real)]
        if len(keys) < len(self) or any(member.index is not None for member in self.values()):
            raise DataError(
                "A curve is made of results that are numbers, under keys that are numbers too.",
                "Write km2s.stack({dose: estimand(dose) for dose in doses}).",
            )
        first, *others = (member.description for member in self.values())
        about = first.shared_with(others)
        if len({one.quantity for one in (first, *others)}) > 1:
            about = evolve(about, term=Term(self._title or "estimate"))
        null = first.null if all(one.null == first.null for one in others) else None
        return evolve(
            self._first,
            name=self._title or about.quantity,
            values=self.estimate,
            index=np.array(keys, dtype=np.float64),
            description=evolve(
                about, axis=axis or self._key, style="joined", null=null, subgroup="", counts=()
            ),
            limits=self._whole(),
            caveats=self.caveats,
            arms=(),
        )

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        level: float = 0.95,
        arms: bool = False,
        at_risk: AtRisk = False,
        limits: Shown | None = None,
        from_zero: bool = False,
        labels: Mapping[str, str] | None = None,
        percent: bool = False,
        favours: Side | None = None,
    ) -> "Axes":
        """A forest plot of numbers, or the curves together, with the joint band.

        The options are those of `Result.plot`. With ``arms=True`` each arm has a band of its own.
        A forest of subgroups has intervals, each arm's events and rows, and p-values for
        interaction, and takes `labels` and `percent` as `km2s.table` does. A star and a hollow
        marker show a row whose limits are in doubt. `favours` says whether "lower" or "higher"
        values favour the treated arm, and names each side of the forest accordingly.
        """
        if self._by and self._first.index is None and not arms and at_risk is False:
            band = self._band(level) if limits in ("both", "band") else None
            return forest_of(
                self._entries(level), band, level, limits, Labels(labels), percent, favours
            ).draw(ax)
        if labels or percent or favours:
            raise DataError("labels, percent and favours are for the forest plot of effect_by.")
        if not self._aligned():
            return self._plot_each(ax, level, arms, at_risk, limits, from_zero)
        parts: Sequence[AnyResult] = (
            self._distinct_arms() if arms or self._first.arms else list(self.values())
        )
        if arms:
            figure = Figure.of_arms(parts, level)
            return evolve(figure, from_zero=from_zero).draw(ax, level, limits, at_risk)
        series = [Series.of(m, level, banded=False) for m in self.values()]
        joint = self._band(level)
        apart = self._first.index is not None and len({one.code for one in series}) < len(self)
        for i, (one, name) in enumerate(zip(series, self._names, strict=True)):
            band = joint and (self._rows(joint[0])[i], self._rows(joint[1])[i])
            series[i] = evolve(one, name=name, band=band, code=i + 2 if apart else one.code)
        if apart:  # Numbers at risk take the colour of the curve that they stand behind.
            each = len(parts) // len(self)
            parts = [_recoded(part, series[i // each].code) for i, part in enumerate(parts)]
        figure = Figure.of(self._first, series, parts)
        same = len({member.description.quantity for member in self.values()}) == 1
        figure = evolve(figure, title=self._title, y=figure.y if same else "estimate")
        if (
            len({member.description.null for member in self.values()}) > 1
        ):  # Such as a ratio and a difference.
            figure = evolve(figure, null=None, log=False)
        return evolve(figure, from_zero=from_zero).draw(ax, level, limits, at_risk)

    @property
    def _first(self) -> AnyResult:
        return next(iter(self.values()))

    @property
    def _names(self) -> list[str]:
        """What tells the members apart: their own names if those do, and otherwise their keys."""
        if self._by or self._of_arms:
            return [member.name for member in self.values()]
        return [*map(str, self)]

    def _by_name(self) -> list[tuple[str, AnyResult]]:
        return list(zip(self._names, self.values(), strict=True))

    @property
    def _joint(self) -> bool:
        """Whether the members are known to vary together, or have no inference at all."""
        runs = {member.limits.run for member in self.values()}
        together = len(runs) == 1 and (None not in runs or len(self) == 1)
        return together or not any(member.limits.has_band for member in self.values())

    def _plot_each(
        self,
        ax: "Axes | None",
        level: float,
        arms: bool,
        at_risk: AtRisk,
        limits: Shown | None,
        from_zero: bool,
    ) -> "Axes":
        """Curves on different grids, one after another, each with a band of its own."""
        if len({(member.description.axis, member.index is None) for member in self.values()}) > 1:
            raise DataError("These results are not on one kind of index.", "Plot each by itself.")
        for name, member in self._by_name():
            parts = member._both() if arms else (member,)
            names = [f"{name}: {name_in_figures(part)}" for part in parts] if arms else [name]
            shown = [evolve(Series.of(p, level), name=n) for p, n in zip(parts, names, strict=True)]
            figure = evolve(Figure.of(parts[0], shown, []), title=self._title, from_zero=from_zero)
            ax = figure.draw(ax, level, limits, at_risk)
        assert ax is not None  # There is at least one member.
        return ax

    def _warn_of_silent(self) -> None:
        for key, member in self.items():
            member._warn_of_silent(f", in {key}")

    def _test_equal(self) -> TestResult:
        if not self._aligned():
            raise DataError("To be compared, results must be numbers, or curves on one index.")
        # A point is compared with the same point of the other levels of its own variable.
        count, whole = len(self._first.values), self._whole()
        groups = [self._by.index(k[0]) if self._by and isinstance(k, tuple) else 0 for k in self]
        peers = np.add.outer(np.multiply(groups, count), np.arange(count)).ravel()
        found = whole.test("constant", 0.0, "", peers)
        return self._of_equality(found, whole.testable.reshape(len(self), -1).any(axis=1).ravel())

    def _test_pairs(self) -> TestResult:
        """The test that every two members differ by 0, as in Tukey's method."""
        self._warn_of_silent()
        pairs = list(combinations(self, 2))
        if len(pairs) * len(self._first.values) > _MAX_PAIRED_POINTS:
            return self._test_equal()
        whole = Results({(a, b): self[a] - self[b] for a, b in pairs}, "", "")._whole()
        found = whole.test("zero", 0.0, "", np.zeros(len(whole.testable), dtype=np.intp))
        used = whole.testable.reshape(len(pairs), -1).any(axis=1).ravel()
        compared = {key for pair in compress(pairs, used) for key in pair}
        return self._of_equality(found, [key in compared for key in self])

    def _of_equality(self, found: TestResult, compared: Iterable[bool]) -> TestResult:
        names = ", ".join(map(str, compress(self, compared))) or "the members"
        return evolve(found, hypothesis=f"{names} are equal")

    def _distinct_arms(self) -> list[AnyResult]:
        """Every member's arms. A control that they share comes once."""
        treated, controls = zip(*(member._both() for member in self.values()), strict=True)
        if len({arm.description.code for arm in treated}) == len(self):
            return [*treated, controls[0]]
        arms = [
            evolve(arm, name=f"{name}: {name_in_figures(arm)}")
            for name, member in self._by_name()
            for arm in member.arms
        ]
        return [_recoded(arm, code) for code, arm in enumerate(arms, start=2)]

    def _entries(self, level: float) -> list[Entry]:
        """The rows of a table or a forest: any overall one, and then each member's."""
        if not self._by:
            return [
                entry
                if self._of_arms or name == member.description.quantity
                else evolve(entry, name=name)
                for name, member in self._by_name()
                for entry in entries_of(member, level)
            ]
        overall = entries_of(self._overall, level) if self._overall else []
        found = [evolve(entry, name="Overall", overall=True) for entry in overall]
        for variable in self._by:
            levels = self._levels(variable)
            test = levels._interaction()
            found += [
                evolve(entry, name=text_of(key), variable=variable, interaction=test)
                for key, m in levels.items()
                for entry in entries_of(m, level)
            ]
        order = dict.fromkeys(entry.term for entry in found)  # The points of a curve go one by one.
        return [entry for term in order for entry in found if entry.term == term]

    def _levels(self, variable: str) -> "Results":
        """The subgroups of one variable, by level."""
        if not isinstance(next(iter(self)), tuple):
            return self
        pairs = ((key, member) for key, member in self.items() if isinstance(key, tuple))
        members = {key[1]: member for key, member in pairs if key[0] == variable}
        return Results(members, self._title, variable, by=(variable,))

    def _interaction(self) -> tuple[float, bool]:
        """The p-value that the members are equal, or NaN, and whether it is only a bound."""
        with suppress(Km2sError), silenced():
            test = self._test_equal()
            return test.pvalue, test.at_most
        return np.nan, False

    def _aligned(self) -> bool:
        index = np.asarray(self._first.index)
        return all(np.array_equal(np.asarray(member.index), index) for member in self.values())

    def _rows(self, values: FloatArray) -> FloatArray:
        return values.reshape(len(self), -1)

    def _shaped(self, values: FloatArray) -> FloatArray:
        return self._rows(values) if self._aligned() and self._first.index is not None else values

    def _band(self, level: float) -> Interval | None:
        """The joint band, if there is one."""
        return self._whole().band(level) if self._joint and self._first.limits.has_band else None

    def _whole(self) -> Limits:
        """The limits of all the members end to end, as of one curve."""
        if not self._joint:
            raise Km2sError(
                "These results come from separate calls, so it is not known how they vary "
                "together, and they have no joint band or test.",
                "Use each one's own, or estimate them at once with km2s.stack, effect_by or "
                "effect_by_arm.",
            )
        first, *others = (member.limits for member in self.values())
        return first.joined(others)

    def _columns(
        self, level: float, tables: Sequence[Mapping[str, Any]]
    ) -> dict[str, list[object]]:
        """The members' tables, of numbers and of text, as one, with the joint band."""
        sizes = [len(table["estimate"]) for table in tables]
        axes = [member.description.axis for member in self.values() if member.index is not None]
        band = dict(zip(("band_low", "band_high"), self._band(level) or (), strict=False))
        names = [key for table in tables for key in table]
        limits = [key for key in ("std_error", "conf_low", "conf_high") if key in names]
        columns: dict[str, list[object]] = {}
        for name in dict.fromkeys([*axes, "estimate", *limits, *band, *names]):
            parts = (t.get(name, np.full(n, np.nan)) for t, n in zip(tables, sizes, strict=True))
            columns[name] = (band[name] if name in band else np.concatenate(list(parts))).tolist()
        labels: list[object] = [key for key, n in zip(self, sizes, strict=True) for _ in range(n)]
        if self._by and isinstance(labels[0], tuple):
            pairs = [label for label in labels if isinstance(label, tuple)]
            return {
                "variable": [p[0] for p in pairs],
                "level": [str(p[1]) for p in pairs],
                **columns,
            }
        return {self._key + "_" * (self._key in columns): labels, **columns}

    def _printout(self) -> Printout:
        about = common([member.description.lines for member in self.values()])
        columns = self._columns(0.95, [columns_of(m, 0.95, banded=False) for m in self.values()])
        return Printout.of(self._title, about, columns, self.notes, "joint")


def _recoded(result: AnyResult, code: int) -> AnyResult:
    return evolve(result, description=evolve(result.description, code=code))


def _combined(
    members: Sequence[tuple[str, Estimated]], lead: Literal["Where", "For"]
) -> list[Caveat]:
    """The caveats of several results. One that is not the same in all says whose it is."""
    plain = [{evolve(caveat, where=()) for caveat in member.caveats} for _, member in members]
    shared = set.intersection(*plain) if len(members) > 1 else set()

    def placed(caveat: Caveat, name: str) -> Caveat:
        anywhere = evolve(caveat, where=())
        if anywhere in shared and caveat.where in ((), (name,)):
            return anywhere
        if caveat.where or len(members) == 1:
            return caveat
        return evolve(caveat, where=(name,), lead=lead)

    return merged(placed(caveat, name) for name, member in members for caveat in member.caveats)


def unidentified(like: AnyResult, subgroup: str, reason: Caveat) -> AnyResult:
    """A member of the same `Results` as another, of the same shape, whose subgroup has no value."""
    about = like.description
    source = evolve(about.source, size="", cells=())
    return evolve(
        like,
        name=subgroup or like.name,
        values=like.values * np.nan,
        description=evolve(about, subgroup=subgroup, counts=(), figures=(), source=source),
        limits=like.limits.blank(),
        caveats=(reason,),
        facts={},
        arms=tuple(unidentified(arm, "", reason) for arm in like.arms),
        timeline=None,
    )
