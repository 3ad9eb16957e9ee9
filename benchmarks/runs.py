"""What the simulations share: their command line, a pool of processes, and Markdown tables."""

import argparse
import functools
import itertools
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

import km2s
from km2s.simulate import evaluate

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


def studies(design, setup="unconfounded", **options):
    """For `evaluated`: the draw of a study from a design of `km2s.simulate`."""
    return lambda rng: study_of(design(rng=rng).data, setup, **options)


def effects(functionals, inference):
    """For `evaluated`: the analysis that numbers these effects, of a study or of each in a list."""

    def analyse(drawn):
        each = drawn if isinstance(drawn, list) else [drawn]
        results = [one.effects(functionals, inference=inference) for one in each]
        return dict(enumerate(itertools.chain(*results)))

    return analyse


def evaluated(options, draw, analyse, truth=np.nan, *, seed, share=1.0):
    """The table of `evaluate`, by term. A slow case takes a share of the runs."""
    with _pool(options) as pool:
        table = evaluate(draw, analyse, truth, _runs(options, share), seed, executor=pool)
    return table.set_index("term")


def by_term(table):
    """A curve's last row stands for it. All of them have its band's figures."""
    return table[~table.index.duplicated(keep="last")]


def repeat(run, options, *arguments, share=1.0):
    """``run(seed, *arguments)`` for each seed from 0, for figures that `evaluate` does not have."""
    seeds = range(_runs(options, share))
    with _pool(options) as pool:
        return list(pool.map(functools.partial(_quietly, run, arguments), seeds, chunksize=5))


def _runs(options, share):
    return max(2, round(share * options.runs))


def _pool(options):
    return ProcessPoolExecutor(options.workers, initializer=threadpool_limits, initargs=(1,))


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


def decimals(*values):
    return [f"{round(value, 3) + 0:.3f}" for value in values]


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
