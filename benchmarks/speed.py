"""Time and memory, beside a baseline and the project's targets. Run with `make bench`.

Name sections to run only those: replicates, workers, analytic, scaling, memory, others, imports.
Times are the best of several runs, on one BLAS thread, and include reading the frame.
"""

import json
import resource
import subprocess
import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import workload
from threadpoolctl import threadpool_limits
from workload import LEVELS

import km2s
from km2s.functionals import Quantile, Restrict, RestrictedMean
from km2s.nuisance import CoxCensoring, Kernel

SETUPS = ("unconfounded", "instrumental", "changes_in_changes")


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


def allocated(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def in_fresh_process(*arguments):
    output = subprocess.run(
        [sys.executable, __file__, "--child", *arguments], check=True, capture_output=True
    )
    return json.loads(output.stdout)


def child(case, n):
    """Seconds, and the peak resident memory of the whole process in GB, the data included."""
    frame = workload.data(int(n))
    jobs = {
        "band": lambda: qte(frame, km2s.Analytic()),
        "mean": lambda: qte(frame, km2s.Analytic(), functional=RestrictedMean(3)),
        "kernel": lambda: qte(frame, None, covariates=["x0", "x1"], propensity=Kernel()),
        "wide": lambda: qte(frame, None, covariates=["x0", "x1"], propensity=Kernel(bandwidth=10)),
    }
    (seconds,) = best(jobs[case](), repeats=1)
    try:  # Linux carries ru_maxrss over from the parent process, and VmHWM not.
        with open("/proc/self/status") as status:
            peak = next(int(line.split()[1]) * 1024 for line in status if line.startswith("VmHWM"))
    except FileNotFoundError:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps([seconds, peak / 1e9]))


def show(case, measured, target="", met=None):
    verdict = "" if met is None else "met" if met else "MISSED"
    print(f"| {case} | {measured} | {target} | {verdict} |", flush=True)


def replicates():
    import pandas as pd

    for n, ours, theirs, target in (
        (1_000, 999, 40, 40),
        (10_000, 999, 20, 25),
        (100_000, 299, 5, 10),
    ):
        frame = pd.DataFrame(workload.data(n))
        jobs = qte(frame, km2s.Bootstrap(ours)), lambda f=frame, b=theirs: workload.baseline(f, b)
        fast, slow = best(*jobs, repeats=5) / [ours, theirs] * 1000
        measured = f"{fast:.3g} ms against {slow:.3g} ms: {slow / fast:.0f}×"
        show(f"A replicate, n = {n:,}", measured, f"{target}×", slow / fast >= target)


def workers():
    frame = workload.data(100_000)
    one, two = best(*(qte(frame, km2s.Bootstrap(999, workers=w)) for w in (1, 2)))
    measured = f"{one:.2f} s against {two:.2f} s: {one / two:.2f}×"
    show("`workers=2`, n = 100,000, 999 replicates", measured, "1.6×", one / two >= 1.6)
    with ProcessPoolExecutor(2) as pool:  # The best of three leaves out its start.
        pooled = km2s.Bootstrap(999, workers=2, executor=pool)
        one, two = best(qte(frame, km2s.Bootstrap(999)), qte(frame, pooled))
    show(
        "The same on a running pool of two processes",
        f"{one:.2f} s against {two:.2f} s: {one / two:.2f}×",
    )


def analytic():
    frame = workload.data(1_000_000)
    alone, banded = best(qte(frame, None), qte(frame, km2s.Analytic()), repeats=5)
    measured = f"{banded:.2f} s against {alone:.2f} s: {banded / alone:.1f}×"
    show(
        "`Analytic()` band against the estimate alone, n = 1,000,000",
        measured,
        "8×",
        banded <= 8 * alone,
    )
    _, peak = in_fresh_process("band", "1000000")
    show("Its peak memory", f"{peak:.2f} GB", "1.5 GB", peak <= 1.5)
    seconds, peak = in_fresh_process("mean", "10000000")
    show(
        "Restricted mean, analytic, n = 10,000,000",
        f"{peak:.2f} GB, {seconds:.1f} s",
        "5 GB",
        peak <= 5,
    )


def scaling():
    frames = workload.data(100_000), workload.data(1_000_000)
    for setup in SETUPS:
        for name, inference in (
            ("49 replicates", km2s.Bootstrap(49)),
            ("analytic", km2s.Analytic()),
        ):
            jobs = [qte(frame, inference, setup) for frame in frames]
            (small, large), (little, much) = best(*jobs), map(allocated, jobs)
            measured = (
                f"{large / small:.1f}× the time ({large:.1f} s), {much / little:.1f}× the memory"
            )
            met = large <= 15 * small and much <= 11 * little
            show(f"100,000 to 1,000,000 rows: {setup}, {name}", measured, "15×, 11×", met)


def memory():
    study = workload.study(workload.data(10_000))
    study.effect(Quantile(LEVELS), inference=None)
    few, many = (
        allocated(lambda b=b: study.effect(Quantile(LEVELS), inference=km2s.Bootstrap(b), rng=0))
        for b in (1_000, 10_000)
    )
    needed = 9_000 * 3 * len(LEVELS) * 8
    measured, target = f"{(many - few) / 1e6:.2f} MB more", f"{needed / 1e6:.2f} MB of draws"
    show("1,000 to 10,000 replicates, n = 10,000", measured, target, many - few <= 1.02 * needed)


def others():
    frame, own = (
        workload.data(10_000),
        Restrict(3) >> km2s.functional(lambda f: f.integrate(np.sqrt)),
    )
    inference = km2s.Bootstrap(499)
    cases = {
        "instrument": qte(frame, inference, "instrumental"),
        "changes-in-changes": qte(frame, inference, "changes_in_changes"),
        "a user's functional": qte(frame, inference, functional=own),
        "heavily tied times": qte(workload.data(10_000, tied=True), inference),
        "`CoxCensoring`, five covariates": qte(
            frame, inference, censoring=CoxCensoring(workload.COVARIATES)
        ),
        "`Kernel`, two covariates": qte(
            frame, inference, covariates=["x0", "x1"], propensity=Kernel()
        ),
    }
    for name, job in cases.items():
        show(f"A replicate, n = 10,000: {name}", f"{best(job)[0] / 499 * 1000:.3g} ms")
    for case, name in (("kernel", "default bandwidth"), ("wide", "every pair a neighbour")):
        seconds, peak = in_fresh_process(case, "20000")
        show(f"`Kernel`, n = 20,000, {name}", f"{peak:.2f} GB, {seconds:.1f} s", "1 GB", peak <= 1)


def imports():
    heavy = "{'pandas', 'matplotlib', 'formulaic', 'hypothesis'}"
    code = f"import sys, km2s; print(*sorted({heavy} & set(sys.modules)), end='')"
    loaded = subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True
    ).stdout
    show("Heavy modules that `import km2s` loads", loaded or "none", "none", not loaded)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    if sys.argv[1:2] == ["--child"]:
        child(*sys.argv[2:])
    else:
        print("| Case | Measured | Target | |\n|---|---|---|---|")
        for section in (replicates, workers, analytic, scaling, memory, others, imports):
            if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
                section()
