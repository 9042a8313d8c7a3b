"""Running tasks on all cores, through a plain thread pool around kernels that release the GIL.

Unlike Numba's own threading layers, this is safe to enter from several threads and after a fork.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

import numba

from .blas_threads import serial_blas

Task = TypeVar("Task")

_MOST: int = vars(numba.config)["NUMBA_NUM_THREADS"]
_inside = threading.local()


def count() -> int:
    """Return the number of threads to use: NUMBA_NUM_THREADS, or what `numba.set_num_threads` chose."""
    try:
        numba.threading_layer()
    except ValueError:  # not started, so nothing was chosen; asking would start it
        return _MOST
    return numba.get_num_threads()


@cache
def _pool(pid: int) -> ThreadPoolExecutor:
    """Return the pool of this process. Each process has its own, since threads do not survive a fork."""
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

    def assist() -> None:
        with serial_blas():
            serve()

    helpers = [_pool(os.getpid()).submit(assist) for _ in range(n_helpers)]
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
    """End the current task if the call that it serves has failed. Long tasks call this from time to time."""
    if hasattr(_inside, "stop") and _inside.stop.is_set():
        raise _Stopped


def watched(call: Callable[[], None], stop: Callable[[], None]) -> None:
    """Run a long kernel on another thread, so that this one can see Ctrl-C or a failure and then call `stop`."""
    with ThreadPoolExecutor(1, "magnusgen") as pool:
        try:
            future = pool.submit(call)
            while not wait([future], 0.05).done:
                checkpoint()
        except BaseException:
            stop()
            raise
    future.result()
