"""What the simulations share: their command line, a pool of processes, and Markdown tables."""

import argparse
import functools
import warnings
from concurrent.futures import ProcessPoolExecutor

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


def repeat(run, options, *arguments):
    """``run(seed, *arguments)`` for each seed from 0."""
    with ProcessPoolExecutor(options.workers, initializer=threadpool_limits, initargs=(1,)) as pool:
        return list(
            pool.map(functools.partial(_quietly, run, arguments), range(options.runs), chunksize=10)
        )


def _quietly(run, arguments, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", km2s.Km2sWarning)
        return run(seed, *arguments)


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
