"""Strang's splitting of a nonlinear SPDE.

With F for the nonlinear drift, L for the linear part with its additive noise, and G for the noise that holds the
fields, a step is F(h/2) L(h/2) G(h) L(h/2) F(h/2). Neighbouring factors of one kind are joined where that is exact.
"""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...runtime.base import cost_table, threads
from ...runtime.base.grid import lazy_pieces
from ...runtime.base.limits import SCRATCH_BYTES
from ...runtime.engines.sparse.additions import FreeGaussians
from ...runtime.engines.sparse.forced import free_gaussians
from ...runtime.engines.sparse.time_basis import halving
from ...runtime.engines.work import Trouble
from ...runtime.jit import payoff
from ...runtime.jit.launch import GRAIN
from ...runtime.noise.noise import Noise
from ...runtime.noise.sources import DEFAULT_MODES, Drawn
from ...runtime.schemes.scheme import BRIDGE_MODES
from ...runtime.stepping.loop import Loop, Runner
from ...runtime.stepping.per_path_runs import PerPathRuns
from ...runtime.stepping.placement import Load
from ...runtime.stepping.state import State
from ...runtime.stepping.stepper import Advance, Block, Stepper, Stretch
from .compiled import point_kernel
from .fronts import FrontWatch
from .linear_flows import LinearStep
from .member import SplitMember
from .padded_noise import padded

LONGEST_STRETCH, CHANGING_STRETCH = 1024, 8  # steps, the second where each has matrices of its own
REMEMBERED_STEPS = 4  # a saved state remembers the fine structure of the additive noise of so many steps before it
BLOCK_ENTRIES = 1 << 14  # of the states that are advanced together, so that they stay in the cache
SHARED_DRAWS = 16  # times more steps are drawn together from a refined noise, whose neighbouring steps share their work
ROUNDING = 1e-14  # of a field's largest value; what the linear part leaves below that is taken as 0
POINTWISE_SHARE = 0.3  # of the time of a step in NumPy, which the kernel saves
HALVING_LABEL = 0  # of the free Gaussians that cut a step's noise in two. The linear part's labels begin at 1


class SplitStep(NamedTuple):
    """One step. `before` and `after` are the lengths of its factors F, of which a joined one has 0."""

    interval: int
    start: float
    length: float
    before: float
    after: float
    first: LinearStep
    second: LinearStep | None  # follows G, unless there is none or it is joined to the next step's first
    modes: int
    slot: int


def step_cost(member: SplitMember) -> float:
    """Return the nanoseconds of one step of one path."""
    return cost_table.SPLIT_ENTRY * len(member.x0) * (1 + bool(member.sde.terms.n_multiplying))


def noise_modes(member: SplitMember) -> int:
    """Return the most Gaussians that a step reads of each noise."""
    return DEFAULT_MODES if member.model.has_additive_noise else BRIDGE_MODES


