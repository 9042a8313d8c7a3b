"""What `tol` bounds for a measured system: the bias of simulated paths, or the error of each filtered one."""

import math
from dataclasses import dataclass

import numpy as np

from ..runtime.accuracy.pilot import MOST_TIMES, Finding, Measure, Pilot
from ..runtime.base.grid import Grid
from ..runtime.stepping.state import State
from .bias import N_GLANCES, N_GROUPS, BiasBounds, Comparison
from .gauges import Gauges
from .record import Record
from .stepper import ROOM, StageEngine

CHEAP, DEAR = 6e7, 3e8  # nanoseconds up to which a pilot may add paths: at first, and where chance hides the bias
FIRST_PATHS, CHECKING_PATHS, MOST_PATHS = 256, 2048, 1 << 15
VALUE = 60.0  # nanoseconds to compare one number in all runs
RUNS = 6  # the steps that a path takes for each coarse one
WINDOW = 8  # steps between restarts; even, so that the stages come in both orders
MOST_WINDOWS = 128  # since each takes some milliseconds
MOST_STRETCH = 2.0  # of a step that is only checked; its bias still follows the rate
CLEAR, VISIBLE = 0.6, 0.2  # shares of its upper bound: a lower bound that needs no more paths, and one no restarts
MARGIN = 1.5  # for what the rate of 2 leaves out, between the step that is measured and the one that is taken
EXCESS = MARGIN / (1 - 2.0**-2)  # of the error over the difference from steps half as long
RESOLVED = 2.5  # radians in a step, past which a turning signal can be mistaken for a slower one at both step sizes
UNTRUSTED = 0.1  # an error that makes the search halve the step


def compared_times(engine: StageEngine, gauges: Gauges, saved: np.ndarray) -> np.ndarray:
    """Return as many of the saved times as a pilot needs and has room for, at even distances."""
    n_times = min(len(saved), MOST_TIMES, max(4, ROOM // (_slot_bytes(engine, gauges) * engine.grain)))
    return saved[np.linspace(0, len(saved) - 1, n_times).round().astype(int)]


@dataclass
class MeanBias(Measure):
    """The bias in the mean of each observable, or else of the state, and in the means of their squares."""

    engine: StageEngine
    gauges: Gauges
    enough: float  # an error that is known to be below this needs no closer look
    restarts: bool = False  # whether paths have been seen to drift apart

    is_mean = True

    def steps_taken(self, pilot: Pilot, n_steps: float) -> float:
        return RUNS * n_steps

    def n_paths(self, pilot: Pilot, n_steps: float) -> int:
        engine, n_saved = self.engine, len(pilot.line.saved)
        if not engine.operators.channels:
            return 1
        each = engine.cost * n_steps * RUNS + VALUE * n_saved * self.gauges.n_values
        fitting = ROOM / (_slot_bytes(engine, self.gauges) * (n_saved + N_GLANCES) + 64 * engine.operators.start.size)
        unit = max(engine.grain, N_GROUPS) if engine.cost * engine.grain * RUNS < CHEAP else engine.grain
        return max(1, int(min(MOST_PATHS, (DEAR if self.restarts else CHEAP) / each, fitting)) // unit) * unit

    def find(self, pilot: Pilot, grid: Grid) -> Finding:
        error, _, frequency = self._bounds(pilot, grid)
        turn = frequency * grid.spacings.max() / RESOLVED
        return _finding(max(error, UNTRUSTED * turn) if turn > 1 else error)

    def may_meet(self, pilot: Pilot, grid: Grid, tol: float) -> bool:
        """Take a quick look, which only an error that is plain to see fails."""
        if not self.engine.operators.channels:
            return pilot.find(grid).error <= tol
        with np.errstate(all="ignore"):
            found = self._comparison(pilot, grid).bias(min(pilot.n_paths(len(grid)), CHECKING_PATHS), len(grid))
        return EXCESS * found.least <= tol and found.frequency * grid.spacings.max() <= MOST_STRETCH * RESOLVED

    def _comparison(self, pilot: Pilot, grid: Grid) -> Comparison:
        return Comparison(self.engine, self.gauges, grid, grid.starts[pilot.line.saved])

    def _bounds(self, pilot: Pilot, grid: Grid) -> BiasBounds:
        """Use few paths, then many, and then restarts, until the bias is either small or plain to see."""
        comparison, n_paths, n_steps = self._comparison(pilot, grid), pilot.n_paths(len(grid)), len(grid)
        attempts = [(FIRST_PATHS, CLEAR)] * (n_paths > 4 * FIRST_PATHS) + [(n_paths, VISIBLE)]
        for paths, share in () if self.restarts and n_steps > WINDOW else attempts:
            found = comparison.bias(paths, n_steps)
            is_turning = found.frequency * grid.spacings.max() > RESOLVED
            if is_turning or not EXCESS * found.most > self.enough or found.least >= share * found.most:
                return found
        self.restarts = n_steps > WINDOW
        window = WINDOW * math.ceil(n_steps / (WINDOW * MOST_WINDOWS))
        return comparison.bias(pilot.n_paths(n_steps), window) if self.restarts else found


@dataclass(frozen=True)
class FilterError(Measure):
    """The mean error of a path on the user's record, in each observable or else the state, and in its likelihood."""

    engine: StageEngine
    gauges: Gauges
    record: Record

    def n_paths(self, pilot: Pilot, n_steps: float) -> int:
        return min(len(self.record.y), self.engine.grain)

    def find(self, pilot: Pilot, grid: Grid) -> Finding:
        n_paths, saved, outs = pilot.n_paths(len(grid)), pilot.line.saved, []
        for steps in (grid, grid.refined(pilot.refinement)):
            outs.append(State.empty(pilot.integrator.parts, (n_paths, len(saved))))
            pilot.integrator.runner(self.record.on(steps), steps.starts[saved]).run(range(n_paths), outs[-1])
        coarse, fine = (self.gauges.values(self.engine.operators, out, np.arange(len(saved))) for out in outs)
        sizes = self.gauges.sizes(abs(fine).mean(axis=0), outs[1]["expectations"].mean(axis=0))
        rough, close = (out["log_likelihood"] for out in outs)
        gap, size = (abs(part).mean(axis=0).max() for part in (rough - close, close))
        return _finding(
            np.append(np.linalg.norm(coarse - fine, axis=-1).mean(axis=0) / sizes, gap / max(size, 1)).max()
        )

    def may_meet(self, pilot: Pilot, grid: Grid, tol: float) -> bool:
        return pilot.find(grid).error <= tol


def _finding(difference: float) -> Finding:
    return Finding(math.inf if math.isnan(difference) else EXCESS * float(difference))


def _slot_bytes(engine: StageEngine, gauges: Gauges) -> int:
    return 16 * ((0 if gauges.n_observables else engine.operators.start.size) + 4 * gauges.n_values)
