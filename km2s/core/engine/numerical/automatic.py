"""Derivatives of plain numpy code.

The piece's input is taken apart into arrays: numbers, rows, masses, and the answers that its
distributions gave (see `questions`). Each is moved in turn, by a small part of what it moves in a
replicate. The result is then checked against the function itself, which is refused if it is rough.
"""

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real

import numpy as np

from km2s.core.arrays import FloatArray
from km2s.core.caveats import note, silenced, warn
from km2s.core.curve import Curve
from km2s.core.distribution import Distribution
from km2s.core.engine.calls import NoDerivative
from km2s.core.engine.leaves import (
    flat_gradient,
    flattened,
    leaves_of,
    numbers_of,
    rebuilt,
    refilled,
)
from km2s.core.engine.numerical.differences import SHORT, LinearMap, jacobian, row_by_row
from km2s.core.engine.numerical.directions import Direction, as_in_replicates, steepest, tilted
from km2s.core.engine.numerical.questions import Tape
from km2s.core.engine.numerical.smoothness import JUMPS, fault
from km2s.core.engine.program import Piece
from km2s.core.engine.rowwise import is_row_wise
from km2s.core.errors import IdentificationError
from km2s.core.parts import name_of
from km2s.core.protocols import Gradient, Pullback
from km2s.core.sample import Sample
from km2s.core.tails import advise_on_heaps, advise_on_ties

_MAX_ENTRIES = 100_000_000  # Of a Jacobian, which then takes 800 MB.
_ROUNDING = 1e-10  # Of an output: its last digits, once divided by the step of a finite difference.
_LEAST_MASS = 1e-3  # An atom with no mass is probed as if it had this share of the mean mass.
# A probe moves a mass by under 1% of its size. One that is near 0 starts from this share of that
# size, so that it stays positive.
_LIFT = 0.02
_FAR_TILT = 0.9  # Nearly all that keeps masses positive.
_MOVED = 1e-8  # A change beyond rounding.


def automatic(
    piece: Piece, given: object, output: object, nearby: Callable[[], Sequence[object]]
) -> Pullback | None:
    """The pullback of a piece that has none, or None if it is no plain function of numbers.

    `nearby` gives the piece's input in a few replicates.
    """
    known = (Real, np.ndarray, Curve, Distribution, type(None))
    if not all(isinstance(leaf, (*known, Sample)) for leaf in leaves_of(given)):
        return None
    if not all(isinstance(leaf, known) for leaf in leaves_of(output)):
        return None
    with silenced(), np.errstate(all="ignore"):
        if _needs_whole_sample(piece, given, output):
            return None
        if all(leaf is None or isinstance(leaf, Sample) for leaf in leaves_of(given)):
            return lambda gradient: None
        try:
            linear = _Linearisation(piece, given, output, nearby(), only_quantiles=False)
        except NoDerivative:  # Its questions may vary, as those of a search for a root do.
            linear = _Linearisation(piece, given, output, nearby(), only_quantiles=True)
    note(f"The derivative of {name_of(piece)} was found automatically.", kind="method")
    if linear.by_row and isinstance(given, tuple):
        _warn_if_rows_mix(piece, given)
    for f, times in linear.tape.estimated_times:  # Ties harm any such time as they do a quantile.
        advise_on_ties(f.tails, f.mass)
        advise_on_heaps(f.support, f.mass, times)
    return linear.pullback


