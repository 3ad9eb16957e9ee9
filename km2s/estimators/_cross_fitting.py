"""Cross-fitting: each row's prediction comes from a fit that has not seen it."""

from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import numpy as np
from attrs import frozen

from km2s.core import FloatArray, IdentificationError, IntArray, Nuisance, Pullback, Sample, name_of
from km2s.inference import progress_bar

H = TypeVar("H")


@frozen
class CrossFitted(Generic[H]):
    """A first step that gives values by row, fitted once without each fold and then held fixed."""

    nuisance: Nuisance[H]
    folds: int
    seed: int

    @property
    def label(self) -> str:
        return f"{name_of(self.nuisance)}, cross-fitted"

    def __call__(self, sample: Sample, /) -> H:
        return sample.once(self._fit)

    def _fit(self, observed: Sample) -> H:
        fold, merged = observed.once(folds_of, self.folds, self.seed), None
        with progress_bar(self.folds, "folds") as advance:
            for k in np.unique(fold):
                try:
                    fitted = self.nuisance(observed.replicate(1.0 * (fold != k)))
                except IdentificationError as error:
                    why = "Folds keep clusters whole, so a group must span several clusters"
                    why = why if "cluster" in observed.roles else "A group needs more than one row"
                    raise IdentificationError(
                        f"Cross-fitting leaves out one fold at a time, and training fold {k + 1} "
                        f"of {self.folds} lacks what the model needs. {error.finding} {why}.",
                        "Use folds=1 with Logit, Cox and the like, which need no cross-fitting.",
                    ) from error
                merged = fitted if merged is None else _merge(merged, fitted, fold == k)
                advance(1)
        assert merged is not None
        return merged

    def settle(self, samples: Sequence[Sample], /) -> "_Fixed[H]":
        return _Fixed([(sample.roles.get("treatment"), self(sample)) for sample in samples])


@frozen(eq=False)
class _Fixed(Generic[H]):
    """The values, for each role that the first step was shown as the treatment."""

    values: list[tuple[FloatArray | None, H]]

    def __call__(self, sample: Sample, /) -> H:
        shown = sample.roles.get("treatment")
        return next(value for role, value in self.values if np.all(role == shown))

    def pullback(self, _: Sample, /) -> Pullback:
        return lambda gradient: None


def folds_of(sample: Sample, count: int, seed: int) -> IntArray:
    """Each row's fold. Whole clusters are dealt out in turn, cell by cell and events apart."""
    _, first, unit = np.unique(
        sample.roles.get("cluster", np.arange(len(sample))), return_index=True, return_inverse=True
    )
    cells = [sample[role][first] for role in sorted(sample.roles) if role != "cluster"]
    order = np.lexsort(
        [np.random.default_rng(seed).random(len(first)), sample.event[first], *cells]
    )
    fold: IntArray = (order.argsort() % count)[unit]
    return fold


def _merge(old: Any, new: Any, rows: Any) -> Any:  # Arrays by row, or tuples of them, nested.
    if isinstance(old, tuple):
        parts = [_merge(a, b, rows) for a, b in zip(old, new, strict=True)]
        return type(old)(*parts) if hasattr(old, "_fields") else tuple(parts)
    if not np.size(old):
        return old
    by_first_axis = np.ndim(old) == 2 and len(old) == len(rows) != np.shape(old)[1]
    return np.where(rows[:, None] if by_first_axis else rows, new, old)
