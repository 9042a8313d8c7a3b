"""A pilot run: a few paths with noise of their own, which show the error of a method on a grid.

The pilot knows the method only as an `Integrator`, and what the error is only as a `Measure`. So it serves linear and
nonlinear equations, paths and means alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.grid import Grid, pieces
from ..base.limits import SCRATCH_BYTES
from ..schemes.scheme import Convergence
from ..stepping.integrator import Integrator
from ..stepping.state import State, bytes_of
from ..stepping.timeline import Timeline
from .pilot_noise import paired

MOST_TIMES = 48  # at which paths are compared where a pilot cannot afford all saved times
MOST_BATCH_BYTES = 16 * SCRATCH_BYTES  # of the saved states of one run, past which a batch is less than a block
CHEAP = 4e7  # nanoseconds, up to which a pilot has all its paths
DEAR = 3e8  # nanoseconds, past which it has fewer than the fewest, and their standard error widens its margin
BLOCK = 16  # paths; their number is a multiple of it, which fills the vectors
FEWEST_PATHS = 64  # for a mean to about a tenth; a large state averages over its parts, and needs only a block
PATHS_FOR_ERROR = 256
PATHS_FOR_BIAS, PATHS_FOR_WEAK_BIAS = 1024, 4096  # a bias hides under the scatter of the paths, most so on weak steps
PATHS_UNCOUPLED = 1 << 15  # where the paths on long and short steps differ by as much as any two
PATHS_OF_FIELDS, FIELD = 8, 10_000  # for a state with so many entries

# Bounds on the shift in the mean of each entry of f, in its own units, and then on that of its slope if it has one.
Biases = tuple[np.ndarray, ...]


class Finding(NamedTuple):
    """What one pilot run showed."""

    error: float  # with its statistical margin; NaN if all paths overflow
    is_last: bool = False  # whether a run on shorter steps would show no more, so that the rate must be relied on
    biases: Biases = ()  # if the measure is of a mean
    states: np.ndarray | None = None  # a few of those that were compared, by which the same measure is known again
    margin: float = 0.0  # the part of the error of a mean that more paths would remove


class Measure(ABC):
    """A definition of the error that `tol` bounds, and the way to measure it."""

    is_mean = False  # whether only an average matters, so that weak steps will do

    @abstractmethod
    def find(self, pilot: "Pilot", grid: Grid) -> Finding:
        """Measure the error of the pilot's method with steps on `grid`."""

    def fingerprint(self, states: np.ndarray) -> Hashable:
        """Return a value that is equal for measures which make the same of the `states` of a `Finding`."""
        return None

    def at_point(self, index: int) -> "Measure":
        """Return the measure for one point of a sweep. Most measures are the same for all."""
        return self

    def steps_taken(self, pilot: "Pilot", n_steps: float) -> float:
        """Return how many steps one path takes in all the runs that measure a grid of `n_steps`."""
        return n_steps * (1 + pilot.refinement)

    def n_paths(self, pilot: "Pilot", n_steps: float) -> int:
        """Return how many paths measure a grid of `n_steps`: as many as are useful, or fewer if they are dear."""
        method, is_coupled = pilot.integrator, pilot.convergence.is_coupled
        if not method.paths_differ:
            return 1
        if not self.is_mean and sum(part.n_entries for part in method.parts.values()) >= FIELD:
            return PATHS_OF_FIELDS
        least = PATHS_FOR_BIAS if not is_coupled else BLOCK if method.is_large else FEWEST_PATHS
        most = PATHS_FOR_ERROR // (1 + method.has_areas)  # joining areas costs more than the steps do
        if self.is_mean:
            most = PATHS_UNCOUPLED if not is_coupled else PATHS_FOR_WEAK_BIAS if method.is_weak else PATHS_FOR_BIAS
        each = method.cost * self.steps_taken(pilot, n_steps)
        if least == FEWEST_PATHS and not self.is_mean:
            least = min(least, max(int(DEAR / each) // BLOCK, 1) * BLOCK)
        return max(least, int(min(most, CHEAP / each)) // BLOCK * BLOCK)


@dataclass(frozen=True)
class Pilot:
    """A method and a measure of its error. Pilots run on the CPU for every back end."""

    integrator: Integrator
    measure: Measure
    line: Timeline
    convergence: Convergence
    refinement: int = 4  # the fine steps into which each step is cut for comparison
    effort: int = 1  # times more paths than the measure asks for

    @property
    def span(self) -> float:
        return float(self.line.knots[-1] - self.line.knots[0])

    def n_paths(self, n_steps: float) -> int:
        return self.effort * self.measure.n_paths(self, n_steps)

    def nanoseconds(self, n_steps: float, n_paths: int | None = None) -> float:
        """Return the time that it takes to measure a grid of `n_steps`."""
        each_step = self.integrator.cost * (n_paths or self.n_paths(n_steps)) + self.integrator.shared_cost
        return each_step * self.measure.steps_taken(self, n_steps)

    def find(self, grid: Grid) -> Finding:
        with np.errstate(all="ignore"):
            return self.measure.find(self, grid)

    def paired_runs(self, grid: Grid, n_paths: int) -> Iterator[State]:
        """Run the same paths on `grid` and on its refinement, in batches.

        Each part of a batch has the shape (coarse and fine, paths, saved times, entries).
        """
        method, k, saves = self.integrator, self.refinement, grid.starts[self.line.saved]
        fine, coarse = paired(grid, k, method.n_channels, n_paths, method.modes, method.has_areas)
        runners = method.runner(coarse, saves), method.runner(fine, k * saves)
        path_bytes = bytes_of(method.parts) * len(saves)
        size = max(1, SCRATCH_BYTES * method.dtype.itemsize // (2 * BLOCK * path_bytes)) * BLOCK
        while size > 2 and size * path_bytes > MOST_BATCH_BYTES:
            size //= 2
        for paths in pieces(range(n_paths), size):
            outs = State.empty(method.parts, (2, len(paths), len(saves)))
            for which, runner in enumerate(runners):
                runner.run(paths, outs.select(which))
            yield method.comparable(outs, self.measure.is_mean)
