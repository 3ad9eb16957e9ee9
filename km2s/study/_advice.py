"""Where a sample is known to make the usual standard errors unreliable."""

from collections.abc import Collection

import numpy as np

from km2s.core import Curve, Sample, note, split, warn
from km2s.core.trace import Trace
from km2s.study._running import measure_of

_FEW_AT_RISK = 10


def advise(sample: Sample, trace: Trace, output: int, kinds: Collection[str]) -> None:
    """Speak up about quantiles of tied times, and about times that few rows reach."""
    if "quantile" in kinds and (distinct := sample.once(_heavy_ties)):
        warn(
            f"The durations are heavily tied ({int(sample.event.sum()):,} events at {distinct:,} "
            "times), so a quantile's standard error, interval and band need not hold, and can "
            "even be zero. study.inverted_quantiles(levels) gives a band that does."
        )
    value, measure = trace.outputs[output], measure_of(trace.program)
    if measure is None or not isinstance(value, Curve) or value.axis != "time":
        return
    # A cell that is tiny from the start has little weight, and the counts above the table show it.
    cells = [cell for cell in split(sample, measure.by) if len(cell.rows) > 3 * _FEW_AT_RISK]
    ends = [(sample.time[cell.rows[-_FEW_AT_RISK]], cell.name) for cell in cells]
    if ends and (value.index[~np.isnan(value.values)] > min(ends)[0]).any():
        note(
            f"Past time {min(ends)[0]:.4g}, fewer than {_FEW_AT_RISK} rows are at risk in the cell "
            f"{min(ends)[1]}. Errors there may be too small, and with them a band or a p-value."
        )


def _heavy_ties(sample: Sample) -> int:
    """The number of distinct event times if a typical jump rivals a CDF's error, and else 0."""
    counts = np.unique(sample.time[sample.event == 1], return_counts=True)[1]
    typical = (counts / max(counts.sum(), 1)).dot(counts) / len(sample)
    heavy = 2 * len(counts) <= counts.sum() and typical > 0.2 / np.sqrt(len(sample))
    return len(counts) if heavy else 0
