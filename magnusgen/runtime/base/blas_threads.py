"""Keeping BLAS to one thread during a call, since its idle threads spin on the cores that the kernels need.

A library's limit belongs either to the process, as with OpenBLAS's own threads, or to each thread, as with MKL and
OpenMP. The first caller lowers a limit of the process, and the last restores it. Every thread sees to its own.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

from threadpoolctl import LibController, ThreadpoolController

Limits = list[tuple[LibController, int]]


class _Libraries(NamedTuple):
    of_process: list[LibController]
    of_thread: list[LibController]


class _Process:
    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.libraries = _Libraries([], [])
        self.former: Limits = []


class _Thread(threading.local):
    def __init__(self) -> None:
        self.former: Limits = []  # the innermost call's come last


_process, _thread = _Process(), _Thread()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Limit every loaded BLAS to one thread within the block. Blocks may nest, and may run on several threads."""
    process, depth = _process, len(_thread.former)
    with process.lock:
        if not process.users:
            process.libraries = _libraries("scipy.linalg" in sys.modules)
        _thread.former += _lower(process.libraries.of_thread)
        if not process.users:
            process.former = _lower(process.libraries.of_process)
            _release()
        process.users += 1
    try:
        yield
    finally:
        with process.lock:
            process.users -= 1
            if not process.users:
                _restore(process.former)
                _release()
        _restore(_thread.former, depth)


def _lower(libraries: list[LibController]) -> Limits:
    """Set each limit to 1, and return what restores it."""
    former = [(library, library.num_threads) for library in libraries]
    return [(library, _set(library, 1, limit)) for library, limit in former if limit not in (None, 1)]


def _set(library: LibController, limit: int, former: int) -> int:
    """Set a library's limit, and return the value that restores it.

    MKL returns the thread's own former limit. That is 0 while the thread follows the process's, and must be so again.
    """
    answer = library.set_num_threads(limit)
    return answer if library.internal_api == "mkl" and library in _process.libraries.of_thread else former


def _restore(limits: Limits, keep: int = 0) -> None:
    while len(limits) > keep:
        library, limit = limits.pop()
        library.set_num_threads(limit)


def _release() -> None:
    """Enter and leave an empty limit, since threadpoolctl 3.8 ignores other threads until the setter has done so."""
    with _no_library().limit(limits=None):
        pass


@cache
def _no_library() -> ThreadpoolController:
    return ThreadpoolController().select(user_api=[])


@cache
def _libraries(has_scipy: bool) -> _Libraries:
    """Find the loaded libraries. The search is slow, so it is repeated only once SciPy has loaded its own BLAS."""
    loaded, found = ThreadpoolController(), _Libraries([], [])
    blas = loaded.select(user_api="blas").lib_controllers
    # Setting the limit of a BLAS on OpenMP also sets OpenMP's, which must then be restored too.
    on_openmp = any(getattr(library, "threading_layer", "") == "openmp" for library in blas)
    for library in loaded.select(user_api="openmp").lib_controllers * on_openmp + blas:
        (found.of_thread if _is_for_each_thread(library) else found.of_process).append(library)
    return found


def _is_for_each_thread(library: LibController) -> bool:
    """Return whether another thread can change its limit and leave ours as it is.

    This is found by trial, since it also depends on the version of threadpoolctl.
    """
    ours, theirs = library.num_threads, []
    if library.internal_api == "openblas" and library.threading_layer != "openmp":
        return False  # and raising its limit for a trial would start threads
    trial = 2 if ours == 1 else 1

    def change() -> None:
        library.set_num_threads(trial)
        theirs.append(library.num_threads)

    other = threading.Thread(target=change)
    other.start()
    other.join()
    if library.num_threads != ours:
        library.set_num_threads(ours)
        return False
    return theirs == [trial]


def _restore_in_child() -> None:
    """Restore the limits in a process that was forked during a call, since it never reaches that call's end."""
    global _process
    inherited, _process = _process, _Process()
    inherited.lock.release()
    if inherited.former:
        _restore(inherited.former)
        _release()
    _restore(_thread.former)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _process.lock.acquire(),
        after_in_parent=lambda: _process.lock.release(),
        after_in_child=_restore_in_child,
    )
