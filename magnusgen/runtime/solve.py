"""`solve`: the expansion, restarted on every step."""

from typing import Any

from .accuracy.choice import choose
from .accuracy.wishes import Wishes, read_wishes
from .equations.equation import LinearSDE
from .noise.brownian import Brownian
from .results.solution import Solution
from .schemes.step import Step
from .stepping.batches import all_paths
from .stepping.march import March
from .stepping.request import Request, read_request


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
    scheme: str | None = None,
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
        scheme: the kind of step: "series", "product" or "exact". None chooses it, unless `order` asks for the series.
        backend: "cpu" or "cuda".
        dtype: float64 or float32, or their complex forms.
        progress: whether to show a bar. None shows one when a terminal or notebook waits for two seconds.
        executor: a concurrent.futures.Executor or a Dask Client to spread the paths over.
    """
    request = read_request(sde, ts, x0, n_paths, rng, brownian, backend, dtype, progress, executor)
    return solve_request(request, read_wishes(request, order, dt, tol, scheme))


def solve_request(request: Request, wishes: Wishes, emitted: Step | None = None) -> Solution:
    request.check_output()

    def run(request: Request) -> Solution:
        steps = choose([request], wishes, emitted=emitted)
        runner = March.of(steps.method, request.model, request.start, steps.noise, steps.saves)
        stats = {"method": "solve", **steps.stats, "gaussians": runner.plan.step.modes}
        xs = all_paths(request, steps.task(request), runner)
        return Solution(request.ts, xs, Brownian.of(steps.noise), stats, request.model.sde, request.x0)

    return request.serve(run)
