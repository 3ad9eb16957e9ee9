"""How strong each measured covariate is, on the scale on which hidden confounding is given."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import compress

import numpy as np
from attrs import evolve

from km2s.core import Estimand, FloatArray, Km2sError, Sample, silenced
from km2s.frames import Origin
from km2s.results import Columns
from km2s.setups import Weighting

_COLLINEAR = 1e-11  # An eigenvalue of the correlations that is 0 but for rounding.
_INVOLVED = 1e-8  # A column's least part in such a relation.


def omitted(sample: Sample, origin: Origin, how: Weighting | None) -> Columns:
    """The factor by which a row's odds move when each covariate is left out of the score.

    The strongest comes first. A covariate leaves with every term of a formula that it is in,
    and with any others that determine it, as the rest of a full set of dummies do. Its row is NaN
    if the score cannot be fitted without it.
    """
    rows, variables, uses = [], origin.variables.covariates, origin.variables.uses
    if how is not None and how.score is not None and variables:
        full = _log_odds(how.score, sample)
        for names in _leaving_together(sample, [*variables], uses):
            kept = {t: x for t, x in sample.covariates.items() if uses[t].isdisjoint(names)}
            # A score that names its variables still finds them, as constants.
            blank = {t: 0 * x for t, x in sample.covariates.items() if t not in kept}
            without = evolve(sample, covariates=kept, extras={**sample.extras, **blank})
            moves = np.full(len(sample), np.nan)
            with suppress(Km2sError):
                moves = np.abs(full - _log_odds(how.score, without)).max(0)
            order = moves.argsort()
            shares = sample.weight[order].cumsum() / sample.total
            places = [*shares.searchsorted([0.5, 0.95]), -1]
            rows.append((", ".join(names), *np.exp(moves[order[places]]).tolist()))
    rows.sort(key=lambda row: -np.nan_to_num(row[2]))
    heads = ("covariate", "median", "most_rows", "largest")
    return {head: tuple(row[i] for row in rows) for i, head in enumerate(heads)}


def _leaving_together(
    sample: Sample, names: Sequence[str], uses: Mapping[str, set[str]]
) -> list[tuple[str, ...]]:
    """Each covariate alone or, if the others determine it, with those that do."""
    from scipy.sparse.csgraph import connected_components  # Slow to import.

    terms = [term for term in sample.covariates for _ in sample.design([term]).T]
    with np.errstate(all="ignore"):  # A constant column is correlated with nothing.
        correlation = np.nan_to_num(np.atleast_2d(np.corrcoef(sample.design().T)))
    values, vectors = np.linalg.eigh(correlation)
    relations = vectors[:, values < _COLLINEAR]  # The sums of columns that are constant.
    family = connected_components(np.abs(relations @ relations.T) > _INVOLVED)[1]
    groups = []
    for name in names:
        own = np.array([name in uses[term] for term in terms], dtype=bool)
        strengths = np.linalg.eigvalsh(relations[own] @ relations[own].T)
        linked = np.isin(family, family[own]) & (strengths > _INVOLVED).all()
        leaving = {name}.union(*(uses[term] for term in compress(terms, linked & ~own)))
        groups.append(tuple(other for other in names if other in leaving))
    return list(dict.fromkeys(groups))


def _log_odds(score: Estimand[FloatArray], sample: Sample) -> FloatArray:
    """Those of being treated and, if there are further arms, of being a control: a row for each."""
    with silenced():
        p = score(sample)
    chances = p[None] if p.ndim == 1 else p.T[:2]
    return np.log(chances) - np.log1p(-chances)
