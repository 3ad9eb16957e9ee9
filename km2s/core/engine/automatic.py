"""Derivatives of plain numpy code.

The piece's input is taken apart into arrays: numbers, rows, masses, and the answers that its
distributions gave. Each is moved in turn, by a small part of what it moves in a replicate. The
result is then checked against the function itself, and refused if that is not smooth.
"""

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real

import numpy as np

from km2s.core.arrays import FloatArray
from km2s.core.caveats import note, silenced
from km2s.core.curve import Curve
from km2s.core.distribution import Distribution
from km2s.core.engine.calls import NoDerivative
from km2s.core.engine.differences import SHORT, Box, fault, jacobian, slope
from km2s.core.engine.leaves import (
    flat_gradient,
    flattened,
    leaves_of,
    numbers_of,
    rebuilt,
    refilled,
)
from km2s.core.engine.program import Piece
from km2s.core.engine.questions import Interview
from km2s.core.errors import IdentificationError
from km2s.core.parts import name_of
from km2s.core.protocols import Gradient, Pullback
from km2s.core.sample import Sample

_MAX_ENTRIES = 100_000_000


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
            linear = _Linearisation(piece, given, output, nearby(), live=False)
        except NoDerivative:  # Its questions may vary, as those of a search for a root do.
            linear = _Linearisation(piece, given, output, nearby(), live=True)
    note(f"The derivative of {name_of(piece)} was found automatically.")
    return linear.pullback


class _Linearisation:
    """A piece's derivative in each of its inputs: the leaves' numbers, and then the answers."""

    def __init__(
        self, piece: Piece, given: object, output: object, nearby: Sequence[object], live: bool
    ):
        self.piece, self.given, self.output = piece, given, output
        self.leaves = list(leaves_of(given))
        self.known = np.isfinite(flattened(output))
        self.interviews = {
            i: Interview(leaf, live)
            for i, leaf in enumerate(self.leaves)
            if isinstance(leaf, Distribution)
        }
        rows = {len(leaf) for leaf in self.leaves if isinstance(leaf, Sample)}
        self.by_row = isinstance(output, np.ndarray) and output.shape[:1] in {(n,) for n in rows}
        self.here = self._run({}, first=True)
        directions = self._directions(nearby)
        self.maps = [self._differentiate(i, [d[i] for d in directions[:3]]) for i in directions[0]]
        lines = [partial(self._along, direction) for direction in directions]
        claimed = [
            np.sum([push(d[i]) for i, (push, _) in enumerate(self.maps)], axis=0)
            for d in directions
        ]
        if cause := fault(lines, claimed, self.by_row) or self._flat_but_not_constant(claimed):
            raise self._refusal(cause)

    def pullback(self, gradient: Gradient) -> Gradient:
        flat = np.where(self.known, flat_gradient(gradient, self.output), 0.0)
        parts = [pull(flat) for _, pull in self.maps]
        for (i, interview), in_answers in zip(
            self.interviews.items(), parts[len(self.leaves) :], strict=True
        ):
            parts[i] = parts[i] + interview.backward(in_answers)
        shaped = (
            None if leaf is None or isinstance(leaf, Sample) else part.reshape(np.shape(leaf))[()]
            for leaf, part in zip(self.leaves, parts, strict=False)
        )
        return rebuilt(self.given, shaped, gradient=True)

    def _run(
        self, changes: dict[int, FloatArray], first: bool = False, live: bool = False
    ) -> FloatArray:
        """The outputs with some inputs changed. Those that are not identified count as 0."""
        moved = []
        for i, leaf in enumerate(self.leaves):
            values = numbers_of(leaf) + changes[i] if i in changes else numbers_of(leaf)
            if interview := self.interviews.get(i):
                place = len(self.leaves) + list(self.interviews).index(i)
                offsets = changes.get(place, np.zeros(len(interview.answers)))
                moved.append(interview.subject(values, None if first else offsets, live))
            else:
                moved.append(refilled(leaf, values) if i in changes else leaf)
        try:
            output = self.piece(rebuilt(self.given, iter(moved)))
        except IdentificationError:
            return np.full(len(self.known), np.nan)
        except Exception as error:
            raise self._refusal(f"fails next to this sample ({error!r})") from error
        for old, new in zip(leaves_of(self.output), leaves_of(output), strict=True):
            atoms = isinstance(old, Distribution)
            if np.shape(old) != np.shape(new) or (atoms and (old.support != new.support).any()):
                raise self._refusal("gives other atoms, or another shape, when its input moves")
        return np.where(self.known, flattened(output), 0.0)

    def _along(self, direction: dict[int, FloatArray], distance: float) -> FloatArray:
        return self._run({i: distance * change for i, change in direction.items()}, live=True)

    def _directions(self, nearby: Sequence[object]) -> list[dict[int, FloatArray]]:
        """How every input moves in each replicate or, failing those, at random by about 1%.

        Last comes a tilt of each distribution by about a standard error, if there is any.
        """
        rng, found = np.random.default_rng(0), []
        for other in [*nearby, None, None, None][:3]:
            others = [None] * len(self.leaves) if other is None else leaves_of(other)
            changes = []
            for here, there in zip(
                map(numbers_of, self.leaves), map(numbers_of, others), strict=True
            ):
                if there.shape != here.shape:
                    there = here + 0.01 * rng.uniform(-1, 1, here.shape) * np.where(
                        here, here, 1e-3
                    )
                change = np.nan_to_num(there - here, posinf=0.0, neginf=0.0)
                changes.append(np.where(np.abs(change) > 1e-11 * np.abs(here), change, 0.0))
            found.append(changes)
        if self.interviews:
            found.append([0 * change for change in found[0]])
            for turn, i in enumerate(self.interviews):
                mass = numbers_of(self.leaves[i])
                size = 2.5 * np.sqrt(mass @ mass) / (np.abs(mass).sum() or 1.0)
                found[-1][i] = _tilt(mass, min(size, 0.5) * (-1) ** turn)
        for changes in found:
            changes += [interview.forward(changes[i]) for i, interview in self.interviews.items()]
        return [dict(enumerate(changes)) for changes in found]

    def _differentiate(self, i: int, changes: list[FloatArray]) -> tuple[Box, Box]:
        """The derivative in one input: from a change in it, and back from a gradient."""

        def box(change: FloatArray) -> FloatArray:
            return self._run({i: change})

        leaf = self.leaves[i] if i < len(self.leaves) else None
        sizes = np.sqrt(np.mean(np.square(changes), axis=0))
        position = np.arange(float(len(sizes))) if leaf is None else numbers_of(leaf)
        if isinstance(leaf, Distribution) and len(sizes):
            sizes, position = np.abs(leaf.mass) + 1e-3 * np.abs(leaf.mass).mean(), leaf.support
        shake = sizes * np.random.default_rng(i).uniform(0.2, 0.5, len(sizes))
        if not sizes.any() or np.array_equal(box(shake), self.here):
            return lambda change: np.zeros(len(self.here)), lambda gradient: np.zeros(len(sizes))
        rows, out = (next(iter(getattr(value, "shape", ())), 0) for value in (leaf, self.output))
        noise = 1e-10 * np.abs(self.here)
        if rows == out > 0 and (self.by_row or rows > SHORT):
            if maps := _row_by_row(box, sizes.reshape(rows, -1), shake, noise):
                return maps
            if self.by_row:
                raise self._refusal("makes one row depend on others")
        if len(sizes) * len(self.here) > _MAX_ENTRIES:
            raise self._refusal("has too many inputs and outputs")
        matrix = jacobian(box, sizes, position, noise)
        return lambda change: matrix @ change, lambda gradient: gradient @ matrix

    def _flat_but_not_constant(self, claimed: list[FloatArray]) -> str | None:
        """On tied times a step can lie further off than any replicate reaches."""
        for i, interview in self.interviews.items():
            for size in (0.9, -0.9):
                change = _tilt(interview.observed.mass, size)
                moved = (
                    np.abs(self._run({i: change}) - self.here) > 1e-8 * np.abs(self.here) + 1e-12
                )
                if (moved & ~np.any(claimed, axis=0)).any():
                    return "moves in jumps, as an indicator or a search among the atoms does"
        return None

    def _refusal(self, cause: str) -> NoDerivative:
        return NoDerivative(
            f"{name_of(self.piece)} has no derivative, and none can be found for it: it {cause}. "
            "For a quantile call f.quantile, and for a mean over rows km2s.sample_mean. Otherwise "
            "use inference=km2s.Bootstrap(), or give it a derivative."
        )


