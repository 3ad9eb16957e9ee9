"""The shape of a value: what a piece computes, as far as its confidence limits must know."""

from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias

from attrs import field, frozen

from km2s.core.arrays import FloatArray

_Readings: TypeAlias = Sequence[tuple[int, FloatArray]]
_Formula: TypeAlias = Callable[[FloatArray], tuple[_Readings, Callable[..., FloatArray]]]


@frozen(eq=False)
class Shape:
    """What a piece declares as its `value_shape`. Without one, km2s finds it out by calling it.

    Parameters
    ----------
    form : str
        Of a distribution: a "share" of spells, any other "average" over them, or a "quantile".
        Of numbers, point by point: the "same" as its input, a "sum" of one or two parts, the
        "quotient" of two, or any other "formula". Anything else is "other". A share or an average
        also needs a range. A distribution can be the "same" as the first that it is given, or a
        "formula" in the CDFs of those.
    slopes : tuple
        What multiplies each part of a sum, or the quotient, the quantile or the CDF. A constant may
        be added.
    points : array
        The levels of the quantiles or, if a share is read off the CDF, the times.
    cdf : callable
        For a distribution that is a formula. From some times it gives what to read, as pairs of a
        part's place in the input and its times, and the function from the CDFs so read to its own.
        That function is called with arrays that have further leading axes.
    top : int
        Which part of a quotient is divided by the other.

    Examples
    --------
    >>> efficacy = Shape("quotient", (-1.0,))  # 1 − treated / control
    """

    form: Literal["share", "average", "quantile", "same", "sum", "quotient", "formula", "other"]
    slopes: tuple[FloatArray | float, ...] = (1.0,)
    points: FloatArray | None = field(default=None, kw_only=True)
    cdf: _Formula | None = field(default=None, kw_only=True)
    top: int = field(default=0, kw_only=True)
