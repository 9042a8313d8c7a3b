"""The `Stepper` of a measured system. It saves the parts "states", "expectations", "record" and "log_likelihood"."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..runtime.base.limits import SCRATCH_BYTES
from ..runtime.engines.work import Trouble
from ..runtime.noise.noise import Noise
from ..runtime.noise.sources import Drawn
from ..runtime.stepping.loop import Loop, Runner
from ..runtime.stepping.per_path_runs import PerPathRuns
from ..runtime.stepping.placement import Load
from ..runtime.stepping.slices import LONGEST_TASK
from ..runtime.stepping.state import Part, Parts, State
from ..runtime.stepping.stepper import Advance, Block, Stepper, Stretch
from .lanes import Lanes
from .member import MeasuredMember
from .operators import Observed, Operators, observed_parts
from .record import Straight
from .stages import ONE_ORDER, Increments, Order, TakeStages, length_classes
from .stagewise import Stagewise

ROOM = 16 * SCRATCH_BYTES  # for the matrices of a stretch
LONGEST_STRETCH = 1 << 13

StageEngine = Lanes | Stagewise


def stage_engine(operators: Operators, observed: Sequence[Observed], dtype: np.dtype) -> StageEngine:
    return Stagewise(operators, observed) if operators.is_sparse else Lanes(operators, observed, dtype)


def measured_parts(n_kept: int, n_observed: int, n_channels: int, dtype: np.dtype) -> Parts:
    """A part that is not wanted has no entries."""
    sizes = {"expectations": n_observed, "record": n_channels, "log_likelihood": 1}
    return {"states": Part(n_kept, dtype)} | {name: Part(size, np.dtype(float)) for name, size in sizes.items()}


def measured_runner(
    dtype: np.dtype, is_complex: bool, member: MeasuredMember, noise: Noise, saves: np.ndarray
) -> Runner:
    """`is_complex` says whether expectations have imaginary parts."""

    def loop(own: MeasuredMember) -> Loop:
        engine = stage_engine(own.operators, observed_parts(own.operators.observables, is_complex), dtype)
        return Loop(MeasuredStepper(engine, noise, saves, member=own))

    return PerPathRuns(member, loop, is_threadsafe=False) if member.system.per_path_values else loop(member)


class MeasuredStepper(Stepper):
    """It carries each path's ket or density matrix as the part "state", unless the run is a single stretch.

    The record and the log-likelihood so far wait in the slot of the next saved time.
    """

    def __init__(
        self, engine: StageEngine, noise: Noise, saves: np.ndarray, is_reversed: bool = False,
        member: MeasuredMember | None = None,
    ) -> None:  # fmt: skip
        super().__init__(noise, saves)
        self.engine, self.cost, operators = engine, engine.cost * self.n_steps, engine.operators
        self.own_starts = member.own_starts if member and member.states is not None else None
        self.is_record = isinstance(noise.source, Straight)
        self.order = ONE_ORDER if self.is_record else Order(is_reversed)
        n_lengths = len(np.unique(length_classes(noise.grid.spacings)))
        # A row of matrices serves all steps that have its length, and follow a step of the same length as it does.
        n_rows = n_lengths * (n_lengths + 1) if operators.is_all_constant else len(noise.grid)
        longest = min(LONGEST_TASK / (engine.grain * engine.cost), LONGEST_STRETCH)
        fits = n_rows * engine.step_bytes <= ROOM
        self.stretch = max(1, int(longest if fits else min(longest, ROOM / engine.step_bytes)))
        self.n_carried = operators.start.size * (self.stretch < self.n_steps or self.own_starts is not None)
        self.carried_bytes = self.n_carried * engine.dtype.itemsize

    def start(self, paths: range, saved: State) -> State:
        """The engine fills the first slot as it begins."""
        states = np.empty((len(paths), self.n_carried), self.engine.dtype)
        states[:] = self.own_starts(paths) if self.own_starts else self.engine.operators.start.ravel()[: self.n_carried]
        return State(state=states)

    def prepare(self, stretch: Stretch) -> Advance:
        saved_times = self.noise.grid.at(self.saves[stretch.first_slot : stretch.last_slot + 1])
        return partial(self._advance, stretch, self.engine.prepare(stretch, saved_times))

    def load(self, n_steps: int) -> Load:
        source = self.noise.source
        n_bytes = 8 * source.n_noises * n_steps * (not isinstance(source, Drawn))
        return Load(self.engine.grain, self.engine.cost * n_steps, n_bytes, may_taper=True)

    def _advance(self, stretch: Stretch, take_stages: TakeStages, block: Block) -> Trouble:
        source = self.noise.source
        xi = source if isinstance(source, Drawn) else source.gaussians(block.paths, stretch.intervals, 1)
        take_stages(block, Increments(xi, self.is_record, self.order))
        return Trouble.NONE
