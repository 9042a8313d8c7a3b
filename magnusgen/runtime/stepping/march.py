"""Marching paths through their steps, a stretch of steps and a slice of paths at a time, in constant memory."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from ..base import threads
from ..base.grid import lazy_pieces, pieces, rows_of
from ..base.limits import SCRATCH_BYTES
from ..base.progress import Tick, no_tick
from ..engines.blas import Blas
from ..engines.rows import Rows
from ..engines.work import Trouble, Work
from ..equations.model import Model
from ..jit.launch import NO_DOUBLES
from ..noise.brownian import Brownian
from ..noise.sources import Drawn, derived_key
from .plan import Method, Plan

# A task is long enough to hide Python's overhead, and short enough for Ctrl-C. In nanoseconds.
SHORTEST_TASK, LONGEST_TASK = 2e5, 5e7
LONGEST_STRETCH = 1 << 13


def slice_size(n_paths: int, grain: int, nanoseconds: float, n_bytes: float, n_tasks: int = 64) -> int:
    """How many paths make a task, given the time and scratch memory of each."""
    if n_paths * nanoseconds < 3 * SHORTEST_TASK and n_paths * n_bytes < SCRATCH_BYTES:  # not worth waking a thread
        return n_paths
    wanted = min(
        max(n_paths / n_tasks, SHORTEST_TASK / nanoseconds), LONGEST_TASK / nanoseconds, SCRATCH_BYTES / (n_bytes + 1)
    )
    return max(1, int(wanted / grain)) * grain


def tapering(paths: range, grain: int, nanoseconds: float, n_bytes: float) -> list[range]:
    """Long tasks first and short ones last, so that there are few and the threads still end together."""
    found, n_tasks = [], 2 * threads.count()
    while paths:
        size = slice_size(len(paths), grain, nanoseconds, n_bytes, n_tasks)
        found.append(paths[:size])
        paths = paths[size:]
    return found


def slots_after(intervals: range, saves: np.ndarray) -> np.ndarray:
    """For each interval, the place in `saves` of the grid point that ends it, or −1."""
    first, last = saves.searchsorted([intervals.start, intervals.stop], "right")
    slots = np.full(len(intervals), -1)
    slots[saves[first:last] - intervals.start - 1] = np.arange(first, last)
    return slots


class March:
    """`plan` on each interval of `brownian` from the first to the last of the grid indices `saves`."""

    def __init__(self, plan: Plan, brownian: Brownian, saves: np.ndarray) -> None:
        self.plan, self.brownian, self.saves = plan, brownian, saves
        model, scheme = plan.model, plan.scheme
        self.feeds_letters = model.is_pathwise and not plan.engine.evaluates
        # Scratch memory for one step: of the matrices that all paths share, and of each path.
        matrices = 16 * len(scheme.tree.powers) * model.dim**2
        few_lengths = model.is_constant and matrices * len(brownian._grid.knots) < SCRATCH_BYTES
        only_scales = model.is_constant and (model.is_sparse or isinstance(plan.engine, Blas | Rows))
        shared = 0 if model.is_pathwise or few_lengths or only_scales else matrices
        self.draws_itself = isinstance(brownian._source, Drawn) and not self.feeds_letters
        self.path_bytes = 8 * scheme.channels * scheme.modes * (not self.draws_itself) + matrices * self.feeds_letters
        if not plan.engine.is_fused:
            self.path_bytes += 8 * scheme.weights.n_registers
        grain = plan.engine.grain
        longest = min(SCRATCH_BYTES / (1 + shared + grain * self.path_bytes), LONGEST_TASK / (grain * plan.cost))
        if model.is_sparse:
            longest = LONGEST_STRETCH / 32 if model.is_constant else 1
        self.stretch = int(np.clip(longest, 1, LONGEST_STRETCH if model.is_constant else LONGEST_STRETCH / 8))
        self.cost = plan.cost * len(self)
        self._only: tuple[Any, ...] | None = None

    def __len__(self) -> int:
        return int(self.saves[-1] - self.saves[0])

    def run(self, paths: range, out: np.ndarray, tick: Tick = no_tick) -> Trouble:
        """Fill `out` (paths, saved times, entries). The slot of the next saved time carries the state until then."""
        motion = (
            self.brownian._value_at(paths, self.saves[0]) if self.plan.model.in_noise else np.empty((len(paths), 0))
        )
        troubles, source = {Trouble.NONE}, -1

        def task(work: Work, h: np.ndarray, some: range) -> None:
            rows = rows_of(some, paths)
            troubles.add(self._advance(work._replace(out=out[rows], paths=some, motion=motion[rows]), h))
            tick(len(some) * len(h))

        for intervals in lazy_pieces(range(self.saves[0], self.saves[-1]), self.stretch):
            threads.checkpoint()
            times, h, schedule, matrices = self._prepared(intervals)
            work = Work(out, self.plan.x0, source, schedule, matrices, NO_DOUBLES, paths, intervals, times)
            self._spread(partial(task, work, h), paths, len(h))
            source = int(schedule[-1, 1])
        return reduce(operator.or_, troubles)

    def _spread(self, task: Callable[[range], None], paths: range, n_steps: int) -> None:
        each_path = self.plan.engine.grain, self.plan.cost * n_steps, self.path_bytes * n_steps
        if self.plan.engine.is_fused and self.draws_itself:  # then no bit of the result depends on the slices
            threads.each(task, tapering(paths, *each_path))
        else:
            threads.each(task, pieces(paths, slice_size(len(paths), *each_path)))

    def _prepared(self, intervals: range) -> tuple[Any, ...]:
        """What all paths share on a stretch. It is kept if there is only one, for the runs of other paths."""
        if self._only:
            return self._only
        times, h = self.brownian._grid.times(intervals), self.brownian._grid.lengths(intervals)
        matrices, rows = (None, 0) if self.plan.model.is_pathwise else self.plan.shared(times[:-1], h)
        schedule = np.empty((len(h), 2), np.int64)
        schedule[:, 0], schedule[:, 1] = rows, slots_after(intervals, self.saves)
        schedule[-1, 1] = self.saves.searchsorted(intervals.stop)
        if len(intervals) == len(self):
            self._only = times, h, schedule, matrices
        return times, h, schedule, matrices

    def _advance(self, work: Work, h: np.ndarray) -> Trouble:
        source, scheme = self.brownian._source, self.plan.scheme
        if isinstance(source, Drawn) and self.draws_itself:
            return self.plan.engine.advance(work._replace(noise=source))
        xi = np.empty((len(work.paths), 0, len(h), scheme.modes))
        if self.plan.model.n_noises:
            xi = source.gaussians(work.paths, work.intervals, scheme.modes)
        if n_extra := scheme.channels - xi.shape[1]:
            extra = Drawn(derived_key(*source.key, 3), n_extra).gaussians(work.paths, work.intervals, scheme.modes)
            xi = np.concatenate([xi, extra], axis=1)
        if self.feeds_letters:
            z = None
            if self.plan.model.in_noise:
                increments = (xi[:, : source.n_noises, :, 0] * np.sqrt(h)).swapaxes(1, 2)
                z = np.concatenate([work.motion[:, None], increments], axis=1).cumsum(axis=1)
                z, work.motion[:] = z[:, :-1], z[:, -1]
            work = work._replace(matrices=self.plan.pathwise(work.times[:-1], h, z, xi, work.paths))
        return self.plan.engine.advance(work._replace(noise=xi))


def march(method: Method, model: Model, x0: np.ndarray, brownian: Brownian, saves: np.ndarray) -> March:
    if method.backend == "cuda":
        from .placement import DeviceMarch

        return DeviceMarch(Plan(model, x0, method), brownian, saves)
    return March(Plan(model, x0, method), brownian, saves)
