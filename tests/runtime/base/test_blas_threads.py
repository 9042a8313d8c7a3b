"""BLAS's limits: of the library that is installed, and of stand-ins for both kinds of limit."""

import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import threadpoolctl

from magnusgen.runtime.base import blas_threads, threads
from magnusgen.runtime.base.blas_threads import serial_blas


class Mkl:
    """As in MKL, a thread's own limit of 0 means that of the process, and setting it returns the former one."""

    internal_api, threading_layer = "mkl", "intel"

    def __init__(self, is_for_each_thread):
        self.common, self.own = 4, threading.local() if is_for_each_thread else SimpleNamespace()

    @property
    def num_threads(self):
        return getattr(self.own, "limit", 0) or self.common

    def set_num_threads(self, limit):
        former, self.own.limit = getattr(self.own, "limit", 0), limit
        return former


@pytest.fixture
def install(monkeypatch):
    def installed(library):
        selected = SimpleNamespace(lib_controllers=[library])
        monkeypatch.setattr(blas_threads, "ThreadpoolController", lambda: SimpleNamespace(select=lambda **_: selected))
        blas_threads._libraries.cache_clear()
        return library

    with serial_blas():
        pass
    yield installed
    blas_threads._libraries.cache_clear()


@pytest.mark.parametrize("is_for_each_thread", [True, False])
def test_calls_that_overlap_leave_every_thread_as_it_was(install, is_for_each_thread):
    library, first, last = install(Mkl(is_for_each_thread)), serial_blas(), serial_blas()
    with ThreadPoolExecutor(1) as other:

        def limits():
            return library.num_threads, other.submit(lambda: library.num_threads).result()

        first.__enter__()
        other.submit(last.__enter__).result()
        assert limits() == (1, 1)
        first.__exit__(None, None, None)
        assert limits() == (4 if is_for_each_thread else 1, 1)
        other.submit(last.__exit__, None, None, None).result()
        assert limits() == (4, 4)


def test_a_thread_follows_the_limit_of_the_process_again(install):
    library = install(Mkl(True))
    with serial_blas(), serial_blas():
        pass
    library.common = 3
    assert library.num_threads == 3


@pytest.mark.skipif(threads.count() < 2, reason="there is one thread")
def test_the_threads_that_share_the_work_lower_their_own_limits(install):
    library, both, seen = install(Mkl(True)), threading.Barrier(2, timeout=60), []
    with serial_blas():
        threads.each(lambda _: (both.wait(), seen.append(library.num_threads)), range(2))
    assert seen == [1, 1]


TWO_THREADS = {"OPENBLAS_NUM_THREADS": 2, "OMP_NUM_THREADS": 2}
needs_limit = pytest.mark.skipif(not threadpoolctl.threadpool_info(), reason="this BLAS has no thread limit")


@needs_limit
def test_any_thread_may_restore_blas_and_then_set_its_own_limit(python):
    code = """
import numpy, threadpoolctl
from concurrent.futures import ThreadPoolExecutor
from magnusgen.runtime.base.blas_threads import serial_blas
def show():
    print(*{library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"})
def own():
    with threadpoolctl.threadpool_limits(1):
        show()
first, last, other = serial_blas(), serial_blas(), ThreadPoolExecutor(1)
show()
first.__enter__()
other.submit(last.__enter__).result()
first.__exit__(None, None, None)
other.submit(show).result()
other.submit(last.__exit__, None, None, None).result()
show()
own()
"""
    before, during, after, own = python(code, **TWO_THREADS).splitlines()
    assert (after, during, own) == (before, "1", "1")


@needs_limit
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork")
def test_a_pool_that_forks_during_a_call_gets_the_limit_from_before_it(python):
    code = """
import multiprocessing, numpy, threadpoolctl
from concurrent.futures import ProcessPoolExecutor
from magnusgen.runtime.base.blas_threads import serial_blas
def limit():
    return max(library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas")
def inside():
    with serial_blas():
        return limit()
before = limit()
with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool, serial_blas():
    print(before, *(pool.submit(ask).result() for ask in (limit, inside, limit)), limit())
"""
    before, *found = python(code, **TWO_THREADS).split()
    assert found == [before, "1", before, "1"]
