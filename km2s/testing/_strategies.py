"""Hypothesis strategies for censored samples and awkward distributions."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from hypothesis import strategies as st

from km2s.core import Distribution, Sample

_END = 10.0
# Each value is one draw from a list, since drawing is slow.
# Half of the times are whole, so that there are ties.
_TIMES = st.sampled_from([*map(float, range(1, 11))] * 100 + [k / 100 for k in range(1, 1001)])
_WEIGHTS = st.sampled_from([k**0.5 / 3 for k in range(3, 31)])
_DELAYS = st.sampled_from([0.0, 0.3, 0.6, 0.95])  # As shares of the time.
_VALUES = st.sampled_from(sorted((k / 4 for k in range(-8, 9)), key=abs))


@st.composite
def samples(
    draw: st.DrawFn,
    *,
    roles: Mapping[str, int] | None = None,
    covariates: int | Sequence[str] = 1,
    censored: bool = True,
    weighted: bool = True,
    max_rows: int = 25,
    competing: bool = False,
    entry: bool = False,
) -> Sample:
    """Small samples with ties, censoring and case weights, on which estimators are well defined.

    Times lie in (0, 10], and every cell has an event and a row at 10, so any horizon up to 10 is
    identified. The cells share a few covariate values, so that the arms are never separated.

    Parameters
    ----------
    roles : mapping, optional
        The number of levels of each role. By default ``{"treatment": 2}``.
    covariates : int or sequence of str
        Their names, or how many. They are then called "x0", "x1", and so on.
    censored, weighted : bool
        False for samples with no censoring, or with equal weights.
    max_rows : int
        The most rows to draw, beyond those that every cell has.
    competing : bool
        True to have some spells end in a competing event.
    entry : bool
        True to have some rows enter late. Each cell's row at 10 is there from 0, so that somebody
        is always at risk.
    """
    levels = {"treatment": 2} if roles is None else dict(roles)
    names = [f"x{j}" for j in range(covariates)] if isinstance(covariates, int) else covariates
    event = st.booleans() if censored else st.just(True)
    weight = _WEIGHTS if weighted else st.just(1.0)
    shared = [np.zeros(len(names)), *np.eye(max(len(names), 1), len(names))]
    rows = [
        (draw(_TIMES) if i else _END, True if i else draw(event), draw(weight), *cell, *x)
        for cell in itertools.product(*map(range, levels.values()))
        for i, x in enumerate(shared)
    ]
    codes = [st.integers(0, count - 1) for count in levels.values()]
    values = [_VALUES] * len(names)
    rows += draw(
        st.lists(
            st.tuples(_TIMES, event, weight, *codes, *values),
            min_size=min(3, max_rows),
            max_size=max_rows,
        )
    )
    table = np.array(draw(st.permutations(rows)), dtype=np.float64).T
    causes = st.lists(st.booleans(), min_size=len(rows), max_size=len(rows))
    delays = st.lists(_DELAYS, min_size=len(rows), max_size=len(rows))
    entries = np.floor(table[0] * draw(delays)) * (table[0] < _END) if entry else None
    return Sample(
        table[0],
        table[1],
        entry=entries,
        competing=table[1] * draw(causes) if competing else None,
        weight=table[2],
        roles=dict(zip(levels, table[3:], strict=False)),
        covariates=dict(zip(names, table[3 + len(levels) :], strict=True)),
    )


@st.composite
def distributions(draw: st.DrawFn, *, signed: bool = True, defective: bool = True) -> Distribution:
    """Step distributions on (0, 10], all identified up to 10.

    Parameters
    ----------
    signed : bool
        Allow negative masses, as compliers' distributions have.
    defective : bool
        Allow a total mass below 1, with the horizon at 10, as censoring leaves.
    """
    times = draw(st.lists(st.integers(1, 100), min_size=2, max_size=12, unique=True))
    sizes = draw(st.lists(st.integers(2, 50), min_size=len(times), max_size=len(times)))
    mass = np.sqrt(sizes)
    if signed:
        for i in draw(st.sets(st.integers(1, len(times) - 1), max_size=len(times) // 3)):
            mass[i] *= -0.15
    total = draw(st.sampled_from([1.0, 0.93, 0.61])) if defective else 1.0
    return Distribution(
        np.array(times) / 10, mass * total / mass.sum(), _END if total < 1 else np.inf
    )
