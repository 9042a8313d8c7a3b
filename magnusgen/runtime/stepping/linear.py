"""The stepper of linear equations. A scheme's recipe gives the matrices of each step, and an engine applies them."""

import copy
from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ..base.limits import LARGEST_DIM, SCRATCH_BYTES
from ..engines import ranges
from ..engines.small_jobs import Workload
from ..engines.work import Trouble, Work
from ..jit.launch import NO_DOUBLES
from ..noise.noise import Noise
from ..noise.sources import Drawn, derived_key
from ..schemes.scheme import Method, distinct
from .coloured import ColouredChannels, Inputs
from .integrator import Integrator
from .loop import Loop
from .placement import Load
from .plan import Plan
from .request import LinearMember
from .slices import LONGEST_TASK
from .state import State
from .stepper import Advance, Block, Stepper, Stretch

LETTER_COPIES = 16  # matrices that NumPy holds for a path while it evaluates the letters
KEPT_WEIGHTS_BYTES = 1 << 19  # that a kernel keeps for the later points of a sweep, which should stay in the cache


class SharedMatrices(NamedTuple):
    """What all paths share on a stretch."""

    matrices: object  # in the engine's own form, or None if each path has its own
    rows: np.ndarray | int  # of them, for each step
    scales: np.ndarray | None = None  # of letters that differ from path to path, but are constant in time


class LinearStepper(Stepper):
    """A stepper that saves the part "x", as `engines.ranges` lays it out, and carries W if a coefficient holds that."""

    def __init__(self, plan: Plan, noise: Noise, saves: np.ndarray) -> None:
        super().__init__(noise, saves, plan.method.backend)
        self.plan = plan = plan.for_work(Workload(noise.n_paths, self.n_steps, plan.model.normalises))
        self.other_points: list[Plan] = []  # of a sweep, that run in the same kernel
        model, step, engine = plan.model, plan.step, plan.engine
        self.keeps_letters = model.is_pathwise and model.is_steady and engine.traits.takes_scales
        self.feeds_letters = model.is_pathwise and not engine.evaluates and not self.keeps_letters
        # Scratch memory for one step: of the matrices that all paths share, and of each path.
        matrices = 16 * len(step.tree.powers) * model.dim**2
        few_lengths = model.is_constant and matrices * len(noise.grid.knots) < SCRATCH_BYTES
        only_scales = plan.recipe.only_scales and engine.traits.only_scales
        self.shared_bytes = shared = 0 if model.is_pathwise or few_lengths or only_scales else matrices
        self.coloured = coloured = (
            ColouredChannels(model, plan.method, noise, step.modes) if model.sde.processes else None
        )
        self.draws_itself = isinstance(noise.source, Drawn) and not self.feeds_letters and not coloured
        self.path_bytes = 8 * step.channels * step.modes * (not self.draws_itself) + matrices * self.feeds_letters
        if not engine.is_fused:
            self.path_bytes += 8 * step.weights.n_registers
        longest = min(
            SCRATCH_BYTES / (1 + shared + engine.grain * self.path_bytes), LONGEST_TASK / (engine.grain * plan.cost)
        )
        most = engine.traits.longest_stretches[not model.is_constant]
        self.stretch = most if engine.traits.is_iterative else int(min(max(longest, 1), most))
        self.cost, self.modes = plan.cost * self.n_steps, step.modes
        self.carried_bytes = 8 * model.n_channels * model.in_noise
        if coloured:
            self.stretch, self.cost = min(self.stretch, coloured.stretch), self.cost + coloured.cost * self.n_steps
            self.carried_bytes += coloured.carried_bytes
        self._last: tuple[np.ndarray, SharedMatrices] | None = None

    def start(self, paths: range, saved: State) -> State:
        """Write each path's own x0, and return what is carried. The engine itself writes an x0 that all paths share."""
        model, out = self.plan.model, saved["x"]
        if (starts := model.own_starts(paths)) is not None:
            for member in out.swapaxes(0, 1) if self.other_points else [out]:
                ranges.set_starts(member[:, 0], starts, model.normalises)
        if self.coloured:
            return self.coloured.start(paths, int(self.saves[0]))
        return State(motion=self.noise.value_at(paths, self.saves[0]) if model.in_noise else np.empty((len(paths), 0)))

    def prepare(self, stretch: Stretch) -> Advance:
        shared = self._shared(stretch.times[:-1], stretch.lengths)
        return partial(self._advance, stretch, shared, stretch.schedule(shared.rows), self.inputs(stretch))

    def inputs(self, stretch: Stretch) -> Inputs:
        """Return the function that gives a block what its steps read of the noise, if no kernel draws that."""
        return self.coloured.prepare(stretch) if self.coloured else lambda block: self._gaussians(stretch, block.paths)

    def load(self, n_steps: int) -> Load:
        plan, engine = self.plan, self.plan.engine
        held = 8 * plan.model.n_noises + engine.traits.state_copies * plan.x0.nbytes
        held += 8 * plan.step.channels * plan.step.modes * n_steps * (not engine.is_fused)
        # No bit of the result depends on the slices if the kernel draws its own noise.
        is_filtered = self.coloured is not None and self.coloured.is_in_kernel and not self.feeds_letters
        may_taper = engine.is_fused and (self.draws_itself or is_filtered)
        n_bytes = self.path_bytes * n_steps + self.keeps_letters * LETTER_COPIES * 8 * plan.model.dim**2
        return Load(engine.grain, self.cost * n_steps / self.n_steps, n_bytes, held, may_taper)

    @property
    def sweep_kind(self) -> Hashable | None:
        plan = self.plan
        is_shared = not plan.model.is_pathwise and plan.method.backend == "cpu"
        if is_shared and plan.engine.traits.takes_sweeps:
            return plan.recipe.step, plan.model.is_constant, type(plan.recipe), plan.model.unit
        return None

    def joined_with(self, others: Sequence[Self]) -> Stepper:
        """Return a stepper whose kernel draws the Gaussians and forms the weights once for all of these points."""
        joined, engine = copy.copy(self), self.plan.engine
        joined.other_points = [other.plan for other in others]
        joined.cost += len(others) * engine.cost * self.n_steps
        kept = KEPT_WEIGHTS_BYTES // (8 * engine.grain * self.plan.step.weights.n_outputs)
        held = 8 * SCRATCH_BYTES // ((1 + len(others)) * (1 + self.shared_bytes))
        joined.stretch = max(1, min(self.stretch, kept, held))
        return joined

    def _shared(self, t: np.ndarray, h: np.ndarray) -> SharedMatrices:
        """Return the matrices of steps that start at `t` and last `h`. A constant equation reuses earlier ones."""
        plan = self.plan
        if self.keeps_letters:  # they are those of the longest step, which keeps their brackets in float32's range
            lengths, rows = distinct(h)
            return SharedMatrices(None, rows, (lengths[:, None] / h.max()) ** np.array(plan.step.tree.powers))
        if plan.model.is_pathwise:
            return SharedMatrices(None, 0)
        if (last := self._last) and np.array_equal(h, last[0]):
            return last[1]
        found = SharedMatrices(*plan.shared(t, h))
        if self.other_points:
            others = (other.shared(t, h)[0] for other in self.other_points)
            found = found._replace(matrices=np.array([found.matrices, *others]))
        if plan.model.is_constant and len(h) < self.n_steps:
            self._last = h, found
        return found

    def _advance(
        self, stretch: Stretch, shared: SharedMatrices, schedule: np.ndarray, inputs: Inputs, block: Block
    ) -> Trouble:
        plan, source, out, h = self.plan, self.noise.source, block.saved["x"], stretch.lengths
        matrices, sweep = shared.matrices, None
        if self.keeps_letters:
            matrices = plan.recipe.pathwise(stretch.times[:1], h.max(keepdims=True), None, NO_DOUBLES, block.paths)
        if self.other_points:
            out, sweep = out[:, 0], out.swapaxes(0, 1)
        noise: np.ndarray | Drawn = NO_DOUBLES
        if not plan.engine.traits.reads_source:
            noise = source if isinstance(source, Drawn) and self.draws_itself else inputs(block)
        if self.feeds_letters and isinstance(noise, np.ndarray):
            motion = moved_on(block.carried["motion"], noise, h) if plan.model.in_noise else None
            matrices = plan.recipe.pathwise(stretch.times[:-1], h, motion, noise, block.paths)
        first_slot = -1 if stretch.is_first and plan.model.starts is None else stretch.first_slot
        return plan.engine.advance(
            Work(
                out, plan.x0, first_slot, schedule, matrices, noise, block.paths, stretch.intervals, stretch.times,
                motion=block.carried["motion"], whole_noise=source if plan.engine.traits.reads_source else None,
                scales=shared.scales, sweep=sweep, normalises=plan.model.normalises,
            )
        )  # fmt: skip

    def _gaussians(self, stretch: Stretch, paths: range) -> np.ndarray:
        """Return those of the noise, and then those that only the step needs: (paths, channels, steps, modes)."""
        source, step = self.noise.source, self.plan.step
        xi = np.empty((len(paths), 0, len(stretch.intervals), step.modes))
        if self.plan.model.n_noises:
            xi = source.gaussians(paths, stretch.intervals, step.modes)
        if n_extra := step.channels - xi.shape[1]:
            extra = Drawn(derived_key(*source.key, 3), n_extra).gaussians(paths, stretch.intervals, step.modes)
            xi = np.concatenate([xi, extra], axis=1)
        return xi


