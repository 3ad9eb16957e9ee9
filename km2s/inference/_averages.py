"""The limits of an average, such as a restricted mean, from those of its law's CDF.

An average is a sum over stretches of time, of the CDF times what the average loses across each. So
its limits are those of a `Sum`, with a part for each stretch. That is for a law that is made of
others, whose CDF's limits have gone through its formula.
"""

import numpy as np

from km2s.core import FloatArray
from km2s.core.engine import Slot
from km2s.inference._confidence import Confidence
from km2s.inference._direct import confidence_of
from km2s.inference._joint_rules import Tabled
from km2s.inference._probing import of_one_spell
from km2s.inference._uncertainty import Uncertainty

# Time is cut into this many stretches with equal events, and again into as many of equal length.
# They only set the distance from the estimate to its limits, so few will do.
_STRETCHES = 12
_MANY_ATOMS = 2_000  # With more, even the first hundredth of them shows its own error well.
_NEVER = 1e100


def stretches(slot: Slot, earliest: float) -> tuple[FloatArray, FloatArray] | None:
    """The start of each stretch, and the time at which its CDF is read, unless events are many.

    The first is before any atom, from the `earliest` time at which a spell could end.
    """
    f = slot.inputs[0].value
    last = min(f.horizon, slot.range[1].max()) if slot.parts.kind == "mean" else f.horizon
    atoms = f.support[f.support <= last]
    if len(atoms) > _MANY_ATOMS:
        return None
    if len(atoms) > 2 * _STRETCHES:
        evenly = np.linspace(atoms[0], atoms[-1], _STRETCHES)
        atoms = np.union1d(atoms[:: -(-len(atoms) // _STRETCHES)], evenly)
    middles = atoms + np.diff(atoms, append=atoms[-1:]) / 2
    return np.append(earliest, atoms), np.append(earliest - 1 - abs(earliest), middles)


def of_average(
    slot: Slot,
    own: Uncertainty,
    starts: FloatArray,
    cdf: Confidence,
    correlation: FloatArray,
    jumping: bool,
) -> Confidence:
    """Its limits, from those of the CDF in each stretch and their correlation.

    A formula in several cells of tied times can be `jumping` by a whole atom at one time alone.
    That lowers the correlation, though the CDF's limits may not show it. So its interval is
    stretched to at least the width that its own error gives.
    """
    assert slot.piece is not None
    values = [of_one_spell(slot.piece, time, slot.numbers) for time in (*starts, _NEVER)]
    slopes, z = -np.diff(values, axis=0).T, Tabled.DEVIATES[..., None] + 0 * starts
    distances = []
    for side in (-1, 1):
        limits = cdf.rule.limit(side * np.sign(slopes) * z).clip(cdf.low, cdf.high)
        moves = np.nan_to_num(np.abs(slopes * (limits - cdf.rule.centre)))
        distances.append(np.sqrt(((moves @ correlation) * moves).sum(axis=-1)))
    shortfall = np.nan_to_num(Tabled.DEVIATES * own.se / np.mean(distances, axis=0), posinf=1.0)
    stretch = shortfall.clip(1.0) if jumping else 1.0
    rule = Tabled.of(own.estimate.clip(*slot.range), stretch * np.array(distances))
    return confidence_of(slot, rule, own, cdf.df.min())
