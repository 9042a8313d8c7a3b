"""`solve`: the expansion, restarted on every step."""

from functools import partial
from typing import Any

from .accuracy import choice
from .equations.equation import LinearSDE
from .noise.brownian import Brownian
from .results.solution import Solution
from .schemes.step import Scheme
from .stepping.batches import Task, all_paths
from .stepping.march import march
from .stepping.plan import Method
from .stepping.request import Request, read_request
from .stepping.timeline import lay_steps, timeline


def solve(
    sde: LinearSDE,
    ts: Any,
    *,
    x0: Any = None,
    n_paths: int | None = None,
    rng: Any = None,
    brownian: Brownian | None = None,
    order: int | None = None,
    dt: float | None = None,
    tol: float | None = None,
    backend: str = "cpu",
    dtype: Any = None,
    progress: bool | None = None,
    executor: Any = None,
) -> Solution:
    """Solve `sde` from `ts[0]`, and keep each path at every time in `ts`.

    Args:
        x0: the start: None for the identity, a vector, or a (d, m) matrix.
        n_paths: 1 by default, or that of `brownian`.
        rng: None, an integer or a NumPy Generator.
        brownian: the noise to use, in place of `rng`. Without `dt` and `tol`, each of its intervals is a step.
        order: where the series is cut. None chooses it.
        dt: the longest step.
        tol: in place of `dt`, a target for the mean relative error; 1e-3 by default.
        backend: "cpu" or "cuda".
        dtype: float64 or float32, or their complex forms.
        progress: whether to show a bar. None shows one when a terminal or notebook waits for two seconds.
        executor: a concurrent.futures.Executor or a Dask Client to spread the paths over.
    """
    request = read_request(sde, ts, x0, n_paths, rng, brownian, backend, dtype, progress, executor)
    return solve_request(request, order, dt, tol)


def solve_request(request: Request, order: Any, dt: Any, tol: Any, emitted: Scheme | None = None) -> Solution:
    request.check_output()

    def run(request: Request) -> Solution:
        method, task = stepped_task(request, order, dt, tol, emitted=emitted)
        runner = task.ready(request.model)
        stats = {"method": "solve", "order": method.order, "n_steps": len(runner), "backend": request.backend}
        stats["gaussians"] = runner.plan.scheme.modes  # type: ignore[attr-defined]
        xs = all_paths(request, task, runner)
        return Solution(request.ts, xs, task.brownian, stats, request.model.sde, request.x0)

    return request.serve(run)


def stepped_task(
    request: Request, order: Any, dt: Any, tol: Any, f: choice.Function | None = None,
    emitted: Scheme | None = None,
) -> tuple[Method, Task]:  # fmt: skip
    """Choose the method and lay the steps. With `f`, they need only be good for its mean."""
    order, dt, tol = choice.read_accuracy(request, order, dt, tol)
    line = timeline(request, seeks_jumps=tol is not None)
    if tol is None:
        method = choice.for_step(request, order, is_mean=f is not None)
    else:
        method, dt = choice.for_tol(request, line, order, tol, f)
    brownian, saves = lay_steps(request, line, dt, "dt" if tol is None else "tol", method.modes)
    method = method._replace(modes=brownian._modes, emitted=emitted)
    return method, Task.of(request, brownian, saves, partial(march, method))
