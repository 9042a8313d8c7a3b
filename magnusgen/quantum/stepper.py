"""The `Stepper` of a measured system, which runs the kernel or its twin in NumPy."""

from functools import partial

import numpy as np

from ..runtime.base.limits import MAX_PATHS, SCRATCH_BYTES
from ..runtime.engines.work import Trouble
from ..runtime.jit import payoff
from ..runtime.noise.noise import Noise
from ..runtime.noise.sources import Drawn
from ..runtime.stepping.loop import Loop, Runner
from ..runtime.stepping.per_path_runs import PerPathRuns
from ..runtime.stepping.placement import Load
from ..runtime.stepping.slices import LONGEST_TASK
from ..runtime.stepping.state import Part, Parts, State
from ..runtime.stepping.stepper import Advance, Block, Stepper, Stretch
from . import lanes, twin
from .algebra import Matrices, dense
from .coloured import ColouredHamiltonian
from .evaluation import NO_PATHS
from .lanes import Drive
from .member import MeasuredMember
from .operators import Observed, Operators, observed_parts
from .record import Straight
from .splitting import Prepared, Splitting
from .stages import Order, length_classes
from .system import System

ROOM = 16 * SCRATCH_BYTES  # for the matrices of a stretch
LONGEST_STRETCH = 1 << 13
OWN_PATHS = 512  # whose own matrices are formed together if there is room, which hides NumPy's overhead
TWIN_PATHS = 4096  # that the twin takes together, for the same reason


def measured_parts(system: System, n_kept: int, n_observed: int, dtype: np.dtype, lists_clicks: bool = False) -> Parts:
    """A part that is not wanted has no entries. In "clicks", each block leaves a list at its first path and time."""
    sizes = {
        "expectations": n_observed,
        "record": system.n_channels,
        "log_likelihood": 1,
        "counts": len(system.counted),
    }
    totals = {name: Part(size, np.dtype(float)) for name, size in sizes.items()}
    return {"states": Part(n_kept, dtype), **totals, "clicks": Part(int(lists_clicks), np.dtype(object))}


def measured_runner(
    dtype: np.dtype, is_complex: bool, member: MeasuredMember, noise: Noise, saves: np.ndarray
) -> Runner:
    """`is_complex` says whether expectations have imaginary parts. The last of them is any gradient."""

    def loop(own: MeasuredMember) -> Loop:
        operators = own.operators
        observed = observed_parts(operators.observables, is_complex)
        observed = _beside_slope(operators, observed) if operators.is_dual else observed
        method = Splitting(operators, observed, dtype, isinstance(noise.source, Straight), noise.n_paths)
        return Loop(MeasuredStepper(method, noise, saves, member=own))

    return PerPathRuns(member, loop, is_threadsafe=False) if member.runs_apart else loop(member)


def _beside_slope(operators: Operators, observed: list[Observed]) -> list[Observed]:
    """Return the observed matrices for a state with its derivative, and one more for the derivative of log ‖x‖²."""
    dim = operators.dim

    def padded(matrix: Observed, t: np.ndarray, paths: range) -> Matrices:
        found = dense(matrix(t, paths))
        return np.pad(found, [(0, 0)] * (found.ndim - 2) + [(0, dim)] * 2)

    slope = np.kron([[0, 1], [1, 0]], np.eye(dim))[None] / (1 + operators.is_density)
    return [*(partial(padded, matrix) for matrix in observed), lambda t, paths: slope]


