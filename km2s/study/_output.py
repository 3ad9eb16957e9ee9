"""The step that makes sure that an output can be reported."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
from attrs import frozen

from km2s.core import (
    Batched,
    Curve,
    Distribution,
    Estimand,
    PluginError,
    Pullback,
    Range,
    Shape,
    name_of,
)
from km2s.core.engine import flatten


@frozen(eq=False)
class Output:
    """The last step of an output. It checks for a number or a curve, the same in every use.

    An arm on its way to a contrast of distributions is let through `as_it_is`.
    """

    label: str
    as_it_is: bool = False
    like: float | Curve | Distribution | None = None

    @classmethod
    def after(cls, estimand: Estimand[object]) -> "Output":
        pieces = [step.piece for step in flatten([estimand]).steps if step.piece is not None]
        return cls(name_of(pieces[-1]) if pieces else "The estimand")

    def __call__(self, value: object, /) -> float | Curve | Distribution:
        if self.as_it_is and isinstance(value, Distribution):
            return value
        value = value if isinstance(value, Curve) or type(value) is float else self._convert(value)
        like = value if self.like is None else self.like
        if isinstance(like, Curve) and isinstance(value, Curve):
            if value.same_index(like):
                return value
        elif isinstance(like, float) and isinstance(value, float):
            return value
        raise PluginError(
            f"{self.label} returned shape {np.shape(value)}; expected shape {np.shape(like)} and "
            "the index that it gave first. The index must be the same in every arm and replicate."
        )

    def settle(self, values: Sequence[object], /) -> "Output":
        return Output(self.label, self.as_it_is, self(values[0]))

    def pullback(self, value: object, /) -> Pullback:
        if isinstance(value, tuple):
            return tuple
        return Batched(lambda gradient: gradient)

    def value_range(self, _: object, /, *inner: Range) -> Range:
        return inner[0] if len(inner) == 1 else (-np.inf, np.inf)

    def value_shape(self, value: object, /, *_: bool) -> Shape:
        return Shape("sum" if isinstance(value, tuple) else "same")

    def _convert(self, value: object) -> float | Curve:
        array = np.asarray(
            value if isinstance(value, Real | np.generic | np.ndarray | list | tuple) else None
        )
        if array.dtype.kind not in "fiub" or array.ndim > 1 or not array.size:
            shape = f" of shape {array.shape}" if array.ndim else ""
            raise PluginError(
                f"{self.label} returned {type(value).__name__}{shape}; expected a number, of shape "
                "(), or a Curve or an array of shape (k,).",
                "End it with a functional such as Mean(), or contrast two distributions with "
                "contrast=MannWhitney().",
            )
        return Curve(np.arange(len(array)), array) if array.ndim else float(array)
