"""Results: an estimate with its uncertainty, as numbers, a table or a figure."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar, cast

import numpy as np
from attrs import evolve, frozen

from km2s.core import (
    ArrayLike,
    BoolArray,
    DataError,
    FloatArray,
    IdentificationWarning,
    IntArray,
    Km2sError,
    Km2sWarning,
    Term,
    warn,
)
from km2s.core.engine import counted, merged
from km2s.frames import Frame
from km2s.inference import Confidence, Hypothesis, Replicates, TestResult, checked_level, dense
from km2s.results._estimated import Estimated, columns_of, named, tidy
from km2s.results._evalue import of_hazard_ratio, of_risk_ratio
from km2s.results._figures import AtRisk, Figure, Series, Shown
from km2s.results._plugin import Tabular
from km2s.results._printout import Printed, Printout
from km2s.results._tidy import to_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes

V = TypeVar("V", float, FloatArray)

# Whether an output is a number or a curve is known only once it has been evaluated. The
# overloads of Study.effect and Dataset.estimate tell the caller which.
AnyResult: TypeAlias = "Result[Any]"


@frozen(eq=False, repr=False, kw_only=True)
class Result(Estimated, Printed, Tabular, Generic[V]):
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
    values : array
        The estimate, as an array even if it is one number.
    arms : tuple of Result
        The treated and the control arm, or none if it is no contrast of two arms' values.
    description, limits, timeline
        What it is of, how it varies, and an arm's whole curve. Tables and figures read these.
    """

    arms: "tuple[Result[V], ...]" = ()
    # For `influence`: which rows of the frame are in the sample and, if they were repeated by their
    # counts, where each one's first copy is.
    _kept: BoolArray
    _first_copies: IntArray | None = None

    @property
    def estimate(self) -> V:
        """The estimate. It is NaN where the data do not identify it."""
        return self._shaped(self.values)

    @property
    def se(self) -> V:
        """The standard error, on the scale of the estimate. That of a ratio of 0 is infinite."""
        return self._shaped(self.limits.se)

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
        value is that of one spell. With `id`, each of a subject's rows has the subject's value.
        Multiply by the total weight, which is n by default, for the influence function as textbooks
        scale it.
        """
        uncertainty = self.limits.uncertainty
        if uncertainty is None or uncertainty.influence is None:
            raise Km2sError("Influence values need inference=km2s.Analytic(keep_influence=True).")
        by_row = dense(uncertainty.influence).T
        values = np.zeros((len(self._kept), len(self.values)))
        values[self._kept] = by_row if self._first_copies is None else by_row[self._first_copies]
        values[np.ix_(self._kept, np.isnan(self.values))] = np.nan
        return values[:, 0] if self.index is None else values

    def interval(self, level: float = 0.95) -> tuple[V, V]:
        """Lower and upper limits that hold at each point by itself.

        They allow for few events, uneven weights and few clusters, and so are not the estimate ±
        1.96 standard errors. A limit is the end of the range where the data cannot bound it, or
        where too many replicates failed for this level.
        """
        lower, upper = self.limits.interval(checked_level(level))
        self.limits.warn_if_beyond_replicates(level)
        return self._shaped(lower), self._shaped(upper)

    def band(self, level: float = 0.95, *, studentize: bool = True) -> tuple[V, V]:
        """Lower and upper limits that hold at all identified points of the index at once.

        They are the pointwise limits at a stricter level, so for a single number they are the
        interval. ``studentize=False`` gives the paper's band, which has constant width and makes no
        allowance for small or uneven samples.
        """
        lower, upper = self.limits.band(checked_level(level), studentize)
        self.limits.warn_if_beyond_replicates(level)
        return self._shaped(lower), self._shaped(upper)

    def test(self, hypothesis: Hypothesis, *, null: float | None = None) -> TestResult:
        """Test a hypothesis about all identified points at once, by the largest departure.

        The test of "zero" rejects just when the band excludes the null value.

        Parameters
        ----------
        hypothesis : {"zero", "constant", "nonnegative", "nonpositive"}
            The null hypothesis. A small p-value speaks against it.
        null : float, optional
            What stands for zero. By default no effect, which is a contrast's value at equal arms: 0
            for a difference, and 1 for a ratio.
        """
        self._warn_of_silent("")
        null = self._default_null(hypothesis) if null is None else null
        peers = np.zeros(len(self.values), dtype=np.intp)
        return self.limits.test(hypothesis, null, self.description.quantity, peers)

    def evalue(self, level: float = 0.95, *, rare: bool | None = None) -> tuple[V, V]:
        """The E-values of a risk or hazard ratio: of the estimate, and of its limit nearer to 1.

        A hidden confounder could explain the ratio away only if it is tied to the treatment or to
        the event by a risk ratio at least this large (VanderWeele and Ding 2017). For a ratio r
        above 1 that is r + √(r·(r − 1)), and one below 1 is inverted first. The second value is 1
        if the interval holds 1, and NaN without inference.

        Parameters
        ----------
        rare : bool, optional
            For a hazard ratio, whether the event is so rare that it stands for the risk ratio. By
            default that is if under 15% of each arm's rows have it. Otherwise it is converted. The
            pair that comes back says which, in print and in its attribute ``conversion``.
        """
        comparison = self.description.comparison
        if comparison and comparison.kind == "hazard ratio" and not self.description.between:
            return cast(tuple[V, V], of_hazard_ratio(self, level, rare))  # It is one number.
        of_estimate, of_limit = of_risk_ratio(self, level)
        return self._shaped(of_estimate), self._shaped(of_limit)

    def to_frame(self, level: float = 0.95) -> Frame:
        """A tidy table, one row a point, in the kind of frame that came in.

        The columns are ``term``, the index (such as ``time`` or ``quantile``), ``estimate``,
        ``std_error``, ``conf_low``, ``conf_high``, ``band_low``, ``band_high``, ``treated``,
        ``control``, ``p_value`` (pointwise, of no effect), ``functional`` and ``contrast``, less
        those that do not apply.
        """
        columns: dict[str, ArrayLike] = {
            "term": [self.name] * len(self.values),
            **tidy(self, level),
            **named(self),
        }
        return to_frame(columns, self.description.source.frame)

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
        if arms:
            figure = Figure.of_arms(self._both(), level)
        else:
            figure = Figure.of(self, [Series.of(self, level)], self.arms or (self,))
        return evolve(figure, from_zero=from_zero).draw(ax, level, limits, at_risk)

    def __sub__(self, other: "Result[V]") -> "Result[V]":
        """The difference between two members of one `Results`, with its uncertainty."""
        run = self.limits.run
        if not isinstance(other, Result) or run is None or run != other.limits.run:
            raise Km2sError(
                "Only members of one km2s.Results can be subtracted, since only they share their "
                "replicates or influence values.",
                "Estimate both at once, with km2s.stack.",
            )
        if not np.array_equal(np.asarray(self.index), np.asarray(other.index)):
            raise DataError("To be subtracted, results must be numbers, or curves on one index.")
        name = f"{self.name} minus {f'({other.name})' if other.description.between else other.name}"
        about = self.description.shared_with([other.description])
        if about.quantity != other.description.quantity:
            about = evolve(about, term=Term(name), comparison=None)
        comparison = about.comparison and evolve(about.comparison, acronym="")
        return evolve(
            self,
            name=name,
            values=self.values - other.values,
            description=evolve(
                about,
                comparison=comparison,
                between=name,
                null=0.0,
                arms=(),
                counts=(),
                subgroup="",
            ),
            limits=self.limits.minus(other.limits, _without_control(self, other)),
            caveats=tuple(merged(self.caveats + other.caveats)),
            facts={key: v for key, v in self.facts.items() if other.facts.get(key) == v},
            arms=(),
            timeline=None,
        )

    def _shaped(self, values: FloatArray) -> V:
        return cast(V, float(values[0]) if self.index is None else values.copy())  # See AnyResult.

    def _both(self) -> "tuple[Result[V], ...]":
        if not self.arms:
            raise Km2sError(
                "This result has no value for each arm: it is a hazard ratio, or is not a contrast "
                "of two arms.",
                "For the arms' curves, ask for effect(Survival()).",
            )
        return self.arms

    def _bootstrap(self) -> Replicates:
        if not isinstance(self.limits.uncertainty, Replicates):
            raise Km2sError("Replicates come from effect(..., inference=km2s.Bootstrap()).")
        return self.limits.uncertainty

    def _default_null(self, hypothesis: Hypothesis) -> float:
        about = self.description
        if about.comparison and about.null is None and hypothesis != "constant":
            warn(
                f"The {about.quantity} has no one value at equal arms, so this test compares it "
                "with 0, which need not mean that there is no effect.",
                Km2sWarning,
                remedy="Pass null= to the test, or to km2s.functional.",
            )
        return about.null or 0.0

    def _warn_of_silent(self, whose: str) -> None:
        confidence = self.limits.confidence
        if confidence and confidence.silent.any():
            warn(
                f"The test leaves out {confidence.silent.sum()} of "
                f"{counted(len(self.values), 'point')}, for want of limits{whose}.",
                IdentificationWarning,
                kind="no limits",
            )

    def _by_name(self) -> Sequence[tuple[str, Estimated]]:
        return [(self.description.quantity, self)]

    def _printout(self) -> Printout:
        columns = {name: values.tolist() for name, values in columns_of(self, 0.95).items()}
        for word, arm in zip(("treated", "control"), self.arms, strict=False):
            if word in columns and arm.name not in columns:
                columns[arm.name] = columns.pop(word)
        about = self.description
        return Printout.of(about.title, about.lines, columns, self.notes, "uniform")


def _without_control(first: Estimated, second: Estimated) -> list[Confidence] | None:
    """The limits of the two treated arms, if these are their differences from one control."""
    if not (first.arms and second.arms) or first.description.code == second.description.code:
        return None
    one, other = first.arms[0], second.arms[0]
    if one.values.shape != first.values.shape or not np.allclose(
        first.values - second.values, one.values - other.values, 1e-9, 1e-12, equal_nan=True
    ):
        return None
    return [arm.limits.confidence for arm in (one, other) if arm.limits.confidence]
