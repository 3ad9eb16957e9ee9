"""The pieces that `two_step` wires together: rows, a measure, and their integral."""

import math
from collections.abc import Mapping
from typing import Generic, TypeVar

import numpy as np
from attrs import evolve, field, frozen

from km2s.core.arrays import FloatArray, IntArray, padded
from km2s.core.caveats import warn
from km2s.core.cells import Cell, split
from km2s.core.distribution import Distribution
from km2s.core.engine.calls import call, mirror, per_row, pullback_of, require_entry_allowed
from km2s.core.engine.program import Program, fingerprint
from km2s.core.entry import warn_of_thin_starts
from km2s.core.errors import DataError, IdentificationError, IdentificationWarning, PluginError
from km2s.core.parts import name_of
from km2s.core.protocols import Batched, Censoring, Integrand, Nuisance, Pullback
from km2s.core.sample import Sample
from km2s.core.sparse import Sparse
from km2s.core.tails import UNPLACED_TOLERATED
from km2s.core.wording import counted, listed

H = TypeVar("H")
_EVEN = 1e-9  # Weights that differ by a smaller share are equal.


@frozen(eq=False)
class Measure:
    """Each row's mass, and the cells within which it was found.

    A correction of the user's own may leave mass `on_censored` rows, and none may be lost.
    """

    sample: Sample
    cells: tuple[Cell, ...]
    mass: FloatArray
    on_censored: bool


@frozen
class Masses:
    """Sample → Measure, by a censoring correction."""

    censoring: Censoring = field(eq=fingerprint)
    by: tuple[str, ...]
    allows_entry = True  # If the correction does.

    def __call__(self, sample: Sample, /) -> Measure:
        require_entry_allowed(self.censoring, sample)
        cells = split(sample, self.by)
        mass = per_row(self.censoring(sample, cells), sample, self.censoring)
        if sample.is_observed and (empty := [c.name for c in cells if not c.tail.ended.size]):
            warn(
                f"No spell ends in the group {listed(empty, 2, '; ')}. With no event, its risk is "
                "estimated as 0, which is little information.",
                IdentificationWarning,
                remedy="Check the coding of the event.",
                kind="no events",
            )
        return Measure(sample, cells, mass, bool(np.vdot(mass, sample.once(_censored))))

    def pullback(self, sample: Sample, /) -> Pullback:
        back = pullback_of(self.censoring, sample, split(sample, self.by))
        if isinstance(back, Batched):
            return back
        return lambda gradient: mirror(back(gradient), sample, self.censoring)


@frozen
class MassOf:
    """Measure → each row's mass."""

    def __call__(self, measure: Measure, /) -> FloatArray:
        return measure.mass

    def pullback(self, _: Measure, /) -> Pullback:
        return Batched(lambda gradient: gradient)


def measure_of(program: Program) -> Masses | None:
    """The censoring correction and the cells that a program uses: the finest, if several."""
    measures = [step.piece for step in program.steps if isinstance(step.piece, Masses)]
    return max(measures, key=lambda measure: len(measure.by), default=None)


@frozen
class Rows(Generic[H]):
    """(sample, h) → φ on every row. It may have several columns."""

    integrand: Integrand[H] = field(eq=fingerprint)
    allows_entry = True  # If the integrand does, which `call` checks.

    @property
    def label(self) -> str:
        return name_of(self.integrand)

    def __call__(self, given: tuple[Sample, H], /) -> FloatArray:
        sample, h = given
        values = call(self.integrand, *given) if sample.is_observed else self.integrand(sample, h)
        return per_row(values, sample, self.integrand, columns=True)

    def row_function(self, given: tuple[Sample, H], /) -> tuple[Integrand[H], Sample, H]:
        return self.integrand, *given

    def pullback(self, given: tuple[Sample, H], /) -> Pullback:
        sample, h = given
        other = sample.replicate(np.linspace(1.0, 2.0, len(sample)))
        if not np.array_equal(self(given), self((other, h)), equal_nan=True):
            raise PluginError(
                f"The integrand {name_of(self.integrand)} reads the case weights, so its "
                "derivative would be wrong.",
                "Move that part into the nuisance.",
            )
        if h is None:
            return Batched(lambda gradient: None, sparse=True)
        back = pullback_of(self.integrand, sample, h)
        if isinstance(back, Batched):
            return Batched(lambda gradient: (None, back(gradient)), sparse=back.sparse)
        return lambda gradient: (None, mirror(back(gradient), h, self.integrand))


