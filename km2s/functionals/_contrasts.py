"""Contrasts: post-maps of the pair (treated, control)."""

from numbers import Real
from typing import Any, TypeAlias, TypeVar

import numpy as np
from attrs import field, frozen

from km2s.core import (
    Composable,
    Curve,
    DataError,
    Distribution,
    FloatArray,
    Operation,
    PluginError,
    Pullback,
    Range,
    Shape,
)

V = TypeVar("V", float, Curve, FloatArray)
_OfValues: TypeAlias = Composable[tuple[Any, Any], Any]  # Any V: `__call__` says so.


@frozen
class Difference(_OfValues):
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
class Ratio(_OfValues):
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
class MannWhitney(Composable[tuple[Distribution, Distribution], float]):
    """P(Y₁ > Y₀) + ½·P(Y₁ = Y₀), for independent draws from the two arms. No effect is ½.

    It contrasts the distributions themselves, as in ``effect(Restrict(h),
    contrast=MannWhitney())``, where spells that both outlast h tie. It is not the chance that a
    person gains from treatment, which depends on how Y₁ and Y₀ go together.

    Parameters
    ----------
    ties : float
        What a tie counts for. So the win ratio, P(Y₁ > Y₀) / P(Y₁ < Y₀), is
        ``MannWhitney(ties=0) / (1 - MannWhitney(ties=1))``.

    Examples
    --------
    >>> MannWhitney()((Distribution([2, 3], [0.5, 0.5]), Distribution([2], [1.0])))
    0.75
    """

    ties: float = field(default=0.5, kw_only=True)

    value_shape = Shape("average")
    value_range = (0.0, 1.0)

    @ties.validator
    def _check(self, _: object, ties: object) -> None:
        if not (isinstance(ties, Real) and 0 <= float(ties) <= 1):
            raise DataError(f"ties is what a tie counts for, from 0 to 1; got {ties!r}.")

    @property
    def label(self) -> str:
        name = "Mann-Whitney probability"
        return name if self.ties == 0.5 else f"{name} with ties as {self.ties:g}"

    @property
    def null(self) -> float | None:
        """Unless ties count half, its value at equal arms depends on how many there are."""
        return 0.5 if self.ties == 0.5 else None

    def __call__(self, arms: tuple[Distribution, Distribution], /) -> float:
        for f in arms:
            if not isinstance(f, Distribution):
                raise PluginError(
                    f"MannWhitney contrasts two distributions, but was given {type(f).__name__}.",
                    "Write effect(Restrict(h), contrast=MannWhitney()).",
                )
            f.require_law()
            f.warn_if_incomplete()
        return float(arms[0].mass.dot(_below(arms[1], arms[0].support, self.ties)))

    def pullback(self, arms: tuple[Distribution, Distribution], /) -> Pullback:
        treated, control = arms
        beaten = _below(control, treated.support, self.ties)
        beating = treated.mass.sum() - _below(treated, control.support, 1 - self.ties)
        return lambda gradient: (gradient * beaten, gradient * beating)


def _below(f: Distribution, times: FloatArray, ties: float) -> FloatArray:
    """The mass below each time, and this share of that at it."""
    steps = np.append(0.0, f.mass.cumsum())
    before, up_to = steps[f.count(times, before=True)], steps[f.count(times)]
    below: FloatArray = (1 - ties) * before + ties * up_to
    return below