class MeasuredStepper(Stepper):
    """It carries each path's ket or density matrix as the part "state", unless the run is a single stretch.

    The part "waiting" holds the level and the number of its next click. The totals so far wait in the slot of the next
    saved time.
    """

    def __init__(
        self, method: Splitting, noise: Noise, saves: np.ndarray, is_reversed: bool = False,
        member: MeasuredMember | None = None,
    ) -> None:  # fmt: skip
        super().__init__(noise, saves)
        self.method, operators = method, method.operators
        self.own_starts = member.own_starts if member and member.states is not None else None
        # A filter takes all paths in one order, so that its result depends on the record alone.
        order = Order(is_reversed, period=member.period if member else MAX_PATHS)
        self.order = order._replace(block_size=MAX_PATHS) if method.is_filter else order
        self.step_cost = method.cost + method.round_cost * self._rounds()
        self.cost = self.step_cost * self.n_steps
        n_lengths = len(np.unique(length_classes(noise.grid.spacings)))
        # A row of matrices serves all steps that have its length, and follow a step of the same length as it does.
        self.n_rows = n_lengths * (n_lengths + 1) if operators.is_all_constant else len(noise.grid)
        n_own = (
            max(1, min(OWN_PATHS, ROOM // (method.step_bytes * min(self.n_rows, 64))) // method.grain) * method.grain
        )
        self.grain, row_bytes = (
            (n_own, n_own * method.step_bytes) if method.is_own else (method.grain, method.step_bytes)
        )
        longest = min(LONGEST_TASK / (method.grain * self.step_cost), LONGEST_STRETCH)
        longest = longest if self.n_rows * row_bytes <= ROOM else min(longest, ROOM / row_bytes)
        self.stretch = 1 if operators.all_changes.as_it_likes else max(1, int(longest))
        self.coloured = ColouredHamiltonian(operators, noise) if operators.system.processes else None
        self.stretch = min(self.stretch, self.coloured.stretch) if self.coloured else self.stretch
        self.n_carried = len(method.x0) * (self.stretch < self.n_steps or self.own_starts is not None)
        self.carried_bytes = self.n_carried * method.dtype.itemsize + (
            self.coloured.carried_bytes if self.coloured else 0
        )
        fetch = partial(lanes.kernel_for, method)
        is_large = payoff.repays(fetch, partial(twin.nanoseconds, method, noise.n_paths, self.cost))
        self.kernel = fetch() if is_large or method.size**2 > twin.MOST_ENTRIES else None

    def _rounds(self) -> float:
        """Return about how many clicks and series one step takes."""
        operators, grid = self.method.operators, self.noise.grid
        if not operators.counted:
            return 0.0
        energy, rate = operators.sizes
        has_leaps = not operators.losses and not operators.changes.within_steps
        return (rate / 2 + (0 if has_leaps else energy / 8)) * float(grid.knots[-1] - grid.knots[0]) / len(grid)

    def start(self, paths: range, saved: State) -> State:
        """The first slot is filled as the first stretch begins."""
        states = np.empty((len(paths), self.n_carried), self.method.dtype)
        states[:] = self.method.x0[: self.n_carried]
        if self.own_starts:
            states[:, : self.method.operators.start.size] = self.own_starts(paths)
        filters = self.coloured.start(paths) if self.coloured else State()
        return State(state=states, waiting=np.empty((len(paths), 2 * bool(self.method.operators.counted))), **filters)

    def prepare(self, stretch: Stretch) -> Advance:
        saved_times = self.noise.grid.at(self.saves[stretch.first_slot : stretch.last_slot + 1])
        prepare = partial(self.method.prepare, stretch, saved_times)
        if self.coloured:
            logarithms = self.coloured.prepare(stretch)
            return lambda block: self._advance(prepare(block.paths, logarithms(block)), block)
        if self.method.is_own:
            return lambda block: self._advance(prepare(block.paths), block)
        return partial(self._advance, prepare(NO_PATHS))

    def load(self, n_steps: int) -> Load:
        source, is_given = self.noise.source, self.method.is_filter or self.order.period < MAX_PATHS
        n_bytes = 8 * source.n_noises * n_steps * (is_given or not isinstance(source, Drawn))
        n_bytes += self.method.is_own * self.method.step_bytes * min(n_steps, self.n_rows)
        grain = self.grain if self.kernel or self.method.is_own else max(self.grain, TWIN_PATHS // len(self.method.x0))
        grain -= grain % self.method.grain
        return Load(grain, self.step_cost * n_steps, n_bytes, may_taper=not self.method.is_own and bool(self.kernel))

    def _advance(self, prepared: Prepared, block: Block) -> Trouble:
        drive = self._drive(block.paths, prepared.stretch.intervals)
        advance = partial(lanes.advance, self.kernel) if self.kernel else twin.advance
        clicks, lists = advance(self.method, prepared, block, drive), block.saved["clicks"]
        if lists.size:
            lists[0, 0, 0] = [*(lists[0, 0, 0] or ()), clicks]
        return Trouble.NONE

    def _drive(self, paths: range, intervals: range) -> Drive:
        source = self.noise.source
        rows: np.ndarray | slice = slice(None)
        if self.order.period < MAX_PATHS:
            numbers = np.arange(paths.start, paths.stop) % self.order.period
            paths, rows = range(numbers.min(), numbers.max() + 1), numbers - numbers.min()
        elif self.kernel and isinstance(source, Drawn):
            return Drive(None, source.key, self.order, None)
        clicks = source.record.clicks_of(paths) if isinstance(source, Straight) else None
        return Drive(source.gaussians(paths, intervals, 1)[rows], source.key, self.order, clicks and clicks.of(rows))
