"""Threads, a process pool and a Dask cluster on loopback."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster
from helpers import quiet, study_of
from numpy.testing import assert_array_equal

import km2s
from km2s import Bootstrap
from km2s.functionals import CDF, Restrict


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def options(request):
    if request.param == "threads":
        yield {"workers": 3}
    elif request.param == "processes":
        with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
            yield {"executor": pool, "workers": 2}
    else:
        cluster = LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        )
        with cluster, Client(cluster, set_as_default=False) as client:
            yield {"executor": client.get_executor()}


@quiet
@pytest.mark.parametrize(
    ("n", "weights"), [(30_000, "multinomial"), (300, "exponential"), (9, "multinomial")]
)
def test_one_seed_gives_identical_results_wherever_it_runs(options, n, weights):
    study = study_of(km2s.simulate.paper(3, n, rng=0).data)
    functional = Restrict(0.5) >> (lambda f: [f.integrate(lambda y: y**2), f.quantile(0.2)])
    here, there = (
        study.effect(functional, inference=Bootstrap(41, weights=weights, **o), rng=7)
        for o in ({}, options)
    )
    assert_array_equal(there.replicates, here.replicates)
    assert (there.failed, there.notes) == (here.failed, here.notes)
    assert (here.failed > 0) == (n == 9)


def test_a_workers_exception_reaches_the_caller(options):
    def failing(sample):
        if not sample.is_observed:
            raise ZeroDivisionError("in a worker")
        return km2s.nuisance.Logit()(sample)

    with pytest.raises(ZeroDivisionError, match="in a worker"):
        study_of(km2s.simulate.paper(1, 99, rng=0).data, propensity=failing).effect(
            CDF(0), inference=Bootstrap(**options)
        )
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("km2s")]


def test_an_executor_gets_few_tasks_and_stays_open():
    class Counting(ThreadPoolExecutor):
        tasks = 0

        def submit(self, *arguments):
            self.tasks += 1
            return super().submit(*arguments)

    with Counting(2) as pool:
        study_of(km2s.simulate.paper(1, 99, rng=0).data).effect(
            CDF(0), inference=Bootstrap(999, executor=pool, workers=2)
        )
        assert pool.tasks == 8
        assert pool.submit(abs, -1).result() == 1


ENDLESS = """
import multiprocessing, signal, sys, threading, time
from concurrent.futures import ProcessPoolExecutor
import km2s

def slow(sample):
    if not sample.is_observed:
        print("running", flush=True)
        time.sleep(0.1)
    return km2s.nuisance.Logit()(sample)

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    data = km2s.simulate.paper(1, 99, rng=0).data
    roles = {role: role for role in ("time", "event", "treatment")}
    study = km2s.unconfounded(data, **roles, propensity=slow)
    try:
        with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
            executor = pool if sys.argv[1] == "processes" else None
            inference = km2s.Bootstrap(10**6, workers=2, executor=executor)
            study.effect(km2s.functionals.CDF(0), inference=inference)
    except KeyboardInterrupt:
        print("left", len(multiprocessing.active_children()), threading.active_count() - 1)
"""


@pytest.mark.skipif(os.name != "posix", reason="Sends SIGINT.")
@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_ctrl_c_stops_hours_of_work_and_leaves_no_worker(tmp_path, kind):
    (script := tmp_path / "endless.py").write_text(ENDLESS)
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(
        [sys.executable, script, kind],
        stdout=subprocess.PIPE,
        text=True,
        env=environment,
        start_new_session=True,
    ) as child:
        try:
            assert child.stdout.readline().startswith("running")
            child.send_signal(signal.SIGINT)  # To the parent alone, as a notebook sends it.
            assert child.communicate(timeout=60)[0].endswith("left 0 0\n")
        finally:
            if child.poll() is None:
                os.killpg(child.pid, signal.SIGKILL)
    assert not list(tmp_path.glob("km2s-*"))
