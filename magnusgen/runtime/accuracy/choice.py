"""Choosing the order, the Gaussians of a step and the step, from `order`, `dt` and `tol`."""

import hashlib
import math
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from ..base import checks
from ..base.limits import MAX_ODE_ORDER, check_order
from ..equations.model import Model
from ..jit.launch import LARGEST_DIM
from ..noise.brownian import DEFAULT_MODES
from ..schemes import letters
from ..schemes.forecast import Forecast, probed_members
from ..schemes.step import derived_scheme, plain_letters
from ..stepping.plan import Method, Plan
from ..stepping.request import Request
from ..stepping.timeline import Timeline, coarsest
from .pilot import Pilot
from .search import TRUSTED, Hints, find_step

DEFAULT_TOL = 1e-3
MOST_REMEMBERED = 256  # choices, so that a repeated problem needs no pilot
FEWEST_VARYING_STEPS = 8  # so that a pilot looks at a function about a hundred times

Function = Callable[[np.ndarray], np.ndarray]

_remembered: dict[Any, tuple[Method, float]] = {}


def read_accuracy(request: Request, order: Any, dt: Any, tol: Any) -> tuple[int | None, float | None, float | None]:
    if dt is not None and tol is not None:
        raise ValueError(f"give dt or tol, not both; got dt={checks.show(dt)} and tol={checks.show(tol)}")
    if order is not None:
        check_order(order := checks.integer("order", order, 1, MAX_ODE_ORDER), request.model.n_noises)
    if dt is not None:
        return order, checks.positive("dt", dt), None
    if tol is None:
        return order, None, DEFAULT_TOL if request.brownian is None else None
    least = 10 * float(np.finfo(request.x0.dtype).eps)
    if not least <= checks.positive("tol", tol) < 1:
        raise ValueError(
            f"tol is a relative error, and in {request.x0.dtype} must be from {least:.1e} to below 1, got {tol}"
        )
    return order, None, float(tol)


def usual_order(model: Model) -> int:
    """An accurate order that costs little more than the exponential."""
    if model.is_sparse and model.dim > LARGEST_DIM:
        return 1 if model.is_pathwise else 2 if model.n_noises else 4
    if model.n_noises == 0:
        return 6
    return 4 if model.n_noises == 1 else 3 if model.n_noises <= 12 else 2


def for_step(request: Request, order: int | None, is_mean: bool = False) -> Method:
    """The method where the user has set the steps."""
    order = order or usual_order(request.model)
    return Method(order, 2 if is_mean else DEFAULT_MODES, is_mean, request.backend)


def for_tol(
    request: Request, line: Timeline, order: int | None, tol: float, f: Function | None = None
) -> tuple[Method, float]:
    """The method and the step. With `f`, `tol` bounds the bias in its mean instead of each path's error."""
    model, given = request.model, request.brownian
    if f is not None or given is not None or model.n_functions:  # a function may have changed
        return _for_tol(request, line, order, tol, f)
    key = (_identity(model), _digest(request.ts, request.x0), order, tol, request.backend)
    if (choice := _remembered.get(key)) is None:
        if len(_remembered) >= MOST_REMEMBERED:
            _remembered.clear()
        choice = _remembered[key] = _for_tol(request, line, order, tol, f)
    return choice


def _identity(model: Model) -> Any:
    """Equal for equal dense, constant equations. Any other is known only as the same object."""
    if model.is_constant and not model.is_sparse:
        return _digest(*model.constant.letters), model.has_offsets
    return weakref.ref(model.sde)


def _digest(*arrays: np.ndarray) -> tuple[Any, ...]:
    return tuple((a.shape, a.dtype, hashlib.blake2b(a.tobytes()).digest()) for a in arrays)


def _for_tol(
    request: Request, line: Timeline, order: int | None, tol: float, f: Function | None
) -> tuple[Method, float]:
    model = request.model
    if model.is_constant and not model.is_sparse and not np.isfinite(model.constant.correction).all():
        raise ValueError("diffusion is too large: its square overflows; rescale time or the state")
    forecast = Forecast(model, request.start, line.knots)
    if forecast.is_exact:
        return Method(order or 1, DEFAULT_MODES, False, request.backend), math.inf
    fills_areas = f is not None and forecast.has_areas
    target = 0.05 if fills_areas else tol
    method, guess = _foreseen(request, line, forecast, order, target, fills_areas)
    step = _measured(request, line, forecast, method, guess, tol, f)
    if step < guess / 4 and forecast.span / step > 32 and model.is_constant and not fills_areas:
        # The errors matter more than foreseen, so the best method is that for an error as much smaller.
        target = forecast.error(forecast.candidate(method.order, method.modes), step)
        other, guess = _foreseen(request, line, forecast, order, target, fills_areas)
        if other != method:
            return other, _measured(request, line, forecast, other, guess, tol, f)
    return method, step


