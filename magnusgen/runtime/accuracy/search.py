"""The step size controller: from a first guess and a few pilot runs to the step that meets `tol`."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.grid import Grid
from ..base.limits import MAX_STEPS
from ..schemes.scheme import TRUSTED
from .pilot import Finding, Pilot

BUDGET, HARD_BUDGET = 2e8, 1e10  # nanoseconds for one pilot: freely, and where it saves the run much more
GIVE_UP_BUDGET = 10 * HARD_BUDGET  # past which a search that has seen no convergence gives up
SHORT_GIVE_UP_BUDGET = 1e9  # the same, where the forecast too is past the limit on steps
WORTHWHILE = 3  # times fewer steps, for which a pilot may take the hard budget
MOST_TOL_STEPS = MAX_STEPS // 10
SLOWEST_RATE, FASTEST_RATE = 0.4, 8  # that are believed, when two trials show them
ROUGH = 0.7  # of the promised rate; below it, a coefficient is taken not to be smooth
STALLED = 0.1  # a rate that shows no convergence
MOST_STALLED_RATIO = 1000  # If a step so many times shorter than foreseen shows no convergence, the search gives up.
RECOGNISABLE = 0.3  # an error below which halving the step may be enough
GROWTH_MARGIN, AIMING_MARGIN = 0.2, 0.3  # added to the sure rate to lengthen a step, and to aim at a shorter one
MOST_GROWTH = 8  # of the step from one trial to the next
MOST_EFFORT = 16  # times more paths from one measurement of a grid to the next
SMALL_SAVING = 0.8  # of the steps; to keep more than this share is not worth another pilot
ROUNDING_GROWTH = 100  # roundings for each step, within which an error that has stalled is put down to them


class OutOfReach(ValueError):
    """This method cannot meet `tol`, or not at a bearable cost."""

    def __init__(self, tol: float, cause: str, remedy: str) -> None:
        super().__init__(tol, cause, remedy)
        self.tol, self.cause, self.remedy = tol, cause, remedy

    def __str__(self) -> str:
        return f"tol={self.tol:g} is out of reach: {self.cause}; {self.remedy}"


class TooDear(Exception):
    """This method may meet `tol`, but another is foreseen to cost less."""


class Hints(NamedTuple):
    """What the caller knows about the search, besides the pilot's `Convergence`."""

    guess: float  # the step to try first
    most_steps: float = math.inf  # past which another scheme is cheaper
    trusted: float = TRUSTED  # the error below which the rate holds
    remedy: str = ""  # that a refusal names, in place of those that suit `solve`
    most_shortening: float = math.inf  # of the step from one trial to the next, where the promised rate has failed


class Trial(NamedTuple):
    """A pilot run on one grid, and what follows from it."""

    grid: Grid
    longest: float  # the step that makes this grid
    step: float  # the even step that has the error of this grid
    found: Finding
    error: float  # the error that was found, raised if the rate turns out to be slow
    rate: float  # at which that will fall
    seen_rate: float | None  # since the trial before

    def step_for(self, tol: float, rate: float) -> float:
        return self.step * (tol / (self.error or 1e-300)) ** (1 / rate)


class Settled(NamedTuple):
    """The step that a search has settled on, and what a pilot is expected to find there."""

    step: float
    found: Finding


def find_step(pilot: Pilot, tol: float, hints: Hints) -> float:
    """Return the longest step at which pilot runs show the error to meet `tol`."""
    return settle(pilot, tol, hints).step


def settle(pilot: Pilot, tol: float, hints: Hints) -> Settled:
    """Return the step of `find_step`, with the finding of the last trial carried over to it at the method's rate."""
    try:
        step, trial = _search(pilot, tol, hints)
    except OutOfReach as refusal:
        refusal.remedy = hints.remedy or refusal.remedy
        raise
    found, ratio = trial.found, 1.0 if step == trial.longest else step / trial.step
    if not 0 < found.error < math.inf:
        return Settled(step, found)
    error = min(tol, trial.error * ratio ** (trial.rate if ratio < 1 else pilot.convergence.steepest))
    return Settled(step, found._replace(error=error, biases=tuple(b * (error / found.error) for b in found.biases)))


def _search(pilot: Pilot, tol: float, hints: Hints) -> tuple[float, Trial]:
    """Return the step, and the trial that it rests on."""
    affordable = pilot.span * pilot.nanoseconds(1, pilot.n_paths(math.inf)) / BUDGET
    trial = _trial(pilot, hints, min(pilot.convergence.longest, max(hints.guess, affordable)), tol, None)
    if trial.error <= tol:
        return _lengthened(pilot, tol, hints, trial)
    while not trial.error <= tol:
        step, is_final = _shortened(pilot, tol, hints, trial)
        if is_final:
            return step, trial
        trial = _trial(pilot, hints, step, tol, trial)
    return trial.longest, trial


def _trial(pilot: Pilot, hints: Hints, step: float, tol: float, before: Trial | None) -> Trial:
    """Run the pilot on steps of at most `step`, and compare its error with that of the trial `before`."""
    check_steps(pilot.span / step, tol, hints.most_steps)
    grid, rate = pilot.line.grid(step), pilot.convergence.rate
    if pilot.nanoseconds(len(grid)) > GIVE_UP_BUDGET:
        raise OutOfReach(
            tol,
            f"a fast rate or drive needs {len(grid):,} steps or more, too many to check",
            "give dt or a shorter ts. Longer steps need coefficients that all paths share, and no order or scheme",
        )
    spacings = grid.spacings / pilot.line.paces
    longest, shares = float(spacings.max()), (grid.knots[1:] - grid.knots[:-1]) / pilot.span
    step = float(longest * (shares @ (spacings / longest) ** (2 * rate)) ** (0.5 / rate))
    found, seen = _decisive(pilot, grid, tol) if before else pilot.find(grid), None
    error = found.error
    if before and 0 < error < math.inf and before.found.error < math.inf and step < before.step:
        seen = math.log(before.found.error / error) / math.log(before.step / step)
        if pilot.integrator.may_be_rough and seen < ROUGH * rate:  # then the finer steps are wrong too
            rate = max(seen, SLOWEST_RATE)
            error /= 1 - pilot.refinement**-rate
    return Trial(grid, longest, step, found, error, rate, seen)


