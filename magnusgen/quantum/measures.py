"""What `tol` bounds for a measured system: the bias of simulated paths, or the error of each filtered one."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..runtime.accuracy.pilot import Finding, Measure, Pilot
from ..runtime.base.grid import Grid
from .bias import N_GROUPS, BiasBounds, Comparison, slots_at_once
from .gauges import Gauges, Walk
from .record import Record
from .splitting import Splitting
from .stepper import ROOM

CHEAP, DEAR = 6e7, 3e8  # nanoseconds up to which a pilot may add paths: at first, and where chance hides the bias
FIRST_PATHS, CHECKING_PATHS, MOST_PATHS = 256, 2048, 1 << 15
FEWEST_SLOTS = 8  # saved times that a pilot's paths must have room for at once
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


@dataclass
class MeanBias(Measure):
    """The bias in the mean of each quantity of the gauges, and in the means of their squares."""

    method: Splitting
    gauges: Gauges
    enough: float  # an error that is known to be below this needs no closer look
    restarts: bool = False  # whether paths have been seen to drift apart

    is_mean = True

    @property
    def _is_random(self) -> bool:
        operators = self.method.operators
        return bool(operators.channels or operators.counted or operators.system.processes)

    def steps_taken(self, pilot: Pilot, n_steps: float) -> float:
        return RUNS * n_steps

    def n_paths(self, pilot: Pilot, n_steps: float) -> int:
        method, n_saved = self.method, len(pilot.line.saved)
        if not self._is_random:
            return 1
        each = method.cost * n_steps * RUNS + VALUE * n_saved * self.gauges.n_values
        fitting = min(slots_at_once(method, self.gauges, FEWEST_SLOTS), ROOM / (64 * len(method.x0)))
        unit = max(method.grain, N_GROUPS) if method.cost * method.grain * RUNS < CHEAP else method.grain
        return max(1, int(min(MOST_PATHS, (DEAR if self.restarts else CHEAP) / each, fitting)) // unit) * unit

    def find(self, pilot: Pilot, grid: Grid) -> Finding:
        error, _, frequency = self._bounds(pilot, grid)
        turn = frequency * grid.spacings.max() / RESOLVED
        return _finding(max(error, UNTRUSTED * turn) if turn > 1 else error)

    def may_meet(self, pilot: Pilot, grid: Grid, tol: float) -> bool:
        """Take a quick look, which only an error that is plain to see fails."""
        if not self._is_random:
            return pilot.find(grid).error <= tol
        with np.errstate(all="ignore"):
            found = self._comparison(pilot, grid).bias(min(pilot.n_paths(len(grid)), CHECKING_PATHS), len(grid))
        return EXCESS * found.least <= tol and found.frequency * grid.spacings.max() <= MOST_STRETCH * RESOLVED

    def _comparison(self, pilot: Pilot, grid: Grid) -> Comparison:
        return Comparison(self.method, self.gauges, grid, grid.starts[pilot.line.saved])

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
    """The mean error of a path on the user's record, in each quantity of the gauges."""

    method: Splitting
    gauges: Gauges
    record: Record

    def n_paths(self, pilot: Pilot, n_steps: float) -> int:
        return min(len(self.record.y), self.method.grain)

    def find(self, pilot: Pilot, grid: Grid) -> Finding:
        n_paths, saved, gauges, found = pilot.n_paths(len(grid)), pilot.line.saved, self.gauges, []
        grids = grid, grid.refined(pilot.refinement)
        walks = [Walk(self.method, gauges, replace(self.record.on(steps), n_paths=n_paths)) for steps in grids]
        for first in range(0, len(saved) - 1, n_slots := slots_at_once(self.method, gauges, n_paths)):
            some = saved[first : first + n_slots + 1]
            outs = [walk.through(steps.starts[some]) for walk, steps in zip(walks, grids)]
            slots = np.arange(bool(first), len(some))
            coarse, fine = (gauges.values(self.method.operators, out, slots) for out in outs)
            # A click that is impossible on the shorter steps too is named after the run.
            is_lost = np.isnan(fine).any(axis=(2, 3), keepdims=True) & bool(self.record.clicks)
            coarse, fine, expectations = (
                np.where(is_lost, 0, coarse),
                np.where(is_lost, 0, fine),
                outs[1]["expectations"],
            )
            norms = gauges.norms(coarse - fine).mean(axis=0), gauges.norms(abs(fine).mean(axis=0))
            found.append((*norms, np.nan_to_num(expectations).mean(axis=0)))
        gaps, sizes, expectations = map(np.concatenate, zip(*found))
        return _finding((gaps / gauges.sizes(sizes, expectations)).max())

    def may_meet(self, pilot: Pilot, grid: Grid, tol: float) -> bool:
        return pilot.find(grid).error <= tol


def _finding(difference: float) -> Finding:
    return Finding(math.inf if math.isnan(difference) else EXCESS * float(difference))
