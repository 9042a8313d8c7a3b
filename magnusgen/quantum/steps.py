"""Where a measured system's steps fall, and how long `tol` lets them be."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..runtime.accuracy.hard_points import hard_points
from ..runtime.accuracy.memory import recall
from ..runtime.accuracy.pilot import Pilot
from ..runtime.accuracy.search import MOST_TOL_STEPS, Hints, find_step
from ..runtime.base.grid import Grid
from ..runtime.equations.coefficients import is_scipy
from ..runtime.equations.model import digest
from ..runtime.noise.noise import Noise
from ..runtime.noise.sources import Drawn
from ..runtime.schemes.scheme import Convergence
from ..runtime.stepping.integrator import Integrator
from ..runtime.stepping.loop import Loop
from ..runtime.stepping.run import Run
from ..runtime.stepping.timeline import Timeline, timeline
from . import stages
from .gauges import Gauges
from .measures import MOST_STRETCH, FilterError, MeanBias, compared_times
from .member import MeasuredMember
from .operators import Operators
from .record import Record
from .settling import piloted_times
from .stepper import MeasuredStepper, stage_engine

N_TYPICAL = 8  # paths whose own systems a pilot tries, where each path has one
N_SEARCHED = 5  # points of a sweep that get a search of their own; the others only check its step
FIRST_STEPS = 16  # that a search tries. A bias is clearest on long steps, since the noise in it falls more slowly
TRUSTED_BIAS = 0.05  # a pilot's error, margin included, below which the bias is taken to follow its rate
RATE, STEEPEST = 2.0, 3.0  # of the splitting, and the highest at which its bias may grow with the step
BLIND = 1e-3  # of the first step tried; far below it, a search that sees no convergence gives up
REMEDY = "give a larger tol, a shorter ts, or dt"


@dataclass(frozen=True)
class MeasuredSteps:
    """The choice of one grid for all `members`, which are the points of a sweep."""

    run: Run
    members: Sequence[MeasuredMember]
    record: Record | None
    dtype: np.dtype

    @cached_property
    def typical(self) -> list[Operators]:
        """The systems that stand for all: each point of the sweep, on a few paths if those differ."""
        return [operators for member in self.members for operators in member.typical(self.run.n_paths, N_TYPICAL)]

    def lay(self, dt: float | None, tol: float | None) -> tuple[Noise, np.ndarray]:
        """Return the noise with an interval for each step, and the grid indices of the saved times."""
        run, record = self.run, self.record
        line = self._line(self.members, self.typical, run.ts, tol)
        step = (dt or math.inf) if tol is None else self._step_for(line, tol)
        grid = line.grid(min(step, line.longest), "dt" if tol is None else "tol")
        if record and not all(map(stages.channels_commute, self.typical)):
            # A record does not say which channel came first, so neither may. Two halves take them in both orders.
            grid = Grid(grid.knots, grid.counts + grid.counts % 2)
        noise = record.on(grid) if record else Noise(grid, Drawn(run.key, run.n_channels), run.n_paths, 1)
        return noise, grid.starts[line.saved]

    def _line(
        self, members: Sequence[MeasuredMember | Operators], systems: Sequence[Operators], ts: np.ndarray,
        tol: float | None,
    ) -> Timeline:  # fmt: skip
        """Return the saved times, the record's times, and the features of the operators that change."""
        base = self.record.t if self.record else ts
        evaluators = [] if systems[0].is_constant else [e for each in members for e in each.system.changing(base[0])]
        for evaluator in evaluators:
            evaluator.check_span(base)
        line = timeline(replace(self.run, ts=base), evaluators, tol)
        safe = min(stages.longest_step(operators, self.dtype) for operators in systems)
        if (n_steps := (base[-1] - base[0]) / safe) > MOST_TOL_STEPS:
            raise ValueError(
                f"measured and unmeasured act so fast that they need {n_steps:.2g} steps, past the limit of "
                f"{MOST_TOL_STEPS:.0e}; give a shorter ts, or fewer levels"
            )
        saved = line.saved[self.record.saved] if self.record else line.saved
        return replace(line, saved=saved, longest=min(line.longest, safe))

    def _step_for(self, line: Timeline, tol: float) -> float:
        """Return the step that meets `tol` for every system. The hard points set it, and the others check it."""
        systems, step = self.typical, math.inf
        searched = hard_points([each.difficulty for each in systems], N_SEARCHED) if len(systems) > 1 else [0]
        for k in dict.fromkeys([*searched, *range(len(systems))]):
            operators, own = systems[k], line
            if not self.record and not np.array_equal(ts := piloted_times(operators, self.run.ts), self.run.ts):
                own = self._line([operators], [operators], ts, tol)
            known = None if step == math.inf or (k in searched and not self.record) else step
            key = None if self.record else _identity(operators, own, tol, self.dtype, known)
            step = min(step, recall(key, partial(self._search, operators, own, tol, known)))
        return step

    def _search(self, operators: Operators, line: Timeline, tol: float, known: float | None) -> float:
        """Return the step `known` to be needed elsewhere if it passes a check, or else the longest that meets `tol`."""
        gauges, record, span = Gauges(operators), self.record, float(line.knots[-1] - line.knots[0])
        engine = stage_engine(operators, gauges.observed, self.dtype)
        measure = FilterError(engine, gauges, record) if record else MeanBias(engine, gauges, enough=tol / 2)
        integrator = Integrator(
            lambda noise, saves: Loop(MeasuredStepper(engine, noise, saves)), gauges.parts(operators, self.dtype),
            self.dtype, engine.cost, len(operators.channels), may_be_rough=not operators.is_constant,
            shared_cost=engine.shared_cost * (not operators.is_constant),
        )  # fmt: skip
        longest = min(line.longest, span if operators.is_constant else span / FIRST_STEPS)
        guess = min(longest, span / FIRST_STEPS)
        convergence = Convergence(RATE, RATE, RATE, STEEPEST, longest, BLIND * guess, remeasure=record is not None)
        line = replace(line, saved=compared_times(engine, gauges, line.saved))
        pilot = Pilot(integrator, measure, line, convergence, refinement=2)
        if known is not None:
            # A bias is clearer on longer steps.
            stretch = 1.0 if record else min(max(math.sqrt(TRUSTED_BIAS / tol), 1.0), MOST_STRETCH)
            known = min(known, longest)
            grid, longer = line.grid(known), line.grid(min(known * stretch, longest))
            if measure.may_meet(pilot, longer, tol * (len(grid) / len(longer)) ** RATE):
                return known
        return find_step(pilot, tol, Hints(guess, trusted=TRUSTED_BIAS, remedy=REMEDY))


def _identity(operators: Operators, line: Timeline, *others: Hashable) -> Hashable | None:
    """Identify a problem with constant operators. A function may have changed since the last call."""
    if not operators.is_all_constant:
        return None
    groups = [[operators.hamiltonian], operators.channels, operators.losses, operators.observables]
    arrays = [operators.start, line.knots, line.saved]
    for matrix in (operator.at(line.knots[:1]) for group in groups for operator in group):
        arrays += [matrix.data, matrix.indices, matrix.indptr] if is_scipy(matrix) else [matrix]
    return digest(*arrays), line.longest, *map(len, groups), *others
