"""Contrasts: post-maps of the pair (treated, control)."""

from typing import TypeVar

import numpy as np
from attrs import frozen

from km2s.core import (
    Curve,
    Distribution,
    FloatArray,
    Operation,
    PluginError,
    Pullback,
    Range,
    Shape,
)

V = TypeVar("V", float, Curve, FloatArray)


@frozen
class Difference:
    """Treated minus control, the default contrast.

    Examples
    --------
    >>> Difference()((3.0, 2.0))
    1.0
    """

    label = kind = "difference"
    null = 0.0
    value_shape = Shape("sum", (1.0, -1.0))
    monotone = "increasing"

    def __call__(self, arms: tuple[V, V], /) -> V:
        difference: V = _MINUS(arms)
        return difference

    def pullback(self, arms: tuple[V, V], /) -> Pullback:
        return _MINUS.pullback(arms)

    def value_range(self, arms: tuple[V, V], treated: Range, control: Range, /) -> Range:
        return _MINUS.value_range(arms, treated, control)


@frozen
class Ratio:
    """Treated over control. It is NaN, with a warning, where the control's value is 0.

    No effect is a ratio of 1, and that is what `Result.test` compares it with. Its limits come
    from those of the arms. For arms with no range they are on the log scale, if the signs agree.

    Examples
    --------
    >>> Ratio()((3.0, 2.0))
    1.5
    """

    label = kind = "ratio"
    null = 1.0
    value_shape = Shape("quotient")
    monotone = "increasing"  # Of positive values.

    def __call__(self, arms: tuple[V, V], /) -> V:
        ratio: V = _OVER(arms)
        return ratio

    def pullback(self, arms: tuple[V, V], /) -> Pullback:
        return _OVER.pullback(arms)

    def value_range(self, arms: tuple[V, V], /, *_: Range) -> Range:
        return np.where(np.multiply(*arms) < 0, -np.inf, 0.0), np.inf


_MINUS, _OVER = Operation("-"), Operation("/")


@frozen
class MannWhitney:
    """P(Y₁ > Y₀) + ½·P(Y₁ = Y₀), for independent draws from the two arms. No effect is ½.

    It contrasts the distributions themselves, as in ``effect(Restrict(h),
    contrast=MannWhitney())``, where spells that both outlast h tie. It is not the chance that a
    person gains from treatment, which depends on how Y₁ and Y₀ go together.

    Examples
    --------
    >>> MannWhitney()((Distribution([2, 3], [0.5, 0.5]), Distribution([2], [1.0])))
    0.75
    """

    label = "Mann-Whitney probability"
    null = 0.5
    value_shape = Shape("average")
    value_range = (0.0, 1.0)

    def __call__(self, arms: tuple[Distribution, Distribution], /) -> float:
        for f in arms:
            if not isinstance(f, Distribution):
                raise PluginError(
                    f"MannWhitney contrasts two distributions, but was given {type(f).__name__}.",
                    "Write effect(Restrict(h), contrast=MannWhitney()).",
                )
            f.require_law()
            f.warn_if_incomplete()
        return float(arms[0].mass.dot(_mid_cdf(arms[1], arms[0].support)))

    def pullback(self, arms: tuple[Distribution, Distribution], /) -> Pullback:
        treated, control = arms
        beaten = _mid_cdf(control, treated.support)
        beating = treated.mass.sum() - _mid_cdf(treated, control.support)
        return lambda gradient: (gradient * beaten, gradient * beating)


def _mid_cdf(f: Distribution, times: FloatArray) -> FloatArray:
    """The mass below each time, and half of that at it."""
    steps = np.append(0.0, f.mass.cumsum())
    middle: FloatArray = (steps[f.count(times, before=True)] + steps[f.count(times)]) / 2
    return middle
