"""Time and memory, beside work by hand. Run with `make bench`, or `make bench ARGS=registry`.

Times are the best of several runs, on one BLAS thread, and include reading the frame.
"""

import json
import os
import pickle
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import histories
import numpy as np
import workload
from threadpoolctl import threadpool_limits
from workload import LEVELS

import km2s
from km2s.estimators import DoublyRobust, WeightedKaplanMeier
from km2s.functionals import CDF, Gini, Quantile, Restrict, RestrictedMean, Survival, Variance
from km2s.nuisance import CoxCensoring, Kernel

SETUPS = ("unconfounded", "instrumental", "changes_in_changes")
NEWER_SETUPS = ("dynamic", "difference_in_differences")
TIMES = np.linspace(0.3, 2.5, 10)
LEAN = km2s.Analytic(keep_influence=False)


def best(*jobs, repeats=3):
    """The least time of each job. They take turns, so that a noisy spell hits them alike."""
    times = np.empty((repeats, len(jobs)))
    for turn, i in np.ndindex(times.shape):
        start = time.perf_counter()
        jobs[i]()
        times[turn, i] = time.perf_counter() - start
    return times.min(axis=0)


def qte(frame, inference, setup="unconfounded", functional=None, **options):
    """A job that goes from the frame to the band."""

    def job():
        study = workload.study(frame, setup, **options)
        result = study.effect(functional or Quantile(LEVELS), inference=inference, rng=0)
        return result if inference is None else result.band()

    return job


def interval(frame, setup):
    """A job that goes from the frame to the analytic interval of a restricted mean."""

    def job():
        study = workload.study(frame, setup)
        return study.effect(RestrictedMean(2), inference=km2s.Analytic()).interval()

    return job