def _tilt(mass: FloatArray, size: float) -> FloatArray:
    """A change that moves mass from the early atoms to the late ones, and keeps its total."""
    tilt, weight = size * np.linspace(-1, 1, len(mass)), np.abs(mass)
    change: FloatArray = weight * (tilt - weight @ tilt / (weight.sum() or 1.0))
    return change


def _row_by_row(
    box: Box, sizes: FloatArray, shake: FloatArray, noise: FloatArray
) -> tuple[Box, Box] | None:
    """The derivative if each row of the output depends on that row of the input alone."""
    rows, columns = sizes.shape
    slopes = np.stack(
        [
            slope(box, (sizes * (np.arange(columns) == j)).ravel()).reshape(rows, -1)
            / np.where(sizes[:, [j]], sizes[:, [j]], 1.0)
            for j in range(columns)
        ]
    )

    def push(change: FloatArray) -> FloatArray:
        return np.ravel(np.einsum("jik,ij->ik", slopes, change.reshape(rows, -1)))

    def pull(gradient: FloatArray) -> FloatArray:
        return np.ravel(np.einsum("jik,ik->ij", slopes, gradient.reshape(rows, -1)))

    # With the other rows at rest, half of them must move as they did when all moved.
    half = (shake.reshape(rows, -1) * (np.arange(rows) % 2)[:, None]).ravel()
    found, resting = slope(box, half).reshape(rows, -1), noise.reshape(rows, -1)[::2]
    return (push, pull) if (np.abs(found[::2]) <= resting).all() else None


def _needs_whole_sample(piece: Piece, given: object, output: object) -> bool:
    """Whether a piece reads the case weights or, as a first step, fits anything to the rows."""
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