class _Linearisation:
    """A piece's derivative in each of its inputs: the leaves' numbers, and last the answers."""

    def __init__(
        self,
        piece: Piece,
        given: object,
        output: object,
        nearby: Sequence[object],
        only_quantiles: bool,
    ) -> None:
        self.piece, self.given, self.output = piece, given, output
        self.leaves = list(leaves_of(given))
        self.laws = [i for i, leaf in enumerate(self.leaves) if isinstance(leaf, Distribution)]
        self.tape = Tape([self.leaves[i] for i in self.laws], only_quantiles)
        self.known = np.isfinite(flattened(output))
        rows = {len(leaf) for leaf in self.leaves if isinstance(leaf, Sample)}
        self.by_row = isinstance(output, np.ndarray) and output.shape[:1] in {(n,) for n in rows}
        self.here = self._run({})
        replicates = as_in_replicates(self.leaves, nearby)
        changes = zip(*map(self._with_answers, replicates), strict=True)
        self.maps = [self._differentiate(i, own) for i, own in enumerate(changes)]
        if cause := self._fault(replicates):
            raise self._refusal(cause)

    def pullback(self, gradient: Gradient) -> Gradient:
        parts = self._backward(np.where(self.known, flat_gradient(gradient, self.output), 0.0))
        shaped = (
            None if leaf is None or isinstance(leaf, Sample) else part.reshape(np.shape(leaf))[()]
            for leaf, part in zip(self.leaves, parts, strict=True)
        )
        return rebuilt(self.given, shaped, gradient=True)

    def _forward(self, direction: Direction) -> FloatArray:
        """The change in the outputs that the derivative claims."""
        pairs = zip(self.maps, self._with_answers(direction), strict=True)
        total: FloatArray = np.sum([forward(change) for (forward, _), change in pairs], axis=0)
        return total

    def _backward(self, gradient: FloatArray) -> list[FloatArray]:
        """A gradient in the outputs, as one in each leaf."""
        *parts, in_answers = (backward(gradient) for _, backward in self.maps)
        for i, in_masses in zip(self.laws, self.tape.backward(in_answers), strict=True):
            parts[i] = parts[i] + in_masses
        return parts

    def _with_answers(self, direction: Direction) -> list[FloatArray]:
        return [*direction, self.tape.forward([direction[i] for i in self.laws])]

    def _run(self, changes: dict[int, FloatArray], offsets: FloatArray | None = None) -> FloatArray:
        """The outputs with some leaves changed. Those that are not identified count as 0.

        `offsets` are as for `Tape.playing`.
        """
        moved = [
            refilled(leaf, numbers_of(leaf) + changes.get(i, 0.0))
            if i in changes or i in self.laws  # Each law is a new object, which the tape can tell.
            else leaf
            for i, leaf in enumerate(self.leaves)
        ]
        try:
            with self.tape.playing([moved[i] for i in self.laws], offsets):
                output = self.piece(rebuilt(self.given, iter(moved)))
        except IdentificationError:
            return np.full(len(self.known), np.nan)
        except Exception as error:
            if offsets is None and changes and isinstance(error, ArithmeticError | ValueError):
                # It has left its domain, as a root of a negative does. Far off that is no fault.
                return np.full(len(self.known), np.nan)
            raise self._refusal(f"fails next to this sample ({error!r})") from error
        for old, new in zip(leaves_of(self.output), leaves_of(output), strict=True):
            atoms = isinstance(old, Distribution)
            if np.shape(old) != np.shape(new) or (atoms and (old.support != new.support).any()):
                raise self._refusal("gives other atoms, or another shape, when its input moves")
        return np.where(self.known, flattened(output), 0.0)

    def _along(self, direction: Direction, distance: float, holding: bool = False) -> FloatArray:
        self.tape.holding = holding
        return self._run({i: distance * change for i, change in enumerate(direction)})

    def _differentiate(self, i: int, changes: Sequence[FloatArray]) -> LinearMap:
        """The derivative in one input while all others stay, given its changes in replicates."""
        leaf = self.leaves[i] if i < len(self.leaves) else None
        sizes, start = np.sqrt(np.mean(np.square(changes), axis=0)), np.zeros(len(changes[0]))
        position = np.arange(float(len(sizes))) if leaf is None else numbers_of(leaf)
        if isinstance(leaf, Distribution) and leaf.mass.any():
            # A row's mass varies by about its own size, but a heap's only by the root of its rows.
            mass, position = np.abs(leaf.mass), leaf.support
            sizes = (
                np.sqrt(mass * mass.clip(max=np.median(mass[mass > 0]))) + _LEAST_MASS * mass.mean()
            )
            start = np.where(mass < _LIFT * sizes, _LIFT * sizes - leaf.mass, 0.0)

        def box(change: FloatArray) -> FloatArray:
            if i == len(self.leaves):
                return self._run({}, change)
            return self._run({i: start + change}, np.zeros(self.tape.size))

        trial = sizes * np.random.default_rng(i).uniform(0.2, 0.5, len(sizes))
        if not sizes.any() or np.array_equal(box(trial), self.here):
            return lambda change: np.zeros(len(self.here)), lambda gradient: np.zeros(len(sizes))
        rows, out = (next(iter(getattr(value, "shape", ())), 0) for value in (leaf, self.output))
        noise = _ROUNDING * np.abs(self.here)
        if rows == out > 0 and (self.by_row or rows > SHORT):
            if maps := row_by_row(box, sizes.reshape(rows, -1), trial, noise):
                return maps
            if self.by_row:
                raise self._refusal("makes one row depend on others")
        if len(sizes) * len(self.here) > _MAX_ENTRIES:
            raise self._refusal("has too many inputs and outputs")
        matrix = jacobian(box, sizes, position, noise)
        return lambda change: matrix @ change, lambda gradient: gradient @ matrix

    def _fault(self, replicates: list[Direction]) -> str | None:
        """Why the derivative that was found is not to be trusted, if it is not."""
        checked = [*replicates, tilted(self.leaves)] if self.laws else replicates
        claimed, longest = [*map(self._forward, checked)], None
        if not self.by_row:
            # One number stands for all the outputs: their sum, each in units of its own error.
            error = np.sqrt(np.mean(np.square(claimed), axis=0))
            units = np.divide(1.0, error, out=np.zeros(len(error)), where=error > 0)
            furthest = int(np.abs(claimed[: len(replicates)] @ units).argmax())
            way = steepest(self.leaves, self._backward(units), replicates[furthest])
            longest = partial(self._along, way), partial(self._along, way, holding=True)
        lines = [partial(self._along, direction) for direction in checked]
        atoms = min(self.tape.moving_integrals.values(), default=np.inf)
        if cause := fault(lines, claimed, longest, self.by_row, atoms):
            return cause
        # An output with no slope must be constant. On tied times its next step can lie further off
        # than any replicate reaches.
        flat = ~np.any(claimed, axis=0)
        for side in (1.0, -1.0) if self.laws and flat.any() else ():
            change = self._along(tilted(self.leaves, _FAR_TILT), side) - self.here
            if (flat & (np.abs(change) > _MOVED * np.abs(self.here) + _MOVED**2)).any():
                return JUMPS
        return None

    def _refusal(self, cause: str) -> NoDerivative:
        return NoDerivative(
            f"{name_of(self.piece)} has no derivative, and none can be found for it: it {cause}. "
            "Find a quantile by f.quantile, a share by f.cdf, a sum past a threshold by "
            "f.integrate, and a mean over rows by km2s.sample_mean.",
            "If it does so already, use inference=km2s.Bootstrap(), or give it a derivative.",
        )


