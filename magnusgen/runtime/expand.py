"""`expand`: one series from the first time, as in the paper."""

from functools import partial

import numpy as np

from .base import checks, threads
from .base.combinations import check_combination
from .base.limits import MAX_ODE_ORDER, check_memory, check_order
from .equations.equation import LinearSDE
from .equations.inputs import ExecutorLike, GradientLike, ParamsLike, PrecisionLike, RngLike, StartLike, TimesLike
from .equations.signals import landmarks
from .noise.brownian import Brownian
from .noise.noise import DEFAULT_MODES
from .parameters.base_study import FrontEnd, linear_only
from .parameters.study import Study, read_study
from .results.solution import Solution
from .schemes.truncation import Truncation
from .stepping.request import LinearMember, linear_task
from .stepping.run import RunArguments
from .stepping.series import series_runner
from .stepping.state import Part
from .stepping.task import Task, by_member
from .stepping.time_grid import lay_steps
from .stepping.timeline import timeline

DEFAULT_INTERVALS = 1000
FEATURE_TOL = 1e-3  # to which the default mesh follows the jumps and pulses of a formula
DRIFT_WEIGHTS = {"equal": 1, "brownian": 2}


def expand(
    sde: LinearSDE | FrontEnd,
    ts: TimesLike,
    *,
    order: int,
    weighting: str = "equal",
    mesh: float | None = None,
    x0: StartLike = None,
    n_paths: int | None = None,
    rng: RngLike = None,
    brownian: Brownian | None = None,
    params: ParamsLike = None,
    gradient: GradientLike = None,
    normalize: bool = False,
    backend: str = "cpu",
    dtype: PrecisionLike = None,
    progress: bool | None = None,
    executor: ExecutorLike = None,
) -> Solution:
    """X_t = exp(Y¹_t + … + Yⁿ_t) x0, with the terms that `derive` shows. It holds only for short times.

    Args:
        order: n.
        weighting: "equal" counts B as 1, and "brownian" as 2.
        mesh: the longest interval for the integrals. By default those of `brownian`, or a thousandth of the span,
            and shorter at the jumps and pulses of a formula.

    The other arguments are those of `solve`.

    Returns:
        A `Solution`. For a dense equation its `ys` holds each Y, of the shape (*sweep, n_paths, len(ts), d, d).

    Example:
        >>> import magnusgen as mg
        >>> sde = mg.LinearSDE(drift=[[0, 1], [-1, 0]], diffusion=[[0, 0], [0.3, 0]])
        >>> mg.expand(sde, [0, 0.1, 0.2], order=3, n_paths=4, rng=7).ys.shape
        (4, 3, 2, 2)
    """
    given = RunArguments(n_paths, rng, brownian, backend, dtype, progress, executor)
    sde = linear_only("expand", sde)
    study = read_study(sde, params, gradient, ts, x0, given, normalize)
    check_combination({"expand": True, "field noise": sde.field_noise})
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
        evaluator = request.model.evaluator
        has_marks = is_default and any(evaluator.varies) and len(landmarks(evaluator, *request.ts[[0, -1]]))
        line = timeline(request, [evaluator], FEATURE_TOL if has_marks else None)
        noise, saves = lay_steps(request, line, mesh, "mesh", DEFAULT_MODES)
        task = linear_task(study.members, noise, saves, partial(series_runner, cut))
        runner = task.ready()
        stats = {"method": "expand", "order": order, "n_steps": runner.n_steps, "backend": backend}
        of_y = linear_task(study.points, noise, saves, task.runner, {"y": Part(request.model.dim**2, request.x0.dtype)})
        logarithms = None if request.model.has_sparse else partial(_logarithms, of_y, study.params.shape)
        return Solution.of(study, study.all_paths(task, runner), noise, stats | {"weighting": weighting}, logarithms)

    return study.serve(run)


def _logarithms(task: Task[LinearMember], sweep: tuple[int, ...]) -> np.ndarray:
    n_paths, dim = task.noise.n_paths, task.members[0].model.dim
    check_memory(n_paths * task.path_bytes, "ys", "use fewer paths or times")
    with threads.serial_blas():
        ys = by_member(task.run(n_paths)["y"], len(task.members))
    return ys.reshape(*sweep, n_paths, len(task.saves), dim, dim)
