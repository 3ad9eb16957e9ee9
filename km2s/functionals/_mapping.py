"""A distribution whose CDF is a function of other CDFs, point by point."""

import inspect
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from numbers import Real
from typing import TypeAlias

import numpy as np
from attrs import field, frozen

from km2s.core import (
    ArrayLike,
    Batched,
    Composable,
    Distribution,
    FloatArray,
    IdentificationError,
    IdentificationWarning,
    IntArray,
    PluginError,
    Pullback,
    Shape,
    Tail,
    name_of,
    tail_sums,
    warn,
)

Laws: TypeAlias = Distribution | tuple[Distribution | float, ...]

# A finite difference steps by this share of the distance to 0 or 1, where logs and roots are steep,
# but of no less than _NEAREST.
_STEP, _NEAREST = 1e-5, 1e-3
# A change of this size that is left after so many halvings is a jump. A root's would be 1e-6.
_JUMP, _HALVINGS = 1e-5, 40
_ONWARD = 20  # The values at which it is tried beyond follow-up.


@frozen(repr=False)
class MapCDF(Composable[Laws, Distribution]):
    """The distribution whose CDF is G(y) = function(F₁(y), F₂(y), ...), of one law or a tuple.

    It has the atoms and the caveats of them all, and the least of their horizons. Where the
    function first gives NaN or infinity the result ends, with a warning. G need not be monotone:
    see `Rearrange`. Its derivative is found in a time proportional to the number of atoms.

    Parameters
    ----------
    function : callable
        It takes one array for each distribution, works point by point, and is 0 where they all
        are. It must be continuous. A kink, as `np.maximum` makes, does no harm where the curve
        crosses it, but no method of inference is valid where the curve runs along one. An
        estimated number in the tuple comes to it as an array of copies of that number.

    Examples
    --------
    >>> longer_of_two = MapCDF(lambda u: u**2)
    >>> longer_of_two(Distribution([1, 2], [0.5, 0.5])).mass
    array([0.25, 0.75])
    """

    function: Callable[..., ArrayLike] = field()
    takes, gives = (Distribution, tuple), Distribution

    @function.validator
    def _check(self, _: object, function: object) -> None:
        if not callable(function):
            raise PluginError(f"MapCDF takes a function, such as lambda u: u**2; got {function!r}.")

    @property
    def label(self) -> str:
        return f"MapCDF({name_of(self.function)})"

    def __repr__(self) -> str:
        return self.label

    def __call__(self, given: Laws, /) -> Distribution:
        parts = self._parts(given)
        laws = [part for part in parts if isinstance(part, Distribution)]
        atoms, cdfs = _aligned(parts)
        values, known = self._known(cdfs)
        horizon = min(f.horizon for f in laws)
        if known < len(atoms) and atoms[known] <= horizon:
            horizon = float(atoms[known] - 1e-6 * abs(atoms[known]) - 1e-300)  # Clearly before it.
            warn(
                f"{self.label} is NaN or infinite at time {atoms[known]:g}, so nothing is known "
                "from then on.",
                IdentificationWarning,
                remedy="Look for a division by 0, or a log or a root of a negative number.",
                kind="not identified",
            )
        tails = tuple(dict.fromkeys(tail for f in laws for tail in f.tails))
        total = self._total(parts)
        if len(laws) == 1 and known == len(atoms) and self._has_ended(parts, cdfs[:, -1]):
            closed = tuple(tail.closed() for tail in tails)
            return Distribution(atoms, np.diff(values), tails=closed, total=total)
        # A map can magnify the mass that censoring hides, as u**10 does, and a mean must say so.
        hidden = abs(
            (1.0 if total is None else total) - values[atoms.searchsorted(horizon, "right")]
        )
        if horizon < math.inf and hidden > max((tail.unplaced for tail in tails), default=0.0):
            tails += (Tail(f"that {self.label} makes", horizon, hidden),)
        return Distribution(atoms, np.diff(values), horizon, tails=tails, total=total)

    def pullback(self, given: Laws, /) -> Pullback:
        parts = self._parts(given)
        atoms, cdfs = _aligned(parts)
        known = self._known(cdfs)[1]
        cdfs = cdfs[:, 1 : known + 1]
        self._require_regular(cdfs)
        slopes = np.pad(self._slopes(cdfs), ((0, 0), (0, len(atoms) - known)))
        places = [_places(f, atoms) if isinstance(f, Distribution) else 0 for f in parts]

        def back(gradient: FloatArray) -> object:
            # G at one atom adds to that atom's mass, and takes from the next one's.
            in_cdf = -np.diff(gradient * (np.arange(len(atoms)) < known), append=0.0)
            # A mass moves its CDF from its own atom on, and a number is there from the first.
            each = [tail_sums(in_cdf * s)[..., own] for s, own in zip(slopes, places, strict=True)]
            return tuple(each) if isinstance(given, tuple) else each[0]

        return Batched(back)

    def value_shape(self, given: Laws, /, *_: bool) -> Shape:
        def function(*cdfs: FloatArray) -> FloatArray:
            stacked = np.array(np.broadcast_arrays(*cdfs))
            return self._at(stacked.reshape(len(cdfs), -1)).reshape(stacked.shape[1:])

        parts = range(len(self._parts(given)))
        return Shape("formula", cdf=lambda times: ([(part, times) for part in parts], function))

    def _parts(self, given: Laws) -> tuple[Distribution | float, ...]:
        parts = given if isinstance(given, tuple) else (given,)
        others = [part for part in parts if not isinstance(part, Distribution)]
        if len(others) == len(parts) or not all(isinstance(part, Real) for part in others):
            raise PluginError(
                f"{self.label} takes distributions and any numbers, as in gather(f, g) >> "
                f"MapCDF(...), but was given ({', '.join(type(f).__name__ for f in parts)})."
            )
        return parts

    def _require_arguments(self, count: int) -> None:
        """Refuse a function that cannot take so many arrays, if its signature shows that."""
        try:
            with suppress(ValueError):  # Some built-in functions have none.
                inspect.signature(self.function).bind(*range(count))
        except TypeError:
            raise PluginError(
                f"{self.label} passes its function one argument for each distribution or number, "
                f"here {count}, and the function takes another number.",
                "Write it as in gather(f, g) >> MapCDF(lambda u, v: u * v).",
            ) from None

    def _at(self, cdfs: FloatArray) -> FloatArray:
        """The function, of a row for each distribution. It gets copies, which it may change."""
        try:
            with np.errstate(all="ignore"):
                values = np.array(self.function(*cdfs.copy()), dtype=np.float64)
        except TypeError:
            self._require_arguments(len(cdfs))
            raise
        if values.shape != cdfs.shape[1:]:
            raise PluginError(
                f"{self.label} returned shape {values.shape}; expected {cdfs.shape[1:]}, one value "
                "for each point of the CDFs."
            )
        return values

    def _known(self, cdfs: FloatArray) -> tuple[FloatArray, int]:
        """G from before the first atom, and at how many atoms it is known. After, it is flat."""
        values = self._at(cdfs)
        numbers = cdfs[:, 0][cdfs[:, 0] != 0]  # Only a number is not 0 at the start.
        if abs(values[0]) > _JUMP and numbers.size:  # In a replicate, that is a failure.
            raise IdentificationError(
                f"{self.label} is not 0 where every CDF is, for these values of its numbers.",
                "Keep them in its range, as np.minimum(p, 1) does a share.",
            )
        if abs(values[0]) > _JUMP:
            raise PluginError(
                f"{self.label} gives {values[0]:g} where every CDF is 0, but a CDF starts at 0.",
                "Write it for CDFs, with 1 − u for a survival curve, on the way in and out.",
            )
        values[0] = 0.0  # A formula may be 0 / 0 there.
        known = int(np.append(np.isfinite(values), False).argmin()) - 1
        values[known + 1 :] = values[known]
        return values, known

    def _has_ended(self, parts: Sequence[Distribution | float], last: FloatArray) -> bool:
        """Whether G is 1, and stays so while its one law's CDF goes on to 1, as if trimmed.

        Then whatever censoring hides of that law does not matter.
        """
        (place,) = (i for i, part in enumerate(parts) if isinstance(part, Distribution))
        f = parts[place]
        assert isinstance(f, Distribution)
        if (
            last[place] >= 1
            or f.support.max(initial=-math.inf) > f.horizon
            or f.horizon == math.inf
        ):
            return False
        onward = np.repeat(last[:, None], _ONWARD, axis=1)
        onward[place] = np.linspace(last[place], 1.0, _ONWARD)
        return bool((self._at(onward) == 1).all())

    def _total(self, parts: Sequence[Distribution | float]) -> float | None:
        """The mass that it has in the end, placed or not, if that can be told."""
        ends = [[part.total if isinstance(part, Distribution) else part] for part in parts]
        totals = np.array(ends, dtype=np.float64)  # None becomes NaN.
        total = float(self._at(totals)[0]) if np.isfinite(totals).all() else math.nan
        return total if math.isfinite(total) else None

    def _slopes(self, cdfs: FloatArray) -> FloatArray:
        """The partial derivative in each CDF at each atom. All atoms can be moved at once."""
        here, slopes = self._at(cdfs), np.zeros(cdfs.shape)
        for i, u in enumerate(cdfs):
            step = np.zeros(cdfs.shape)
            step[i] = _STEP * np.maximum(np.minimum(np.abs(u), np.abs(1 - u)), _NEAREST)
            sides = np.array([self._at(cdfs + step) - here, here - self._at(cdfs - step)]) / step[i]
            usable = np.isfinite(sides)  # At the edge of its domain, only one side is.
            slopes[i] = np.where(usable, sides, 0.0).sum(axis=0) / usable.sum(axis=0).clip(1)
        return slopes

    def _require_regular(self, cdfs: FloatArray) -> None:
        """Refuse a function whose slopes at the atoms would not tell how G varies."""
        if not cdfs.size:
            return
        some = slice(cdfs.shape[1] // 2, 0, -2)  # Out of order, and with neither end.
        if cdfs[:, some].size and not np.allclose(self._at(cdfs[:, some]), self._at(cdfs)[some]):
            raise self._refusal("does not work point by point")
        # A CDF at 0 or 1 does not vary, so a formula may treat that case apart.
        inner = (cdfs > 0) & (cdfs < 1)
        moving = ((inner[:, :-1] & inner[:, 1:]) | (np.diff(cdfs) == 0)).all(axis=0)
        low, high = cdfs[:, :-1][:, moving], cdfs[:, 1:][:, moving]
        # Between each two atoms, follow the half that changes more. A smooth change halves away.
        for _ in range(_HALVINGS):
            changing = np.abs(self._at(high) - self._at(low)) > _JUMP
            if not changing.any():
                return
            low, high = low[:, changing], high[:, changing]
            middle = (low + high) / 2
            first = abs(self._at(middle) - self._at(low)) > abs(self._at(high) - self._at(middle))
            low, high = np.where(first, low, middle), np.where(first, middle, high)
        raise self._refusal(f"jumps where the CDFs are {low[:, 0].round(3).tolist()}")

    def _refusal(self, cause: str) -> PluginError:
        return PluginError(
            f"{self.label} has no derivative: it {cause}.", "Use inference=km2s.Bootstrap()."
        )


def _places(f: Distribution, atoms: FloatArray) -> IntArray | slice:
    """Where f's atoms are among these, which include them."""
    return slice(None) if f.shape == atoms.shape else atoms.searchsorted(f.support)


def _aligned(parts: Sequence[Distribution | float]) -> tuple[FloatArray, FloatArray]:
    """All the atoms, and a row for each part: 0 and then a law's CDF at each, or the number."""
    supports = [part.support for part in parts if isinstance(part, Distribution)]
    atoms = supports[0] if len(supports) == 1 else np.unique(np.hstack(supports))
    cdfs = np.zeros((len(parts), len(atoms) + 1))
    for row, f in zip(cdfs, parts, strict=True):
        if not isinstance(f, Distribution):
            row[:] = f
            continue
        row[1:][_places(f, atoms)] = f.mass
        row.cumsum(out=row)
        row[np.abs(row - 1) < f.tolerance] = 1.0  # Rounding past 1 would spoil a root of 1 − u.
    return atoms, cdfs
