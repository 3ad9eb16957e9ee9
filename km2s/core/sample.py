"""The sample: frozen columns, and one case weight a row."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Self, TypeVar, TypeVarTuple, cast

import numpy as np
from attrs import Factory, evolve, field, frozen
from attrs.converters import optional

from km2s.core.arrays import ArrayLike, BoolArray, FloatArray, IntArray, read_only
from km2s.core.errors import DataError
from km2s.core.history import History

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


def _columns(columns: Mapping[str, ArrayLike]) -> Mapping[str, FloatArray]:
    return {name: read_only(values) for name, values in columns.items()}


@frozen(eq=False, slots=False, repr=False)
class Sample:
    """Validated, read-only columns with one case weight a row.

    Sampling weights and bootstrap draws are both case weights, so a piece that honours `weight`
    works under every kind of inference. `km2s.prepare` makes a sample from a data frame.

    Parameters
    ----------
    time : array, shape (n,)
        The observed time: the duration or the censoring time, whichever came first.
    event : array, shape (n,)
        1 where the spell ended, 0 where it was censored.
    competing : array, shape (n,), optional
        1 where the spell ended in a competing event, so that the event in question never comes.
        `event` is 1 there too, since such a row is not censored.
    entry : array, shape (n,), optional
        When each row came under observation. It is at risk after that, and up to its time. Only a
        piece that declares `allows_entry` is given such a sample.
    since : float, optional
        The time that every spell is known to outlast, on which curves are therefore conditional.
        By default the first entry, if there are any.
    history : History, optional
        For start-stop data, the intervals of each row, which is then a subject. The other columns
        have the values of its first interval.
    weight : array, shape (n,)
        Positive in an observed sample, and 1 by default. A replicate may hold zeros.
    roles : mapping of arrays, shape (n,)
        Codes 0, 1, 2, ..., read as ``sample["treatment"]``. Three names have a fixed meaning:
        ``"stratum"`` splits every censoring cell, ``"cluster"`` is the unit of sampling, and
        ``"left the protocol"`` marks censoring that is no dropout.
    covariates, extras : mapping of arrays, shape (n,) or (n, j)
        Variables by name, a category being a block of dummies. A propensity score adjusts for
        the covariates. Extras are there for the pieces that ask for them by name.
    labels : mapping
        For a role, the text that stands for each of its codes in messages.
    levels : mapping
        For a role, the value that each of its codes has in the data.

    Attributes
    ----------
    total : float
        The sum of the case weights.

    Examples
    --------
    >>> sample = Sample([3, 5, 8], [1, 0, 1], roles={"treatment": [0, 1, 1]})
    >>> sample.replicate(np.array([2.0, 0.0, 2.0])).mean(sample["treatment"])
    0.5
    """

    time: FloatArray = field(converter=read_only)
    event: FloatArray = field(converter=read_only)
    weight: FloatArray = field(
        converter=read_only,
        default=Factory(lambda self: np.ones(self.time.shape), takes_self=True),
        kw_only=True,
    )
    roles: Mapping[str, FloatArray] = field(converter=_columns, factory=dict, kw_only=True)
    covariates: Mapping[str, FloatArray] = field(converter=_columns, factory=dict, kw_only=True)
    extras: Mapping[str, FloatArray] = field(converter=_columns, factory=dict, kw_only=True)
    labels: Mapping[str, tuple[str, ...]] = field(factory=dict, kw_only=True)
    levels: Mapping[str, tuple[Hashable, ...]] = field(factory=dict, kw_only=True)
    competing: FloatArray | None = field(default=None, converter=optional(read_only), kw_only=True)
    entry: FloatArray | None = field(default=None, converter=optional(read_only), kw_only=True)
    since: float | None = field(default=None, kw_only=True)
    history: History | None = field(default=None, kw_only=True)
    total: float = field(init=False)
    _origin: "Sample | None" = field(default=None, init=False)
    _memo: dict[Hashable, object] = field(factory=dict, init=False)

    def __attrs_post_init__(self) -> None:
        if self.time.ndim != 1 or not self.time.size:
            raise DataError(f"time must hold one value a row, but has shape {self.time.shape}.")
        flat = {"time": self.time, "event": self.event, "weight": self.weight}
        flat |= {} if self.competing is None else {"competing": self.competing}
        flat |= {} if self.entry is None else {"entry": self.entry}
        for group, ndim in ((flat, 1), (self.roles, 1), (self.covariates, 2), (self.extras, 2)):
            for name, values in group.items():
                if values.shape[:1] != self.shape or values.ndim > ndim:
                    raise DataError(f"{name!r} has shape {values.shape}; expected {self.shape}.")
                _require(np.isfinite(values), name, "finite")
        _require((self.event == 0) | (self.event == 1), "event", "0 or 1")
        if self.competing is not None:
            valid = (self.competing == 0) | (self.competing == self.event)
            _require(valid, "competing", "0, or 1 where event is 1")
        if self.entry is not None:
            _require(self.entry < self.time, "entry", "before the time")
            if self.since is None:
                self.__dict__["since"] = float(self.entry.min())
        if self.history is not None and len(self.history.first) != len(self):
            raise DataError(f"The history must be of {len(self):,} subjects, one for each row.")
        _require(self.weight > 0, "weight", "positive")
        for name, codes in self.roles.items():
            _require((codes >= 0) & (codes == np.floor(codes)), name, "codes 0, 1, 2, ...")
        self.__dict__["total"] = float(self.weight.sum())

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, role: str) -> FloatArray:
        if role not in self.roles:
            raise DataError(
                f"The sample has no role {role!r}, only {list(self.roles)}.",
                "Name it in binary= or categorical= of km2s.prepare.",
            )
        return self.roles[role]

    def __repr__(self) -> str:
        return f"Sample({len(self)} rows, {list(self.roles)}, {list(self.covariates)})"

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_memo": {}}

    @property
    def shape(self) -> tuple[int, ...]:
        """(n,): the shape of a column, and of a derivative in the case weights."""
        return self.time.shape

    @property
    def ended(self) -> FloatArray:
        """1 where the spell ended in the event in question, and not in a competing one."""
        return self.event if self.competing is None else self.event - self.competing

    @property
    def late_entry(self) -> FloatArray:
        """Each row's entry, or −∞ if it is there from the start: see `RiskSet.entering`."""
        if self.entry is None or self.since is None:
            return np.full(len(self), -np.inf)
        return np.where(self.entry > self.since, self.entry, -np.inf)

    @property
    def intervals(self) -> History:
        """The `history` or, if there is none, one interval a row, for a piece that takes either."""
        if self.history is not None:
            return self.history
        entry = np.full(len(self), -np.inf) if self.entry is None else self.entry
        return History(np.arange(len(self)), entry, self.time, {**self.extras, **self.covariates})

    @property
    def observed(self) -> "Sample":
        """The sample as it was observed: this one, or the one that it is a replicate of."""
        return self if self._origin is None else self._origin

    @property
    def is_observed(self) -> bool:
        """False in a replicate, where a piece may skip its diagnostics."""
        return self._origin is None

    def replicate(self, factors: FloatArray | IntArray) -> Self:
        """The same rows with each case weight multiplied by a factor that is not negative.

        Nothing is copied, and the replicate keeps the observed sample's horizons.
        """
        twin, weight = object.__new__(type(self)), self.weight * factors
        weight.flags.writeable = False
        total = float(np.add.reduce(weight))
        twin.__dict__.update(self.__dict__, weight=weight, total=total, _origin=self.observed)
        return twin

    def once(self, compute: Callable[["Sample", *Ts], T], *args: *Ts) -> T:
        """``compute(observed, *args)``, worked out once for the sample and all its replicates.

        `compute` and `args` are the key, so pass a named function and hashable values.
        """
        key = (compute, args)
        if key not in self._memo:
            self._memo[key] = compute(self.observed, *args)
        return cast(T, self._memo[key])  # The key holds the function that made the value.

    def mean(self, values: FloatArray) -> float:
        """The weighted mean of one value a row, with no regard to censoring."""
        return float(self.weight.dot(values)) / self.total

    def design(self, names: Iterable[str] | None = None) -> FloatArray:
        """The named covariates or extras side by side, shape (n, k); by default all covariates."""
        known = {**self.extras, **self.covariates}
        wanted = list(self.covariates if names is None else names)
        if absent := [name for name in wanted if name not in known]:
            raise DataError(
                f"The sample has no variable {absent[0]!r}, only {list(known)}.",
                f"Pass extras={absent} to km2s.prepare.",
            )
        blocks = [known[name].reshape(len(self), -1).T for name in wanted]
        return np.concatenate([np.empty((0, len(self))), *blocks]).T

    def label(self, role: str, code: int) -> str:
        """How messages name the rows in which `role` has this code."""
        return self.labels[role][code] if role in self.labels else f"{role} = {code}"

    def code(self, role: str, level: Hashable) -> int:
        """The code of a level, given as it is in the data. Without `levels`, it is the code."""
        count = int(self[role].max()) + 1
        levels = self.levels.get(role, tuple(range(count)))
        if level not in levels:
            raise DataError(f"{role!r} has no level {level!r}, only {list(levels)[:12]}.")
        return levels.index(level)

    def take(self, rows: IntArray | BoolArray) -> "Sample":
        """A sample of these rows, with horizons of its own. A replicate gives a replicate."""
        if not self.is_observed:
            return self.observed.take(rows).replicate((self.weight / self.observed.weight)[rows])

        def cut(columns: Mapping[str, FloatArray]) -> dict[str, FloatArray]:
            return {name: values[rows] for name, values in columns.items()}

        # An integrand sees infinite times after competing events, which no new sample may have.
        part = evolve(
            self,
            time=np.nan_to_num(self.time[rows]),
            event=self.event[rows],
            competing=None if self.competing is None else self.competing[rows],
            entry=None if self.entry is None else self.entry[rows],
            history=None if self.history is None else self.history.take(np.arange(len(self))[rows]),
            weight=self.weight[rows],
            roles=cut(self.roles),
            covariates=cut(self.covariates),
            extras=cut(self.extras),
        )
        part.__dict__["time"] = read_only(self.time[rows])
        return part


def _require(holds: BoolArray, name: str, what: str) -> None:
    if not holds.all():
        raise DataError(f"{name!r} must be {what}, and {(~holds).sum()} of its values are not.")