def _warn_if_rows_mix(piece: Piece, given: tuple[object, ...]) -> None:
    """For a post-map from the sample and some estimates to rows, as from coefficients to scores.

    Such a map often standardises a covariate, which does no harm, and so it is not refused.
    """
    sample, *rest = given
    if isinstance(sample, Sample) and not is_row_wise(
        lambda rows, h: piece((rows, *h)), sample, tuple(rest)
    ):
        warn(
            f"In {name_of(piece)} one row's value depends on other rows, as in x / x.mean(). The "
            "errors take that mean as known.",
            remedy="To allow for its own error, use km2s.sample_mean.",
        )


def _needs_whole_sample(piece: Piece, given: object, output: object) -> bool:
    """Whether a piece reads the case weights or, as a first step, fits anything to the rows.

    Its derivative would then take one run for each row.
    """
    samples = [leaf for leaf in leaves_of(given) if isinstance(leaf, Sample)]
    if not samples:
        return False
    factors = np.random.default_rng(0).uniform(0.5, 1.5, len(samples[0]))
    leaves = (v.replicate(factors) if isinstance(v, Sample) else v for v in leaves_of(given))
    if not np.array_equal(
        flattened(piece(rebuilt(given, leaves))), flattened(output), equal_nan=True
    ):
        return True
    if not isinstance(given, Sample):
        return False
    rows = np.flatnonzero(factors > np.median(factors))
    by_row = isinstance(output, np.ndarray) and output.shape[:1] == given.shape
    expected = flattened(output[rows] if isinstance(output, np.ndarray) and by_row else output)
    return not np.array_equal(flattened(piece(given.take(rows))), expected, equal_nan=True)
