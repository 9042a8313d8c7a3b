"""`expand`: one series from the first time, as in the paper."""

from functools import partial
from typing import Any

import numpy as np

from .base import checks, threads
from .base.limits import MAX_ODE_ORDER, check_memory, check_order
from .equations.equation import LinearSDE
from .noise.brownian import Brownian
from .noise.noise import DEFAULT_MODES
from .results.solution import Solution
from .schemes.truncation import Truncation
from .stepping.batches import Task, all_paths
from .stepping.request import Request, read_request
from .stepping.series import Series
from .stepping.timeline import lay_steps, timeline

DEFAULT_INTERVALS = 1000
DRIFT_WEIGHTS = {"equal": 1, "brownian": 2}


def expand(
    sde: LinearSDE,
    ts: Any,
    *,
    order: int,
    weighting: str = "equal",
    mesh: float | None = None,
    x0: Any = None,
    n_paths: int | None = None,
    rng: Any = None,
    brownian: Brownian | None = None,
    backend: str = "cpu",
    dtype: Any = None,
    progress: bool | None = None,
    executor: Any = None,
) -> Solution:
    """X_t = exp(Y¹_t + … + Yⁿ_t) x0, with the terms that `derive` shows. It holds only for short times.

    Args:
        order: n.
        weighting: "equal" counts B as 1, and "brownian" as 2.
        mesh: the longest interval for the integrals. By default those of `brownian`, or a thousandth of the span.

    The other arguments are those of `solve`.
    """
    request = read_request(sde, ts, x0, n_paths, rng, brownian, backend, dtype, progress, executor)
    check_order(order := checks.integer("order", order, 1, MAX_ODE_ORDER), sde.n_noises)
    cut = Truncation(order, DRIFT_WEIGHTS[checks.choice("weighting", weighting, tuple(DRIFT_WEIGHTS))], backend)
    if mesh is not None:
        mesh = checks.positive("mesh", mesh)
    elif brownian is None:
        mesh = float(request.ts[-1] - request.ts[0]) / DEFAULT_INTERVALS
    request.check_output()

    def run(request: Request) -> Solution:
        noise, saves = lay_steps(request, timeline(request), mesh, "mesh", DEFAULT_MODES)
        task = Task.of(request, noise, saves, partial(Series, cut))
        series = task.ready(request.model)
        stats = {"method": "expand", "order": order, "n_steps": len(series), "backend": backend, "weighting": weighting}
        logarithms = None if request.model.has_sparse else partial(_logarithms, task)
        return Solution(
            request.ts, all_paths(request, task, series), Brownian.of(noise), stats, sde, request.x0, logarithms
        )

    return request.serve(run)


def _logarithms(task: Task) -> np.ndarray:
    n_paths = task.noise.n_paths
    check_memory(n_paths * len(task.saves) * len(task.x0) ** 2 * task.x0.itemsize, "ys", "use fewer paths or times")
    series: Any = task.ready()
    with threads.serial_blas():
        return series.logarithms(range(n_paths))
