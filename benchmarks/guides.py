"""Coverage of the setups in the guides. Part of `make simulate`."""

import contextlib
import functools
import io
import runpy
from operator import methodcaller
from pathlib import Path

from runs import decimals, effects, evaluated, header, percent, row

import km2s

# The inference, and its share of the runs.
METHODS = {"analytic": (km2s.Analytic(), 1.0), "bootstrap": (km2s.Bootstrap(199), 0.4)}


@functools.cache
def guide(name):
    with contextlib.redirect_stdout(io.StringIO()):
        return runpy.run_path(str(Path(__file__).parents[1] / "docs" / "examples" / f"{name}.py"))


def drawn(name, rng):
    return guide(name)["draw"](rng)


def coverage(options, name, inference, share):
    analyse, truth = effects([guide(name)["FUNCTIONAL"]], inference), guide(name)["TRUTH"]
    table = evaluated(options, functools.partial(drawn, name), analyse, truth, seed=11, share=share)
    return table.coverage.iloc[0]


def guides(options):
    header("Guide", "Analytic", "Bootstrap")
    for name in ("discontinuity", "fuzzy", "entropy", "staggered", "marginal", "mediation"):
        row(name, *percent([coverage(options, name, *method) for method in METHODS.values()]))


def regression(options):
    """Each coefficient of the guide's weighted regression."""
    header("Inference", "Figure", "Intercept", "Slope", "Effect", "Its slope")
    draw, truth = functools.partial(drawn, "regression"), guide("regression")["TRUTH"]
    for method, (inference, share) in METHODS.items():
        analyse = methodcaller("estimate", guide("regression")["ESTIMAND"], inference=inference)
        table = evaluated(options, draw, analyse, truth, seed=39, share=share)
        row(method, "bias", *decimals(*table.bias))
        row(method, "coverage", *percent(table.coverage))


SECTIONS = (guides,)
