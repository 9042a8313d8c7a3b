"""Running every case of a call on some paths, here or on an executor."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..runtime.base import progress, threads
from ..runtime.base.grid import Grid, rows_of
from ..runtime.base.progress import Tick, no_tick
from ..runtime.noise.sources import Drawn
from ..runtime.stepping.batches import batches, spread
from ..runtime.stepping.timeline import Timeline
from . import steps
from .cases import Cases
from .monitor import Monitor, observed_parts, stepper_for
from .record import Record, Straight
from .settling import piloted_times
from .system import Operators
from .work import Outputs

N_TYPICAL = 8  # paths whose own systems a pilot tries, where each path has one
N_SEARCHED = 5  # points of a sweep, from end to end, that get a search of their own


class Group(NamedTuple):
    """The systems that some paths share: one for each point of the sweep."""

    points: list[Operators]
    line: Timeline


@dataclass(frozen=True, eq=False)
class Task:
    """All that a worker needs."""

    cases: Cases
    ts: np.ndarray
    noise: Drawn | Record
    dtype: np.dtype
    keeps_states: bool
    is_complex: bool  # whether expectations have imaginary parts
    tol: float | None
    step: float = math.inf

    @property
    def record(self) -> Record | None:
        return self.noise if isinstance(self.noise, Record) else None

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The entries of the states, the expectations and the record."""
        system = self.cases.system
        return system.start.size * self.keeps_states, len(system.observables) * (1 + self.is_complex), system.n_channels

    def empty(self, n_paths: int) -> Outputs:
        return Outputs.empty((self.cases.params.n_points, n_paths, len(self.ts)), *self.sizes, self.dtype)

    def for_paths(self, paths: range) -> "Task":
        return replace(self, noise=self.record.for_paths(paths)) if self.record else self

    def group(self, path: int, points: list[Operators] | None = None) -> Group:
        points = points or points_of(self.cases, path, self.ts)
        return Group(points, steps.line_of(points, self.ts, self.record, self.dtype, self.tol))

    def grid(self, group: Group) -> Grid:
        return steps.grid_of(*group, self.step, "dt" if self.tol is None else "tol", self.record is not None)

    def with_step(self, first: Group) -> "Task":
        """With the step that meets `tol` in every case. Some points of a sweep set it, and the others check it."""
        if self.tol is None:
            return self
        step, n_points = math.inf, len(first.points)
        searched = dict.fromkeys(np.linspace(n_points - 1, 0, N_SEARCHED).round().astype(int).tolist())
        for path in self.cases.typical_paths(N_TYPICAL):
            points, line = self.group(path) if path else first
            for k in searched | dict.fromkeys(range(n_points)):
                own = line
                if not self.record and not np.array_equal(ts := piloted_times(points[k], self.ts), self.ts):
                    own = steps.line_of([points[k]], ts, None, self.dtype, self.tol)
                known = None if step == math.inf or (k in searched and not self.record) else step
                step = min(step, steps.step_for(points[k], own, self.tol, self.dtype, self.record, known))
        return replace(self, step=step)

    def run(self, paths: range, out: Outputs, first: Group | None = None, tick: Tick = no_tick) -> int:
        """Fill `out`, whose first axis is the sweep. Returns the most steps that a path took."""
        most = 0
        for some in self.cases.groups(paths):
            group = first if first and not some.start else self.group(some.start)
            grid, own = self.grid(group), Outputs(*(array[:, rows_of(some, paths)] for array in out))
            each_point = partial(self._run_point, group, grid, some, own, tick)
            if len(some) < len(group.points) and group.points[0].is_constant:  # else a user's function might race
                threads.each(each_point, range(len(group.points)))
            else:
                list(map(each_point, range(len(group.points))))
            most = max(most, len(grid))
        return most

    def _run_point(self, group: Group, grid: Grid, paths: range, out: Outputs, tick: Tick, point: int) -> None:
        operators, noise = group.points[point], self.noise
        stepper = stepper_for(operators, observed_parts(operators.observables, self.is_complex), self.dtype)
        monitor = Monitor(operators, stepper, grid, Straight(noise, grid) if isinstance(noise, Record) else noise)
        monitor.run(paths, out.of(point), grid.starts[group.line.saved], tick)


def points_of(cases: Cases, path: int, ts: np.ndarray) -> list[Operators]:
    return [Operators(system, (float(ts[0]), float(ts[-1]))) for system in cases.systems(path)]


def _paths(task: Task, paths: range) -> tuple[Outputs, int]:
    out = task.empty(len(paths))
    with threads.serial_blas():
        return out, task.run(paths, out)


def all_paths(task: Task, first: Group, n_paths: int, show: bool | None, executor: Any) -> tuple[Outputs, int]:
    """Also the number of steps."""
    out, n_steps, n_points = task.empty(n_paths), len(task.grid(first)), len(first.points)
    with progress.bar(n_points * n_paths * n_steps, show) as tick:
        if executor is None:
            return out, task.run(range(n_paths), out, first, tick)
        cost = stepper_for(first.points[0], (), task.dtype).cost * n_steps * n_points
        parts = batches(n_paths, cost, sum(array[:, 0].nbytes for array in out))
        for paths, (part, taken) in spread(executor, _paths, task, parts):
            for whole, own in zip(out, part):
                whole[:, paths.start : paths.stop] = own
            tick(n_points * len(paths) * taken)
            n_steps = max(n_steps, taken)
    return out, n_steps
