"""A simulation study: draw, analyse and compare with the truth, many times over."""

import importlib.util
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from numbers import Integral
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from attrs import frozen

from km2s.core import ArrayLike, DataError, IdentificationError, PluginError
from km2s.core.engine import collecting
from km2s.frames import Frame
from km2s.inference import TestResult, checked_level, progress_bar, run_here, run_on, seeded
from km2s.results import Bounds, Result, Results, to_frame
from km2s.simulate._scores import Judged, Score, rows_of

D = TypeVar("D")
# A truth may be a function of the data and of a result, which is of whichever kind was returned.
Truth: TypeAlias = ArrayLike | Callable[[D, Any], ArrayLike]
_Outcome: TypeAlias = dict[Hashable, Score] | IdentificationError | DataError

_TASKS = 200  # The most. Many small ones keep the workers even and the progress bar moving.
# To numpy the seed [run, 0] is the seed run, which the analysis has. So this stands for 0.
_FOR_ZERO = 2**32 - 1


def evaluate(
    draw: Callable[[np.random.Generator], D],
    analyse: Callable[[D], "Judged | Mapping[Any, Judged]"],  # With keys of any type.
    truth: "Truth[D] | Mapping[Any, Truth[D]]" = np.nan,
    runs: int = 1000,
    rng: int | np.random.Generator | None = None,
    *,
    level: float = 0.95,
    executor: Executor | None = None,
    progress: bool = True,
) -> Frame:
    """The table of a simulation study, with a row for each result and each point of a curve.

    Beside ``term``, ``point`` and ``truth`` it has the columns below. Each has its Monte Carlo
    error in another that ends in ``_mc``. One that applies to no row is left out.

    | Column | Over the runs that give it a value |
    |---|---|
    | ``bias``, ``deviation`` | The mean and the standard deviation of estimate − truth |
    | ``median_error``, ``width`` | The median standard error, and width of the interval |
    | ``coverage``, ``band_coverage`` | How often the interval holds the truth, and the band |
    | ``rejected`` | For a test, how often it rejects at 1 − level |
    | ``unbounded`` | How often some limit of the band is infinite or missing |
    | ``warned``, ``unidentified`` | How often the result has a warning, and how often it is NaN |
    | ``refused`` | How often the run raised `IdentificationError` or `DataError`, or left it out |

    If a curve's points differ from run to run, as on a default grid, it has one row, of each run's
    means over its points. The frame is one of pandas if that is installed, and otherwise a dict.

    Parameters
    ----------
    draw : callable
        From a `numpy.random.Generator` to the data of one run, in any form.
    analyse : callable
        From those data to a `Result`, `Bounds` or the outcome of a test, or to a dict of them.
        `Results` count as such a dict or, inside one, as a single curve with their joint band.
        A call in it that has no ``rng=`` is seeded by the run's number, and warnings are counted
        and not shown.
    truth : number, array, callable, or dict of them
        A function is given the run's data and the result. A dict has the keys of the results.
    runs, rng
        With one seed the table is the same on any executor, and fewer runs are the first of more.
    level : float
        Of intervals and bands.
    executor, progress
        As for `Bootstrap`.

    Examples
    --------
    >>> import km2s
    >>> def analyse(simulation):
    ...     study = km2s.unconfounded(simulation.data, time="time", event="event",
    ...                               treatment="treatment")
    ...     return study.effect(km2s.functionals.Quantile(0.5), inference=km2s.Analytic())
    >>> table = evaluate(lambda rng: km2s.simulate.paper(1, 200, rng=rng), analyse, 1, 10, rng=0)
    >>> bool(abs(table["bias"][0]) < 3 * table["bias_mc"][0])
    True
    """
    if not isinstance(runs, Integral) or runs < 2:
        raise DataError(f"runs is a whole number, 2 or more; got {runs!r}.")
    if not isinstance(executor, Executor | None):
        raise DataError(f"executor is a concurrent.futures.Executor; got {executor!r}.")
    job = _Job(draw, analyse, truth, checked_level(level), _entropy(rng))
    work = run_on(executor, job, runs, _TASKS) if executor else run_here(job, runs, 1)
    outcomes: dict[int, _Outcome] = {}
    with progress_bar(runs, "runs", progress) as advance, closing(work) as finished:
        for part, done in finished:
            outcomes.update(zip(part, done, strict=True))
            advance(len(part))
    return _table([outcomes[run] for run in range(runs)])


def _entropy(rng: int | np.random.Generator | None) -> int:
    if isinstance(rng, Integral) and int(rng) >= 0:
        return int(rng) or _FOR_ZERO
    if not isinstance(rng, np.random.Generator | None):
        raise DataError(f"rng is a seed, such as 0, or a numpy Generator; got {rng!r}.")
    return int(np.random.default_rng(rng).integers(1, 2**63))


@frozen(eq=False)
class _Job(Generic[D]):
    """All that a worker needs. A run has streams of its own, wherever it is run."""

    draw: Callable[[np.random.Generator], D]
    analyse: Callable[[D], object]
    truth: "Truth[D] | Mapping[Any, Truth[D]]"
    level: float
    entropy: int

    def __call__(self, part: range, stop: Callable[[], bool]) -> list[_Outcome]:
        return [self._run(run) for run in part if not stop()]

    def _run(self, run: int) -> _Outcome:
        with collecting(), seeded(run):
            try:
                data = self.draw(np.random.default_rng([run, self.entropy]))
                found = self.analyse(data)
            except (IdentificationError, DataError) as error:
                return error
            if not isinstance(found, Mapping):
                found = {found.name if isinstance(found, Result) else "result": found}
            return {key: self._scored(key, result, data) for key, result in found.items()}

    def _scored(self, key: Hashable, result: object, data: D) -> Score:
        if not isinstance(result, Result | Results | Bounds | TestResult):
            raise PluginError(
                f"analyse returned {type(result).__name__}; expected a Result, Bounds or the "
                "outcome of a test, or a dict of them."
            )
        truth = self.truth
        if isinstance(result, TestResult):
            truth = np.nan
        elif isinstance(truth, Mapping):
            if key not in truth:
                raise DataError(f"truth has no key {key!r}, only {list(truth)}.")
            truth = truth[key]
        true = truth(data, result) if callable(truth) else truth
        if np.isnan(true).all() and not isinstance(result, TestResult):
            raise DataError(f"There is no truth for {key!r}.", "Pass it as the third argument.")
        return Score.of(result, true, self.level)


def _table(outcomes: list[_Outcome]) -> Frame:
    scores: dict[Hashable, list[Score]] = {}
    for outcome in outcomes:
        for key, score in outcome.items() if isinstance(outcome, dict) else ():
            scores.setdefault(key, []).append(score)
    if not scores:  # Every run was refused, so the fault is in the call.
        first = outcomes[0]
        raise PluginError("analyse returned no result.") if isinstance(first, dict) else first
    rows = [(key, row) for key, own in scores.items() for row in rows_of(own, len(outcomes))]
    columns = {name: np.array([row[name] for _, row in rows]) for name in rows[0][1]}
    shown = {
        name: values
        for name, values in columns.items()
        if not np.isnan(columns[name.removesuffix("_mc")]).all()
    }
    kind = "pandas" if importlib.util.find_spec("pandas") else "dict"
    return to_frame({"term": np.array([str(key) for key, _ in rows]), **shown}, kind)