def allocated(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def in_fresh_process(*arguments):
    """What `child` prints."""
    return json.loads(subprocess.check_output([sys.executable, __file__, "--child", *arguments]))


def robust(frame):
    return qte(frame, km2s.Analytic(), functional=CDF(TIMES), estimator=DoublyRobust())


def peak():
    """The peak resident memory of this process, in GB."""
    try:  # Linux carries ru_maxrss over from the parent process, and VmHWM not.
        with open("/proc/self/status") as status:
            return (
                next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024e-9
            )
    except FileNotFoundError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def child(case, n):
    """Seconds, the peak memory of the whole process, and that before the work began."""
    if case in ("whole periods", "untied times"):
        job = protocol_band(switching(int(n), case == "untied times"), km2s.Analytic())
        print(json.dumps([*best(job, repeats=1), peak()]))
        return
    frame = workload.data(int(n))
    before, two = peak(), {"covariates": ["x0", "x1"]}
    jobs = {
        "band": qte(frame, km2s.Analytic()),
        "mean": qte(frame, km2s.Analytic(), functional=RestrictedMean(3)),
        "lean": qte(frame, LEAN, functional=Survival()),
        "chosen": qte(frame, km2s.Analytic(), functional=Survival()),
        "robust": robust(frame),
        **{setup: interval(frame, setup) for setup in NEWER_SETUPS},
        "kernel": qte(frame, None, **two, propensity=Kernel(bandwidth=10)),
    }
    print(json.dumps([*best(jobs[case], repeats=1), peak(), before]))


def show(case, measured):
    print(f"| {case} | {measured} |", flush=True)


def replicates():
    import pandas as pd

    for (n, ours), theirs in zip(workload.REPLICATES.items(), (40, 20, 5), strict=True):
        frame = pd.DataFrame(workload.data(n))
        jobs = qte(frame, km2s.Bootstrap(ours)), lambda f=frame, b=theirs: workload.baseline(f, b)
        fast, slow = best(*jobs, repeats=5) / [ours, theirs] * 1000
        show(f"A replicate, n = {n:,}", f"{fast:.2g} ms, {slow / fast:.0f}× as fast as the loop")


def choices():
    frame, inference = workload.data(10_000), km2s.Bootstrap(499)
    cases = {
        "`WeightedKaplanMeier`": qte(frame, inference, estimator=WeightedKaplanMeier()),
        "`CoxCensoring`": qte(frame, inference, censoring=CoxCensoring(workload.COVARIATES)),
        "`DoublyRobust`": qte(frame, inference, estimator=DoublyRobust()),
        "An instrument": qte(frame, inference, "instrumental"),
        "Changes-in-changes": qte(frame, inference, "changes_in_changes"),
        "`Kernel`, two covariates": qte(
            frame, inference, covariates=["x0", "x1"], propensity=Kernel()
        ),
    }
    default, *times = best(qte(frame, inference), *cases.values())
    for name, seconds in zip(cases, times, strict=True):
        show(f"{name}, n = 10,000", f"{seconds / default:.1f}× the default replicate")
    _, memory, _ = in_fresh_process("kernel", "20000")
    show("`Kernel`, n = 20,000, every pair a neighbour", f"{memory:.2f} GB")


def recommended():
    """The manual's advice for a cohort, with every default: the grid, and 999 replicates."""
    frame = workload.data(10_000)
    default, advised = best(
        *(
            lambda o=options: workload.study(frame, **o).effect(Survival(), rng=0).band()
            for options in ({}, {"estimator": DoublyRobust()})
        )
    )
    show(
        "`effect(Survival())` with `DoublyRobust`, n = 10,000",
        f"{advised:.1f} s, {advised / default:.1f}× the same call with the default estimator",
    )


def further_effects():
    """The estimate alone, on a study that has given one."""
    for n in (1_000, 10_000):
        estimate = partial(
            workload.study(workload.data(n)).effect, Quantile(LEVELS), inference=None
        )
        (seconds,) = best(estimate, repeats=200)
        show(f"A second effect, the estimate alone, n = {n:,}", f"{1000 * seconds:.2f} ms")


def sensitivity():
    frame, how = workload.data(100_000), {"inference": km2s.Analytic()}
    one, whole = best(
        lambda: workload.study(frame).effect(RestrictedMean(2), **how).interval(),
        lambda: workload.study(frame).sensitivity(RestrictedMean(2), **how).breakdown,
    )
    measured = f"{whole:.1f} s, {whole / one:.0f}× one effect"
    show("`sensitivity` of a restricted mean, analytic, n = 100,000", measured)


def designs():
    frames = workload.data(100_000), workload.data(1_000_000)
    for setup in NEWER_SETUPS:
        small, large = best(*(interval(frame, setup) for frame in frames), repeats=2)
        memory = in_fresh_process(setup, "1000000")[1]
        measured = f"{large:.1f} s, {large / small:.0f}× that of 100,000; {memory:.2f} GB"
        show(f"`{setup}`, a restricted mean, analytic, n = 1,000,000", measured)


def entry():
    """Four fifths enter late. Both calls have the estimator that goes with entry."""
    frame, weighted = workload.data(100_000), {"estimator": WeightedKaplanMeier()}
    cases = [(None, Survival()), (km2s.Bootstrap(99), Survival())]
    cases += [(km2s.Analytic(), RestrictedMean(2)), (km2s.Analytic(), Survival())]
    ratios = []
    for inference, functional in cases:
        late, plain = best(
            *(
                qte(frame, inference, functional=functional, **weighted, entry=column)
                for column in ("entry", None)
            ),
            repeats=5,
        )
        ratios.append(late / plain)
    measured = f"{min(ratios):.2f}× to {max(ratios):.2f}× the same calls without it"
    show("`entry=`: an estimate, replicates, an interval and a band, n = 100,000", measured)


def protocol_band(frame, inference):
    def job():
        study = km2s.per_protocol(frame, **histories.ROLES, covariates=["x", "m"])
        return study.effect(Survival(), inference=inference, rng=0).band()

    return job


def switching(subjects, irregular):
    return histories.switching(np.random.default_rng(0), subjects, 0.6, irregular)


def protocol():
    """100,000 subjects have about a million rows."""
    import pandas as pd

    for name, irregular in (("whole periods", False), ("untied times", True)):
        small, large = (pd.DataFrame(switching(n, irregular)) for n in (10_000, 100_000))
        by_hand, tenth, band, few, many = best(
            lambda frame=large: workload.pooled_logit(frame),
            *(protocol_band(frame, km2s.Analytic()) for frame in (small, large)),
            *(protocol_band(large, km2s.Bootstrap(count)) for count in (10, 40)),
            repeats=2,
        )
        replicate, memory = (many - few) / 30, in_fresh_process(name, "100000")[1]
        show(
            f"`per_protocol`, analytic `Survival()`, {len(large):,} rows, {name}",
            f"{band:.1f} s, {band / by_hand:.1f} passes by hand; {band / tenth:.0f}× that of a "
            f"tenth of the subjects; {memory:.2f} GB",
        )
        show("The same, a replicate", f"{replicate:.2f} s, {replicate / by_hand:.3f} of a pass")


def workers():
    frame = workload.data(100_000)
    with ProcessPoolExecutor(2) as pool:  # The best of three leaves out its start.
        options = {}, {"workers": 2}, {"workers": 2, "executor": pool}
        one, two, pooled = best(*(qte(frame, km2s.Bootstrap(999, **o)) for o in options))
    show(
        "Two threads; two processes, n = 100,000", f"{one / two:.2f}×; {one / pooled:.2f}× as fast"
    )


def variance(f):
    mean = f.integrate(lambda y: y)
    return f.integrate(lambda y: (y - mean) ** 2)


def gini(f):
    level, width = f.mass.cumsum()[:-1], np.diff(f.support)
    return width @ (level * (1 - level)) / (f.support[0] + width @ (1 - level))


def automatic():
    frame = workload.data(100_000)
    for name, twins in (
        ("by `integrate`", (variance, Variance())),
        ("from `f.mass`", (gini, Gini())),
    ):
        jobs = (qte(frame, km2s.Analytic(), functional=Restrict(3) >> twin) for twin in twins)
        plain, written = best(*jobs, repeats=5)
        show(
            f"A plain functional {name}, analytic, n = 100,000",
            f"{plain / written:.1f}× the built-in",
        )


def curves():
    """The calls that a simulation makes over and over, on a study that is already built."""
    study = workload.study(workload.data(1_000))
    one, hundred = best(
        *(
            lambda f=functional: study.effect(f, inference=km2s.Analytic())
            for functional in (CDF(1), CDF(np.linspace(0.1, 2.5, 100)))
        ),
        repeats=50,
    )
    measured = f"{1000 * hundred:.0f} ms, {hundred / one:.1f}× one point"
    show("A curve of 100 points, analytic, n = 1,000", measured)


def registry():
    frame = workload.data(1_000_000)
    alone, banded = best(qte(frame, None), qte(frame, km2s.Analytic()))
    memory = in_fresh_process("band", "1000000")[1]
    measured = f"{banded:.1f} s, {banded / alone:.1f}× the estimate alone; {memory:.2f} GB"
    show("`Analytic()`, n = 1,000,000", measured)
    jobs = (qte(frame, inference, functional=Survival()) for inference in (None, LEAN))
    (alone, lean), (_, memory, data) = best(*jobs, repeats=2), in_fresh_process("lean", "1000000")
    stored = len(pickle.dumps(workload.study(frame).effect(Survival(), inference=LEAN))) / 1e6
    show(
        "`Survival()`, `keep_influence=False`, n = 1,000,000",
        f"{lean:.1f} s, {lean / alone:.1f}× the estimate alone; {memory - data:.2f} GB above the "
        f"data; a pickle of {stored:.2f} MB",
    )


def ten_million():
    seconds, memory, _ = in_fresh_process("mean", "10000000")
    show("`RestrictedMean`, `Analytic()`, n = 10,000,000", f"{seconds:.0f} s; {memory:.1f} GB")
    seconds, memory, _ = in_fresh_process("chosen", "10000000")
    show("`Survival()`, `Analytic()`, n = 10,000,000", f"{seconds:.0f} s; {memory:.1f} GB")


def peer():
    """R's riskRegression::ate needs memory as the square of the rows: 11 GB for 20,000."""
    roomy = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") > 16e9
    n = 20_000 if roomy else 5_000
    frame = workload.data(n)
    (seconds,), memory = best(robust(frame)), in_fresh_process("robust", str(n))[1]
    show(f"`DoublyRobust`, ten times, analytic, n = {n:,}", f"{seconds:.2f} s; {memory:.2f} GB")
    probe = ["Rscript", "-e", "library(riskRegression)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        show("The same in R's `riskRegression::ate`", "not run: R or the package is not installed")
        return
    with tempfile.TemporaryDirectory() as folder:
        path, columns = Path(folder, "data.csv"), np.column_stack(list(frame.values()))
        np.savetxt(path, columns, delimiter=",", header=",".join(frame), comments="")
        script = ["Rscript", Path(__file__).with_name("peer.R"), path, *map(str, TIMES)]
        output = subprocess.run(script, check=True, capture_output=True, text=True).stdout
    theirs, megabytes, *estimates = map(float, output.splitlines()[-1].split())
    ours = workload.study(frame, estimator=DoublyRobust()).effect(CDF(TIMES), inference=None)
    show(
        "The same in R's `riskRegression::ate`",
        f"{theirs:.0f} s, {theirs / seconds:.0f}× as long; {megabytes / 1000:.0f} GB; estimates "
        f"within {np.abs(ours.estimate - estimates).max():.1g}",
    )


def scaling():
    frames = workload.data(100_000), workload.data(1_000_000)
    small, large = best(*map(robust, frames), repeats=2)
    memory = in_fresh_process("robust", "1000000")[1]
    measured = f"{large:.0f} s, {large / small:.0f}× that of 100,000; {memory:.1f} GB"
    show("`DoublyRobust`, n = 1,000,000", measured)
    times, sizes = [], []
    for setup in SETUPS:
        for inference in (km2s.Bootstrap(49), km2s.Analytic()):
            jobs = [qte(frame, inference, setup) for frame in frames]
            (small, large), (little, much) = best(*jobs, repeats=2), map(allocated, jobs)
            times, sizes = [*times, large / small], [*sizes, much / little]
    measured = (
        f"{min(times):.0f}× to {max(times):.0f}× the time, up to {max(sizes):.0f}× the memory"
    )
    show("100,000 to 1,000,000 rows, every setup and inference", measured)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    if sys.argv[1:2] == ["--child"]:
        child(*sys.argv[2:])
    else:
        print("| Case | Measured |\n|---|---|")
        small = replicates, choices, recommended, further_effects, workers, automatic, curves
        for section in (
            *small,
            sensitivity,
            registry,
            ten_million,
            designs,
            entry,
            protocol,
            peer,
            scaling,
        ):
            if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
                section()
