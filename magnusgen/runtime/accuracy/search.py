"""From a first guess and a few pilots to the step that meets `tol`."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from ..base.grid import Grid
from ..base.limits import MAX_STEPS
from ..schemes.scheme import TRUSTED
from ..stepping.timeline import Timeline

BUDGET, HARD_BUDGET = 2e8, 1e10  # nanoseconds for one pilot: freely, and where it saves the run much more
LAST_RESORT = 10 * HARD_BUDGET  # past which a search that has seen no convergence gives up
FORLORN = 1e9  # the same, where the forecast too is past the limit on steps
WORTHWHILE = 3  # times fewer steps, for which a pilot may take the hard budget
MOST_TOL_STEPS = MAX_STEPS // 10
SLOWEST_RATE, FASTEST_RATE = 0.4, 8  # that are believed, when two trials show them
ROUGH = 0.7  # of the promised rate; below it, a coefficient is taken not to be smooth
STALLED = 0.1  # a rate that shows no convergence
HOPELESS = 1000  # times shorter than foreseen, a step that has stalled will not do
RECOGNISABLE = 0.3  # an error below which halving the step may be enough
GROWTH_MARGIN, HOPE = 0.2, 0.3  # added to the sure rate when lengthening, and when aiming a pilot at a shorter step
MOST_GROWTH = 8  # of the step from one trial to the next
SMALL_SAVING = 0.8  # of the steps; to keep more than this share is not worth another pilot
ROUNDING_GROWTH = 100  # roundings for each step, within which an error that has stalled is put down to them


class OutOfReach(ValueError):
    """This method cannot meet `tol`, or not at a bearable cost."""


class TooDear(OutOfReach):
    """It may meet `tol`, but another method is foreseen to cost less."""


class Probe(Protocol):
    """Something that measures the error of steps, as `Pilot` does."""

    @property
    def knots(self) -> np.ndarray: ...
    @property
    def rate(self) -> float: ...
    @property
    def refinement(self) -> int: ...
    @property
    def dtype(self) -> np.dtype: ...
    @property
    def may_be_rough(self) -> bool: ...
    def n_paths(self, n_steps: float) -> int: ...
    def nanoseconds(self, n_steps: float, n_paths: int | None = None) -> float: ...
    def error(self, grid: Grid) -> float: ...


class Hints(NamedTuple):
    guess: float  # the step to try first
    longest: float  # that is allowed
    blind: float  # the step to take if all paths overflow, so that nothing can be measured
    steepest: float  # rate at which the error may grow with the step, near the guess
    remeasure: bool  # whether pilots follow the step down
    line: Timeline | None = None  # if some gaps between the knots take shorter steps than others
    most_steps: float = math.inf  # past which another scheme is cheaper
    trusted: float = TRUSTED  # the error below which the rate holds


class Trial(NamedTuple):
    """What one pilot showed."""

    grid: Grid
    longest: float  # the step that makes this grid
    step: float  # the even step that has the error of this grid
    measured: float
    error: float  # the same, raised if the rate turns out to be slow
    rate: float  # at which that will fall
    seen_rate: float | None  # since the trial before

    def step_for(self, tol: float, rate: float) -> float:
        return self.step * (tol / (self.error or 1e-300)) ** (1 / rate)


def find_step(pilot: Probe, tol: float, hints: Hints) -> float:
    """The longest step that pilots show to meet `tol`."""
    affordable = _span(pilot) * pilot.nanoseconds(1, pilot.n_paths(math.inf)) / BUDGET
    trial = _trial(pilot, hints, min(hints.longest, max(hints.guess, affordable)), tol, None)
    if trial.error <= tol:
        return _lengthened(pilot, tol, hints, trial)
    while not trial.error <= tol:
        step, is_final = _shortened(pilot, tol, hints, trial)
        if is_final:
            return step
        trial = _trial(pilot, hints, step, tol, trial)
    return trial.longest


def _trial(pilot: Probe, hints: Hints, step: float, tol: float, before: Trial | None) -> Trial:
    check_steps(_span(pilot) / step, tol, hints.most_steps)
    grid, rate = _grid(pilot, hints, step), pilot.rate
    if pilot.nanoseconds(len(grid)) > LAST_RESORT:
        raise OutOfReach(
            f"tol={tol:g} is out of reach: a fast rate or drive needs {len(grid):,} steps or more, too many to check; "
            "give dt or a shorter ts. Longer steps need coefficients that all paths share, and no order or scheme"
        )
    spacings = grid.spacings / (hints.line.paces if hints.line else 1)
    longest, shares = float(spacings.max()), (grid.knots[1:] - grid.knots[:-1]) / _span(pilot)
    step = float(longest * (shares @ (spacings / longest) ** (2 * rate)) ** (0.5 / rate))
    error = measured = pilot.error(grid)
    seen = None
    if before and 0 < measured < math.inf and before.measured < math.inf and step < before.step:
        seen = math.log(before.measured / measured) / math.log(before.step / step)
        if pilot.may_be_rough and seen < ROUGH * rate:  # a rough coefficient: the finer steps are wrong too
            rate = max(seen, SLOWEST_RATE)
            error /= 1 - pilot.refinement**-rate
    return Trial(grid, longest, step, measured, error, rate, seen)


def _lengthened(pilot: Probe, tol: float, hints: Hints, trial: Trial) -> float:
    """From a trial that passed. A little is added at the steepest rate, and more only on another pilot's evidence."""
    while True:
        passed = trial.longest
        longer = min(hints.longest, MOST_GROWTH * trial.step, trial.step_for(tol, trial.rate + GROWTH_MARGIN))
        n_steps = len(_grid(pilot, hints, longer))
        if n_steps >= len(trial.grid):
            return passed
        if n_steps > SMALL_SAVING * len(trial.grid):
            return max(passed, min(hints.longest, trial.step_for(tol, hints.steepest)))
        trial = _trial(pilot, hints, longer, tol, None)
        if not trial.error <= tol:
            return max(passed, trial.step_for(tol, trial.rate)) if trial.error < TRUSTED else passed


