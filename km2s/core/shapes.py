"""The shape of a value: what a piece computes, as far as its confidence limits must know."""

from typing import Literal

from attrs import field, frozen

from km2s.core.arrays import FloatArray


@frozen(eq=False)
class Shape:
    """What a piece declares as its `value_shape`. Without one, km2s finds it out by calling it.

    Parameters
    ----------
    form : str
        Of a distribution: a "share" of spells, any other "average" over them, or a "quantile".
        Of numbers, point by point: the "same" as its input, a "sum" of one or two parts, or the
        "quotient" of two. Anything else is "other". A share or an average also needs a range.
    slopes : tuple
        What multiplies each part of a sum, or the quantile, or the quotient. A constant may be
        added.
    levels : array
        Those of the quantiles, one for each point.
    top : int
        Which part of a quotient is divided by the other.

    Examples
    --------
    >>> efficacy = Shape("quotient", (-1.0,))  # 1 − treated / control
    """

    form: Literal["share", "average", "quantile", "same", "sum", "quotient", "other"]
    slopes: tuple[FloatArray | float, ...] = (1.0,)
    levels: FloatArray | None = field(default=None, kw_only=True)
    top: int = field(default=0, kw_only=True)
