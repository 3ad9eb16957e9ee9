"""How strong each measured covariate is, on the scale on which hidden confounding is given."""

from contextlib import suppress

import numpy as np
from attrs import evolve

from km2s.core import Estimand, FloatArray, Km2sError, Sample, silenced
from km2s.frames import Origin
from km2s.results import Columns
from km2s.setups import Weighting


def omitted(sample: Sample, origin: Origin, how: Weighting | None) -> Columns:
    """The factor by which a row's odds move when each covariate is left out of the score.

    The strongest comes first. A covariate leaves with every term of a formula that it is in. Its
    row is NaN if the score cannot be fitted without it.
    """
    rows, variables, uses = [], origin.variables.covariates, origin.variables.uses
    if how is not None and how.score is not None and variables:
        full = _log_odds(how.score, sample)
        for name in variables:
            kept = {term: x for term, x in sample.covariates.items() if name not in uses[term]}
            moves = np.full(len(sample), np.nan)
            with suppress(Km2sError):
                moves = np.abs(full - _log_odds(how.score, evolve(sample, covariates=kept))).max(0)
            order = moves.argsort()
            shares = sample.weight[order].cumsum() / sample.total
            places = [*shares.searchsorted([0.5, 0.95]), -1]
            rows.append((name, *np.exp(moves[order[places]]).tolist()))
    rows.sort(key=lambda row: -np.nan_to_num(row[2]))
    heads = ("covariate", "median", "most_rows", "largest")
    return {head: tuple(row[i] for row in rows) for i, head in enumerate(heads)}


def _log_odds(score: Estimand[FloatArray], sample: Sample) -> FloatArray:
    """Those of being treated and, if there are further arms, of being a control: a row for each."""
    with silenced():
        p = score(sample)
    chances = p[None] if p.ndim == 1 else p.T[:2]
    return np.log(chances) - np.log1p(-chances)