@frozen
class Average:
    """(rows, sample) → the weighted mean, with no regard to censoring."""

    allows_entry = True  # It is then the mean among those who entered.

    def __call__(self, given: tuple[FloatArray, Sample], /) -> float | FloatArray:
        values, sample = given
        return _total(values, sample.weight) / sample.total

    def pullback(self, given: tuple[FloatArray, Sample], /) -> Pullback:
        values, sample = given
        mean = self(given)
        if values.ndim == 2:
            shares, centred = sample.weight / sample.total, (values - mean) / sample.total
            return lambda gradient: (np.outer(shares, gradient), centred @ gradient)

        def back(gradient: float | FloatArray) -> tuple[FloatArray, FloatArray]:
            share = np.asarray(gradient)[..., None] / sample.total
            return share * sample.weight, share * (values - mean)

        return Batched(back)


@frozen
class Integral(Generic[H]):
    """(rows, measure, h) → Σ φ·mass."""

    integrand: Integrand[H] = field(eq=fingerprint)

    def __call__(self, given: tuple[FloatArray, Measure, H], /) -> float | FloatArray:
        values, measure, h = given
        if measure.sample.is_observed:
            self._warn_if_truncated(measure, h)
            warn_of_thin_starts(cell.tail for cell in measure.cells)
        return _total(values, measure.mass)

    def pullback(self, given: tuple[FloatArray, Measure, H], /) -> Pullback:
        values, measure, _ = given
        finite = _counted(values, measure.mass)
        return lambda gradient: (
            np.multiply.outer(measure.mass, gradient),
            finite.dot(gradient),
            None,
        )

    def row_weights(self, given: tuple[FloatArray, Measure, H], /) -> FloatArray:
        return np.ones(len(given[0]))  # In one φ, a row's weight cannot be told from its value.

    def _warn_if_truncated(self, measure: Measure, h: H) -> None:
        """The paper's Condition 2: φ must vanish where censoring hides the spells."""
        sample = measure.sample
        short = [cell for cell in measure.cells if cell.tail.unplaced > UNPLACED_TOLERATED]
        span = float(np.ptp(sample.time)) or 1.0
        # Try φ just past the horizon, a span of the data later, and far out.
        for step in (1e-6, 1.0, 1e3) if short else ():
            time = sample.time.copy()
            for cell in short:
                time[cell.rows] = cell.tail.horizon + step * span
            with np.errstate(all="ignore"):
                values = np.asarray(self.integrand(evolve(sample, time=time), h))
            if hidden := [cell for cell in short if values[cell.rows].any()]:
                warn(
                    f"{hidden[0].tail} {name_of(self.integrand)} is not zero there, so this is a "
                    "truncated moment.",
                    IdentificationWarning,
                    remedy="Make the integrand vanish past the horizon. Or restrict the data to a "
                    "time h inside follow-up, so that every longer spell ends at h.",
                    kind="truncated",
                )
                return


@frozen
class Accumulate(Generic[H]):
    """(rows, measure) → the Distribution whose CDF at z is Σ 1{time ≤ z}·a·mass."""

    integrand: Integrand[H] = field(eq=fingerprint)
    offered_values: Mapping[str, Nuisance[object]] = field(eq=False)

    def __call__(self, given: tuple[FloatArray, Measure], /) -> Distribution:
        values, measure = given
        if measure.sample.is_observed:
            per_row(values, measure.sample, self.integrand)  # A distribution takes one column.
        atoms = _atoms(values, measure)
        by_row = _counted(values, measure.mass) * measure.mass
        mass = by_row.take(atoms.firsts)
        np.add.at(mass, atoms.places, by_row.take(atoms.others))
        if not measure.sample.is_observed:
            return atoms.empty.with_mass(mass)
        if measure.sample.entry is not None:
            _require_even_weights(values, measure)
            warn_of_thin_starts(atoms.empty.tails)
        total = measure.sample.mean(values) if np.isfinite(values).all() else None
        return evolve(atoms.empty, mass=mass, total=total)

    def row_weights(self, given: tuple[FloatArray, Measure], /) -> FloatArray:
        return given[0]

    def pullback(self, given: tuple[FloatArray, Measure], /) -> Pullback:
        values, measure = given
        atoms = _atoms(values, measure)
        # Rows that give no atom point one past the last, where the gradient is set to zero.
        atom = np.full(len(values), len(atoms.empty.support))
        atom[atoms.firsts], atom[atoms.others] = np.arange(len(atoms.firsts)), atoms.places
        finite = _counted(values, measure.mass)

        def back(gradient: FloatArray | Sparse) -> tuple[FloatArray | Sparse, ...]:
            by_row: FloatArray | Sparse
            if isinstance(gradient, Sparse):
                rows = atoms.rows_between(gradient.at.min(), gradient.at.max())
                by_row = Sparse(rows, gradient.dense().take(atom.take(rows)), values.shape)
            else:
                by_row = padded(gradient, after=1).take(atom, axis=-1)
            return by_row * measure.mass, by_row * finite

        return Batched(back, sparse=True)


