"""How much information the rows behind an estimate hold, read from their weights alone.

Nothing here needs influence values or replicates, so it serves every method of inference.
"""

from collections.abc import Sequence
from functools import cached_property
from operator import attrgetter

import numpy as np
from attrs import frozen

from km2s.core import BoolArray, Distribution, FloatArray, RiskSet, per_row
from km2s.core.engine import Slot
from km2s.inference._seen import Seen
from km2s.inference._units import sampled_units

# The pattern of censoring only sets the weight of half a row, so a subsample tells it well enough.
_ROWS_KEPT = 5_000
_JUST_AFTER = 1e-6  # A spell that is censored at t outlasts one that ends at t.


@frozen(eq=False, slots=False)
class Sizes:
    """The weights of an arm in a few numbers. Below, hᵢ is a row's or a cluster's share of them.

    Attributes
    ----------
    kish : float
        The number of equally weighted rows that it is worth, 1 / Σh² over rows (Kish 1965).
    typical, heavy : float
        The share of the row that a random unit of weight falls on, Σh², and of the one that a
        random unit of variance comes from, Σh³ / Σh². With equal weights both are 1 / n.
    inflation : float
        A unit pulls the estimate towards itself, so its influence understates its error by the
        factor 1 − h. This is the mean of 1 / (1 − h)² over the variance, as in the jackknife.
    df : float
        The degrees of freedom of the variance: Kish's number of units, less 1. It is 0 if there
        are not two units' worth, since one unit shows no variation.
    heavy_df : float
        The same, allowing for the variance resting on the heaviest units: `df` times
        (Σh²)³ / Σh⁴, after Satterthwaite. With equal weights that factor is 1.
    signed : bool
        Whether some weights are negative, as in a complier's arm.
    times, censored : arrays
        Those of its rows, or of some thousands of them.
    late : tuple of Seen
        If rows enter late, how much of each arm is seen over time.
    """

    kish: float
    typical: float
    heavy: float
    inflation: float
    df: float
    heavy_df: float
    signed: bool
    times: FloatArray
    censored: BoolArray
    late: tuple[Seen, ...] = ()

    @property
    def tied(self) -> bool:
        """Whether, on average, two or more spells end at each time at which any does."""
        ended = self.times[~self.censored]
        return 2 * len(np.unique(ended)) <= len(ended)

    @cached_property
    def at_risk(self) -> RiskSet:
        """The rows whose `times` are kept."""
        return RiskSet(np.sort(self.times))

    @cached_property
    def censoring(self) -> Distribution:
        """The product-limit law of the censoring times. What is left lies beyond every row.

        If rows enter late, it is the signed law whose survival is the share that is `Seen`.
        """
        if self.late:
            return Seen.least_of(self.late)
        order = np.lexsort((self.censored, self.times))
        times, censored = self.times[order], self.censored[order]
        escaping = np.cumprod(1 - 1 / self.at_risk.before(np.flatnonzero(censored)).counts)
        atoms = np.append(
            (times + _JUST_AFTER * np.abs(times))[censored], 2 * np.abs(times).max() + 1
        )
        return Distribution(atoms, -np.diff(escaping, prepend=1.0, append=0.0))

    @staticmethod
    def at(source: Slot) -> "Sizes":
        """The sizes of the rows as a slot's piece weights them, or else by their case weights."""
        sample, declared = source.sample, source.parts.row_weights
        weights = np.ones(len(sample))
        if declared is not None:
            weights = per_row(declared(source.given), sample, source.piece)
        rows = np.flatnonzero((weights != 0) & np.isfinite(weights))
        weight = weights[rows] * sample.weight[rows]
        kept = rows[:: -(-len(rows) // _ROWS_KEPT) or 1]
        times, censored = sample.time[kept], sample.event[kept] == 0
        if not (net := abs(weight.sum())):
            return Sizes(1.0, 1.0, 1.0, 1.0, np.inf, np.inf, True, times, censored)
        gross = np.abs(weight).sum()
        share = np.abs(weight) / gross
        # Where signs differ the weights are divided by their net sum, so each row counts for more.
        typical = float(share @ share * gross / net)
        heavy = float(share**2 @ share / (share @ share) * gross / net)
        if (unit := sample.once(sampled_units)[0]) is not None:
            share = np.bincount(unit[rows], share)
        units, inflation = 1 / float(share @ share), 1.0
        if enough := units > 2 - 1e-9:  # Two equal units must count as two, despite rounding.
            inflation = units * float(np.square(share / (1 - share)).sum())
        df, signed = (units - 1) * enough, bool(weight.min() < 0)
        heavy_df = max(df / units**3 / float(np.sum(share**4)), min(df, 1.0))
        late = () if sample.entry is None else (Seen.of(sample, weights != 0),)
        return Sizes(
            1 / typical, typical, heavy, inflation, df, heavy_df, signed, times, censored, late
        )

    @staticmethod
    def pooled(parts: Sequence["Sizes"]) -> "Sizes":
        """The sizes of an estimate that draws on several arms or cells.

        Each is taken to add a variance of 1 / its size, and the degrees of freedom are then
        Satterthwaite's.
        """
        if len(parts) == 1:
            return parts[0]
        share = np.array([part.typical for part in parts])
        share /= share.sum()

        def pooled_df(each: Sequence[float]) -> float:
            with np.errstate(divide="ignore"):
                return float(1 / (share**2 / each).sum())

        return Sizes(
            kish=sum(part.kish for part in parts),
            typical=max(part.typical for part in parts),
            heavy=max(part.heavy for part in parts),
            inflation=float(share @ [part.inflation for part in parts]),
            df=pooled_df([part.df for part in parts]),
            heavy_df=pooled_df([part.heavy_df for part in parts]),
            signed=any(part.signed for part in parts),
            times=np.concatenate([part.times for part in parts]),
            censored=np.concatenate([part.censored for part in parts]),
            late=tuple(arm for part in parts for arm in part.late),
        )


def sources_of(slot: Slot) -> list[Slot]:
    """The nearest slots behind this one whose pieces say how they weight the rows."""
    return [slot] if slot.parts.row_weights else slot.once(_sources_behind)


def _sources_behind(slot: Slot) -> list[Slot]:
    operands = slot.operands
    if len(operands) == 1:
        return sources_of(operands[0])
    found = {source for operand in operands for source in sources_of(operand)}
    return sorted(found, key=attrgetter("number"), reverse=True)
