"""Covariates that weighting leaves further apart than chance would, and what brings them together.

A right score model leaves only sampling error. That is judged as if the weights were known. Fitting
them makes the arms more alike than known ones would, so the test errs on the side of silence.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from attrs import frozen
from scipy import special

from km2s.core import Caveat, Estimand, FloatArray, Km2sError, OverlapWarning, Sample, silenced
from km2s.core.engine import listed
from km2s.diagnostics._balance import IMBALANCE, Names, by_arm, columns_of, is_indicator, members
from km2s.estimators import suits_doubly_robust
from km2s.inference import sampled_units
from km2s.setups import Weighting

_EXTREME_RATIO = 2.0  # Of variances (Rubin 2001). It is warned of even with no estimate to compare.
_LEVEL = 0.025  # For all means and spreads together, by Bonferroni's rule.
# A remedy is tried on up to so many rows. With more columns its squares and products are too many.
_ROWS_TRIED, _COLUMNS_TRIED = 20_000, 25


@frozen
class _Gap:
    """How a mean or a spread differs: in figures, in standard deviations, and in standard errors.

    For a spread, `ratio` is the greater variance over the lesser.
    """

    name: str
    figures: str
    size: float
    deviate: float
    ratio: float = np.inf


@frozen(eq=False)
class Imbalance:
    """What is to be said of some weights.

    Spreads that differ often matter little. If only they do, the `caveat` is a note, and a result
    warns if the `balancing` weights, which are for the same population, would move it.
    """

    caveat: Caveat
    balancing: Estimand[FloatArray] | None = None


def imbalance(
    sample: Sample, how: Weighting, weights: FloatArray, names: Names, code: int
) -> Imbalance | None:
    """How these weights leave the arm `code` unlike the control, if they do. It is found once."""
    found: dict[tuple[Weighting, int], Imbalance | None] = sample.once(_remembered)
    if (how, code) not in found:
        gaps = _beyond_chance([*_gaps(how.view(sample), how.role, weights, names, code)])
        found[how, code] = _judged(gaps, sample, how, names, code) if gaps else None
    return found[how, code]


def _remembered(_: Sample) -> dict[tuple[Weighting, int], Imbalance | None]:
    return {}


def _judged(gaps: list[_Gap], sample: Sample, how: Weighting, names: Names, code: int) -> Imbalance:
    words = listed((f"{gap.name}, {gap.figures}" for gap in gaps), 3, "; ")
    finding = f"After weighting, the arms differ by more than chance in {words}."
    if how.backed:
        finding += " The estimate relies on its model of the outcome to allow for that."
        return Imbalance(Caveat(finding, kind="imbalance"))
    option = _balancing_option({gap.name for gap in gaps}, sample, how, names, code)
    offered = how.alternatives and suits_doubly_robust(sample)
    robust = ", or try estimator=DoublyRobust()" if offered else ""
    untried = f"Add terms for these to the covariates' formula{robust}."
    remedy = f"The arms would be balanced with {option}." if option else untried
    ratio = max(gap.ratio for gap in gaps)
    if ratio < np.inf and option and option == next(iter(how.alternatives)):
        return Imbalance(Caveat(finding, remedy, kind="imbalance"), how.alternatives[option])
    category = OverlapWarning if ratio > _EXTREME_RATIO else None
    return Imbalance(Caveat(finding, remedy, kind="imbalance", category=category))


def _balancing_option(
    apart: set[str], sample: Sample, how: Weighting, names: Names, code: int
) -> str | None:
    """The first of the setup's other weightings that closes these gaps and opens no others.

    They must come out small, and not merely within a wider margin of chance.
    """
    if len(sample) > _ROWS_TRIED:
        sample = sample.take(np.random.default_rng(0).choice(len(sample), _ROWS_TRIED, False))
    for option, weights in (
        how.alternatives.items() if sample.design().shape[1] <= _COLUMNS_TRIED else ()
    ):
        with suppress(Km2sError), silenced():
            gaps = [*_gaps(how.view(sample), how.role, weights(sample), names, code)]
            if not _beyond_chance(gaps) and all(
                g.size <= IMBALANCE for g in gaps if g.name in apart
            ):
                return option
    return None


def _beyond_chance(gaps: list[_Gap]) -> list[_Gap]:
    """The gaps that are both large and unlikely, with means first and then the largest."""
    critical = -special.ndtri(_LEVEL / 2 / max(len(gaps), 1))
    kept = (gap for gap in gaps if gap.size > IMBALANCE and gap.deviate > critical)
    return sorted(kept, key=lambda gap: (gap.ratio < np.inf, -gap.size))


def _gaps(
    sample: Sample, role: str, weights: FloatArray, names: Names, code: int
) -> Iterator[_Gap]:
    arms = members(sample[role], weights, (code, 0))
    before, after = arms * sample.weight, sample.weight * by_arm(sample[role], weights, (code, 0))
    if not after.any(axis=1).all():
        return
    before, after = (w / w.sum(axis=1, keepdims=True) for w in (before, after))
    squares, unit = after**2, sample.once(sampled_units)[0]

    def compared(x: FloatArray) -> tuple[float, float]:
        """The gap in weighted means, over the pooled deviation before and over its own error."""
        means = after @ x
        pooled = float(np.mean(before @ x**2 - (before @ x) ** 2))
        terms = after[0] * (x - means[0]) - after[1] * (x - means[1])
        terms = terms if unit is None else np.bincount(unit, terms)
        # Heavy rows that happen to be alike hide their variance, so Kish's size sets a floor.
        variance = max(terms @ terms, pooled * squares.sum())
        gap = abs(means[0] - means[1])
        return (gap / np.sqrt(pooled), gap / np.sqrt(variance)) if pooled > 0 else (0.0, 0.0)

    labels = sample.label(role, code), sample.label(role, 0)
    which = f", in {labels[0]} and in {labels[1]}" * bool(sample[role].max() > 1)
    for name, x in columns_of(sample, names):
        centred, means = x - x.mean(), after @ x
        if is_indicator(x):
            shown = f"{means[0]:.0%} of {labels[0]} against {means[1]:.0%} of {labels[1]}"
            yield _Gap(name, shown, *compared(centred))
            continue
        yield _Gap(
            f"the mean of {name}",
            f"{means[0]:.4g} against {means[1]:.4g}{which}",
            *compared(centred),
        )
        spreads = np.sqrt((after @ centred**2 - (after @ centred) ** 2).clip(0.0))
        shown = f"a standard deviation of {spreads[0]:.3g} against {spreads[1]:.3g}{which}"
        # About its own arm's mean, so that a gap in means is not counted twice.
        ratio = (spreads.max() / max(spreads.min(), 1e-9 * spreads.max(), 1e-300)) ** 2
        own = means @ arms / arms.sum(axis=0).clip(1)
        yield _Gap(f"the spread of {name}", shown, *compared((x - own) ** 2), ratio)