def _shortened(pilot: Probe, tol: float, hints: Hints, trial: Trial) -> tuple[float, bool]:
    """From a trial that failed: a shorter step, and whether it can be taken without another pilot."""
    span, n_steps = _span(pilot), len(trial.grid)
    has_stalled = trial.seen_rate is not None and trial.seen_rate < STALLED
    if math.isnan(trial.error) and (trial.step <= hints.blind or pilot.nanoseconds(n_steps) > BUDGET):
        step = trial.longest
        return min(step, hints.blind) if span / hints.blind < MOST_TOL_STEPS else step, True
    if not trial.error <= max(hints.trusted, 3 * tol):
        step = trial.step / (2 if trial.error < RECOGNISABLE else 4)
        budget = LAST_RESORT if span / hints.guess <= MOST_TOL_STEPS else FORLORN
        if (has_stalled and trial.step < hints.blind / HOPELESS) or pilot.nanoseconds(span / step) > budget:
            raise OutOfReach(
                f"tol={tol:g} is out of reach: the error is still {trial.error:.2g} with {n_steps:,} steps; "
                "look for a rate that is too fast or a coefficient that is singular, or give dt or a shorter ts"
            )
        return step, False
    dtype = pilot.dtype
    eps = float(np.finfo(dtype).eps)
    if has_stalled and trial.error < ROUNDING_GROWTH * eps * n_steps:
        raise _lost_in_rounding(tol, dtype, n_steps)
    safe = trial.step_for(tol, trial.rate)
    likely = trial.step_for(tol, float(np.clip(trial.seen_rate or 0, trial.rate + HOPE, FASTEST_RATE)))
    cost = pilot.nanoseconds(span / likely)
    is_worth = cost < BUDGET or (cost < HARD_BUDGET and likely > WORTHWHILE * safe)
    is_near = safe > trial.step / 2 and not pilot.may_be_rough
    is_final = is_near or not is_worth or not hints.remeasure
    step = safe if is_final else min(likely, 0.9 * trial.step)
    check_steps(span / (safe if cost > BUDGET else step), tol, hints.most_steps if is_final else math.inf)
    if eps * math.sqrt(span / step) > tol:
        raise _lost_in_rounding(tol, dtype, round(span / step))
    return step, is_final


def _span(pilot: Probe) -> float:
    return float(pilot.knots[-1] - pilot.knots[0])


def _grid(pilot: Probe, hints: Hints, step: float) -> Grid:
    return hints.line.grid(step) if hints.line else Grid.through(pilot.knots, step, "tol")


def check_steps(n_steps: float, tol: float, most: float = math.inf) -> None:
    if most < n_steps <= MOST_TOL_STEPS:
        raise TooDear
    if n_steps > MOST_TOL_STEPS:
        raise OutOfReach(
            f"tol={tol:g} is out of reach: it needs more than the limit of {MOST_TOL_STEPS:.0e} steps; "
            "give a larger tol, or use mg.estimate if averages are enough"
        )


def _lost_in_rounding(tol: float, dtype: np.dtype, n_steps: int) -> OutOfReach:
    remedy = "give a larger tol" + (", or dtype=float64" if np.finfo(dtype).bits == 32 else "")
    return OutOfReach(f"tol={tol:g} is out of reach: {dtype} rounds off more in {n_steps:,} steps; {remedy}")
