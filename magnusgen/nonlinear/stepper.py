"""The `Stepper` of an equation that reads the state. It saves the part "x", and in "losses" how a path was lost."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..runtime.base.limits import SCRATCH_BYTES
from ..runtime.engines.cuda.device import arrays_like
from ..runtime.engines.work import Trouble
from ..runtime.equations.samples import PerPath, Sampled
from ..runtime.jit.jobs import FlowJob
from ..runtime.jit.launch import NO_DOUBLES
from ..runtime.noise.noise import Noise
from ..runtime.noise.sources import CHANNELS_OF_A_KEY, Drawn
from ..runtime.stepping.loop import Loop
from ..runtime.stepping.placement import Load
from ..runtime.stepping.slices import LONGEST_TASK
from ..runtime.stepping.state import State
from ..runtime.stepping.stepper import Advance, Block, Stepper, Stretch
from .engine import LANES, flow_kernel
from .exact import step_constants
from .formulas import FlowMethod
from .member import FlowMember
from .program import flow_program
from .runge_kutta import SUBSTEP_TABLEAU

LONGEST_STRETCH = 1 << 14


def flow_runner(method: FlowMethod, backend: str, member: FlowMember, noise: Noise, saves: np.ndarray) -> Loop:
    return Loop(FlowStepper(method, member, noise, saves, backend))


class FlowStepper(Stepper):
    """Between stretches the state waits in the slot of the next saved time."""

    on_substeps: Callable[[int], None] | None = None  # is told how many a call of the kernel has taken

    def __init__(
        self, method: FlowMethod, member: FlowMember, noise: Noise, saves: np.ndarray, backend: str = "cpu"
    ) -> None:
        super().__init__(noise, saves, backend)
        self.method, self.member, self.x0, self.own = method, member, member.start(), member.own
        self.program = flow_program(member.dynamics, method, member.carried)
        self.engine = flow_kernel(member.dynamics, method, member.carried, backend)
        self.cost, self.modes = self.program.cost * self.n_steps, self.program.modes
        self.n_channels = len(member.dynamics.diffusion)
        self.draws = not self.n_channels or (isinstance(noise.source, Drawn) and self.n_channels <= CHANNELS_OF_A_KEY)
        self.own_vary = any(isinstance(value, Sampled) for value in self.own.values())
        self.step_bytes = 8 * (self.n_channels * self.modes * (not self.draws) + len(self.own) * self.own_vary)
        longest = min(LONGEST_TASK / (LANES * self.program.cost), SCRATCH_BYTES / (LANES * self.step_bytes + 1))
        self.stretch = max(1, int(min(longest, LONGEST_STRETCH)))

    def start(self, paths: range, saved: State) -> State:
        """The kernel fills the first slot with a start that all paths share."""
        if (starts := self.member.starts) is not None:
            rows = np.tile(self.x0, (len(paths), 1))
            rows[:, : len(self.member.x0)] = self.member.rows(starts, paths)
            saved["x"][:, 0] = arrays_like(saved["x"]).asarray(rows)
        return State()

    def prepare(self, stretch: Stretch) -> Advance:
        """Steps that have the same length and the same values of the parameters share a row of the table."""
        middles, member = stretch.times[:-1] + stretch.lengths / 2, self.member
        table = np.column_stack([stretch.lengths, np.tile(member.typical, (len(middles), 1))])
        for k, value in enumerate(member.values):
            if isinstance(value, Sampled) and k not in self.own:
                table[:, 1 + k] = value.values.ravel()[_held(value, middles)]
        is_new = np.append(True, (table[1:] != table[:-1]).any(axis=1))
        table, rows = table[is_new], is_new.cumsum() - 1
        if self.method.scheme == "exact":
            table, places = np.unique(table, axis=0, return_inverse=True)
            constants = partial(step_constants, member.dynamics, member.typical, modes=self.method.modes)
            table, rows = np.hstack([table, list(map(constants, table[:, 0].tolist()))]), places.ravel()[rows]
        return partial(self._advance, stretch, stretch.schedule(rows).ravel(), table.ravel(), middles)

    def load(self, n_steps: int) -> Load:
        n_bytes = self.step_bytes * n_steps + 8 * len(self.own)
        return Load(self.engine.kernel.lanes, self.program.cost * n_steps, n_bytes, may_taper=True)

    def _advance(
        self, stretch: Stretch, schedule: np.ndarray, table: np.ndarray, middles: np.ndarray, block: Block
    ) -> Trouble:
        paths, out, source, kernel = block.paths, block.saved["x"], self.noise.source, self.engine.kernel
        given = NO_DOUBLES if self.draws else source.gaussians(paths, stretch.intervals, self.modes).ravel()
        n_own_steps = len(middles) if self.own_vary else int(bool(self.own))
        own = np.empty((len(paths), n_own_steps, len(self.own)))
        for k, value in enumerate(self.own.values()):
            rows = self.member.rows(value, paths).reshape(len(paths), -1)
            own[..., k] = rows if isinstance(value, PerPath) else rows[:, _held(value, middles)]
        job = FlowJob(
            len(paths), paths.start, len(middles), stretch.intervals.start, *source.key, not self.draws,
            self.n_channels, self.modes, len(self.saves),
            -1 if stretch.is_first and self.member.starts is None else stretch.first_slot,
            self.program.n_entries, len(self.member.x0), self.program.n_values, len(self.own), n_own_steps,
            *self.engine.addresses,
        )  # fmt: skip
        call = np.array([*job, *(1 + k for k in self.own)], np.int64)
        kernel.call(
            out.reshape(-1), block.saved["losses"].reshape(-1), self.x0, schedule, stretch.times, table, own.ravel(),
            given, SUBSTEP_TABLEAU, call, kernel.scratch(self.engine.n_registers),
        )  # fmt: skip
        job = FlowJob(*call[: len(job)].tolist())
        if self.on_substeps:
            self.on_substeps(job.n_substeps)
        return Trouble.OVERFLOW if job.has_lost else Trouble.NONE


def _held(value: Sampled, times: np.ndarray) -> np.ndarray:
    return np.maximum(value.t.searchsorted(times, "right") - 1, 0)
