"""The error of a measured system's steps, as `solve`'s search asks for it."""

import math

import numpy as np

from ..runtime.accuracy.pilot import MOST_TIMES
from ..runtime.base.grid import Grid
from .bias import N_GLANCES, N_GROUPS, Bias, Comparison
from .gauges import Gauges
from .monitor import ROOM, Monitor, stepper_for
from .record import Record, Straight
from .system import Operators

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


class Pilot:
    """Of the bias in the mean of each observable, or else of the state. With a record, of each path's own error."""

    rate, refinement = 2.0, 2

    def __init__(
        self, operators: Operators, knots: np.ndarray, saved: np.ndarray, dtype: np.dtype, record: Record | None
    ) -> None:
        self.operators, self.knots, self.dtype, self.record = operators, knots, dtype, record
        self.may_be_rough, self.gauges = not operators.is_constant, Gauges(operators)
        self.stepper = stepper_for(operators, self.gauges.observed, dtype)
        self.slot_bytes = 16 * ((0 if operators.observables else operators.start.size) + 4 * self.gauges.n_values)
        n_times = min(len(saved), MOST_TIMES, max(4, ROOM // (self.slot_bytes * self.stepper.grain)))
        self.saved = saved[np.linspace(0, len(saved) - 1, n_times).round().astype(int)]
        self.enough = 0.0  # an error that is known to be below this needs no closer look
        self.restarts = False  # whether paths have been seen to drift apart

    def n_paths(self, n_steps: float) -> int:
        grain = self.stepper.grain
        if self.record or not self.operators.channels:
            return min(len(self.record.y), grain) if self.record else 1
        budget = DEAR if self.restarts else CHEAP
        affordable = budget / (self.stepper.cost * n_steps * RUNS + VALUE * len(self.saved) * self.gauges.n_values)
        fitting = ROOM / (self.slot_bytes * (len(self.saved) + N_GLANCES) + 64 * self.operators.start.size)
        unit = max(grain, N_GROUPS) if self.stepper.cost * grain * RUNS < CHEAP else grain
        return max(1, int(min(MOST_PATHS, affordable, fitting)) // unit) * unit

    def nanoseconds(self, n_steps: float, n_paths: int | None = None) -> float:
        paths = max(n_paths or self.n_paths(n_steps), self.stepper.grain)
        return n_steps * RUNS * (self.stepper.cost * paths + self.stepper.shared_cost * self.may_be_rough)

    def error(self, grid: Grid) -> float:
        with np.errstate(all="ignore"):
            if self.record:
                error = self._own_error(grid, self.record)
            else:
                error, _, frequency = self._bias(grid)
                turn = frequency * grid.spacings.max() / RESOLVED
                error = max(error, UNTRUSTED * turn) if turn > 1 else error
        return math.inf if math.isnan(error) else EXCESS * error

    def may_meet(self, grid: Grid, tol: float) -> bool:
        """A quick look, which only an error that is plain to see fails."""
        if self.record or not self.operators.channels:
            return self.error(grid) <= tol
        comparison = Comparison(self.operators, self.gauges, self.stepper, grid, grid.starts[self.saved])
        with np.errstate(all="ignore"):
            found = comparison.bias(min(self.n_paths(len(grid)), CHECKING_PATHS), len(grid))
        return EXCESS * found.least <= tol and found.frequency * grid.spacings.max() <= MOST_STRETCH * RESOLVED

    def _bias(self, grid: Grid) -> Bias:
        """From few paths, then from many, and then with restarts, until it is either small or plain to see."""
        comparison = Comparison(self.operators, self.gauges, self.stepper, grid, grid.starts[self.saved])
        n_paths, n_steps = self.n_paths(len(grid)), len(grid)
        attempts = [(FIRST_PATHS, CLEAR)] * (n_paths > 4 * FIRST_PATHS) + [(n_paths, VISIBLE)]
        for paths, share in () if self.restarts and n_steps > WINDOW else attempts:
            found = comparison.bias(paths, n_steps)
            is_turning = found.frequency * grid.spacings.max() > RESOLVED
            if is_turning or not EXCESS * found.most > self.enough or found.least >= share * found.most:
                return found
        self.restarts = n_steps > WINDOW
        window = WINDOW * math.ceil(n_steps / (WINDOW * MOST_WINDOWS))
        return comparison.bias(self.n_paths(n_steps), window) if self.restarts else found

    def _own_error(self, grid: Grid, record: Record) -> float:
        n_paths, slots, outs = self.n_paths(len(grid)), np.arange(len(self.saved)), []
        for steps in (grid, grid.refined(self.refinement)):
            outs.append(self.gauges.empty(self.operators, n_paths, len(slots), self.dtype))
            monitor = Monitor(self.operators, self.stepper, steps, Straight(record, steps))
            monitor.run(range(n_paths), outs[-1], steps.starts[self.saved])
        coarse, fine = (self.gauges.values(self.operators, out, slots) for out in outs)
        sizes = self.gauges.sizes(abs(fine).mean(axis=0), outs[1].expectations.mean(axis=0))
        logarithms = outs[0].log_likelihood - outs[1].log_likelihood, outs[1].log_likelihood
        gap, size = (abs(part).mean(axis=0).max() for part in logarithms)
        return float(np.append(np.linalg.norm(coarse - fine, axis=-1).mean(axis=0) / sizes, gap / max(size, 1)).max())
