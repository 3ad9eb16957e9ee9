"""Coverage of the setups in the guides. Part of `make simulate`."""

import contextlib
import functools
import io
import runpy
from pathlib import Path

import numpy as np
from runs import covers, header, percent, repeat, row

import km2s


@functools.cache
def guide(name):
    with contextlib.redirect_stdout(io.StringIO()):
        return runpy.run_path(str(Path(__file__).parents[1] / "docs" / "examples" / f"{name}.py"))


def guide_run(seed, name, inference):
    study = guide(name)["draw"](np.random.default_rng([seed, 11]))
    result = study.effect(guide(name)["FUNCTIONAL"], inference=inference, rng=seed)
    return covers(result.interval(), guide(name)["TRUTH"])[0]


def guides(options, names=("discontinuity", "fuzzy", "entropy", "staggered", "marginal")):
    header("Guide", "Analytic", "Bootstrap")
    for name in names:
        inferences = ((km2s.Analytic(), 1.0), (km2s.Bootstrap(199), 0.4))
        found = [np.mean(repeat(guide_run, options, name, i, share=s)) for i, s in inferences]
        row(name, *percent(found))


SECTIONS = (guides,)
