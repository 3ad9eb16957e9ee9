"""The front door for a setup or an estimand of one's own."""

from collections.abc import Iterable, Mapping
from datetime import timedelta
from typing import Any, Literal

import numpy as np
from attrs import fields_dict

from km2s.core import DataError, Parts
from km2s.core.engine import require_entry_allowed
from km2s.frames import Frame, Layout, Spec, read_sample
from km2s.study._dataset import Dataset


def prepare(
    data: Frame,
    *,
    time: Spec,
    event: Spec,
    id: Spec | None = None,
    entry: Spec | None = None,
    since: float | timedelta | np.timedelta64 | None = None,
    ended: object = None,
    competing: object = None,
    binary: Mapping[str, Spec] | None = None,
    categorical: Mapping[str, Spec] | None = None,
    treated: object = None,
    control: object = None,
    subgroups: str | Iterable[str] = (),
    covariates: str | Iterable[str] | None = None,
    extras: Iterable[str] = (),
    weights: Spec | None = None,
    counts: Spec | None = None,
    cluster: Spec | None = None,
    strata: Spec | None = None,
    missing: Literal["raise", "drop"] = "raise",
) -> Dataset:
    """Read a data frame for a setup or an estimand of your own, as the built-in setups do.

    Parameters
    ----------
    data : pandas, polars or Arrow table, or dict of columns
        It is never changed, and columns that are not in use never matter.
    time, event : str or array
        The observed time, and whether the spell ended (1) or was censored (0).
    id : str or array, optional
        For start-stop rows, in any order: whose each is. A row is then the interval (entry, time]
        of a subject, with the covariates that were known at its start. The sample has one row a
        subject, with the roles and covariates of its first interval, and `Sample.history` has all.
    entry : str or array, optional
        For spells that are first seen after they began: when, on the clock of `time`. A row is at
        risk after its entry. Within a cell, the entry must say nothing of the duration.
    since : float or timedelta, optional
        Ask only about the spells that last past this time. Times keep their clock. Without
        `entry`, that is a landmark analysis.
    ended, competing : value or list, optional
        The values of `event` that mean the event in question, and those that mean another, after
        which it can never come. Any other value is censoring.
    binary : mapping, optional
        Roles with the values 0 and 1, such as ``{"treatment": "program"}``. The roles "group"
        and "period" also take any two values in a natural order.
    categorical : mapping, optional
        Roles with several levels. They are coded 0, 1, 2, ... in the order of `Dataset.levels`.
    treated, control : optional
        The arms' values in the role "treatment" of `binary`, as for `unconfounded`.
    subgroups : sequence of str
        Columns for `Study.effect_by`. Each is a categorical role of its own name.
    covariates : sequence of str, or str, optional
        Names of columns, or a formula such as ``"age + I(age**2) + C(region)"``. Text and
        categories become dummies. A formula is run as code, and a name in a list never is.
    extras : sequence of str
        Further columns that a piece will ask for, with ``sample.design(names)``.
    weights : str or array, optional
        Sampling weights, whose scale does not matter. They are not counts of repeated rows.
    counts : str or array, optional
        For an aggregated table, how many spells each row stands for. The result is that of the
        repeated rows, and takes their memory.
    cluster : str or array, optional
        Rows of one cluster may be dependent, and clusters are what is resampled.
    strata : str, list of str, or array, optional
        Discrete covariates within which, as well as within cells, censoring is independent.
    missing : {"raise", "drop"}
        What to do with rows that lack a value in a column in use. Dropped rows are counted.

    Examples
    --------
    >>> frame = {"weeks": [3, 8, 5], "found": ["yes", "no", "yes"], "dose": ["b", "a", "b"]}
    >>> data = prepare(frame, time="weeks", event="found", categorical={"arm": "dose"})
    >>> data.sample["arm"], data.levels["arm"]
    (array([1., 0., 1.]), ('a', 'b'))
    """
    for name, roles in (("binary", binary), ("categorical", categorical)):
        if not isinstance(roles or {}, Mapping):
            raise DataError(
                f'{name} maps roles to columns, as in {{"treatment": "arm"}}; got {roles!r}.'
            )
    if (treated is not None or control is not None) and "treatment" not in (binary or {}):
        raise DataError(
            'treated= and control= name values of the role "treatment".',
            'Pass binary={"treatment": <its column>}.',
        )
    return dataset_of(locals())


def dataset_of(arguments: Mapping[str, Any], *binary: str) -> Dataset:  # Each of its own type.
    """What every front door makes of its arguments, given by name as `locals()` has them.

    An argument that is a field of `Layout` goes there. `binary` names those that are binary roles.
    """
    given = {name: value for name, value in arguments.items() if name in fields_dict(Layout)}
    if binary:
        given["binary"] = {role: arguments[role] for role in binary}
    pieces = [arguments.get(name) for name in ("propensity", "censoring", "estimator")]
    pieces = [piece for piece in pieces if not isinstance(piece, type)]  # A setup refuses those.
    given.setdefault("extras", [name for piece in pieces for name in Parts.of(piece).extras])
    layout = Layout(**given)
    sample, origin = read_sample(arguments["data"], layout)
    for piece in filter(callable, pieces):  # Here the refusal can name what the user passed.
        require_entry_allowed(piece, sample)
    return Dataset(sample, {role: sample.levels[role] for role in layout.categories}, origin)
