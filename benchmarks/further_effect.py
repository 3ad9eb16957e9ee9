"""Seconds for one more estimate on a study. The arguments are n, and the folder that has km2s."""

import importlib
import sys
import timeit
import warnings

from threadpoolctl import threadpool_limits

if __name__ == "__main__":
    sys.path.insert(0, sys.argv[2])
    workload, km2s = map(importlib.import_module, ("workload", "km2s"))
    assert km2s.__file__.startswith(sys.argv[2])
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    study = workload.study(workload.data(int(sys.argv[1])))

    def estimate():
        return study.effect(km2s.functionals.Quantile(workload.LEVELS), inference=None)

    print(min(timeit.repeat(estimate, number=1, repeat=200)[1:]))
