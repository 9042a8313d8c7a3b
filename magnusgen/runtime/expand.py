"""`expand`: one series from the first time, as in the paper."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from .base import checks, threads
from .base.limits import MAX_ODE_ORDER, check_memory, check_order
from .equations.equation import LinearSDE
from .equations.signals import landmarks
from .noise.brownian import Brownian
from .noise.noise import DEFAULT_MODES
from .parameters.study import Study, read_study
from .results.solution import Solution
from .schemes.truncation import Truncation
from .stepping.batches import all_paths
from .stepping.series import Series
from .stepping.task import Task
from .stepping.time_grid import lay_steps
from .stepping.timeline import timeline

DEFAULT_INTERVALS = 1000
FEATURE_TOL = 1e-3  # to which the default mesh follows the jumps and pulses of a formula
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
    params: Mapping[Any, Any] | None = None,
    gradient: Any = None,
    normalize: bool = False,
    backend: str = "cpu",
    dtype: Any = None,
    progress: bool | None = None,
    executor: Any = None,
) -> Solution:
    """X_t = exp(Y¹_t + … + Yⁿ_t) x0, with the terms that `derive` shows. It holds only for short times.

    Args:
        order: n.
        weighting: "equal" counts B as 1, and "brownian" as 2.
        mesh: the longest interval for the integrals. By default those of `brownian`, or a thousandth of the span,
            and shorter at the jumps and pulses of a formula.

    The other arguments are those of `solve`.
    """
    study = read_study(
        sde, params, gradient, ts, x0, n_paths, rng, brownian, backend, dtype, progress, executor, normalize
    )
    if sde.field_noise:
        raise ValueError("expand has no series for field noise, or for over 64 additive noises; use mg.solve")
    check_order(order := checks.integer("order", order, 1, MAX_ODE_ORDER), sde.n_noises)
    cut = Truncation(order, DRIFT_WEIGHTS[checks.choice("weighting", weighting, tuple(DRIFT_WEIGHTS))], backend)
    is_default = mesh is None and brownian is None
    if mesh is not None:
        mesh = checks.positive("mesh", mesh)
    elif brownian is None:
        mesh = float(study.first.ts[-1] - study.first.ts[0]) / DEFAULT_INTERVALS
    study.check_output()

    def run(study: Study) -> Solution:
        request = study.first
        has_marks = is_default and any(request.model.varies) and len(landmarks(request.model, *request.ts[[0, -1]]))
        line = timeline(request, FEATURE_TOL if has_marks else None)
        noise, saves = lay_steps(request, line, mesh, "mesh", DEFAULT_MODES)
        task = Task.of(study.members, noise, saves, partial(Series, cut))
        series = task.ready()
        stats = {"method": "expand", "order": order, "n_steps": len(series), "backend": backend, "weighting": weighting}
        plain = Task.of(study.points, noise, saves, task.runner).for_paths(range(noise.n_paths))
        logarithms = None if request.model.has_sparse else partial(_logarithms, cut, plain, study.params.shape)
        return Solution.of(study, all_paths(request, task, series), noise, stats, logarithms)

    return study.serve(run)


def _logarithms(cut: Truncation, task: Task, sweep: tuple[int, ...]) -> np.ndarray:
    n_paths, x0 = task.noise.n_paths, task.members[0].x0
    n_matrices = len(task.members) * n_paths * len(task.saves)
    check_memory(n_matrices * len(x0) ** 2 * x0.itemsize, "ys", "use fewer paths or times")
    with threads.serial_blas():
        each = (Series(cut, member.ready(0), member.x0, task.noise, task.saves) for member in task.members)
        found = [series.logarithms(range(n_paths)) for series in each]
    return np.reshape(found, sweep + found[0].shape) if sweep else found[0]
