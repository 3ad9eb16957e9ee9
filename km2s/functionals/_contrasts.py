"""Contrasts: post-maps of the pair (treated, control)."""

from typing import TypeVar

from attrs import frozen

from km2s.core import Curve, FloatArray, Operation, Pullback

V = TypeVar("V", float, Curve, FloatArray)


@frozen
class Difference:
    """Treated minus control, the default contrast.

    Examples
    --------
    >>> Difference()((3.0, 2.0))
    1.0
    """

    label = "difference"
    null = 0.0

    def __call__(self, arms: tuple[V, V], /) -> V:
        difference: V = _MINUS(arms)
        return difference

    def pullback(self, arms: tuple[V, V], /) -> Pullback:
        return _MINUS.pullback(arms)


@frozen
class Ratio:
    """Treated over control. It is NaN, with a warning, where the control's value is 0.

    No effect is a ratio of 1, and that is what `Result.test` compares it with.

    Examples
    --------
    >>> Ratio()((3.0, 2.0))
    1.5
    """

    label = "ratio"
    null = 1.0

    def __call__(self, arms: tuple[V, V], /) -> V:
        ratio: V = _OVER(arms)
        return ratio

    def pullback(self, arms: tuple[V, V], /) -> Pullback:
        return _OVER.pullback(arms)


_MINUS, _OVER = Operation("-"), Operation("/")
