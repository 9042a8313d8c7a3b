"""Running a task's paths here or on an executor. A worker gets the task's description and a range of paths."""

import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from typing import Protocol, TypeVar

import numpy as np

from ..base import progress, threads
from ..base.grid import lazy_pieces
from ..base.limits import SCRATCH_BYTES
from ..engines.cuda import device
from ..engines.work import Trouble
from ..jit.launch import GRAIN
from .losses import Losses
from .request import Request, submit
from .task import Runner as Runner
from .task import Task as Task
from .underflow import warn_of_underflow

BATCH_NANOSECONDS = 5e9
MOST_WAITING = 1024  # batches handed to an executor at once

Found = TypeVar("Found")


class Divisible(Protocol):
    def for_paths(self, paths: range) -> object:
        """What a worker needs for these paths."""


def batches(n_paths: int, cost: float, path_bytes: int = 0) -> Iterator[range]:
    """The paths in parts for an executor: about 64, each of seconds and megabytes at most."""
    size = min(max(n_paths / 64, 2e6 / cost), BATCH_NANOSECONDS / cost, 16 * SCRATCH_BYTES / (path_bytes + 1))
    return lazy_pieces(range(n_paths), max(1, int(size) // GRAIN) * GRAIN)


def spread(
    executor: Executor, work: Callable[..., Found], task: Divisible, parts: Iterable[range], *extra: object
) -> Iterator[tuple[range, Found]]:
    """`work(task, paths, *extra)` for each part, in order. Dask runs a lost part again, with the same result."""
    waiting: deque[tuple[range, Future[Found]]] = deque()
    try:
        for paths in parts:
            waiting.append((paths, submit(executor, work, task.for_paths(paths), paths, *extra)))
            if len(waiting) >= MOST_WAITING:
                yield waiting[0][0], waiting.popleft()[1].result()
        while waiting:
            yield waiting[0][0], waiting[0][1].result()
            waiting.popleft()
    except (pickle.PicklingError, AttributeError) as error:
        if "pickle" not in str(error) and "local object" not in str(error):
            raise
        raise TypeError(
            f"executor cannot send f or a coefficient function to its workers ({error}); "
            "define it at the top level of a module, or use a Dask Client"
        ) from error
    finally:
        for _, future in waiting:
            future.cancel()


def _paths(task: Task, paths: range) -> tuple[np.ndarray, Trouble]:
    out = task.empty(len(paths))
    with threads.serial_blas():
        return out, task.ready().run(paths, out)


def all_paths(request: Request, task: Task, runner: Runner) -> np.ndarray:
    """What `runner` fills in, with a warning if paths went wrong."""
    out, trouble = task.empty(request.n_paths, request.on_device), Trouble.NONE
    with progress.bar(request.n_paths * len(runner), request.progress) as tick:
        if request.executor is None:
            trouble = runner.run(range(request.n_paths), out, tick)
        else:
            parts = batches(request.n_paths, runner.cost, out[0].nbytes)
            for paths, (part, found) in spread(request.executor, _paths, task, parts):
                out[paths.start : paths.stop], trouble = device.arrays_like(out).asarray(part), trouble | found
                tick(len(paths) * len(runner))
    Losses.of(out, trouble).warn(request.n_paths, out.dtype, request.model)
    warn_of_underflow(request, out)
    return out