def _decisive(pilot: Pilot, grid: Grid, tol: float) -> Finding:
    """Measure on more paths for as long as their scatter, and no bias, is what keeps the error above `tol`.

    Shorter steps would lessen the scatter too, but then every path of the real run would pay for it.
    """
    found = pilot.find(grid)
    while found.error > tol and found.margin > tol / 3 and found.error < 2 * found.margin + tol / 2:
        affordable = HARD_BUDGET / pilot.nanoseconds(len(grid))
        if (more := int(min(max((2 * found.margin / tol) ** 2, 4), MOST_EFFORT, affordable))) < 2:
            break
        pilot = replace(pilot, effort=more * pilot.effort)
        found = pilot.find(grid)
    return found


def _lengthened(pilot: Pilot, tol: float, hints: Hints, trial: Trial) -> tuple[float, Trial]:
    """Lengthen the step of a trial that passed: a little at the steepest rate, and more on another trial's evidence."""
    longest, steepest = pilot.convergence.longest, pilot.convergence.steepest
    while True:
        longer = min(longest, MOST_GROWTH * trial.step, trial.step_for(tol, trial.rate + GROWTH_MARGIN))
        n_steps = len(pilot.line.grid(longer))
        if n_steps >= len(trial.grid):
            return trial.longest, trial
        if n_steps > SMALL_SAVING * len(trial.grid):
            return max(trial.longest, min(longest, trial.step_for(tol, steepest))), trial
        passed, trial = trial, _trial(pilot, hints, longer, tol, None)
        if not trial.error <= tol:
            step = trial.step_for(tol, trial.rate) if trial.error < TRUSTED else 0.0
            return (step, trial) if step > passed.longest else (passed.longest, passed)


def _shortened(pilot: Pilot, tol: float, hints: Hints, trial: Trial) -> tuple[float, bool]:
    """Return a shorter step than that of a trial that failed, and whether it can be taken without another trial."""
    span, n_steps, convergence = pilot.span, len(trial.grid), pilot.convergence
    blind = min(convergence.blind, convergence.longest)
    has_stalled = trial.seen_rate is not None and trial.seen_rate < STALLED
    if math.isnan(trial.error) and (trial.step <= blind or pilot.nanoseconds(n_steps) > BUDGET):
        step = trial.longest
        return min(step, blind) if span / blind < MOST_TOL_STEPS else step, True
    if not trial.error <= max(hints.trusted, 3 * tol):
        step = trial.step / (2 if trial.error < RECOGNISABLE else 4)
        budget = GIVE_UP_BUDGET if span / hints.guess <= MOST_TOL_STEPS else SHORT_GIVE_UP_BUDGET
        if (has_stalled and trial.step < blind / MOST_STALLED_RATIO) or pilot.nanoseconds(span / step) > budget:
            raise OutOfReach(
                tol,
                f"the error is still {trial.error:.2g} with {n_steps:,} steps",
                "look for a rate that is too fast or a coefficient that is singular, or give dt or a shorter ts",
            )
        return step, False
    dtype = pilot.integrator.dtype
    eps = float(np.finfo(dtype).eps)
    if has_stalled and trial.error < ROUNDING_GROWTH * eps * n_steps:
        raise _lost_in_rounding(tol, dtype, n_steps)
    safe = trial.step_for(tol, trial.rate)
    likely = trial.step_for(tol, float(np.clip(trial.seen_rate or 0, trial.rate + AIMING_MARGIN, FASTEST_RATE)))
    if trial.rate < convergence.rate and safe < (least := trial.step / hints.most_shortening):
        return float(np.clip(likely, least, trial.step / 2)), False
    cost = pilot.nanoseconds(span / likely)
    is_worth = cost < BUDGET or (cost < HARD_BUDGET and likely > WORTHWHILE * safe)
    is_near = safe > trial.step / 2 and not pilot.integrator.may_be_rough
    is_final = is_near or not is_worth or not convergence.remeasure or trial.found.is_last
    step = safe if is_final else min(likely, 0.9 * trial.step)
    check_steps(span / (safe if cost > BUDGET else step), tol, hints.most_steps if is_final else math.inf)
    if eps * math.sqrt(span / step) > tol:
        raise _lost_in_rounding(tol, dtype, round(span / step))
    return step, is_final


def check_steps(n_steps: float, tol: float, most: float = math.inf) -> None:
    """Refuse a number of steps that is past the limit, or past the `most` at which another scheme is cheaper."""
    if most < n_steps <= MOST_TOL_STEPS:
        raise TooDear
    if n_steps > MOST_TOL_STEPS:
        raise OutOfReach(
            tol,
            f"it needs more than the limit of {MOST_TOL_STEPS:.0e} steps",
            "give a larger tol, or use mg.estimate if averages are enough",
        )


def _lost_in_rounding(tol: float, dtype: np.dtype, n_steps: int) -> OutOfReach:
    remedy = "give a larger tol" + (", or dtype=float64" if np.finfo(dtype).bits == 32 else "")
    return OutOfReach(tol, f"{dtype} rounds off more in {n_steps:,} steps", remedy)
