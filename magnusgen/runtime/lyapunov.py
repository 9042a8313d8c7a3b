"""`lyapunov`: the rates at which almost all paths grow."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .accuracy.exponents import BIAS_SHARE
from .accuracy.options import DEFAULT_TOL, StepOptions
from .averages.average import average
from .averages.sampling import Sampling, read_sampling
from .base import checks
from .base.alerts import alert
from .base.combinations import check_combination
from .equations.equation import LinearSDE
from .equations.inputs import ExecutorLike, GradientLike, ParamsLike, PrecisionLike, RngLike, StartLike
from .parameters.base_study import BaseStudy, FrontEnd, simplest
from .parameters.study import read_study
from .results.estimate import Estimate
from .stepping.growth import SHARES, random_frame, rates
from .stepping.request import read_equation
from .stepping.run import RunArguments
from .stepping.state import State
from .stepping.task import by_member

FEWEST_DIGITS = 1e-3  # the relative error from rounding, of a column in one stretch, past which its exponent is lost
CHANCE = 4  # standard errors between the parts of the span, which chance all but never gives


class Exponents(NamedTuple):
    """The `Integrand` whose value on a path has the shape (1 + names in `gradient`, points, rows of `rates`, count)."""

    growth: Callable[[State], np.ndarray]
    span: float
    count: int  # type: ignore[assignment]
    units: np.ndarray  # (names, points)
    dtype: np.dtype  # of the columns
    backend: str
    on_device: bool = False

    def of_run(self, out: State) -> np.ndarray:
        slots = by_member(self.growth(out), self.units.shape[1])
        if (slots[..., -1, -1] > math.log(FEWEST_DIGITS / np.finfo(self.dtype).eps)).any():
            raise ValueError(
                "the exponents lie so far apart on some path that rounding hides the smaller ones; "
                "give a smaller dt or count"
            )
        found = rates(slots, self.span)
        slopes = [found[k, ..., self.count :] / unit[:, None, None, None] for k, unit in enumerate(self.units)]
        return np.stack([found[0, ..., : self.count], *slopes]).transpose(2, 0, 1, 3, 4)


def lyapunov(
    sde: LinearSDE | FrontEnd,
    span: float,
    *,
    x0: StartLike = None,
    n_paths: int | None = None,
    count: int = 1,
    stderr: float | None = None,
    sampling: str = "random",
    rng: RngLike = None,
    params: ParamsLike = None,
    gradient: GradientLike = None,
    order: int | None = None,
    dt: float | None = None,
    tol: float | None = None,
    scheme: str | None = None,
    backend: str = "cpu",
    dtype: PrecisionLike = None,
    progress: bool | None = None,
    executor: ExecutorLike = None,
) -> Estimate:
    """The `count` largest almost-sure exponents, largest first. The largest is the limit of log ‖X‖ / t.

    The standard error also holds what a span too short for the rates to settle is seen to leave.

    Args:
        span: each path runs from time 0 to this, and its first tenth is discarded.
        x0: where the paths of an `SDE` start. Its exponents are those of small changes to them.
        tol: an absolute target for the bias that the steps leave. By default 1e-3, or half the standard error if
            that is less.

    The other arguments are those of `estimate`.

    Returns:
        An `Estimate`, whose `mean` and `stderr` have the shape (*sweep, count).

    Example:
        The exponent of dX = X dW is −1/2.

        >>> import magnusgen as mg
        >>> found = mg.lyapunov(mg.LinearSDE(diffusion=1), 100, n_paths=64, rng=1)
        >>> bool(abs(found.mean[0] + 0.5) < 4 * found.stderr[0])
        True
    """
    sde, ts = simplest(stated := sde), checks.positive("span", span) * SHARES
    given = RunArguments(n_paths, rng, None, backend, dtype, progress, executor)
    if x0 is not None and not isinstance(stated, FrontEnd):
        raise ValueError("the exponents of a LinearSDE are those of almost every start, so leave x0 out")
    if isinstance(sde, FrontEnd):
        study = sde.growth_study(count, params, gradient, ts, x0, given)
    else:
        study = _linear_study(sde if sde is stated else sde.without_offsets(), count, params, gradient, ts, given)
    wanted = read_sampling(sampling, stderr, n_paths, dt, tol)
    # `step_options` takes a `tol` to be relative, so it is shown a harmless one.
    options = study.step_options(order, dt, None if tol is None else tol if dt is not None else DEFAULT_TOL, scheme)
    if tol is not None:
        options = options._replace(tol=checks.positive("tol", tol))
    elif wanted.holds_bias and wanted.target:
        options = options._replace(tol=min(DEFAULT_TOL, BIAS_SHARE * wanted.target))
    is_default = tol is None and stderr is None
    return study.serve(partial(_lyapunov, options, wanted._replace(holds_bias=False), is_default, int(count)))


def _linear_study(
    sde: LinearSDE, count: int, params: ParamsLike, gradient: GradientLike, ts: np.ndarray, given: RunArguments
) -> BaseStudy:
    """Return the study whose start is an orthonormal frame."""
    rows, has_offsets = read_equation(sde).dim_at(0.0), any(offset is not None for offset in sde.offsets())
    check_combination({"lyapunov": True, "field noise": sde.field_noise, "offsets": has_offsets})
    frame = random_frame(rows, checks.integer("count", count, 1, rows))
    return read_study(sde, params, gradient, ts, frame, given, True, takes_processes=True)


def _lyapunov(options: StepOptions, sampling: Sampling, is_default: bool, count: int, study: BaseStudy) -> Estimate:
    first, params = study.first, study.params
    chosen = study.growth_steps(options, first.n_paths if is_default else None)
    units = study.units.reshape(-1, params.n_points)
    f = Exponents(chosen.growth, float(first.ts[-1]), count, units, first.x0.dtype, first.backend)
    found = average(first, options, sampling, f, lambda *_: (chosen.task, chosen.stats), units=units)
    unsettled = _unsettled(found.mean[:, :, 1:], found.stderr[:, :, 1:], found.n_paths)
    _warn_if_unsettled(unsettled[0], found.stderr[0, :, 0], sampling.target or options.tol or DEFAULT_TOL)
    order = np.argsort(-found.mean[:1, :, 0], axis=-1)  # chance may swap equal exponents
    both = found.mean[:, :, 0], np.hypot(found.stderr[:, :, 0], unsettled)
    mean, stderr = (np.take_along_axis(array, order, axis=-1) for array in both)
    scales = np.broadcast_to(np.vstack([np.ones(params.n_points), units])[..., None], mean.shape)
    if not params.shape and not params.gradient:
        mean, stderr, scales = mean[0, 0], stderr[0, 0], scales[0, 0]
    bias = None if chosen.bias is None else chosen.bias / scales
    return Estimate.of(params, mean, stderr, found.n_paths, found.stats, bias)


def _unsettled(gaps: np.ndarray, stderrs: np.ndarray, n_paths: int) -> np.ndarray:
    """The error that a finite span leaves: the most that a part of it adds to the rate, beyond what chance explains.

    A standard error from few paths is itself unsure, so the margin grows as in Student's law.
    """
    margin = CHANCE * (1 + CHANCE**2 / n_paths) * np.nan_to_num(stderrs, nan=np.inf)
    return np.where(abs(gaps) > margin, abs(gaps), 0).max(axis=-2)


def _warn_if_unsettled(unsettled: np.ndarray, stderrs: np.ndarray, allowed: float) -> None:
    if (is_off := unsettled > np.fmax(allowed, stderrs)).any():
        alert(
            f"the growth rates have not settled: they differ between parts of the span by more than chance explains, "
            f"which leaves an uncertainty of {unsettled[is_off].max():.2g} in the exponents; give a longer span"
        )
