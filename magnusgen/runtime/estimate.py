"""`estimate`: averages over any number of paths, in constant memory."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .accuracy.options import StepOptions
from .averages.average import average
from .averages.observable import Observable
from .averages.sampling import Sampling, read_sampling
from .base import checks
from .base.combinations import SPARSE_MASS, check_combination
from .equations.equation import LinearSDE
from .equations.inputs import (
    ExecutorLike,
    ForEstimate,
    GradientLike,
    ParamsLike,
    PrecisionLike,
    RngLike,
    StartLike,
    TimesLike,
)
from .parameters import averaging
from .parameters.base_study import BaseStudy, FrontEnd
from .parameters.derivative import read_derivative
from .parameters.directions import with_directions
from .parameters.study import Study, read_any_study
from .results.estimate import Estimate
from .reverse.averaging import reverse_average
from .stepping.run import RunArguments, read_flag
from .stepping.task import Task


def estimate(
    sde: LinearSDE | FrontEnd,
    ts: TimesLike,
    f: Callable[[np.ndarray], ArrayLike] | None = None,
    *,
    n_paths: int | None = None,
    stderr: float | None = None,
    sampling: str = "random",
    control: bool = False,
    x0: StartLike = None,
    rng: RngLike = None,
    params: ParamsLike = None,
    gradient: GradientLike = None,
    derivative: Callable[[np.ndarray], ArrayLike] | None = None,
    normalize: bool = False,
    order: int | None = None,
    dt: float | None = None,
    tol: float | None = None,
    scheme: str | None = None,
    backend: str = "cpu",
    dtype: PrecisionLike = None,
    progress: bool | None = None,
    executor: ExecutorLike = None,
) -> Estimate:
    """Average `f(xs)` without keeping the paths.

    Args:
        f: takes a chunk of shape (n, len(ts), *x0.shape) and returns (n, ...). None is the identity.
            It sees one point of a sweep at a time, and must be continuous for `gradient`.
            Several threads call it at once. With the backend "cuda" and a CuPy `x0`, chunks are CuPy arrays.
            With `normalize`, the states that it sees have norm 1.
        n_paths: the paths to average, or with `stderr` the most to use.
        stderr: a target for the largest standard error. Without `tol` and `dt`, the bias is held below it too.
        sampling: "random", or "sobol" for randomised quasi-Monte Carlo, which is best with a power of two paths.
        control: whether to lessen the variance by regressing f on the entries of X and their products, whose means
            `moments` knows. It is for a `LinearSDE`.
        gradient: the parameters in which to differentiate. One that is a `Sampled` gives its gradient a last axis for
            the samples. Reverse mode is taken for those, and for so many numbers that it is cheaper.
        derivative: returns ∂f/∂xs in the shape of the chunk, if `f` has one real number for each path. For complex
            states it is ∂f/∂Re + i ∂f/∂Im. Without it, `f` is differenced.
        tol: a target for ‖bias‖ over the mean of ‖f‖, for smooth `f`.

    The other arguments are those of `solve`.

    Returns:
        An `Estimate`, whose `mean` and `stderr` have the shape of the sweep, followed by that of f on one path.

    Example:
        >>> import magnusgen as mg
        >>> stock = mg.LinearSDE(drift=0, diffusion=0.2)
        >>> call = mg.estimate(stock, [0, 1], lambda xs: (xs[:, -1] - 100).clip(0), x0=100, n_paths=10_000, rng=1)
        >>> bool(abs(call.mean - 7.9656) < 4 * call.stderr)
        True
    """
    if f is not None and not callable(f):
        raise TypeError(f"f must be None or a function of a chunk of paths, got {checks.show(f)}")
    given = RunArguments(n_paths, rng, None, backend, dtype, progress, executor)
    study = read_any_study(sde, params, ForEstimate(gradient), ts, x0, given, normalize)
    first = study.first
    on_device = first.on_device or (backend == "cuda" and f is None and not (normalize and study.params.gradient))
    observable = Observable(f, first.x0.shape, backend, on_device, read_derivative(derivative, f))
    observable = with_directions(observable) if normalize and study.params.gradient else observable
    options = study.step_options(order, dt, tol, scheme)
    run = _controlled_estimate if read_flag("control", control) else _estimate
    return study.serve(partial(run, observable, options, read_sampling(sampling, stderr, n_paths, dt, tol)))


def _estimate(f: Observable, options: StepOptions, sampling: Sampling, study: BaseStudy) -> Estimate:
    if found := reverse_average(study, f, options, sampling):
        return Estimate.of_parts(study.params, *found)
    study = study.balanced(options)

    def prepare(options: StepOptions, unit: float | None) -> tuple[Task, dict[str, int | str]]:
        task, steps = study.task(options, averaging.measure(study, f, unit))
        if unit is None:
            averaging.look_at_f(study, f, study.on_host(task, steps))
        return task, steps.stats

    values, named = averaging.values(study, f), partial(averaging.entry, study.params)
    return Estimate.of(study.params, *average(study.first, options, sampling, values, prepare, named, study.units))


def _controlled_estimate(f: Observable, options: StepOptions, sampling: Sampling, study: BaseStudy) -> Estimate:
    from .covariance.control import FITTING_TOL, fit_controls

    check_combination({"control=True": True, "nonlinear equations": not isinstance(study, Study)})
    assert isinstance(study, Study)
    model = study.first.model
    random = {
        "random coefficients": model.is_pathwise or model.sde.processes,
        "x0 for each path": model.starts,
        SPARSE_MASS: model.sde.mass,
    }
    check_combination(
        {"control=True": True, "gradient": study.params.gradient, "normalize=True": model.normalises, **random}
    )
    rough = options._replace(tol=options.tol and max(options.tol, FITTING_TOL))
    plain = study.on_host(*study.task(rough, averaging.measure(study, f, None)))
    controlled = fit_controls(study.points, f, plain, is_sweep=bool(study.params.shape))

    def prepare(options: StepOptions, unit: float | None) -> tuple[Task, dict[str, int | str]]:
        task, steps = study.task(options, controlled.measure(unit))
        return task, steps.stats | {"controls": max(len(point.coefficients) for point in controlled.points)}

    named = partial(averaging.entry, study.params)
    return Estimate.of(study.params, *average(study.first, options, sampling, controlled, prepare, named, study.units))
