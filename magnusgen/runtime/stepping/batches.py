"""Running a task's paths here or on an executor. A worker gets the task's description and a range of paths."""

import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from typing import TypeVar

from ..base import progress, threads
from ..base.grid import lazy_pieces
from ..base.limits import SCRATCH_BYTES
from ..engines.cuda import device
from ..engines.work import Trouble
from ..jit.launch import GRAIN
from .loop import Runner
from .run import Run, submit
from .state import State
from .task import Task

BATCH_NANOSECONDS = 5e9
MOST_WAITING = 1024  # batches handed to an executor at once

Found = TypeVar("Found")


def batches(n_paths: int, cost: float, path_bytes: int = 0) -> Iterator[range]:
    """Cut the paths into about 64 batches for an executor, each of which takes seconds and megabytes at most."""
    size = min(max(n_paths / 64, 2e6 / cost), BATCH_NANOSECONDS / cost, 16 * SCRATCH_BYTES / (path_bytes + 1))
    return lazy_pieces(range(n_paths), max(1, int(size) // GRAIN) * GRAIN)


def spread(
    executor: Executor, work: Callable[..., Found], task: Task, parts: Iterable[range], *extra: object
) -> Iterator[tuple[range, Found]]:
    """Yield `work(task, paths, *extra)` for each batch, in order. Dask runs a lost one again, with the same result."""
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


def _run_batch(task: Task, paths: range) -> tuple[State, Trouble]:
    out = task.empty(len(paths))
    with threads.serial_blas():
        return out, task.ready().run(paths, out)


def all_paths(run: Run, task: Task, runner: Runner) -> tuple[State, Trouble]:
    """Return the saved state of all paths. `runner` is that of the task, and it runs them unless an executor does."""
    out, trouble = task.empty(run.n_paths, run.on_device), Trouble.NONE
    with progress.bar(run.n_paths * runner.n_steps, run.progress) as tick:
        if run.executor is None:
            return out, runner.run(range(run.n_paths), out, tick)
        parts = batches(run.n_paths, runner.cost, task.path_bytes)
        for paths, (batch, found) in spread(run.executor, _run_batch, task, parts):
            for name, whole in out.items():
                whole[paths.start : paths.stop] = device.arrays_like(whole).asarray(batch[name])
            trouble |= found
            tick(len(paths) * runner.n_steps)
    return out, trouble
