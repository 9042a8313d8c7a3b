"""From a first guess and a few pilots to the step that meets `tol`."""

import math
from typing import NamedTuple

import numpy as np

from .grid import Grid
from .limits import MAX_STEPS
from .pilot import Pilot

TRUSTED = 0.03  # an error below this is taken to follow its rate
BUDGET, HARD_BUDGET = 2e8, 1e10  # nanoseconds for one pilot: freely, and where it saves the run much more
SLOWEST_RATE = 0.4
MOST_TOL_STEPS = MAX_STEPS // 10


class Hints(NamedTuple):
    guess: float  # the step to try first
    longest: float  # that is allowed
    blind: float  # the step to take if all paths overflow, so that nothing can be measured
    steepest: float  # rate at which the error may grow with the step, near the guess
    remeasure: bool  # whether pilots follow the step down


def find_step(pilot: Pilot, tol: float, hints: Hints) -> float:
    """A step is lengthened by a little at the steepest rate, else only on evidence, and shortened at the slowest."""
    guess, longest, blind, steepest, remeasure = hints
    knots = pilot.line.knots
    span = float(knots[-1] - knots[0])
    h = min(longest, max(guess, span * pilot.nanoseconds(1, pilot.n_paths(math.inf)) / BUDGET))
    passed: Grid | None = None  # the coarsest grid that met tol
    failed: tuple[float, float] | None = None  # the last step that did not, and its error
    while True:
        grid = _grid(knots, h, tol)
        error, typical = pilot.error(grid), _typical(grid, pilot.rate)
        if math.isnan(error):
            if typical <= blind or pilot.nanoseconds(len(grid)) > BUDGET:
                return min(h, blind) if span / blind < MOST_TOL_STEPS else h
            error = math.inf
        seen = (
            math.log(failed[1] / error) / math.log(failed[0] / typical) if failed and 0 < error < math.inf else math.nan
        )
        rate, measured = pilot.rate, error
        if any(pilot.plan.model.varies) and seen < 0.7 * rate:  # a rough coefficient: the finer steps are wrong too
            rate = max(seen, SLOWEST_RATE)
            error /= 1 - pilot.refinement**-rate
        if error <= tol:
            longer = min(longest, typical * min(8, (tol / (error or 1e-300)) ** (1 / (pilot.rate + 0.2))))
            if failed or (n_fewer := len(Grid.through(knots, longer))) >= len(grid):
                return float(grid.spacings.max())
            if n_fewer > 0.8 * len(grid):  # too near to be worth a pilot
                return max(float(grid.spacings.max()), min(longest, _shortened(typical, error, tol, steepest)))
            passed, h = grid, longer
        elif passed:
            return max(float(passed.spacings.max()), _shortened(typical, error, tol, pilot.rate) * (error < TRUSTED))
        elif error > max(TRUSTED, 3 * tol):
            has_stalled = failed is not None and measured > 0.8 * failed[1] and typical < blind / 1000
            failed, h = (typical, measured), typical / (2 if error < 0.3 else 4)
            if has_stalled or pilot.nanoseconds(span / h) > 10 * HARD_BUDGET:
                raise ValueError(
                    f"tol={tol:g} is out of reach: the error is still {error:.2g} with {len(grid):,} steps; "
                    "look for a coefficient that is singular, or give dt or a shorter ts"
                )
        else:
            _check_rounding(pilot, tol, error, len(grid), seen)
            safe = _shortened(typical, error, tol, rate)
            likely = _shortened(typical, error, tol, float(np.clip(seen if seen < 9 else 0, rate + 0.3, 8)))
            cost = pilot.nanoseconds(span / likely)
            is_worth = cost < BUDGET or (cost < HARD_BUDGET and span / safe > 3 * span / likely)
            is_near = safe > typical / 2 and not any(pilot.plan.model.varies)
            if is_near or not is_worth or not remeasure:
                _check_rounding(pilot, tol, 0, len(_grid(knots, safe, tol)), math.nan)
                return safe
            failed, h = (typical, measured), min(likely, 0.9 * typical)
            _grid(knots, safe if cost > BUDGET else h, tol)


def _shortened(h: float, error: float, tol: float, rate: float) -> float:
    return h * (tol / error) ** (1 / rate)


def _typical(grid: Grid, rate: float) -> float:
    """The even step that has the error of this grid."""
    longest, lengths = grid.spacings.max(), np.diff(grid.knots)
    return float(longest * (lengths @ (grid.spacings / longest) ** (2 * rate) / lengths.sum()) ** (0.5 / rate))


def _grid(knots: np.ndarray, h: float, tol: float) -> Grid:
    if knots[-1] - knots[0] > h * MOST_TOL_STEPS:
        raise ValueError(
            f"tol={tol:g} is out of reach: it needs more than the limit of {MOST_TOL_STEPS:.0e} steps; "
            "give a larger tol, or use mg.estimate if averages are enough"
        )
    return Grid.through(knots, h, "tol")


def _check_rounding(pilot: Pilot, tol: float, error: float, n_steps: int, seen_rate: float) -> None:
    dtype = pilot.plan.x0.dtype
    eps = float(np.finfo(dtype).eps)
    has_stalled = seen_rate < 0.1 and error < 100 * eps * n_steps
    if has_stalled or eps * math.sqrt(n_steps) > tol:
        remedy = "give a larger tol" + (", or dtype=float64" if eps > 1e-10 else "")
        raise ValueError(f"tol={tol:g} is out of reach: {dtype} rounds off more in {n_steps:,} steps; {remedy}")
