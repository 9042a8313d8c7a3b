"""`estimate`: averages over any number of paths, in constant memory."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .accuracy.choice import choose
from .accuracy.measures import Bias
from .accuracy.wishes import Wishes, read_wishes
from .averages.moments import Observable, all_moments
from .base import checks
from .equations.equation import LinearSDE
from .stepping.batches import warn
from .stepping.request import Request, read_request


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
    scheme: str | None = None,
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
    return request.serve(partial(_estimate, observable, read_wishes(request, order, dt, tol, scheme)))


def _estimate(f: Observable, wishes: Wishes, request: Request) -> Estimate:
    steps = choose([request], wishes, Bias(f.for_pilot, f.shape))
    task = steps.task(request)
    total = all_moments(request, task, task.ready(request.model), f)
    n = total.count
    warn(total.trouble, total.n_overflows, n, request.x0.dtype)
    stderr = np.sqrt(total.squares / (n * (n - 1))) if n > 1 else np.full(total.squares.shape, np.nan)
    return Estimate(total.mean[()], stderr[()], n, steps.stats)
