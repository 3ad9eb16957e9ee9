"""A curve: values over an index."""

from collections.abc import Callable
from typing import Literal, Self

import numpy as np
from attrs import evolve, field, frozen
from numpy.typing import ArrayLike, DTypeLike

from km2s.core.arrays import FloatArray, guarded, read_only
from km2s.core.errors import PluginError


def _operator(
    function: np.ufunc, reflected: bool = False
) -> Callable[["Curve", ArrayLike], "Curve"]:
    def method(self: "Curve", other: ArrayLike, /) -> "Curve":
        if isinstance(other, Curve) and not self.same_index(other):
            raise PluginError("Curves need the same index to be combined point by point.")
        operands = (other, self.values) if reflected else (self.values, other)
        return evolve(self, values=function(*operands))

    return method


@frozen(eq=False, slots=False)
class Curve:
    """What a functional returns when it has more than one value.

    It is an array to numpy, and ``+``, ``-``, ``*``, ``/`` and ``**`` work point by point.

    Parameters
    ----------
    index, values : array, shape (k,)
        A value is NaN where it is not identified.
    axis : str
        What the index is. It heads the first column of a table.
    style : {"line", "step", "quantile", "lorenz"}
        How to draw it. A "step" holds from each point to the next, a "quantile" is a step about
        each point, and "lorenz" adds the diagonal to the plot of an arm.

    Examples
    --------
    >>> np.asarray(Curve([1, 2], [0.1, 0.4], axis="time", style="step"))
    array([0.1, 0.4])
    """

    index: FloatArray = field(converter=read_only)
    values: FloatArray = field(converter=read_only)
    axis: str = field(default="index", kw_only=True)
    style: Literal["line", "step", "quantile", "lorenz"] = field(default="line", kw_only=True)

    def __attrs_post_init__(self) -> None:
        if self.index.ndim != 1 or self.values.shape != self.index.shape:
            raise PluginError(
                f"A Curve got values of shape {self.values.shape} over an index of shape "
                f"{self.index.shape}; expected ({self.index.size},) for both."
            )

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> FloatArray:
        return self.values.copy() if copy else self.values

    __add__, __radd__ = _operator(np.add), _operator(np.add, reflected=True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, reflected=True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, reflected=True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, reflected=True)
    __pow__ = _operator(np.power)

    def __neg__(self) -> Self:
        return self.with_values(-self.values)

    @property
    def shape(self) -> tuple[int, ...]:
        """(k,): the shape of the values, and of a derivative in them."""
        return self.values.shape

    def with_values(self, values: FloatArray) -> Self:
        """Other values, of the same shape, over the same index."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, values=guarded(values))
        return twin

    def same_index(self, other: "Curve") -> bool:
        """Whether the two curves can be compared point by point."""
        return self.index is other.index or np.array_equal(self.index, other.index)
