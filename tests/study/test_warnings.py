"""A plugin's warnings, and a pool's workers, are left as they were."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import pytest
from helpers import point, study_of
from threadpoolctl import threadpool_info, threadpool_limits

import km2s
from km2s.functionals import CDF

STUDY = study_of(km2s.simulate.paper(1, 200, rng=0).data)


class Coded(UserWarning):
    def __init__(self, code, text):
        super().__init__(f"{code}: {text}")
        self.code = code


def chatty(f):
    warnings.warn(Coded(7, "mine"), stacklevel=1)
    return f.cdf(0)


def test_a_plugins_warning_passes_as_it_was_raised():
    with pytest.warns(Coded) as caught:
        point(STUDY, chatty)
    assert [(w.message.code, w.filename) for w in caught] == [(7, __file__)]
    with warnings.catch_warnings(record=True, action="always") as caught:
        warnings.filterwarnings("ignore", module=__name__)
        point(STUDY, chatty)
    assert not caught


def state():
    with warnings.catch_warnings(record=True, action="always") as caught:
        km2s.core.warn("heard")
    threads = [library["num_threads"] for library in threadpool_info()]
    return len(caught), threads, id(warnings.filters), id(warnings._showwarnmsg_impl)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_pool_that_forks_at_the_first_task_is_left_as_it_was():
    with threadpool_limits(2), ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        STUDY.effect(CDF(0), inference=km2s.Bootstrap(99, executor=pool), rng=0)
        assert pool.submit(state).result() == state()
