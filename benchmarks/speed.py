"""Time and memory, beside two baselines. Run with `make bench`, or `make bench ARGS=registry`.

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
from contextlib import contextmanager
from pathlib import Path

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
RELEASES = {"0.1": "ceb04ae", "0.2": "ef9c801"}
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


@contextmanager
def code_of(release):
    """A folder that holds the package as it was released."""
    with tempfile.TemporaryDirectory() as folder:
        archive = ["git", "-C", Path(__file__).parents[1], "archive", RELEASES[release], "km2s"]
        subprocess.run(["tar", "-xC", folder], input=subprocess.check_output(archive), check=True)
        yield folder


def in_fresh_process(*arguments, code=Path(__file__).parents[1]):
    """What `child` prints, with km2s imported from the folder `code`."""
    command = [sys.executable, __file__, "--child", *arguments]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(code)}))


def now_and_in_first_release(job, n):
    """Seconds for a job of `any_release.py` in today's code and in that of 0.1, taking turns."""
    script = Path(__file__).with_name("any_release.py")
    with code_of("0.1") as folder:
        times = [
            float(subprocess.check_output([sys.executable, script, job, str(n), code]))
            for code in (script.parents[1], folder) * 3
        ]
    return min(times[::2]), min(times[1::2])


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
    assert km2s.__file__.startswith(os.environ["PYTHONPATH"])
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
        now, then = now_and_in_first_release("replicate", n)
        lead = f"{fast:.2g} ms, {slow / fast:.0f}× as fast as the loop"
        show(f"A replicate, n = {n:,}", f"{lead}; {now / then:.2f}× what it took in 0.1")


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
    """The estimate alone on a study that has given one, here and in the first release's code."""
    for n in (1_000, 10_000):
        now, then = now_and_in_first_release("further_effect", n)
        measured = f"{1000 * now:.2f} ms, {now / then:.2f}× what it took in 0.1"
        show(f"A second effect, the estimate alone, n = {n:,}", measured)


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
    with code_of("0.2") as folder:
        then, needed, _ = in_fresh_process("chosen", "10000000", code=folder)
    show(
        "`Survival()`, `Analytic()`, n = 10,000,000",
        f"{seconds:.0f} s, {then / seconds:.1f}× as fast as 0.2; {memory:.2f} GB, against "
        f"{needed:.2f}",
    )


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
        for section in (*small, sensitivity, registry, ten_million, designs, peer, scaling):
            if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
                section()