@frozen(eq=False)
class _Atoms:
    """The first row of each atom, and the other rows with the places of the atoms they tie with."""

    firsts: IntArray
    others: IntArray
    places: IntArray
    empty: Distribution

    def rows_between(self, first: int, last: int) -> IntArray:
        """All the rows of the atoms from `first` to `last`, both included."""
        start, stop = self.places.searchsorted([first, last + 1])
        return np.concatenate((self.firsts[first : last + 1], self.others[start:stop]))


def _require_even_weights(values: FloatArray, measure: Measure) -> None:
    """Masses stand for all who began a spell, but weights are fitted to those who entered."""
    for cell in measure.cells:
        own = values.take(cell.rows)
        if np.ptp(own) > _EVEN * np.abs(own).max():
            raise DataError(
                "Some rows enter late, and the two-step estimator does not allow for that if its "
                f"weights differ within a group, as they do in the group {cell.name}.",
                "Use estimator=WeightedKaplanMeier(), which puts them inside the product limit. In "
                "an estimand of your own, .reweighted(weights) does that.",
            )


def _atoms(values: FloatArray, measure: Measure) -> _Atoms:
    """A distribution draws on the cells in which its integrand is not zero throughout."""
    if (
        len(measure.cells) <= 4
        and not measure.sample.is_observed
        and math.isfinite(values @ values)
    ):
        drawn = measure.sample.once(_probes, measure.cells) @ values != 0  # Several times as fast.
    else:
        drawn = np.array([values.take(cell.rows).any() for cell in measure.cells])
    return measure.sample.once(_sort_atoms, measure.cells, drawn.tobytes(), measure.on_censored)


def _censored(sample: Sample) -> FloatArray:
    return 1 - sample.event


def _probes(sample: Sample, cells: tuple[Cell, ...]) -> FloatArray:
    """Random numbers on each cell's rows. Their product with any values but zeros is not zero."""
    probes, rng = np.zeros((len(cells), len(sample))), np.random.default_rng(0)
    for probe, cell in zip(probes, cells, strict=True):
        probe[cell.rows] = rng.uniform(1, 2, len(cell.rows))
    return probes


def _sort_atoms(sample: Sample, cells: tuple[Cell, ...], drawn: bytes, every_row: bool) -> _Atoms:
    used = [cell for cell, flag in zip(cells, drawn, strict=True) if flag]
    parts = [cell.rows if every_row else cell.rows[cell.events] for cell in used]
    rows = np.concatenate([np.empty(0, dtype=np.intp), *parts])
    if sample.competing is not None:
        rows = rows[sample.competing[rows] == 0]
    rows = rows[sample.time[rows].argsort(kind="stable")]
    time = sample.time[rows]
    first = np.diff(time, prepend=-np.inf) > 0
    tails = tuple(cell.tail for cell in used)
    horizon = min((tail.horizon for tail in tails), default=math.inf)
    empty = Distribution(time[first], np.zeros(first.sum()), horizon, tails=tails)
    return _Atoms(rows[first], rows[~first], first.cumsum()[~first] - 1, empty)


def _total(values: FloatArray, mass: FloatArray) -> float | FloatArray:
    if values.ndim == 2:
        return mass @ _counted(values, mass)
    total = float(np.vdot(values, mass))
    return total if math.isfinite(total) else float(_counted(values, mass).dot(mass))


def _counted(values: FloatArray, mass: FloatArray) -> FloatArray:
    """The values, where a row with no mass counts for nothing even if its value is not finite."""
    if values.ndim == 2:
        return np.transpose([_counted(column, mass) for column in values.T])
    if math.isfinite(np.vdot(values, mass)):
        return values
    values = np.where(np.isfinite(values) | (mass != 0), values, 0.0)
    if bad := np.count_nonzero(~(np.isfinite(values) & np.isfinite(mass))):
        raise IdentificationError(
            f"The integrand or the mass is NaN or infinite on {counted(bad, 'row')} with weight.",
            "Look for a division by zero, such as a propensity score of 0 or 1. After a competing "
            "event the time is infinite.",
        )
    return values
