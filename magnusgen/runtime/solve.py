"""`solve`: the expansion, restarted on every step."""

from .accuracy.options import StepOptions
from .equations.equation import LinearSDE
from .equations.inputs import ExecutorLike, GradientLike, ParamsLike, PrecisionLike, RngLike, StartLike, TimesLike
from .noise.brownian import Brownian
from .parameters.base_study import BaseStudy, FrontEnd
from .parameters.study import read_any_study
from .results.solution import Solution
from .stepping.run import RunArguments


def solve(
    sde: LinearSDE | FrontEnd,
    ts: TimesLike,
    *,
    x0: StartLike = None,
    n_paths: int | None = None,
    rng: RngLike = None,
    brownian: Brownian | None = None,
    params: ParamsLike = None,
    gradient: GradientLike = None,
    normalize: bool = False,
    order: int | None = None,
    dt: float | None = None,
    tol: float | None = None,
    scheme: str | None = None,
    backend: str = "cpu",
    dtype: PrecisionLike = None,
    progress: bool | None = None,
    executor: ExecutorLike = None,
) -> Solution:
    """Solve `sde` from `ts[0]`, and keep each path at every time in `ts`.

    Args:
        x0: the start: None for the identity, a vector, a (d, m) matrix, or a `PerPath` of those.
        n_paths: 1 by default, or that of `brownian`.
        rng: None, an integer or a NumPy Generator.
        brownian: the noise to use, in place of `rng`. Without `dt` and `tol`, each of its intervals is a step.
        params: for each of `sde.parameters`, a number, a `PerPath`, a `Sampled`, or an array to sweep over.
        gradient: the parameters in which to differentiate.
        normalize: whether to keep each state as its direction in `xs`, and the logarithm of its norm in `log_norms`.
        order: where the series is cut. None chooses it.
        dt: the longest step.
        tol: in place of `dt`, a target for the mean relative error; 1e-3 by default.
        scheme: the kind of step: "series", "product" or "exact". None chooses it, unless `order` asks for the series.
        backend: "cpu" or "cuda".
        dtype: float64 or float32, or their complex forms.
        progress: whether to show a bar. None shows one when a terminal or notebook waits for two seconds.
        executor: a concurrent.futures.Executor or a Dask Client to spread the paths over.

    Returns:
        A `Solution`, whose `xs` has the shape (*sweep, n_paths, len(ts), *x0.shape).

    Example:
        >>> import magnusgen as mg
        >>> sde = mg.LinearSDE(drift=[[0, 1], [-1, 0]], diffusion=[[0, 0], [0.3, 0]])
        >>> mg.solve(sde, [0, 0.5, 1], x0=[1, 0], n_paths=100, tol=1e-4, rng=7).xs.shape
        (100, 3, 2)
    """
    given = RunArguments(n_paths, rng, brownian, backend, dtype, progress, executor)
    study = read_any_study(sde, params, gradient, ts, x0, given, normalize)
    return solve_study(study, study.step_options(order, dt, tol, scheme))


def solve_study(study: BaseStudy, options: StepOptions) -> Solution:
    study.check_output()

    def run(study: BaseStudy) -> Solution:
        study = study.balanced(options)
        task, steps = study.task(options, study.path_error(options))
        runner = task.ready()
        stats = {"method": "solve", **steps.stats, "gaussians": runner.modes}
        return Solution.of(study, study.all_paths(task, runner), steps.noise, stats)

    return study.serve(run)
