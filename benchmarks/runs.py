"""What the simulations share: their command line, a pool of processes, and Markdown tables."""

import argparse
import functools
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

import km2s

ROLES = {
    "unconfounded": {"treatment": "treatment", "covariates": ["x"]},
    "instrumental": {"treatment": "treatment", "instrument": "instrument", "covariates": ["x"]},
    "changes_in_changes": {"group": "group", "period": "period"},
}


def arguments(description, sections=()):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--workers", type=int, default=None)
    if sections:
        parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}")
    return parser.parse_args()


def study_of(data, setup="unconfounded", **options):
    return getattr(km2s, setup)(data, **{"time": "time", "event": "event"} | ROLES[setup] | options)


def repeat(run, options, *arguments, share=1.0):
    """``run(seed, *arguments)`` for each seed from 0. A slow case takes a share of the runs."""
    seeds = range(max(2, round(share * options.runs)))
    with ProcessPoolExecutor(options.workers, initializer=threadpool_limits, initargs=(1,)) as pool:
        return list(pool.map(functools.partial(_quietly, run, arguments), seeds, chunksize=5))


def _quietly(run, arguments, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", km2s.Km2sWarning)
        return run(seed, *arguments)


def covers(limits, truth):
    """Whether the limits hold the truth wherever they are given, and whether any is not finite."""
    lower, upper = limits
    return not np.any((truth < lower) | (truth > upper)), not np.isfinite(limits).all()


def percent(shares):
    return [f"{share:.1f}" for share in 100 * np.ravel(shares)]


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
