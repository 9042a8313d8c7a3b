"""The measures of a nonlinear equation, whose paths on long and short steps may part however short both are."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from ..runtime.accuracy.pilot import BLOCK, CHEAP, Finding, Measure, Pilot
from ..runtime.accuracy.search import BUDGET, RECOGNISABLE, SLOWEST_RATE, OutOfReach, Settled
from ..runtime.base.grid import Grid
from ..runtime.schemes.scheme import TRUSTED

MOST_PATHS = 1024  # for the mean of errors, which have a long tail where paths pass a saddle
TAIL_MARGIN = 1.2  # on that mean, since a sample from such a law tends to understate its standard error
RESOLVED, FEWEST_STEPS = 64, 2048  # times shorter than stability needs, and so many, at which steps should converge
AIM = 0.85  # the share of `tol` that an interpolated step aims at, and the most of the steps that it may keep
MORE_PATHS, LONGEST_LOOK = 4, 5 * BUDGET  # from one look at a bias to the next, and the nanoseconds for the last


@dataclass(frozen=True)
class _Remembering(Measure):
    """Another measure, with what it has found on grids of so many steps in this search."""

    inner: Measure
    tol: float
    seen: dict[int, Finding] = field(default_factory=dict)

    def fingerprint(self, states: np.ndarray) -> Hashable:
        return self.inner.fingerprint(states)


class ConvergingPaths(_Remembering):
    """The error of paths, which gives up as soon as it is seen not to fall."""

    def n_paths(self, pilot: Pilot, n_steps: float) -> int:
        usual, affordable = (
            super().n_paths(pilot, n_steps),
            CHEAP / pilot.integrator.cost / self.steps_taken(pilot, n_steps),
        )
        return usual if usual == 1 else max(usual, int(min(affordable, MOST_PATHS)) // BLOCK * BLOCK)

    def find(self, pilot: Pilot, grid: Grid) -> Finding:
        found, n_steps = _scaled(self.inner.find(pilot, grid), TAIL_MARGIN), len(grid)
        earlier = max((n for n in self.seen if 4 * n <= n_steps + len(grid.counts) * 4), default=None)
        self.seen[n_steps] = found
        if earlier is None or earlier >= n_steps or not max(self.tol, 1e-9) < found.error < math.inf:
            return found
        if found.error < self.seen[earlier].error * (earlier / n_steps) ** (SLOWEST_RATE / 2):
            return found
        if n_steps < max(RESOLVED * pilot.span / pilot.convergence.longest, FEWEST_STEPS):
            return found._replace(error=max(found.error, RECOGNISABLE))  # no rate may be relied on yet
        raise OutOfReach(
            self.tol,
            f"the error of a path is {self.seen[earlier].error:.2g} with {earlier:,} steps, and still "
            f"{found.error:.2g} with {n_steps:,}. Either the equation is chaotic, or paths often meet a root or a jump",
            "use mg.estimate, since averages converge all the same, or give dt for paths that have the right law",
        )

    def interpolated(self, pilot: Pilot, settled: Settled) -> Settled:
        """Return a longer step, if one between the trials that passed and failed is seen to meet `tol`.

        The search relies on the sure rate, but the error of a high order falls much faster than that on long steps.
        """
        passed = min((n for n, found in self.seen.items() if 0 < found.error <= self.tol), default=0)
        failed = max((n for n, found in self.seen.items() if n < passed and self.tol < found.error < 1), default=0)
        if not failed:
            return settled
        high, low = self.seen[failed].error, self.seen[passed].error
        step = pilot.span / (failed * (passed / failed) ** (math.log(high / (AIM * self.tol)) / math.log(high / low)))
        if len(grid := pilot.line.grid(step)) > AIM * len(pilot.line.grid(settled.step)):
            return settled
        return Settled(step, found) if (found := pilot.find(grid)).error <= self.tol else settled


class ConvergingMeans(_Remembering):
    """The bias of a mean. Once the scatter of the paths hides it, its bound is carried on at the method's rate."""

    is_mean = True

    def find(self, pilot: Pilot, grid: Grid) -> Finding:
        n_steps = len(grid)
        carried = (_scaled(e, (n / n_steps) ** pilot.convergence.rate) for n, e in self.seen.items() if n < n_steps)
        bound = min(carried, key=lambda found: found.error, default=Finding(math.inf))
        if any(found.is_last for n, found in self.seen.items() if n < n_steps):
            return bound
        found = self.inner.find(pilot, grid)
        while self.tol < found.error < 3 * found.margin and MORE_PATHS * pilot.nanoseconds(n_steps) < LONGEST_LOOK:
            found = self.inner.find(pilot := replace(pilot, effort=MORE_PATHS * pilot.effort), grid)
        least = found.error - 2 * found.margin
        found = found._replace(is_last=least < 0, margin=0.0)
        if least > bound.error:  # the bias has not followed its rate
            self.seen.clear()
        if found.error < TRUSTED or found.is_last:
            self.seen[n_steps] = found
        return bound._replace(is_last=found.is_last) if least <= bound.error < found.error else found


def _scaled(found: Finding, factor: float) -> Finding:
    return found._replace(error=found.error * factor, biases=tuple(bias * factor for bias in found.biases))
