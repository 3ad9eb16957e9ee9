"""The optional parts of a piece: declared here, and read nowhere else."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, Literal, TypeAlias, TypeVar

from attrs import field, fields_dict, frozen

from km2s.core.arrays import FloatArray
from km2s.core.caveats import Caveat
from km2s.core.distribution import Distribution
from km2s.core.protocols import Integrand, Nuisance, Pullback
from km2s.core.sample import Sample
from km2s.core.shapes import Shape
from km2s.core.terms import Term

F = TypeVar("F", bound=Callable[..., object])
Classes: TypeAlias = type | tuple[type, ...]
Range: TypeAlias = tuple[float | FloatArray, float | FloatArray]
Monotone: TypeAlias = Literal["increasing", "decreasing"]


@frozen(kw_only=True, slots=False)
class Parts:
    """What a piece may declare, as attributes or methods of these names. It needs none of them.

    Attributes
    ----------
    label : str
        What titles and messages call it.
    term : Term
        Further words for it, for tables and for competing events. They go with that label only.
    takes, gives : type or tuple of types
        The classes that it accepts and returns, which are then checked without a type checker.
    kind : str
        What it is, where calling it cannot tell. Of a functional: "mean", "distribution" or
        "quantile", by which a setup picks its acronym, or "inequality" for an index that has a
        range but is no average. Of a contrast: "difference" or "ratio", for its title. Of a
        correction for censoring: "product limit", if it gives Kaplan and Meier's masses. Of a
        propensity score: "classifier", if it can be fitted to an instrument's take-up too. Of an
        estimator: "doubly robust", if it also models the outcome, so that imbalance is only noted.
    null : float
        A contrast's value when there is no effect. By default that is its value at equal arms.
    monotone : {"increasing", "decreasing"}
        Which way a functional moves whenever spells get longer, as `Study.bounds` must know. A mean
        is increasing, a CDF decreasing, and a Gini neither. A contrast is "increasing" if it rises
        with the treated arm's value and falls with the control's.
    extras : sequence of str
        Columns that the front doors are to read from the frame for it.
    pullback : callable
        Its derivative: see `Differentiable`.
    settle : callable
        Makes a choice from the observed sample: see `Adaptive`.
    value_range : (low, high)
        The values that are possible. Limits stay inside, and an estimate outside gives a warning.
        With two finite ends it has the limits of a probability, and from 0 to infinity they are on
        the log scale.
        A method finds the range from the piece's input, and the range of each part of that.
    value_shape : Shape
        What kind of value it gives, by which its limits are chosen. A method finds that from the
        piece's input, and for each part of that, whether it is estimated and not a constant.
    least_error : callable
        From its input to the error to allow, at each point, where the data show no variation yet.
        A share of spells that declares its range needs none.
    row_weights : callable
        For a piece that makes a distribution of the rows: from its input to each row's weight in
        that, case weights apart. Limits allow for how few and how uneven those are. `two_step`
        takes them from its integrand, which is wrong only if that also corrects for censoring.
    row_function : callable
        For a piece that averages a function of rows: from its input to that `Integrand`, the sample
        and h. Before any inference km2s checks that each row's value depends on that row alone.
    curve_at : callable
        From a distribution and any times to a step curve's values, so that a figure can show it
        whole.
    rival : callable
        For a piece whose output rests on an assumption that the data can speak against. Given the
        observed sample, it returns None, or the reason for doubt, as text or a `Caveat`, and an
        estimand that does without the assumption. A result warns if that moves it by more than its
        standard error.
    first_step : callable
        An estimator's way of fitting a setup's scores, such as in folds.
    diluted : (Estimand, Estimand)
        For an arm that is a part of a population, as compliers are: the whole population's
        distribution, and the part's share of it. If the rest is the same in two arms, a difference
        of their averages is that of the wholes over the share, and has the limits of that ratio.
    denominator : Estimand
        For the distribution that an estimator returns: what it was divided by, if that is not the
        arm's mean weight. See `Arm.of_population`.
    offered_values : mapping
        Further values that a later piece can ask for by name, through `with_offers`. Each is an
        estimand, or else a post-map of this piece's input. Whatever makes a distribution of the
        rows offers "rows": the sample, and each row's weight in that distribution.
    wired_as : post-map
        What is run in this piece's place when it is wired to others, so that it can have offers.
    predicts : str
        For a score, its role. One of the treatment serves for an instrument too.
    allows_entry : bool
        For a piece that is given a sample: that it is right when rows enter late, as it is if it
        reads no time, or takes its rows at risk from a `RiskSet`. Any other is refused on such a
        sample. `allowing_entry` declares it for a plain function.

    Examples
    --------
    >>> from km2s.functionals import Ratio
    >>> Parts.of(Ratio()).null
    1.0
    """

    label: str | None = None
    term: Term | None = None
    takes: Classes = object
    gives: Classes = object
    kind: str = ""
    null: float | None = None
    monotone: Monotone | None = None
    extras: Sequence[str] = ()
    pullback: Callable[..., Pullback] | None = None
    # `Any` below is the piece's own input, of whatever type that is.
    settle: Callable[[Sequence[Any]], Callable[[Any], object]] | None = None
    value_range: Range | Callable[..., Range] = (-math.inf, math.inf)
    value_shape: Shape | Callable[..., Shape] | None = None
    least_error: Callable[[Any], FloatArray] | None = None
    row_weights: Callable[[Any], FloatArray] | None = None
    row_function: Callable[[Any], tuple[Integrand[Any], Sample, object]] | None = None
    curve_at: Callable[[Distribution, FloatArray], FloatArray] | None = None
    rival: Callable[[Sample], tuple[str | Caveat, Nuisance[object]] | None] | None = None
    first_step: Callable[[Nuisance[Any]], Nuisance[Any]] | None = None
    denominator: Nuisance[float] | None = None
    diluted: tuple[Nuisance[Distribution], Nuisance[float]] | None = None
    offered_values: Mapping[str, Callable[[Any], object]] = field(factory=dict)
    wired_as: Callable[[Any], object] | None = None
    predicts: str = "treatment"
    allows_entry: bool = False

    @staticmethod
    def of(piece: object) -> "Parts":
        """What this piece declares, with the defaults for the rest."""
        parts = object.__new__(Parts)
        parts.__dict__["_piece"] = piece
        return parts


NAMES = frozenset(fields_dict(Parts))
_OF_ONE_CALL = frozenset({"value_shape", "wired_as", "allows_entry"})
"""The parts that describe one `__call__`, and so do not pass to a subclass that has its own."""


@frozen
class _Part:
    """One attribute of `Parts.of(piece)`. It is read only when it is wanted, as most never are."""

    name: str
    default: object

    def __get__(self, parts: Parts | None, _: type) -> object:
        if parts is None:
            return self
        name, known = self.name, parts.__dict__
        piece = known["_piece"]
        cls: type = type(piece)
        if name in _OF_ONE_CALL and not _goes_with_the_call(cls, name):
            part = getattr(piece, "__dict__", {}).get(name)
        else:
            part = getattr(piece, name, None)
        known[name] = self.default if part is None else part
        return known[name]


for _name, _default in vars(Parts()).items():
    setattr(Parts, _name, _Part(_name, _default))


@lru_cache(maxsize=1024)
def _goes_with_the_call(cls: type, name: str) -> bool:
    """Whether a class has this part from where it has its `__call__`, or from a subclass."""
    for base in cls.__mro__:
        if name in vars(base):
            return True
        if "__call__" in vars(base):
            return False
    return True


def allowing_entry(function: F, /) -> F:
    """Declare that a plain function of the sample is right when rows enter late: see `Parts`.

    Examples
    --------
    >>> from km2s import no_nuisance, two_step
    >>> mean = two_step(allowing_entry(lambda sample, _: sample.time), no_nuisance, cells=[])
    >>> mean(Sample([1, 2, 4], [1, 1, 1], entry=[0, 0, 1.5]))
    2.0
    """
    vars(function)["allows_entry"] = True
    return function


def name_of(piece: object) -> str:
    """What messages and titles call a piece: its ``label``, its name, or its class."""
    return str(Parts.of(piece).label or getattr(piece, "__name__", type(piece).__name__))


def term_of(piece: object) -> Term:
    """The words for a piece. One that has been given another label goes by that alone."""
    parts = Parts.of(piece)
    label = name_of(piece) if parts.label is None else str(parts.label)
    return parts.term if parts.term and parts.term.label == label else Term(label)
