"""Results: an estimate with its uncertainty, as numbers, a table or a figure."""

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar, cast

import numpy as np
from attrs import Factory, evolve, field, frozen

from km2s.core import (
    BoolArray,
    Caveat,
    DataError,
    FloatArray,
    IdentificationWarning,
    IntArray,
    Km2sError,
    warn,
)
from km2s.core.engine import counted, merged
from km2s.frames import Frame
from km2s.inference import (
    Confidence,
    Hypothesis,
    Inverted,
    Limits,
    Replicates,
    Scale,
    TestResult,
    Uncertainty,
    Wald,
    claim_of,
    dense,
    sup_test,
)
from km2s.results._figures import AtRisk, Figure, Series, Shown
from km2s.results._header import common_lines
from km2s.results._plugin import Line, Tabular
from km2s.results._printout import Printout
from km2s.results._tidy import to_frame
from km2s.results._timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.axes import Axes

V = TypeVar("V", float, FloatArray)

# Whether an output is a number or a curve is known only once it has been evaluated. The
# overloads of Study.effect and Dataset.estimate tell the caller which.
AnyResult: TypeAlias = "Result[Any]"
_ENOUGH_POINTS = 50  # So many are joined up even if the curve strays between them.


@frozen(eq=False, repr=False, kw_only=True)
class Result(Tabular, Generic[V]):
    """An estimate with its uncertainty: floats for a number, arrays of shape (k,) for a curve.

    A result holds numbers and text only. It pickles whatever made it, and a pickle opens in
    every later release.

    Attributes
    ----------
    name : str
        The estimand's short name, such as "QTE".
    index : array or None
        The times, levels or shares of a curve.
    caveats : tuple of Caveat
        All that a reader has to be told, the worst first.
    facts : mapping
        "rows", "events" and "dropped", and where they apply "trimmed", "complier share",
        "imputations" and "missing information".
    """

    name: str
    index: FloatArray | None
    caveats: tuple[Caveat, ...]
    facts: Mapping[str, float]
    _title: str
    _quantity: str
    _values: FloatArray
    _axis: str
    _style: str
    _time: str
    _uncertainty: Uncertainty | Inverted | None
    _about: tuple[tuple[str, str], ...]
    _frame: str
    _kept: BoolArray
    _null: float | None = None
    _arms: "tuple[Result[V], Result[V]] | None" = None
    _run: str | None = None
    _functional: str = ""
    _contrast: str = ""
    _code: int = 1
    _timeline: Timeline | None = field(default=None, alias="course")  # The name that is stored.
    _firsts: IntArray | None = None
    _counts: tuple[tuple[str, int, int], ...] = ()  # Each arm's name, events and rows.
    _kind: str = ""  # What the functional declares.
    _scale: Scale = Factory(lambda self: Scale.open(len(self._values)), takes_self=True)
    _confidence: Confidence | None = None  # Results stored in formats 1 and 2 have none.

    @property
    def estimate(self) -> V:
        """The estimate. It is NaN where the data do not identify it."""
        return self._shaped(self._values)

    @property
    def se(self) -> V:
        """The standard error, on the scale of the estimate. That of a ratio of 0 is infinite."""
        return self._shaped(self._errors())

    @property
    def notes(self) -> tuple[str, ...]:
        """Every caveat, as printed."""
        return tuple(map(str, self.caveats))

    @property
    def treated(self) -> "Result[V]":
        """The treated arm, a result in its own right."""
        return self._both()[0]

    @property
    def control(self) -> "Result[V]":
        """The control arm or the counterfactual, a result in its own right."""
        return self._both()[1]

    @property
    def replicates(self) -> FloatArray:
        """The bootstrap draws, shape (B,) or (B, k). NaN marks one that failed or is undefined."""
        draws = self._bootstrap().draws
        return (draws[:, 0] if self.index is None else draws).copy()

    @property
    def failed(self) -> int:
        """How many bootstrap replicates failed altogether."""
        return self._bootstrap().failed

    @property
    def influence(self) -> FloatArray:
        """The derivative of the estimate in each row's case weight, shape (n,) or (n, k).

        Rows are those of the data frame, with 0 for any that were dropped, and with `counts` the
        value is that of one spell. Multiply by the total
        weight, which is n by default, for the influence function as textbooks scale it.
        """
        if not isinstance(self._uncertainty, Uncertainty) or self._uncertainty.influence is None:
            raise Km2sError("Influence values need inference=km2s.Analytic(keep_influence=True).")
        values = np.zeros((len(self._kept), len(self._values)))
        values[self._kept] = dense(self._uncertainty.influence).T[
            slice(None) if self._firsts is None else self._firsts
        ]
        values[np.ix_(self._kept, np.isnan(self._values))] = np.nan
        return values[:, 0] if self.index is None else values

    def interval(self, level: float = 0.95) -> tuple[V, V]:
        """Lower and upper limits that hold at each point by itself.

        They allow for few events, uneven weights and few clusters, and so are not the estimate ±
        1.96 standard errors. A limit is the end of the range where the data cannot bound it, or
        where too many replicates failed for this level.
        """
        lower, upper = self._interval(level)
        self._warn_if_beyond_replicates(level)
        return self._shaped(lower), self._shaped(upper)

    def band(self, level: float = 0.95, *, studentize: bool = True) -> tuple[V, V]:
        """Lower and upper limits that hold at all identified points of the index at once.

        They are the pointwise limits at a stricter level, so for a single number they are the
        interval. ``studentize=False`` gives the paper's band, which has constant width and makes no
        allowance for small or uneven samples.
        """
        lower, upper = self._band(level, studentize)
        self._warn_if_beyond_replicates(level)
        return self._shaped(lower), self._shaped(upper)

    def test(self, hypothesis: Hypothesis, *, null: float | None = None) -> TestResult:
        """Test a hypothesis about all identified points at once, by the largest departure.

        The test of "zero" rejects just when the band excludes the null value.

        Parameters
        ----------
        hypothesis : {"zero", "constant", "nonnegative", "nonpositive"}
            The null hypothesis. A small p-value speaks against it.
        null : float, optional
            What stands for zero. By default no effect: 0 for a difference, and 1 for a ratio.
        """
        self._warn_of_silent("")
        return self._test(hypothesis, null, np.zeros(len(self._values), dtype=np.intp))

    def evalue(self, level: float = 0.95) -> tuple[V, V]:
        """The E-values of a risk ratio: that of the estimate, and that of its limit nearer to 1.

        A hidden confounder could explain the ratio away only if it is tied to the treatment or to
        the event by a risk ratio at least this large (VanderWeele and Ding 2017). For a ratio r
        above 1 that is r + √(r·(r − 1)), and one below 1 is inverted first. The second value is 1
        if the interval holds 1, and NaN without inference.
        """
        arms = self._arms or ()
        risks = all(arm._is_share for arm in arms) and self._null == 1
        if not (arms and risks) or not np.allclose(
            self._values * arms[1]._values, arms[0]._values + 0 * self._values, equal_nan=True
        ):
            raise DataError(
                "An E-value is for a ratio of risks, as from effect(CDF(t), contrast=Ratio()).",
                "For a difference in risks, a restricted mean or a quantile, use "
                "study.sensitivity.",
            )
        nearer = self._values * np.nan
        if self._uncertainty is not None:
            nearer = np.clip(1.0, *self._interval(level))
        with np.errstate(divide="ignore"):  # A ratio of 0 has an infinite E-value.
            r = np.exp(np.abs(np.log(np.clip([self._values, nearer], 0.0, None))))
        of_estimate, of_limit = r + np.sqrt(r * (r - 1))
        return self._shaped(of_estimate), self._shaped(of_limit)

    def to_frame(self, level: float = 0.95) -> Frame:
        """A tidy table, one row a point, in the kind of frame that came in.

        The columns are ``term``, the index (such as ``time`` or ``quantile``), ``estimate``,
        ``std_error``, ``conf_low``, ``conf_high``, ``band_low``, ``band_high``, ``treated``,
        ``control``, ``p_value`` (pointwise, of no effect), ``functional`` and ``contrast``, less
        those that do not apply.
        """
        return to_frame({"term": [self.name] * len(self._values), **self._tidy(level)}, self._frame)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        level: float = 0.95,
        arms: bool = False,
        at_risk: AtRisk = False,
        limits: Shown | None = None,
        from_zero: bool = False,
    ) -> "Axes":
        """Draw the estimate, and return the axes. A sparse grid is points with bars.

        Nothing is drawn where nothing is identified, and an infinite limit runs off the axes.

        Parameters
        ----------
        arms : bool
            Draw each arm instead of their contrast: for `Survival()`, whole curves from their
            start.
        at_risk : bool or sequence
            Write the unweighted numbers at risk beneath, at round times or at these.
        limits : {"both", "interval", "band", "none"}, optional
            By default both, or for several curves the band.
        from_zero : bool
            Start the vertical axis of a curve at 0, as many journals want of survival.
        """
        parts = self._both() if arms else (self,)
        figure = parts[0]._figure([part._series(level) for part in parts], self._arms or (self,))
        title = f"{parts[0]._quantity} in each arm" if arms else self._title
        return evolve(figure, title=title, from_zero=from_zero).draw(ax, level, limits, at_risk)

    def __sub__(self, other: "Result[V]") -> "Result[V]":
        """The difference between two members of one `Results`, with its uncertainty."""
        if not isinstance(other, Result) or self._run is None or self._run != other._run:
            raise Km2sError(
                "Only members of one km2s.Results can be subtracted, since only they share their "
                "replicates or influence values.",
                "Estimate both at once, with km2s.stack.",
            )
        if not np.array_equal(np.asarray(self.index), np.asarray(other.index)):
            raise DataError("To be subtracted, results must be numbers, or curves on one index.")
        name = f"{self.name} minus {f'({other.name})' if ' minus ' in other.name else other.name}"
        same = self._quantity == other._quantity
        # A difference of two ratios must not pass for a ratio.
        quantity = "difference in " * (self._null == 1) + self._quantity
        confidence = None
        if self._confidence and other._confidence:
            confidence = self._confidence.minus(other._confidence, self._without_control(other))
        uncertainty = confidence.pivot if confidence else None
        if self._uncertainty and not (self._is_own_pivot and other._is_own_pivot):
            uncertainty = self._sampling("").minus(other._sampling(""))
        return evolve(
            self,
            name=name,
            title=f"{quantity}: {name}" if same else name,
            quantity=f"{quantity}, {name}" if same else name,
            values=self._values - other._values,
            uncertainty=uncertainty,
            confidence=confidence,
            caveats=tuple(merged(self.caveats + other.caveats)),
            about=common_lines([self._about, other._about]),
            facts={key: v for key, v in self.facts.items() if other.facts.get(key) == v},
            null=0.0,
            contrast=name,
            course=None,
            scale=self._scale.minus(other._scale),
            arms=None,
            counts=(),
        )

    def __repr__(self) -> str:
        return self._printout().text()

    def _repr_html_(self) -> str:
        return self._printout().html()

    @property
    def _on_log_scale(self) -> bool:
        """Whether it is a ratio of positive values, which is drawn on a log axis."""
        return self._null == 1 and bool(
            ((self._scale.low == 0) & (self._scale.high == np.inf)).all()
        )

    @property
    def _is_share(self) -> bool:
        """Whether it is a probability, such as a risk, and not merely an index from 0 to 1."""
        unit = (self._scale.low == 0).all() and (self._scale.high == 1).all()
        return bool(unit) and self._kind != "inequality"

    @property
    def _x_label(self) -> str:
        names = {
            "time": self._time,
            "horizon": f"horizon, {self._time}",
            "quantile": "quantile level",
        }
        return names.get(self._axis, self._axis)

    @property
    def _outcome(self) -> str:
        """The event, in words that tell it from another in the same data."""
        found = re.search(
            r"time: (.*?); event: (.*?) \((.*?) = ended", dict(self._about).get("Columns", "")
        )
        if found is None:
            return ""
        time, column, value = found.groups()
        if column == "as passed":
            return f"{time}, event {value}"
        return f"{column} = {value}" if re.fullmatch(r"[\d., -]+|(?i:yes|true)", value) else value

    @property
    def _is_own_pivot(self) -> bool:
        """Whether one object serves its errors and its limits, and so is combined only once."""
        return self._confidence is not None and self._confidence.pivot is self._uncertainty

    def _without_control(self, other: "Result[V]") -> list[Confidence] | None:
        """The limits of the two treated arms, if these are their differences from one control."""
        if not (self._arms and other._arms) or self._code == other._code:
            return None
        arms = self._arms[0], other._arms[0]
        if arms[0]._values.shape != self._values.shape or not np.allclose(
            self._values - other._values,
            arms[0]._values - arms[1]._values,
            1e-9,
            1e-12,
            equal_nan=True,
        ):
            return None
        return [arm._confidence for arm in arms if arm._confidence]

    def _shaped(self, values: FloatArray) -> V:
        return cast(V, float(values[0]) if self.index is None else values.copy())  # See AnyResult.

    def _both(self) -> "tuple[Result[V], Result[V]]":
        if self._arms is None:
            raise Km2sError("This result is not a contrast of two arms, so it has none.")
        return self._arms

    def _sampling(self, what: str) -> Uncertainty:
        if isinstance(self._uncertainty, Inverted):
            raise Km2sError(
                f"An inverted band gives no {what.removeprefix('a ')}.",
                "Use band(), or for a test study.effect(CDF()): equal CDFs are equal quantiles.",
            )
        if self._uncertainty is None:
            raise Km2sError(f"For {what}, pass inference=km2s.Bootstrap() or km2s.Analytic().")
        return self._uncertainty

    def _errors(self) -> FloatArray:
        return np.where(np.isinf(self._scale.least), np.inf, self._sampling("a standard error").se)

    def _bootstrap(self) -> Replicates:
        if not isinstance(self._uncertainty, Replicates):
            raise Km2sError("Replicates come from effect(..., inference=km2s.Bootstrap()).")
        return self._uncertainty

    def _warn_of_silent(self, whose: str) -> None:
        if self._confidence is not None and (count := self._confidence.silent.sum()):
            warn(
                f"The test leaves out {count} of {counted(len(self._values), 'point')}, for want "
                f"of limits{whose}.",
                IdentificationWarning,
                kind="no limits",
            )

    def _warn_if_beyond_replicates(self, level: float) -> None:
        """Too few for 95% is in the notes already."""
        needed = round(2 / (1 - level)) - 1
        found = self._uncertainty
        if (
            isinstance(found, Uncertainty)
            and level > 0.95
            and found.least_pvalue > 1 / (needed + 1)
        ):
            warn(f"The level {level} needs {needed:,} replicates. These limits are too narrow.")

    def _interval(self, level: float) -> Limits:
        return (self._confidence or self._wald("a pointwise interval")).interval(
            checked_level(level)
        )

    def _band(self, level: float, studentize: bool = True) -> Limits:
        if isinstance(self._uncertainty, Inverted):
            return self._uncertainty.band(checked_level(level), studentize)
        if self._confidence is None:
            return self._wald("a band").band(checked_level(level), studentize)
        if studentize:
            return self._confidence.band(checked_level(level))
        lower, upper = self._wald("a band").band(checked_level(level), studentize)
        # The paper's band has no width if nothing varies, and that is no certainty.
        if (empty := (lower == upper) | self._confidence.silent).any():
            lower, upper = np.where(empty, self._confidence.band(level), (lower, upper))
        return lower, upper

    def _wald(self, what: str) -> Wald:
        return Wald(self._sampling(what), self._scale.low, self._scale.high, self._scale.least)

    def _test(self, hypothesis: Hypothesis, null: float | None, peers: IntArray) -> TestResult:
        null = (self._null or 0.0) if null is None else null
        claim = claim_of(hypothesis, null, self._quantity, self._sampling("a test").estimate)
        if self._confidence is None:
            return self._wald("a test").test(hypothesis, null, claim, peers)
        return sup_test(self._confidence, hypothesis, null, claim, peers)

    def _limits(self, level: float, banded: bool = True) -> tuple[Limits | None, Limits | None]:
        """The interval and the band, where there is one. Unless `banded`, a band only if alone."""
        inverted, sampled = isinstance(self._uncertainty, Inverted), self._uncertainty is not None
        return (
            self._interval(level) if sampled and not inverted else None,
            self._band(level)
            if inverted or (banded and sampled and self.index is not None)
            else None,
        )

    def _series(self, level: float, banded: bool = True) -> Series:
        dense, known = None, ~np.isnan(self._values)
        parts = [p for p in self._arms or (self,) if p._timeline and p._timeline.values is not None]
        if self.index is not None and parts and parts[0]._values.shape == known.shape:
            order = np.flatnonzero(known)[self.index[known].argsort()]
            dense = len(order) >= _ENOUGH_POINTS or (
                len(order) > 2
                and all(
                    p._timeline is not None
                    and p._timeline.is_held_by(self.index[order], p._values[order])
                    for p in parts
                )
            )
        limits = self._limits(checked_level(level), banded)
        return Series(self.name, self._code, self._values, *limits, self._timeline, dense)

    def _figure(self, series: Sequence[Series], arms: "Sequence[AnyResult]") -> Figure:
        return Figure(
            title=self._title,
            x=self._x_label,
            y=self._quantity,
            index=self.index,
            style=self._style,
            null=self._null,
            log=self._on_log_scale,
            series=series,
            outcome=self._outcome,
            arms=[Series(a.name, a._code, a._values, None, None, a._timeline, None) for a in arms],
        )

    def _tidy(self, level: float, banded: bool = True) -> dict[str, FloatArray | list[str]]:
        """The columns of `to_frame`, but for the term."""
        columns: dict[str, FloatArray | list[str]] = {**self._columns(level, banded)}
        # An arm has no null value, and nor has an estimand that cannot be 0.
        tested = self._null is not None or not (self._contrast or (self._scale.low == 0).any())
        if tested and "std_error" in columns:
            columns["p_value"] = (self._confidence or self._wald("")).pvalues(self._null or 0.0)
        for name, text in (("functional", self._functional), ("contrast", self._contrast)):
            columns |= {name: [text] * len(self._values)} if text else {}
        return columns

    def _lines(self, level: float) -> list[Line]:
        tidy, gap = self._tidy(level, banded=False), np.full(len(self._values), np.nan)
        # An inverted band stands where the interval would.
        kind = "conf" if "conf_low" in tidy else "band"
        names = ("estimate", "std_error", f"{kind}_low", f"{kind}_high", "p_value")
        terms = [""] if self.index is None else [f" at {point:g}" for point in self.index]
        found = self._uncertainty
        least = found.least_pvalue if isinstance(found, Uncertainty) else 0.0
        return [
            Line(self._quantity + term, b, se, low, high, p, self.facts, self._time, 0 < p <= least)
            for term, (b, se, low, high, p) in zip(
                terms, np.transpose([tidy.get(name, gap) for name in names]).tolist(), strict=True
            )
        ]

    def _columns(self, level: float, banded: bool = True) -> dict[str, FloatArray]:
        interval, band = self._limits(checked_level(level), banded)
        columns = {} if self.index is None else {self._axis: self.index}
        columns["estimate"] = self._values
        if interval is not None:
            columns["std_error"] = self._errors()
            columns["conf_low"], columns["conf_high"] = interval
        if band is not None:
            columns["band_low"], columns["band_high"] = band
        if self._arms is not None and self._arms[0]._axis == self._axis:
            columns["treated"], columns["control"] = (arm._values for arm in self._arms)
        return columns

    def _printout(self) -> Printout:
        columns = {name: values.tolist() for name, values in self._columns(0.95).items()}
        for word, arm in zip(("treated", "control"), self._arms or (), strict=False):
            if word in columns and arm.name not in columns:
                columns[arm.name] = columns.pop(word)
        return Printout.of(self._title, self._about, columns, self.notes, "uniform")


def checked_level(level: float) -> float:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise DataError(f"level lies strictly between 0 and 1, as 0.95 for 95%; got {level!r}.")
    return level
