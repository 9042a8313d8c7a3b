"""All cores, through a plain thread pool around kernels that release the GIL.

Unlike Numba's own threading layers, this is safe to enter from several threads and after a fork.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numba
import threadpoolctl

Task = TypeVar("Task")

_MOST: int = vars(numba.config)["NUMBA_NUM_THREADS"]
_inside = threading.local()


def count() -> int:
    """NUMBA_NUM_THREADS, or what `numba.set_num_threads` chose."""
    try:
        numba.threading_layer()
    except ValueError:  # not started, so nothing was chosen; asking would start it
        return _MOST
    return numba.get_num_threads()


@cache
def _pool(pid: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(_MOST, "magnusgen")


def each(work: Callable[[Task], None], tasks: Sequence[Task]) -> None:
    """Call `work` on every task. The calling thread takes part, and an error or Ctrl-C stops the others."""
    n_helpers = 0 if hasattr(_inside, "stop") or len(tasks) < 2 else min(count(), len(tasks)) - 1
    if not n_helpers:
        for task in tasks:
            work(task)
        return
    turns, stop = iter(range(len(tasks))), threading.Event()

    def serve() -> None:
        _inside.stop = stop
        try:
            for k in turns:
                checkpoint()
                work(tasks[k])
        except _Stopped:
            pass
        except BaseException:
            stop.set()
            raise
        finally:
            del _inside.stop

    helpers = [_pool(os.getpid()).submit(serve) for _ in range(n_helpers)]
    try:
        serve()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    except BaseException:
        stop.set()
        wait([helper for helper in helpers if not helper.cancel()])
        raise


class _Stopped(Exception):
    """Another thread of the same call has failed."""


def checkpoint() -> None:
    """Long tasks call this, to end early when the call that they serve has failed."""
    if hasattr(_inside, "stop") and _inside.stop.is_set():
        raise _Stopped


def watched(call: Callable[[], None], stop: Callable[[], None]) -> None:
    """Run a long kernel beside this thread, which can then see Ctrl-C or a failure, and `stop` it."""
    with ThreadPoolExecutor(1, "magnusgen") as pool:
        try:
            future = pool.submit(call)
            while not wait([future], 0.05).done:
                checkpoint()
        except BaseException:
            stop()
            raise
    future.result()


class _Blas:
    """BLAS's thread limit belongs to the process, so the first caller sets it and the last restores it."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.limit: Any = None


@cache
def _blas(pid: int) -> _Blas:
    return _Blas()


@cache
def _libraries(has_scipy: bool) -> Any:
    """The search is slow, so it is repeated only once SciPy has loaded a BLAS of its own."""
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread, since its idle threads spin on the cores that the kernels need.

    From version 3.8, threadpoolctl ignores all other threads until the one that set a limit has left a `with` block.
    So each change ends with one, and any thread may make the next.
    """
    state = _blas(os.getpid())
    with state.lock:
        if not state.users:
            libraries = _libraries("scipy.linalg" in sys.modules)
            state.limit = libraries.limit(limits=1)
            with libraries.limit(limits=None):
                pass
        state.users += 1
    try:
        yield
    finally:
        with state.lock:
            state.users -= 1
            if not state.users:
                with state.limit:  # leaving restores it
                    pass
