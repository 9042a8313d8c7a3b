"""Units for ∂X in which it is about as large as X.

Rounding, a series that ends early, and the forecast of the scheme "exact" all go by the size of the whole state. A ∂X
that is small beside X would count for nothing there, and a large one would spoil X.
"""

import math
from dataclasses import replace

import numpy as np

from ..accuracy.choice import choose
from ..accuracy.options import StepOptions
from ..accuracy.pilot_noise import KEY
from ..schemes.catalogue import FORECAST_SCHEME, schemes_for
from ..schemes.scheme import FixedSteps, Problem
from ..schemes.stiffness import Stiffness
from ..stepping.request import Request

LEEWAY = 16  # times too large or too small, for which a unit is not worth changing
ROUGH_STEPS, ROUGH_PATHS = 4, 16  # of the run that shows the sizes
MOST_POWER = 20  # of two; a ∂X that is smaller still in that run is zero, or as good as
WIDEST = 2.0**100  # unit, which float32 can still divide by


def factor(member: Request, unit: float, options: StepOptions) -> float:
    """A power of two by which to multiply the `unit` of this block equation."""
    stiffness = Stiffness(Problem(member.for_pilots().model, member.start, member.ts))
    # A pulse may have been missed, so the matrices of an equation that changes raise no unit past 1.
    found = min(_by_matrices(member, stiffness), WIDEST / unit if member.model.is_steady else max(1 / unit, 1))
    is_mild = not member.model.has_offsets and stiffness.norm * stiffness.problem.span < ROUGH_STEPS
    if options.tol is None or options.order or options.scheme not in (None, FORECAST_SCHEME) or is_mild:
        return found
    step, exact = stiffness.problem.span / ROUGH_STEPS, schemes_for(stiffness.problem).get(FORECAST_SCHEME)
    return _by_a_run(member, step, found) if exact and exact.suits(FixedSteps(step, is_mean=False)) else found


def _by_matrices(member: Request, stiffness: Stiffness) -> float:
    """What ∂B and ∂A add over the span should be at least 1, and no more than B and A do, unless that is less."""
    model, span = member.model, stiffness.problem.span
    d, sizes = model.rows // 2, np.zeros((2, 2))  # (the equation or its derivative, matrices or offsets)
    for letters in stiffness.letters:
        for j, letter in enumerate(letters):
            rows = abs(letter) @ np.repeat([[1, 0], [0, 0], [0, model.unit]], [d, d, model.has_offsets], axis=0)
            sizes = np.fmax(sizes, rows[: 2 * d].reshape(2, d, 2).max(axis=1) * span ** (0.5 if j else 1))
    state = max(float(abs(member.x0).max()), sizes[0, 1]) or sizes[1, 1] or 1.0
    push = float(sizes[1, 0] + sizes[1, 1] / state)
    if not np.finfo(float).tiny < push < math.inf:
        return 1.0
    wanted = float(np.clip(push, 1, max(1, sizes[0, 0]))) / push
    return 1.0 if 1 / LEEWAY < wanted < LEEWAY else 2.0 ** round(math.log2(wanted))


def _by_a_run(member: Request, step: float, guess: float) -> float:
    """A damped equation forgets most of what the matrices add."""
    power = power_below(member, step) - math.log2(guess)
    return guess * 2.0 ** round(power) if abs(power) <= MOST_POWER else guess


def power_below(member: Request, step: float) -> float:
    """Return log₂ of the size of X over that of ∂X at the last time, from a few paths on long steps."""
    rough = replace(member, ts=member.ts[[0, -1]], n_paths=ROUGH_PATHS, key=KEY, brownian=None, backend="cpu")
    task, size = choose([rough], StepOptions(None, step, None, FORECAST_SCHEME)).task([rough]), member.x0.size // 2
    out = task.run(ROUGH_PATHS)["x"]
    with np.errstate(all="ignore"):
        return float(np.log2(np.linalg.norm(out[:, -1, :size]) / np.linalg.norm(out[:, -1, size : 2 * size])))