def _measured(
    request: Request, line: Timeline, forecast: Forecast, method: Method, guess: float, tol: float, f: Function | None
) -> float:
    """The step at which pilots show `method` to meet `tol`."""
    model, span = request.model, forecast.span
    x0 = request.start
    if f is None and not model.has_offsets and x0.any():  # a relative error does not depend on the scale
        x0 = x0 / abs(x0).max()
    plan = Plan(model, x0, method._replace(backend="cpu"))  # so that both back ends take the same steps
    longest = span / FEWEST_VARYING_STEPS if any(model.varies) else span
    if model.is_sparse and model.n_noises:
        longest = min(longest, _longest_stable(plan, line.knots))
    rate, bias_rate = _rates(plan, forecast.has_areas)
    rate = rate if f is None else bias_rate
    local_rate, steepest = rate, max(method.order, rate)
    if model.is_constant and not model.is_sparse and f is None and method.order <= forecast.survey.orders[-1]:
        row = forecast.candidate(method.order, method.modes)
        local_rate = float(np.clip(forecast.slope(row, guess / 2), rate, 1.2 * rate))
        steepest = 1.1 * max(rate, forecast.slope(row, guess))
    pilot = Pilot(plan, line, request.x0.shape, rate, bias_rate, local_rate, f)
    blind = forecast.best(min(tol, TRUSTED), _only(forecast, method))[1]
    # The noise in a pilot of the bias falls more slowly than the bias, so that is measured on long steps alone.
    remeasure = not method.weak and not model.is_sparse
    return find_step(pilot, tol / 1.5 if f else tol, Hints(guess, longest, blind, steepest, remeasure))


def _only(forecast: Forecast, method: Method) -> np.ndarray:
    return np.arange(len(forecast.costs)) == forecast.candidate(method.order, method.modes)


def _foreseen(
    request: Request, line: Timeline, forecast: Forecast, order: int | None, tol: float, fills_areas: bool
) -> tuple[Method, float]:
    model, given, survey = request.model, request.brownian, forecast.survey
    most_modes = given._modes if given else survey.modes.max()
    most_steps = forecast.span / coarsest(given, line) if given else math.inf
    usual = usual_order(model)
    if fills_areas:
        method = Method(order or min(usual, 3), 2, True, request.backend)
    elif order or model.is_sparse or model.in_noise or not model.n_noises:
        method = Method(order or usual, min(DEFAULT_MODES, most_modes), False, request.backend)
    else:
        allowed = survey.modes <= most_modes
        if not model.is_constant:  # the forecast cannot see the change within a step, which low orders miss
            allowed &= (survey.orders <= usual) & (survey.orders >= min(3, usual, survey.orders.max()))
            allowed &= survey.modes >= min(6, most_modes)
        best, step = forecast.best(tol, allowed, most_steps)
        return Method(int(survey.orders[best]), int(survey.modes[best]), False, request.backend), step
    return method, forecast.best(tol, _only(forecast, method))[1]


def _rates(plan: Plan, has_areas: bool) -> tuple[float, float]:
    """The rates that the strong error and the bias are sure to have."""
    model, (order, modes, *_) = plan.model, plan.method
    if not model.n_noises:
        return (2.0 * ((order + 1) // 2),) * 2
    if model.is_frozen:
        return 0.25, 0.5
    if letters.follows_noise(model):
        return 0.5 if model.n_noises > 1 else 1.0, 1.0
    return 0.5 if has_areas else 1.5 if order >= 3 and modes > 1 else 1.0, 2.0 if order >= 3 else 1.0


def _longest_stable(plan: Plan, knots: np.ndarray) -> float:
    from ..schemes.stability import longest_stable

    model, (order, modes, *_) = plan.model, plan.method
    scheme, members = plan.scheme, plan.members
    if not model.is_constant:
        scheme = derived_scheme(plain_letters(model.n_noises), order, model.n_noises, modes, (), False, False)
        members = probed_members(model, knots, order)
    return longest_stable(scheme, members, float(knots[-1] - knots[0]))
