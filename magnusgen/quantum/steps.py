"""Where a measured system's steps fall, and how long `tol` lets them be."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..runtime.accuracy.hard_points import hard_points
from ..runtime.accuracy.memory import recall
from ..runtime.accuracy.pilot import MOST_TIMES, Pilot
from ..runtime.accuracy.search import MOST_TOL_STEPS, Hints, find_step
from ..runtime.base.grid import Grid
from ..runtime.equations.model import digest
from ..runtime.noise.noise import Noise
from ..runtime.noise.sources import Drawn
from ..runtime.schemes.scheme import Convergence
from ..runtime.stepping.integrator import Integrator
from ..runtime.stepping.loop import Loop
from ..runtime.stepping.run import Run
from ..runtime.stepping.timeline import Timeline, timeline
from . import coloured, stages
from .algebra import entries
from .checks import check_bounded
from .evaluation import changing
from .gauges import Gauges
from .measures import MOST_STRETCH, FilterError, MeanBias
from .member import MeasuredMember
from .operators import Operators
from .record import Record
from .settling import piloted_times
from .splitting import Splitting
from .stepper import MeasuredStepper
from .sweeps import Cases
from .system import System

N_TYPICAL = 8  # paths whose own systems a pilot tries, where each path has one
N_CHECKED, N_GLIMPSED = 32, 2  # points that stand for a large sweep besides its extremes: with `tol`, and without
N_SEARCHED = 5  # points of a sweep that get a search of their own; the others only check its step
FIRST_STEPS = 16  # that a search tries. A bias is clearest on long steps, since the noise in it falls more slowly
TRUSTED_BIAS = 0.05  # a pilot's error, margin included, below which the bias is taken to follow its rate
RATE, STEEPEST = 2.0, 3.0  # of the splitting, and the highest at which its bias may grow with the step
BLIND = 1e-3  # of the first step tried; far below it, a search that sees no convergence gives up
REMEDY = "give a larger tol, a shorter ts, or dt"


@dataclass(frozen=True)
class MeasuredSteps:
    """The choice of one grid for all `cases`."""

    run: Run
    cases: Cases
    record: Record | None
    dtype: np.dtype
    keeps_states: bool
    tol: float | None

    @cached_property
    def _points(self) -> list[MeasuredMember]:
        return self.cases.sample(N_CHECKED if self.tol else N_GLIMPSED)

    @cached_property
    def typical(self) -> list[Operators]:
        """The systems that stand for all: points of the sweep, on a few paths if those differ."""
        return [operators for member in self._points for operators in member.typical(self.run.n_paths, N_TYPICAL)]

    def lay(self, dt: float | None) -> tuple[Noise, np.ndarray]:
        """Return the noise with an interval for each step, and the grid indices of the saved times."""
        run, record, tol, members = self.run, self.record, self.tol, self._points
        if len(members) < self.cases.params.n_points and not self.typical[0].is_constant:
            members = list(self.cases.members(self.cases.system, {}))
        line = self._line([member.system for member in members], self.typical, run.ts)
        step = (dt or math.inf) if tol is None or _is_exact(self.typical[0]) else self._step_for(line, tol)
        grid = line.grid(min(step, line.longest), "dt" if tol is None else "tol")
        if record and not all(map(stages.channels_commute, self.typical)):
            # A record does not say which channel came first, so neither may. Two halves take them in both orders.
            grid = Grid(grid.knots, grid.counts + grid.counts % 2)
        noise = record.on(grid) if record else Noise(grid, Drawn(run.key, run.n_channels), run.n_paths, 1)
        return replace(noise, n_paths=self.cases.n_run), grid.starts[line.saved]

    def _line(self, systems: Sequence[System], typical: Sequence[Operators], ts: np.ndarray) -> Timeline:
        """Return the saved times, the record's times, and the features of the operators that change."""
        base, dim = self.record.t if self.record else ts, typical[0].dim
        evaluators = (
            [] if typical[0].is_constant else [e for each in systems for e in changing(each.dynamics, dim, ts[0])]
        )
        for evaluator in evaluators:
            evaluator.check_span(base)
        line = timeline(replace(self.run, ts=base), evaluators, self.tol)
        if self.tol:
            check_bounded(typical[0], line)
        safe = min(stages.longest_step(operators, self.dtype) for operators in typical)
        if (n_steps := (base[-1] - base[0]) / safe) > MOST_TOL_STEPS:
            raise ValueError(
                f"the operators act so fast that they need {n_steps:.2g} steps, past the limit of "
                f"{MOST_TOL_STEPS:.0e}; give a shorter ts, or fewer levels"
            )
        saved = line.saved[self.record.saved] if self.record else line.saved
        return replace(line, saved=saved, longest=min(line.longest, safe))

    def _step_for(self, line: Timeline, tol: float) -> float:
        """Return the step that meets `tol` for every system. The hard points set it, and the others check it."""
        systems, step = self.typical, math.inf
        searched = hard_points([sum(each.sizes) for each in systems], N_SEARCHED) if len(systems) > 1 else [0]
        for k in dict.fromkeys([*searched, *range(len(systems))]):
            operators, own = systems[k], line
            if not self.record and not np.array_equal(ts := piloted_times(operators, self.run.ts), self.run.ts):
                own = self._line([operators.system], [operators], ts)
            known = None if step == math.inf or (k in searched and not self.record) else step
            key = None if self.record else _identity(operators, own, tol, self.dtype, self.keeps_states, known)
            step = min(step, recall(key, partial(self._search, operators, own, tol, known)))
        return step

    def _search(self, operators: Operators, line: Timeline, tol: float, known: float | None) -> float:
        """Return the step `known` to be needed elsewhere if it passes a check, or else the longest that meets `tol`."""
        gauges, record = Gauges(operators, self.keeps_states), self.record
        method = Splitting(operators, gauges.observed, self.dtype, is_filter=bool(record))
        measure = FilterError(method, gauges, record) if record else MeanBias(method, gauges, enough=tol / 2)
        integrator = Integrator(
            lambda noise, saves: Loop(MeasuredStepper(method, noise, saves)), gauges.parts(operators, self.dtype),
            self.dtype, method.cost, len(operators.channels), may_be_rough=not operators.is_constant,
            shared_cost=method.shared_cost * (not operators.is_constant),
        )  # fmt: skip
        span = float(line.knots[-1] - line.knots[0])
        longest = min(line.longest, span if operators.is_constant else span / FIRST_STEPS)
        longest = min(longest, coloured.longest_step(operators, tol))
        rate = 1.0 if len(operators.couplings) > 1 else RATE  # a step has no variance for the areas of two processes
        hints = Hints(min(longest, span / FIRST_STEPS), trusted=TRUSTED_BIAS, remedy=REMEDY)
        convergence = Convergence(rate, rate, rate, STEEPEST, longest, BLIND * hints.guess, remeasure=bool(record))
        pilot = Pilot(integrator, measure, line, convergence, refinement=2)
        # A bias is clearer on longer steps, which many saved times would not allow. So those only check the step.
        sparse = pilot if record or len(line.saved) <= MOST_TIMES else replace(pilot, line=_thinned(line))
        if known is not None:
            stretch = 1.0 if record else min(max(math.sqrt(TRUSTED_BIAS / tol), 1.0), MOST_STRETCH)
            known = min(known, longest)
            grid, longer = line.grid(known), line.grid(min(known * stretch, longest))
            if measure.may_meet(pilot, longer, tol * (len(grid) / len(longer)) ** RATE):
                return known
        step = find_step(sparse, tol, hints)
        if sparse is pilot or measure.may_meet(pilot, line.grid(step), tol):
            return step
        return min(step, find_step(pilot, tol, hints._replace(guess=min(step, float(np.diff(line.knots).max())))))


def _is_exact(operators: Operators) -> bool:
    """Return whether a step has no error: counting alone splits nothing, and needs only constant operators on it."""
    return bool(operators.counted) and not operators.channels and not operators.changes.within_steps


def _thinned(line: Timeline) -> Timeline:
    """Return the line with a few of its saved times, at even distances."""
    places = np.linspace(0, len(line.saved) - 1, MOST_TIMES).round().astype(int)
    return replace(line, saved=line.saved[places]).without_spare_knots()


def _identity(operators: Operators, line: Timeline, *others: Hashable) -> Hashable | None:
    """Identify a problem with constant operators. A function may have changed since the last call."""
    if not operators.is_all_constant:
        return None
    groups = [[operators.hamiltonian], operators.channels, operators.losses, operators.counted, operators.observables]
    arrays = [operators.start, line.knots, line.saved]
    arrays += [array for group in groups for operator in group for array in entries(operators.typical(operator))]
    return digest(*arrays), line.longest, *map(len, groups), *others