def moved_on(motion: np.ndarray, xi: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Return W at the start of each step, and leave its value after the last one in `motion`."""
    increments = (xi[:, : motion.shape[1], :, 0] * np.sqrt(h)).swapaxes(1, 2)
    values = np.concatenate([motion[:, None], increments], axis=1).cumsum(axis=1)
    motion[:] = values[:, -1]
    return values[:, :-1]


def linear_runner(method: Method, member: LinearMember, noise: Noise, saves: np.ndarray) -> Loop:
    return Loop(LinearStepper(Plan(member.model, member.x0, method), noise, saves))


def linear_integrator(plan: Plan) -> Integrator:
    model, method = plan.model, plan.method
    return Integrator(
        lambda noise, saves: Loop(LinearStepper(plan, noise, saves)),
        LinearMember(model, plan.x0).parts,
        plan.x0.dtype,
        plan.cost,
        model.n_channels,
        shared_cost=plan.recipe.shared_cost,
        modes=method.modes if method.areas else plan.step.modes,
        has_areas=method.areas,
        is_weak=method.modes <= 2,
        paths_differ=bool(model.n_channels or model.sde.processes or model.n_paths or model.starts),
        is_large=plan.engine.traits.is_iterative or model.dim > LARGEST_DIM,
        may_be_rough=any(model.varies),
        comparable=partial(_comparable, model.normalises),
    )


def _comparable(normalises: bool, outs: State, is_mean: bool) -> State:
    """Return what a measure compares. Of a normalised run, that is the directions for a mean, or else the states."""
    if not normalises:
        return outs
    return State(x=np.ascontiguousarray(ranges.split(outs["x"])[0] if is_mean else ranges.on_one_scale(outs["x"])))
