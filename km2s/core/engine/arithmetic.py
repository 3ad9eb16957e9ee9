"""Arithmetic on numbers, curves and distributions, as pieces with derivatives."""

import math
from collections.abc import Callable
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
from attrs import evolve, frozen

from km2s.core.arrays import FloatArray
from km2s.core.caveats import warn
from km2s.core.curve import Curve
from km2s.core.distribution import Distribution
from km2s.core.errors import IdentificationError, IdentificationWarning, PluginError
from km2s.core.parts import Range
from km2s.core.protocols import Batched, Gradient, Pullback
from km2s.core.shapes import Shape

# A float, an array, a Curve or a Distribution. The operators that build these pieces are typed.
Operand: TypeAlias = Any
_Partials: TypeAlias = Callable[[FloatArray, FloatArray], tuple[FloatArray | float, ...]]

_OPERATIONS: dict[str, tuple[np.ufunc, _Partials]] = {
    "+": (np.add, lambda a, b: (1.0, 1.0)),
    "-": (np.subtract, lambda a, b: (1.0, -1.0)),
    "*": (np.multiply, lambda a, b: (b, a)),
    "/": (np.divide, lambda a, b: (1 / b, -a / b**2)),
    "**": (np.power, lambda a, b: (b * a ** (b - 1), a**b * np.log(a))),
}


@frozen
class Constant:
    """A number, whatever the input."""

    value: float
    allows_entry = True

    @property
    def label(self) -> str:
        return f"{self.value:g}"

    def __call__(self, _: object, /) -> float:
        return self.value

    def pullback(self, _: object, /) -> Pullback:
        return Batched(lambda gradient: None)


@frozen
class Operation:
    """One of + - * / ** on a pair. Distributions add, subtract and scale."""

    label: str

    def __call__(self, pair: tuple[Operand, Operand], /) -> Operand:
        left, right = pair
        if isinstance(left, Distribution) or isinstance(right, Distribution):
            return self._on_distributions(left, right)
        a, b = self._numbers(left, right)
        if self.label in "+-":
            values = _OPERATIONS[self.label][0](a, b)
            # What is left when equal values cancel is rounding, which a test must not reject.
            values = values * (np.abs(values) >= 1e-12 * np.abs(a)) + 0.0
        else:
            values = self._guarded(a, b)
        if isinstance(left, Curve) or isinstance(right, Curve):
            return (left if isinstance(left, Curve) else right).with_values(values)
        return values if values.ndim else float(values)

    def pullback(self, pair: tuple[Operand, Operand], /) -> Pullback:
        left, right = pair
        if isinstance(left, Distribution) and isinstance(right, Distribution):
            support = self(pair).support
            i, j = (
                slice(None) if f.shape == support.shape else support.searchsorted(f.support)
                for f in pair
            )
            return Batched(lambda g: (g[..., i], g[..., j] if self.label == "+" else -g[..., j]))
        if isinstance(left, Distribution):
            if self.label == "*":
                return Batched(lambda g: (g * right, g @ left.mass), sparse=True)
            return Batched(lambda g: (g / right, -(g @ left.mass) / right**2), sparse=True)
        if isinstance(right, Distribution):
            return Batched(lambda g: (g @ right.mass, g * left), sparse=True)
        operands = self._numbers(left, right)
        with np.errstate(all="ignore"):
            partials = _OPERATIONS[self.label][1](*operands)
        own_axes = tuple(range(-max(x.ndim for x in operands), 0))  # All but that of a batch.

        def back(gradient: Gradient) -> Gradient:
            # A point that is not identified must not spoil the derivative of the others.
            parts = [gradient * np.where(gradient == 0, 0.0, partial) for partial in partials]
            return tuple(
                part if x.ndim else part.sum(axis=own_axes)
                for part, x in zip(parts, operands, strict=True)
            )

        return Batched(back)

    def value_range(self, pair: tuple[Operand, Operand], left: Range, right: Range) -> Range:
        """What the operands' ranges leave possible for a difference or a quotient."""
        if self.label == "-":
            return left[0] - right[1], left[1] - right[0]
        positive = self.label == "/" and np.all(left[0] == 0) and np.all(right[0] == 0)
        return 0.0 if positive else -math.inf, math.inf

    def value_shape(self, pair: tuple[Operand, Operand], left: bool, right: bool) -> Shape:
        """What it is in those of its operands that are estimated."""
        if isinstance(pair[0], Distribution) or isinstance(pair[1], Distribution):
            function = _OPERATIONS[self.label][0]
            return Shape("formula", cdf=lambda times: ([(0, times), (1, times)], function))
        if self.label == "/" and left and right:
            return Shape("quotient")
        linear = {"+": True, "-": True, "*": not (left and right), "/": not right, "**": False}
        if not linear[self.label]:
            return Shape("formula")
        with np.errstate(all="ignore"):
            slopes = _OPERATIONS[self.label][1](*self._numbers(*pair))
        return Shape("sum", tuple(compress(slopes, (left, right))))

    def _numbers(self, left: Operand, right: Operand) -> tuple[FloatArray, FloatArray]:
        if isinstance(left, Curve) and isinstance(right, Curve):
            if not left.same_index(right):
                raise PluginError(f"Curves on the two sides of {self.label} need the same index.")
            return left.values, right.values
        a, b = np.asarray(left), np.asarray(right)
        if not {a.dtype.kind, b.dtype.kind} <= set("fiub"):
            raise self._refusal(left, right)
        if a.ndim and b.ndim and a.shape != b.shape:
            raise PluginError(f"{self.label} got shapes {a.shape} and {b.shape}; expected one.")
        return a.astype(np.float64), b.astype(np.float64)

    def _guarded(self, a: FloatArray, b: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            values: FloatArray = _OPERATIONS[self.label][0](a, b)
        undefined = ~np.isfinite(values) & np.isfinite(a) & np.isfinite(b)
        if undefined.any():
            cause = "A denominator is zero" if self.label == "/" else "A power is undefined"
            warn(
                f"{cause}, and the result is NaN there.",
                IdentificationWarning,
                kind="not identified",
            )
            return np.where(undefined, np.nan, values)
        return values

    def _on_distributions(self, left: Operand, right: Operand) -> Distribution:
        if self.label == "*" and isinstance(right, Distribution):
            left, right = right, left
        if isinstance(left, Distribution):
            if self.label in ("*", "/") and isinstance(right, float | int):
                factor = right if self.label == "*" else 1 / right if right else math.inf
                if not math.isfinite(factor):
                    raise IdentificationError(
                        "A distribution is divided by zero: no row with weight is in its group."
                    )
                scaled = left.with_mass(left.mass * factor)
                return scaled if left.total is None else evolve(scaled, total=left.total * factor)
            if self.label in ("+", "-") and isinstance(right, Distribution):
                added = right.mass if self.label == "+" else -right.mass
                totals = left.total, right.total
                same = np.array_equal(left.support, right.support)
                return Distribution(
                    left.support if same else np.concatenate((left.support, right.support)),
                    left.mass + added if same else np.concatenate((left.mass, added)),
                    min(left.horizon, right.horizon),
                    tails=tuple(dict.fromkeys(left.tails + right.tails)),
                    total=None if None in totals else float(_OPERATIONS[self.label][0](*totals)),
                )
        raise self._refusal(left, right)

    def _refusal(self, left: object, right: object) -> PluginError:
        return PluginError(
            f"{type(left).__name__} {self.label} {type(right).__name__} is not defined. Numbers "
            "and curves combine freely; distributions add, subtract and scale by a number.",
            "To compare two, apply a functional such as Mean() to each, or use MannWhitney().",
        )
