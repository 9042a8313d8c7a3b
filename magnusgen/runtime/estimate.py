"""`estimate`: averages over any number of paths, in constant memory."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from .base import checks, threads
from .base.grid import lazy_pieces, pieces
from .base.limits import SCRATCH_BYTES
from .base.progress import Tick, bar, no_tick
from .engines.cuda import device
from .engines.work import Trouble
from .equations.equation import LinearSDE
from .jit import launch
from .solve import stepped_task
from .stepping.batches import Runner, Task, batches, count_overflows, spread, warn
from .stepping.request import Request, read_request

CHUNKS_AT_ONCE = 256
DEVICE_CHUNK_BYTES = 1 << 27


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """The mean of f over `n_paths` paths, and its standard error, entry by entry."""

    mean: np.ndarray
    stderr: np.ndarray
    n_paths: int
    stats: dict[str, Any]

    def __repr__(self) -> str:
        if np.size(self.mean) <= 4:
            mean = " ".join(f"{x:.6g}" for x in np.ravel(self.mean))
            stderr = " ".join(f"{x:.2g}" for x in np.ravel(self.stderr))
            return f"Estimate([{mean}] ± [{stderr}], n_paths={self.n_paths})"
        return f"Estimate(shape {self.mean.shape}, largest stderr {self.stderr.max():.2g}, n_paths={self.n_paths})"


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


def estimate(
    sde: LinearSDE,
    ts: Any,
    f: Callable[[np.ndarray], Any] | None = None,
    *,
    n_paths: int,
    x0: Any = None,
    rng: Any = None,
    order: int | None = None,
    dt: float | None = None,
    tol: float | None = None,
    backend: str = "cpu",
    dtype: Any = None,
    progress: bool | None = None,
    executor: Any = None,
) -> Estimate:
    """Average `f(xs)` without keeping the paths.

    Args:
        f: takes a chunk of shape (n, len(ts), *x0.shape) and returns (n, ...). None is the identity.
            Several threads call it at once. With the backend "cuda" and a CuPy `x0`, chunks are CuPy arrays.
        tol: a target for ‖bias‖ over the mean of ‖f‖, for smooth `f`.

    The other arguments are those of `solve`.
    """
    if f is not None and not callable(f):
        raise TypeError(f"f must be None or a function of a chunk of paths, got {checks.show(f)}")
    if n_paths is None:
        raise TypeError("n_paths must be an integer, got None")
    request = read_request(sde, ts, x0, n_paths, rng, None, backend, dtype, progress, executor)
    observable = Observable(f, request.x0.shape, backend, request.on_device or (backend == "cuda" and f is None))
    return request.serve(partial(_estimate, observable, order, dt, tol))


def _estimate(f: Observable, order: Any, dt: Any, tol: Any, request: Request) -> Estimate:
    method, task = stepped_task(request, order, dt, tol, f.for_pilot)
    runner, total = task.ready(request.model), None
    with bar(request.n_paths * len(runner), request.progress) as tick:
        if request.executor is None:
            total = _moments(task, runner, range(request.n_paths), f, tick)
        else:
            parts = batches(request.n_paths, runner.cost)
            for paths, found in spread(request.executor, _remote_moments, task, parts, f):
                total = total.merged(found) if total else found
                tick(len(paths) * len(runner))
    assert total is not None
    n = total.count
    warn(total.trouble, total.n_overflows, n, request.x0.dtype)
    stderr = np.sqrt(total.squares / (n * (n - 1))) if n > 1 else np.full(total.squares.shape, np.nan)
    stats = {"order": method.order, "n_steps": len(runner), "backend": request.backend}
    return Estimate(total.mean[()], stderr[()], n, stats)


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