class SplitStepper(Stepper):
    """Takes the steps of the splitting. It saves the part "x", and carries the same in double precision."""

    def __init__(self, member: SplitMember, noise: Noise, saves: np.ndarray) -> None:
        super().__init__(noise, saves)
        self.member, self.linear, self.source, model = member, member.linear, padded(noise.source), member.model
        self.cost, self.modes = step_cost(member) * self.n_steps, min(noise_modes(member), noise.modes)
        compiles = member.dtype.kind == "f" and payoff.repays(
            point_kernel, lambda: POINTWISE_SHARE * self.cost * noise.n_paths
        )
        self.reaction, self.noises = member.reaction(compiles), member.noise_factor(compiles)
        self.stretch = LONGEST_STRETCH if model.is_steady else CHANGING_STRETCH
        self.carried_bytes = len(member.x0) * member.dtype.itemsize
        self.is_linear_noisy = bool(member.linear_coefficients.noises) or model.has_additive_noise
        self.is_steady = not any(member.evaluator.changes)
        self.drops_rounding = member.dtype.kind == "f" and not model.has_additive_noise
        self.saved_times, self.watch = noise.grid.at(saves), FrontWatch(member.sde, len(saves))

    def start(self, paths: range, saved: State) -> State:
        starts = self.member.model.own_starts(paths)
        saved["x"][:, 0] = self.member.x0 if starts is None else starts
        return State(x=saved["x"][:, 0].astype(self.member.dtype))

    def load(self, n_steps: int) -> Load:
        n_entries = len(self.member.x0)
        # The generator fills its lanes with paths, so a block has enough for them where the noise costs much.
        least = GRAIN if self.noise.source.n_noises * GRAIN > n_entries else 1
        grain = least * max(1, BLOCK_ENTRIES // (n_entries * least))
        return Load(grain, step_cost(self.member) * n_steps, SCRATCH_BYTES / grain)

    def prepare(self, stretch: Stretch) -> Advance:
        t, h, slots = stretch.times[:-1], stretch.lengths, stretch.slots
        is_open = np.append(slots[:-1] < 0, False)  # whether a step's last factor may be left to the next step

        def halves(joins: bool) -> tuple[np.ndarray, np.ndarray]:
            deferred = h / 2 * is_open * joins
            return h / 2 + np.append(0, deferred[:-1]), h / 2 - deferred

        if self.noises:
            early, late = halves(not (self.reaction or self.is_linear_noisy) and self.member.model.is_steady)
            both = self.linear.steps(np.column_stack([t, t + h / 2]).ravel(), np.column_stack([early, late]).ravel())
            linear = [(first, second if lasts else None) for first, second, lasts in zip(both[::2], both[1::2], late)]
        else:
            linear = [(step, None) for step in self.linear.steps(t, h)]
        ahead = self.saved_times[self.saves.searchsorted(stretch.intervals, "right")] - t
        modes = np.where(ahead < (REMEMBERED_STEPS + 0.5) * h, self.modes, min(self.modes, BRIDGE_MODES))
        columns = (stretch.intervals, t, h, *halves(self.is_steady), *zip(*linear), modes.tolist(), slots.tolist())
        return partial(self._advance, list(map(SplitStep, *columns)))

    def _advance(self, steps: list[SplitStep], block: Block) -> Trouble:
        member, paths, trouble = self.member, block.paths, Trouble.NONE
        x, values = block.carried["x"].reshape(len(paths), len(member.sde.fields), -1), None

        def coefficients(time: float) -> list[np.ndarray]:
            nonlocal values
            values = values if values is not None and self.is_steady else member.coefficients(time, paths)
            return values

        def reacted(x: np.ndarray, time: float, length: float) -> np.ndarray:
            nonlocal trouble
            if self.reaction and length:
                x, is_too_fast = self.reaction(x, coefficients(time), length)
                trouble |= Trouble.TOO_FAST if is_too_fast else Trouble.NONE
            return x

        with np.errstate(all="ignore"):
            for step, xi in zip(steps, self._gaussians(steps, paths)):
                threads.checkpoint()
                free = partial(free_gaussians, self.noise.source, paths, step.interval)
                x = reacted(x, step.start + step.length / 4, step.before)
                x = self._middle(step, x, xi, free, coefficients(step.start + step.length / 2) if self.noises else [])
                x = reacted(x, step.start + 3 * step.length / 4, step.after)
                if step.slot >= 0:
                    block.saved["x"][:, step.slot] = saved = x.reshape(len(x), -1)
                    trouble |= self.watch(x, paths, step.slot)
                    trouble |= Trouble.NONE if np.isfinite(saved.astype(member.x0.dtype)).all() else Trouble.OVERFLOW
        block.carried["x"][:] = x.reshape(len(x), -1)
        return trouble

    def _middle(
        self, step: SplitStep, x: np.ndarray, xi: np.ndarray, free: FreeGaussians, values: list[np.ndarray]
    ) -> np.ndarray:
        """Apply the factors L and G."""
        if not self.noises:
            return self._without_rounding(step.first(x, xi, free))
        early = late = own = xi[:, : self.member.model.n_channels]
        if self.is_linear_noisy:
            both = np.concatenate([own, free(HALVING_LABEL, own[0].size).reshape(own.shape)], axis=2)
            early, late = np.split(both @ halving(step.modes).T, 2, axis=2)
        x = self._without_rounding(step.first(x, early, lambda label, count: free(2 * label, count)))
        x = self.noises(x, values, xi[..., 0], step.length)
        if step.second:
            x = self._without_rounding(step.second(x, late, lambda label, count: free(2 * label + 1, count)))
        return x

    def _without_rounding(self, x: np.ndarray) -> np.ndarray:
        """Set to 0 the rounding that transforms leave where a field is 0, which an unstable reaction would amplify."""
        if self.drops_rounding:
            sizes = abs(x)
            x[sizes < ROUNDING * sizes.max(axis=2, keepdims=True)] = 0
        return x

    def _gaussians(self, steps: list[SplitStep], paths: range) -> Iterator[np.ndarray]:
        """Yield those of each step, in the shape (paths, channels, modes). Like steps are drawn together."""
        source, cuts = self.source, np.flatnonzero(np.diff([0, *(step.modes for step in steps), 0])).tolist()
        at_once = (
            BLOCK_ENTRIES / (len(paths) * max(source.n_noises, 1)) * (1 if isinstance(source, Drawn) else SHARED_DRAWS)
        )
        for begin, end in pairwise(cuts):
            modes = steps[begin].modes
            for some in lazy_pieces(range(steps[begin].interval, steps[end - 1].interval + 1), at_once):
                xi = (
                    source.gaussians(paths, some, modes)
                    if source.n_noises
                    else np.empty((len(paths), 0, len(some), modes))
                )
                yield from np.moveaxis(xi, 2, 0)


def split_runner(member: SplitMember, noise: Noise, saves: np.ndarray) -> Runner:
    """Paths that have a linear part of their own run one by one. Other values of their own need no such care."""
    if member.sde.linear_part.per_path_values:
        return PerPathRuns(member, lambda own: Loop(SplitStepper(own, noise, saves)), True)
    return Loop(SplitStepper(member, noise, saves))
