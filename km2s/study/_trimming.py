"""Leaving out the rows whose scores are extreme."""

from numbers import Real

import numpy as np

from km2s.core import Caveat, DataError, silenced
from km2s.setups import Setup
from km2s.study._dataset import Dataset
from km2s.study._warnings import warning_once


def trimmed(dataset: Dataset, setup: Setup, trim: float | tuple[float, float] | None) -> Dataset:
    """The data without them. With several arms, every arm's chance must be inside the limits."""
    if trim is None or setup.weighting is None or setup.weighting.score is None:
        return dataset
    limits = (trim, 1 - trim) if isinstance(trim, float | int) else trim
    pair = isinstance(limits, tuple | list) and len(limits) == 2
    if not (pair and all(isinstance(v, Real) for v in limits) and 0 <= limits[0] < limits[1] <= 1):
        raise DataError(f"trim is a number below 0.5, or a pair such as (0.05, 0.9); got {trim!r}.")
    with warning_once(), silenced():
        score = setup.weighting.score(dataset.sample)
    beyond, role = (score < limits[0]) | (score > limits[1]), setup.weighting.role
    outside = np.asarray(beyond.reshape(len(score), -1).any(axis=1))
    span = f"[{limits[0]:g}, {limits[1]:g}]"
    for code in range(len(dataset.sample.levels[role])):
        if outside[dataset.sample[role] == code].all():
            raise DataError(f"Trimming to {span} leaves no row {dataset.sample.label(role, code)}.")
    message = (
        f"Trimming left out {outside.sum():,} of {len(outside):,} rows, for a score outside "
        f"{span}. That changes the population: the result is about the rows that are left, taken "
        "as given."
    )
    if not outside.any():
        message = f"No row has a score outside {span}, so none was trimmed."
    origin = dataset._origin.without(outside, "trimmed", Caveat(message, kind="rows left out"))
    return Dataset(dataset.sample.take(~outside), dataset.levels, origin)
