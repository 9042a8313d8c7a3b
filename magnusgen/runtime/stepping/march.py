"""Marching paths through their steps, a stretch of steps and a slice of paths at a time, in constant memory."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ..base import threads
from ..base.grid import lazy_pieces, rows_of
from ..base.limits import SCRATCH_BYTES
from ..base.progress import Tick, no_tick
from ..engines.ranges import set_starts
from ..engines.small_jobs import Workload
from ..engines.work import Trouble, Work
from ..equations.model import Model
from ..jit.launch import NO_DOUBLES
from ..noise.noise import Noise
from ..noise.sources import Drawn, derived_key
from ..schemes.scheme import Method, distinct
from .placement import PLACEMENTS, Load
from .plan import Plan
from .slices import LONGEST_TASK, slots_after

LETTER_COPIES = 16  # matrices that NumPy holds for a path while it evaluates the letters

Pause = Callable[[range, np.ndarray, range], None]


class Stretch(NamedTuple):
    """What all paths share on some steps."""

    times: np.ndarray
    lengths: np.ndarray
    schedule: np.ndarray
    matrices: object
    scales: np.ndarray | None = None  # of steady letters


class March:
    """`plan` on each interval of `noise` from the first to the last of the grid indices `saves`."""

    def __init__(self, plan: Plan, noise: Noise, saves: np.ndarray) -> None:
        plan = plan.for_work(Workload(noise.n_paths, int(saves[-1] - saves[0]), plan.model.normalises))
        self.plan, self.noise, self.saves = plan, noise, saves
        model, step, engine = plan.model, plan.step, plan.engine
        self.placement = PLACEMENTS[plan.method.backend]
        self.keeps_letters = model.is_pathwise and model.is_steady and engine.traits.takes_scales
        self.feeds_letters = model.is_pathwise and not engine.evaluates and not self.keeps_letters
        # Scratch memory for one step: of the matrices that all paths share, and of each path.
        matrices = 16 * len(step.tree.powers) * model.dim**2
        few_lengths = model.is_constant and matrices * len(noise.grid.knots) < SCRATCH_BYTES
        only_scales = plan.recipe.only_scales and engine.traits.only_scales
        self.shared_bytes = shared = 0 if model.is_pathwise or few_lengths or only_scales else matrices
        self.draws_itself = isinstance(noise.source, Drawn) and not self.feeds_letters
        self.path_bytes = 8 * step.channels * step.modes * (not self.draws_itself) + matrices * self.feeds_letters
        if not engine.is_fused:
            self.path_bytes += 8 * step.weights.n_registers
        longest = min(
            SCRATCH_BYTES / (1 + shared + engine.grain * self.path_bytes), LONGEST_TASK / (engine.grain * plan.cost)
        )
        most = engine.traits.longest_stretches[not model.is_constant]
        self.stretch = most if engine.traits.is_iterative else int(min(max(longest, 1), most))
        self.cost, self.modes = plan.cost * len(self), step.modes
        self._only: Stretch | None = None

    @classmethod
    def of(cls, method: Method, model: Model, x0: np.ndarray, noise: Noise, saves: np.ndarray) -> "March":
        return cls(Plan(model, x0, method), noise, saves)

    def __len__(self) -> int:
        return int(self.saves[-1] - self.saves[0])

    def run(self, paths: range, out: np.ndarray, tick: Tick = no_tick, pause: Pause | None = None) -> Trouble:
        """Fill `out` (paths, saved times, entries). The slot of the next saved time carries the state until then.

        After each stretch, `pause` gets some paths, their part of `out`, and the intervals. It may change the state.
        """
        return self.placement.fill(partial(self._run, pause=pause), paths, out, tick)

    def _run(self, paths: range, out: np.ndarray, tick: Tick, pause: Pause | None = None) -> Trouble:
        motion = self.noise.value_at(paths, self.saves[0]) if self.plan.model.in_noise else np.empty((len(paths), 0))
        troubles, source = {Trouble.NONE}, -1
        if (starts := self.plan.model.own_starts(paths)) is not None:
            for member in [out] if len(out.shape) == 3 else out.swapaxes(0, 1):
                set_starts(member[:, 0], starts, self.plan.model.normalises)
            source = 0

        def task(work: Work, h: np.ndarray, some: range) -> None:
            rows = rows_of(some, paths)
            troubles.add(self._advance(self._on(work, out[rows])._replace(paths=some, motion=motion[rows]), h))
            tick(len(some) * len(h))

        for intervals in lazy_pieces(range(self.saves[0], self.saves[-1]), self.stretch):
            threads.checkpoint()
            times, h, schedule, matrices, scales = self._prepared(intervals)
            work = Work(
                out,
                self.plan.x0,
                source,
                schedule,
                matrices,
                NO_DOUBLES,
                paths,
                intervals,
                times,
                scales=scales,
                normalises=self.plan.model.normalises,
            )
            self.placement.spread(partial(task, work, h), paths, self._load(len(h)))
            source = int(schedule[-1, 1])
            if pause:
                pause(paths, out, intervals)
        return reduce(operator.or_, troubles)

    def _on(self, work: Work, out: np.ndarray) -> Work:
        return work._replace(out=out)

    def _load(self, n_steps: int) -> Load:
        plan, engine = self.plan, self.plan.engine
        held = 8 * plan.model.n_noises + engine.traits.state_copies * plan.x0.nbytes
        held += 8 * plan.step.channels * plan.step.modes * n_steps * (not engine.is_fused)
        # No bit of the result depends on the slices if the kernel draws its own noise.
        is_free = engine.is_fused and self.draws_itself
        n_bytes = self.path_bytes * n_steps + self.keeps_letters * LETTER_COPIES * 8 * plan.model.dim**2
        return Load(engine.grain, self.cost * n_steps / len(self), n_bytes, held, is_free)

    def _prepared(self, intervals: range) -> Stretch:
        """What all paths share on a stretch. It is kept if there is only one, for the runs of other paths."""
        if self._only:
            return self._only
        times, h = self.noise.grid.times(intervals), self.noise.grid.lengths(intervals)
        matrices, rows, scales = self._shared(times[:-1], h)
        schedule = np.empty((len(h), 2), np.int64)
        schedule[:, 0], schedule[:, 1] = rows, slots_after(intervals, self.saves)
        schedule[-1, 1] = self.saves.searchsorted(intervals.stop)
        stretch = Stretch(times, h, schedule, matrices, scales)
        if len(intervals) == len(self):
            self._only = stretch
        return stretch

    def _shared(self, t: np.ndarray, h: np.ndarray) -> tuple[object, np.ndarray | int, np.ndarray | None]:
        """The matrices, each step's row of them, and the scales of steady letters."""
        if self.keeps_letters:  # they are those of the longest step, which keeps their brackets in float32's range
            lengths, rows = distinct(h)
            return None, rows, (lengths[:, None] / h.max()) ** np.array(self.plan.step.tree.powers)
        return (None, 0, None) if self.plan.model.is_pathwise else (*self.plan.shared(t, h), None)

    def _advance(self, work: Work, h: np.ndarray) -> Trouble:
        source, step = self.noise.source, self.plan.step
        if self.keeps_letters:
            letters = self.plan.recipe.pathwise(work.times[:1], h.max(keepdims=True), None, NO_DOUBLES, work.paths)
            work = work._replace(matrices=letters)
        if self.plan.engine.traits.reads_source:
            return self.plan.engine.advance(work._replace(whole_noise=source))
        if isinstance(source, Drawn) and self.draws_itself:
            return self.plan.engine.advance(work._replace(noise=source))
        xi = np.empty((len(work.paths), 0, len(h), step.modes))
        if self.plan.model.n_noises:
            xi = source.gaussians(work.paths, work.intervals, step.modes)
        if n_extra := step.channels - xi.shape[1]:
            extra = Drawn(derived_key(*source.key, 3), n_extra).gaussians(work.paths, work.intervals, step.modes)
            xi = np.concatenate([xi, extra], axis=1)
        if self.feeds_letters:
            z = None
            if self.plan.model.in_noise:
                increments = (xi[:, : source.n_noises, :, 0] * np.sqrt(h)).swapaxes(1, 2)
                z = np.concatenate([work.motion[:, None], increments], axis=1).cumsum(axis=1)
                z, work.motion[:] = z[:, :-1], z[:, -1]
            work = work._replace(matrices=self.plan.recipe.pathwise(work.times[:-1], h, z, xi, work.paths))
        return self.plan.engine.advance(work._replace(noise=xi))
