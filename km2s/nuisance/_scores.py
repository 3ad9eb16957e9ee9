"""Any propensity estimator, pointed at a role and checked."""

from collections.abc import Collection, Iterable
from numbers import Integral

import numpy as np
from attrs import evolve, frozen

from km2s.core import (
    SAMPLE,
    Batched,
    DataError,
    Estimand,
    FloatArray,
    IdentificationError,
    Nuisance,
    OverlapWarning,
    Parts,
    PluginError,
    Pullback,
    Sample,
    View,
    allowing_entry,
    name_of,
    note,
    per_row,
    warn,
)
from km2s.nuisance._multinomial import arms_of

_EDGE = 1e-15  # Scores are kept this far from 0 and 1, so that the other arm's weight is a number.
_RARE = 50  # A chance is poor if it is below the arm's share over this.
# With the larger share of poor rows no estimate is about the whole population, and the smaller is
# noted. What a few heavy rows do to a number is judged on that number, by its result.
_MANY, _SOME = 0.05, 0.005


def scores(
    propensity: Nuisance[FloatArray],
    *,
    of: str = "treatment",
    needs_both: bool = True,
    spare: Collection[int] = (),
) -> Estimand[FloatArray]:
    """P(role = 1 | covariates) on every row, checked, with a warning where overlap is poor.

    A propensity estimator predicts ``sample["treatment"]``. To serve another role, such as the
    instrument, it is shown that role under this name. Overlap is poor if, in 5% of rows or
    more, the chance of being in an arm is below a fiftieth of its share: 0.01 with equal arms.

    Parameters
    ----------
    propensity : Nuisance
        `Logit()`, for instance.
    of : str
        A role with two arms. The treatment may have more, and then each has a column.
    needs_both : bool
        False for an effect on the treated, where scores near 0 do no harm.
    spare : collection of int
        Likewise, the codes of any arms of which a small chance does no harm.

    Examples
    --------
    >>> from km2s.nuisance import Logit
    >>> scores(Logit(), of="offer")(Sample([1, 2], [1, 1], roles={"offer": [0, 1]}))
    array([0.5, 0.5])
    """
    view = SAMPLE if of == "treatment" else SAMPLE >> View(_as_treatment, (of,))
    fitted, predicted = view >> propensity, Parts.of(propensity).predicts
    if predicted not in ("treatment", of):
        raise PluginError(
            f"The score here must be of the role {of!r}, but {name_of(propensity)} predicts "
            f"{predicted!r}.",
            "Leave out its of=.",
        )
    return view.pair(fitted) >> _Checked(name_of(propensity), of, (*spare, *[1] * (not needs_both)))


def column_names(names: str | Iterable[str]) -> tuple[str, ...]:
    """One name or several, as a tuple."""
    found = (names,) if isinstance(names, str | Integral) else tuple(names)
    if not all(isinstance(name, str | Integral) for name in found):
        raise DataError("Expected the names of columns.", "Put arrays in the data frame first.")
    return tuple(map(str, found))


def optional_names(names: str | Iterable[str] | None) -> tuple[str, ...] | None:
    """The same, with None for the covariates of the study."""
    return None if names is None else column_names(names)


@allowing_entry
def _as_treatment(sample: Sample, role: str) -> Sample:
    labels = {**sample.labels, "treatment": (sample.label(role, 0), sample.label(role, 1))}
    return evolve(sample, roles={**sample.roles, "treatment": sample[role]}, labels=labels)


@frozen
class _Checked:
    label: str
    role: str
    spare: tuple[int, ...]
    allows_entry = True

    def __call__(self, given: tuple[Sample, FloatArray], /) -> FloatArray:
        sample, arms = given[0], given[0].once(arms_of)
        p = per_row(given[1], sample, self) if arms == 2 else np.asarray(given[1], dtype=np.float64)
        if arms > 2 and p.shape != (len(sample), arms):
            raise PluginError(
                f"{self.label} returned shape {p.shape}; expected {(len(sample), arms)}, each "
                "row's chance of each arm.",
                "Logit() and Classifier give that.",
            )
        low, high = np.minimum.reduce(p, None), np.maximum.reduce(p, None)
        if not 0 <= low <= high <= 1:
            raise PluginError(f"{self.label} gave scores from {low} to {high}; expected [0, 1].")
        if low < _EDGE or high > 1 - _EDGE:
            p = p.clip(_EDGE, 1 - _EDGE)
            own = _chances(p)[sample["treatment"].astype(np.intp), np.arange(len(p))]
            impossible = (own < 10 * _EDGE) & (sample.weight > 0)
            impossible &= ~np.isin(sample["treatment"], self.spare)
            if impossible.any():
                raise IdentificationError(
                    f"{self.label} gives {impossible.sum()} of {len(p):,} rows no chance of being "
                    "in their own arm, which is an infinite weight.",
                    "Look for outliers in the "
                    f"covariates{_outlier(sample, int(impossible.argmax()))}, or {self._ways_out}.",
                )
        if sample.is_observed:
            check_overlap(sample, p, "treatment", self._ways_out, self.spare)
        return p

    def pullback(self, _: object, /) -> Pullback:
        return Batched(lambda gradient: (None, gradient), sparse=True)

    @property
    def _ways_out(self) -> str:
        return 'pass target="overlap" or trim=' if self.role == "treatment" else "pass trim="


def check_overlap(
    sample: Sample, p: FloatArray, role: str, ways_out: str, spare: Collection[int] = ()
) -> None:
    """Speak up if many rows have hardly any chance of being in some arm of a role.

    `scores` does this for a propensity score. `p` is each row's chance of the code 1, or has a
    column for each code. `ways_out` ends the remedy, and `spare` is as for `scores`.
    """
    found, poor = [], np.zeros(len(p), dtype=bool)
    for code, chance in enumerate(_chances(p)):
        least = sample.mean(1.0 * (sample[role] == code)) / _RARE
        if code not in spare and (rare := chance < least).any():
            poor |= rare
            found.append(
                f"in {rare.sum():,} of {len(p):,} rows the chance of being "
                f"{sample.label(role, code)} is below {least:.2g}, and the least is "
                f"{chance.min():.2g}"
            )
    remedy = f"See study.diagnose(), merge rare categories, or {ways_out}."
    if sample.mean(1.0 * poor) >= _MANY:
        warn(
            f"Overlap is poor: {'; '.join(found)}. The covariates nearly separate the arms "
            "there, and the data say little about such rows.",
            OverlapWarning,
            remedy=remedy,
            kind="overlap",
        )
    elif sample.mean(1.0 * poor) >= _SOME:
        note(f"Overlap is thin: {'; '.join(found)}.", remedy=remedy, kind="overlap")


def _outlier(sample: Sample, row: int) -> str:
    """The numeric covariate in which a row lies furthest out."""
    numeric = {name: x for name, x in sample.covariates.items() if x.ndim == 1 and x.std()}
    far = {name: abs(x[row] - x.mean()) / x.std() for name, x in numeric.items()}
    name = max(far, key=far.__getitem__, default=None)
    return "" if name is None else f", such as {name} = {numeric[name][row]:g}"


def _chances(p: FloatArray) -> FloatArray:
    """Scores with a row for each arm."""
    return np.array([1 - p, p]) if p.ndim == 1 else p.T
