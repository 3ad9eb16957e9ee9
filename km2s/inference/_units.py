"""The units that were sampled independently: rows, or clusters of them."""

import numpy as np

from km2s.core import IntArray, Sample


def sampled_units(sample: Sample) -> tuple[IntArray | None, int]:
    """Each row's cluster, numbered in order of appearance (None if no clusters), and the count."""
    if "cluster" not in sample.roles:
        return None, len(sample)
    _, first, codes = np.unique(sample["cluster"], return_index=True, return_inverse=True)
    return first.argsort().argsort()[codes], len(first)
