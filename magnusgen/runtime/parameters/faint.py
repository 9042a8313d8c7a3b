"""Gradients in a rate so fast that the solution hardly depends on it.

What is left of ∂X on a path is then mostly the noise that passes through the fast mode. That is far below `tol` in X,
yet holding it to its own size takes steps as short as 1 / rate throughout. Such a gradient gets the steps of X, and a
warning.
"""

import math
from collections.abc import Callable

from ..accuracy.options import StepOptions
from ..schemes.catalogue import FORECAST_SCHEME, schemes_for
from ..schemes.scheme import Goal, Problem
from ..schemes.stiffness import Stiffness
from ..stepping.request import Request
from . import balance

MOST_STEPS = 1e5  # A faint gradient is held to `tol` up to so many steps.
MOST_EXCESS = 100  # It is also held up to so many times the steps of X.
FAINT = 1 / 16  # A gradient is faint if doubling the parameter changes X by less than this share.
MOST_POWER = 40  # A ∂X that is this power of two below X is rounding error, which the measure of its error forgives.


def is_too_dear(point: Request, tangent: Callable[[float], Request], natural_unit: float, options: StepOptions) -> bool:
    """Return whether ∂X is faint, and would take far more steps than X.

    `tangent(unit)` is the block equation of `point` with ∂X in that unit. The natural unit is the parameter's value.
    """
    if options.tol is None or options.order or options.scheme or not point.model.n_channels or point.model.is_pathwise:
        return False
    problem = Problem(point.model, point.start, point.ts)
    if Stiffness(problem).norm * problem.span < MOST_STEPS / MOST_EXCESS:
        return False
    natural = tangent(natural_unit)
    if FORECAST_SCHEME not in schemes_for(Problem(natural.model, natural.start, natural.ts)):
        return False
    power = balance.power_below(natural, problem.span / balance.ROUGH_STEPS)
    if not -math.log2(FAINT) < power < MOST_POWER:
        return False
    n_steps = _foreseen_steps(tangent(natural_unit * 2.0 ** round(power)), options.tol)
    return n_steps > MOST_STEPS and n_steps > MOST_EXCESS * _foreseen_steps(point, options.tol)


def warning(name: str) -> str:
    return (
        f"tol does not hold for the gradient in {name}: X hardly depends on so fast a rate, and what is left on each "
        "path is noise that only steps as short as 1 / rate can follow; mg.estimate gives its mean, "
        'and scheme="series" takes those steps'
    )


def _foreseen_steps(request: Request, tol: float) -> float:
    problem = Problem(request.model, request.start, request.ts)
    found = schemes_for(problem)[FORECAST_SCHEME].propose(Goal(tol, is_mean=False))
    return problem.n_steps(found.step, found.grading) if found.step else math.inf
