"""A mean and its standard error: on as many paths as were asked for, or as a target needs."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..accuracy.options import FEWEST_ROUNDINGS, StepOptions
from ..base.progress import bar, no_tick
from ..stepping.initial_value import InitialValueRun
from ..stepping.task import Task
from . import diagnostics, rounds
from .bias import bias_bounds
from .sample import Integrand, Sample
from .sampling import Sampling

SIZING_PATHS = 64  # paths that show how large f is
BIAS_SHARE = 0.5  # of the target for the standard error, so that the bias adds an eighth to the true miss at most
NO_GRADIENT = np.empty((0, 1))

Stats = TypeVar("Stats")


class Average(NamedTuple, Generic[Stats]):
    mean: np.ndarray
    stderr: np.ndarray
    n_paths: int
    stats: Stats
    bias: np.ndarray | None  # a bound for each entry, unless the user has set the steps


def average(
    request: InitialValueRun,
    options: StepOptions,
    sampling: Sampling,
    f: Integrand,
    prepare: Callable[[StepOptions, float | None], tuple[Task, Stats]],
    named: diagnostics.Named = diagnostics.entry,
    units: np.ndarray = NO_GRADIENT,
) -> Average[Stats]:
    """Return the mean of `f` over the paths, with its standard error and a bound on its bias.

    `prepare(options, unit)` chooses the steps. With a `unit`, `tol` bounds each bias divided by that. `units` are those
    of the study, whose points and gradients `f` returns.
    """
    if sampling.target is None and sampling.n_paths is None and not request.has_own_values:
        raise TypeError("give n_paths, or stderr as a target for the standard error; got None for both")
    task, stats = prepare(options, None)
    if sampling.holds_bias and (tighter := _tighter(request, options, sampling, task, f)):
        task, stats = prepare(*tighter)
    task = sampling.applied(task)
    sample = Sample(task, task.ready(), f)
    is_open = sampling.target is not None and not request.has_own_values
    with bar(math.inf if is_open else request.n_paths * sample.runner.n_steps, request.progress) as tick:
        for n_paths in rounds.sizes(sample, sampling) if is_open else [request.n_paths]:
            tally = sample.grow(n_paths, request, tick)
    request.warn_of(tally.lost, sample.n_paths)
    diagnostics.warn(sample, sampling.target, named)
    most = BIAS_SHARE * sampling.target if sampling.holds_bias and sampling.target else math.inf
    bias = None if options.tol is None else bias_bounds(task.biases, tally.root_mean_square, units, options.tol, most)
    return Average(tally.mean[()], sample.stderr()[()], sample.n_paths, stats, bias)


def _tighter(
    request: InitialValueRun, options: StepOptions, sampling: Sampling, task: Task, f: Integrand
) -> tuple[StepOptions, float] | None:
    """Return the options and the unit that hold the bias below the target, unless `tol` does so already."""
    assert sampling.target is not None and options.tol is not None
    n_paths = min(SIZING_PATHS, request.n_paths) if request.has_own_values else SIZING_PATHS
    mean, squares = Sample(task, task.ready(), f).grow(n_paths, request, no_tick).moments.pooled()
    with np.errstate(all="ignore"):
        sizes, bias = np.hypot(mean, np.sqrt(squares / n_paths)), BIAS_SHARE * sampling.target
        if not options.tol * np.linalg.norm(sizes) > bias or not np.isfinite(sizes).all():
            return None
    unit, least = max(float(sizes.max()), bias / options.tol), FEWEST_ROUNDINGS * float(np.finfo(request.x0.dtype).eps)
    if bias / unit < least:
        raise ValueError(
            f"stderr={sampling.target:g} is out of reach: f is as large as {unit:.2g}, and {request.x0.dtype} rounds "
            f"off more; give a stderr of at least {least * unit / BIAS_SHARE:.1e}"
        )
    return options._replace(tol=bias / unit), unit
