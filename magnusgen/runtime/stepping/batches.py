"""Running a task's paths here or on an executor. A worker gets the task's description and a range of paths."""

import pickle
import sys
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ..base import progress, threads
from ..base.grid import lazy_pieces, pieces
from ..base.limits import SCRATCH_BYTES
from ..base.progress import Tick
from ..engines.cuda import device
from ..engines.work import Trouble
from ..equations.equation import LinearSDE
from ..equations.model import Model
from ..equations.samples import PerPath
from ..jit.launch import GRAIN
from ..noise.noise import Noise
from .request import Request, submit

BATCH_NANOSECONDS = 5e9
MOST_WAITING = 1024  # batches handed to an executor at once


class Runner(Protocol):
    """Fills an array (paths, saved times, entries)."""

    cost: float  # nanoseconds for one path

    def __len__(self) -> int:
        """The number of steps."""

    def run(self, paths: range, out: np.ndarray, tick: Tick = ...) -> Trouble: ...


MakeRunner = Callable[[Model, np.ndarray, Noise, np.ndarray], Runner]


@dataclass(frozen=True)
class Task:
    """All that a worker needs. `runner(model, x0, noise, saves)` makes the `Runner`."""

    sde: LinearSDE
    start: float
    x0: np.ndarray  # (dim, columns)
    noise: Noise
    saves: np.ndarray
    runner: MakeRunner
    first_path: int = 0
    starts: PerPath | None = None

    @classmethod
    def of(cls, request: Request, noise: Noise, saves: np.ndarray, runner: MakeRunner) -> "Task":
        model = request.model
        return cls(model.sde, model.start, request.start, noise, saves, runner, starts=model.starts)

    def ready(self, model: Model | None = None) -> Runner:
        if model is None:
            model = Model(self.sde, self.start, self.x0.shape[1], self.first_path, self.starts)
            model.unit = float(self.x0[-1, 0].real) if model.has_offsets else 1.0
            model.evaluator.allows_complex = self.x0.dtype.kind == "c"
        return self.runner(model, self.x0, self.noise, self.saves)

    def empty(self, n_paths: int, on_device: bool = False) -> np.ndarray:
        shape = (n_paths, len(self.saves), self.sde.dim * self.x0.shape[1])
        return (device.cupy() if on_device else np).empty(shape, self.x0.dtype)

    def for_paths(self, paths: range) -> "Task":
        """The same without the samples, the starts and the given noise of other paths."""
        rows = slice(paths.start, paths.stop)
        sde, starts = self.sde.of_paths(rows), self.starts and self.starts.of_paths(rows)
        return replace(self, sde=sde, noise=self.noise.for_paths(paths), first_path=paths.start, starts=starts)


def batches(n_paths: int, cost: float, path_bytes: int = 0) -> Iterator[range]:
    """The paths in parts for an executor: about 64, each of seconds and megabytes at most."""
    size = min(max(n_paths / 64, 2e6 / cost), BATCH_NANOSECONDS / cost, 16 * SCRATCH_BYTES / (path_bytes + 1))
    return lazy_pieces(range(n_paths), max(1, int(size) // GRAIN) * GRAIN)


def spread(executor: Any, work: Callable[..., Any], task: Task, parts: Any, *extra: Any) -> Iterator[tuple[range, Any]]:
    """`work(task, paths, *extra)` for each part, in order. Dask runs a lost part again, with the same result."""
    waiting: deque[tuple[range, Any]] = deque()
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
    """xs, with a warning if paths went wrong."""
    out, trouble = task.empty(request.n_paths, request.on_device), Trouble.NONE
    with progress.bar(request.n_paths * len(runner), request.progress) as tick:
        if request.executor is None:
            trouble = runner.run(range(request.n_paths), out, tick)
        else:
            parts = batches(request.n_paths, runner.cost, out[0].nbytes)
            for paths, (part, found) in spread(request.executor, _paths, task, parts):
                out[paths.start : paths.stop], trouble = device.arrays_like(out).asarray(part), trouble | found
                tick(len(paths) * len(runner))
    warn(trouble, count_overflows(out) if Trouble.OVERFLOW in trouble else 0, request.n_paths, out.dtype)
    return out.reshape(*out.shape[:2], *request.x0.shape)


def count_overflows(out: np.ndarray) -> int:
    parts = pieces(range(len(out)), SCRATCH_BYTES // out[0].size)
    return len(out) - sum(int(np.isfinite(out[part.start : part.stop]).all(axis=(1, 2)).sum()) for part in parts)


def warn(trouble: Trouble, n_overflows: int, n_paths: int, dtype: np.dtype) -> None:
    notes = []
    if n_overflows:
        notes.append(f"{n_overflows} of {n_paths} paths overflowed {dtype}, and hold infinity or NaN")
    if Trouble.BLOW_UP in trouble:
        notes.append(
            "the steps are too long: commutators, which are largest at a boundary, made the solution blow up; "
            "give a smaller dt, or tol in its place"
        )
    if notes:
        warnings.warn("; ".join(notes), RuntimeWarning, stacklevel=_users_level())


def _users_level() -> int:
    """The stack level, seen from the caller, of the first frame outside this package."""
    frame: Any = sys._getframe(1)
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("magnusgen."):
        frame, level = frame.f_back, level + 1
    return level
