"""Seconds for a job that every release can do, with km2s imported from a given folder.

The arguments are the job's name, the number of rows, and that folder.
"""

import importlib
import sys
import timeit
import warnings

from threadpoolctl import threadpool_limits


def further_effect(frame):
    """One more estimate on a study that has given one."""
    study = workload.study(frame)

    def estimate():
        return study.effect(km2s.functionals.Quantile(workload.LEVELS), inference=None)

    return min(timeit.repeat(estimate, number=1, repeat=200)[1:])


def replicate(frame):
    """The whole call, from the frame to the band, divided by its number of replicates."""
    count = workload.REPLICATES[len(frame["time"])]

    def band():
        quantiles, inference = km2s.functionals.Quantile(workload.LEVELS), km2s.Bootstrap(count)
        return workload.study(frame).effect(quantiles, inference=inference, rng=0).band()

    return min(timeit.repeat(band, number=1, repeat=2)) / count


if __name__ == "__main__":
    job, rows, folder = sys.argv[1:]
    sys.path.insert(0, folder)
    workload, km2s = map(importlib.import_module, ("workload", "km2s"))
    assert km2s.__file__.startswith(folder)
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    print(globals()[job](workload.data(int(rows))))
