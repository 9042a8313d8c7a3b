"""The mean of f over chunks of paths, and the sum of squares about it."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..base import checks, threads
from ..base.grid import lazy_pieces, pieces
from ..base.limits import SCRATCH_BYTES
from ..base.progress import Tick, bar, no_tick
from ..engines.cuda import device
from ..engines.work import Trouble
from ..jit import launch
from ..stepping.batches import Runner, Task, batches, count_overflows, spread
from ..stepping.request import Request

CHUNKS_AT_ONCE = 256
DEVICE_CHUNK_BYTES = 1 << 27


class Observable(NamedTuple):
    """The user's f, checked, and where its chunks are made."""

    f: Callable[[np.ndarray], Any] | None
    shape: tuple[int, ...]  # of x0
    backend: str
    on_device: bool

    def __call__(self, xs: np.ndarray) -> np.ndarray:
        values = xs if self.f is None else self.f(xs)
        values = values if checks.is_on_device(values) else np.asarray(values)
        if values.dtype.kind not in "biufc":
            raise TypeError(f"f must return numbers, got {checks.show(values.tolist())}")
        if values.shape[:1] != xs.shape[:1] or not values.size:
            raise ValueError(f"f must return a row for each path: it got shape {xs.shape}, and returned {values.shape}")
        return values

    def for_pilot(self, xs: np.ndarray) -> np.ndarray:
        """Pilots run on the host, but f always sees one kind of array."""
        return checks.on_host(self(device.cupy().asarray(xs) if self.on_device and self.f else xs))


class Moments(NamedTuple):
    count: int  # type: ignore[assignment]
    mean: np.ndarray
    squares: np.ndarray  # summed about the mean
    n_overflows: int
    trouble: Trouble

    def merged(self, other: "Moments") -> "Moments":
        """Chan, Golub and LeVeque's update, which does not cancel."""
        if other.mean.shape != self.mean.shape:
            raise ValueError(f"f must return one shape for each path, got {self.mean.shape} and {other.mean.shape}")
        count = self.count + other.count
        with np.errstate(over="ignore", invalid="ignore"):
            gap = other.mean - self.mean
            mean = self.mean + gap * (other.count / count)
            squares = self.squares + other.squares + abs(gap) ** 2 * (self.count * other.count / count)
        return Moments(count, mean, squares, self.n_overflows + other.n_overflows, self.trouble | other.trouble)


def all_moments(request: Request, task: Task, runner: Runner, f: Observable) -> Moments:
    """Of all the request's paths, here or on its executor."""
    with bar(request.n_paths * len(runner), request.progress) as tick:
        if request.executor is None:
            return _moments(task, runner, range(request.n_paths), f, tick)
        total = None
        for paths, found in spread(request.executor, _remote_moments, task, batches(request.n_paths, runner.cost), f):
            total = total.merged(found) if total else found
            tick(len(paths) * len(runner))
    assert total is not None
    return total


def _remote_moments(task: Task, paths: range, f: Observable) -> Moments:
    with threads.serial_blas():
        return _moments(task, task.ready(), paths, f, no_tick)


def _moments(task: Task, runner: Runner, paths: range, f: Observable, tick: Tick) -> Moments:
    """Chunks are merged in their own order, so the number of threads does not change the result."""
    size, at_once = _chunking(f.backend, len(paths), task.empty(1).nbytes, runner.cost)
    found: dict[int, Moments] = {}

    def chunk(some: range) -> None:
        out = task.empty(len(some), f.on_device)
        trouble = runner.run(some, out, tick)
        n_overflows = count_overflows(out) if Trouble.OVERFLOW in trouble else 0
        values = f(out.reshape(*out.shape[:2], *f.shape))
        found[some.start] = Moments(len(some), *_reduced(values), n_overflows, trouble)

    def merged_chunks(group: range) -> Moments:
        threads.each(chunk, pieces(group, size))
        return reduce(Moments.merged, map(found.pop, sorted(found)))

    return reduce(Moments.merged, map(merged_chunks, lazy_pieces(paths, size * at_once)))


def _chunking(backend: str, n_paths: int, path_bytes: int, cost: float) -> tuple[int, int]:
    """The paths in a chunk, and the chunks that threads share out. A device takes one large chunk at a time."""
    if backend == "cuda":
        return max(1, min(DEVICE_CHUNK_BYTES, device.room() // 4) // path_bytes), 1
    wanted = min(SCRATCH_BYTES / 4 / path_bytes, max(n_paths / 16, 2e5 / cost))
    at_once = int(np.clip(64 * SCRATCH_BYTES // path_bytes, 2, CHUNKS_AT_ONCE))
    return max(1, int(wanted) // launch.GRAIN) * launch.GRAIN, at_once


def _reduced(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the first axis, and the sum of squares about it."""
    if checks.is_on_device(values):
        return _reduced_on_device(values)
    values = np.ascontiguousarray(values, complex if values.dtype.kind == "c" else float)
    flat = values.reshape(len(values), -1).view(float)
    mean, squares = np.empty((2, flat.shape[1]))
    launch.kernel("moments", 1, 1, flat.dtype).call(flat.reshape(-1), mean, squares)
    return mean.view(values.dtype).reshape(values.shape[1:]), squares.reshape(*values.shape[1:], -1).sum(axis=-1)


def _reduced_on_device(values: Any) -> tuple[np.ndarray, np.ndarray]:
    values = values.astype(complex if values.dtype.kind == "c" else float, copy=False)
    mean = values[0] + (values - values[0]).mean(axis=0)  # as in the kernel, so that a constant is exact
    return mean.get(), (abs(values - mean) ** 2).sum(axis=0).get()
