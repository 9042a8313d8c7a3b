"""Measuring a method's error: a batch of paths of its own, against the same paths on finer steps."""

import math
from dataclasses import dataclass

import numpy as np

from ..base.grid import Grid, pieces
from ..base.limits import SCRATCH_BYTES
from ..engines import ranges
from ..jit.launch import LARGEST_DIM
from ..schemes.scheme import Convergence
from ..stepping.march import March
from ..stepping.plan import Plan
from ..stepping.timeline import Timeline
from .measures import Measure
from .pilot_noise import paired

MOST_TIMES = 48  # at which paths are compared; the error changes slowly from one to the next
LONE_MARGIN = 1.2  # on the error of an equation without noise, which has no standard error to add
CHEAP = 4e7  # nanoseconds, up to which a pilot has all its paths
DEAR = 3e8  # nanoseconds, past which it has fewer than the fewest, and their standard error widens its margin
BLOCK = 16  # paths; their number is a multiple of it, which fills the vectors
FEWEST_PATHS = 64  # for a mean to about a tenth; a large state averages over its parts, and needs only a block
PATHS_FOR_ERROR = 256
PATHS_FOR_BIAS, PATHS_FOR_WEAK_BIAS = 1024, 4096  # a bias hides under the scatter of the paths, most so on weak steps
PATHS_UNCOUPLED = 1 << 15  # where the paths on long and short steps differ by as much as any two
PATHS_OF_FIELDS, FIELD = 8, 10_000  # for a state with so many entries


@dataclass(frozen=True)
class Pilot:
    plan: Plan
    line: Timeline
    outlook: Convergence
    measure: Measure

    @property
    def knots(self) -> np.ndarray:
        return self.line.knots

    @property
    def rate(self) -> float:
        return self.outlook.rate

    @property
    def dtype(self) -> np.dtype:
        return self.plan.x0.dtype

    @property
    def may_be_rough(self) -> bool:
        return any(self.plan.model.varies)

    @property
    def refinement(self) -> int:
        """Halving suffices where the error is nearly all random, and must where paths are dear."""
        is_random = self.rate == 0.5 and self.outlook.bias_rate == 2 and not self.plan.method.areas
        return 2 if self.plan.engine.traits.is_iterative or is_random else 4

    def nanoseconds(self, n_steps: float, n_paths: int | None = None) -> float:
        each_step = self.plan.cost * (n_paths or self.n_paths(n_steps)) + self.plan.recipe.shared_cost
        return each_step * n_steps * (1 + self.refinement)

    def n_paths(self, n_steps: float) -> int:
        plan, model = self.plan, self.plan.model
        if not model.n_channels and not model.n_paths and model.starts is None:
            return 1
        least = BLOCK if plan.engine.traits.is_iterative or model.dim > LARGEST_DIM else FEWEST_PATHS
        if plan.x0.size >= FIELD and not self.measure.is_mean:
            return PATHS_OF_FIELDS
        if not self.outlook.is_coupled:
            least = PATHS_FOR_BIAS
        most = PATHS_FOR_ERROR // (1 + plan.method.areas)  # joining areas costs more than the steps do
        if self.measure.is_mean:
            most = PATHS_FOR_BIAS if plan.method.modes > 2 else PATHS_FOR_WEAK_BIAS
            most = most if self.outlook.is_coupled else PATHS_UNCOUPLED
        each = plan.cost * n_steps * (1 + self.refinement)
        if least == FEWEST_PATHS and not self.measure.is_mean:
            least = min(least, max(int(DEAR / each) // BLOCK, 1) * BLOCK)
        return max(least, int(min(most, CHEAP / each)) // BLOCK * BLOCK)

    def error(self, grid: Grid) -> float:
        """For steps on `grid`. NaN if all paths overflow."""
        k, n_paths, saved, plan = self.refinement, self.n_paths(len(grid)), self.line.saved, self.plan
        modes = plan.method.modes if plan.method.areas else plan.step.modes
        fine, coarse = paired(grid, k, plan.model.n_channels, n_paths, modes, plan.method.areas)
        marches = March(plan, coarse, grid.starts[saved]), March(plan, fine, k * grid.starts[saved])
        size, found = ranges.slot_size(plan.model.rows * plan.x0.shape[1], self.dtype, plan.model.normalises), []
        for paths in pieces(range(n_paths), max(1, SCRATCH_BYTES // (2 * BLOCK * size * len(saved))) * BLOCK):
            outs = np.empty((2, len(paths), len(saved), size), self.dtype)
            for march, out in zip(marches, outs):
                march.run(paths, out)
            if plan.model.normalises:  # the mean is of the directions, and a path's error that of the whole state
                outs = np.ascontiguousarray(
                    ranges.split(outs)[0] if self.measure.is_mean else ranges.on_one_scale(outs)
                )
            with np.errstate(all="ignore"):
                found.append(self.measure.compare(outs))
        with np.errstate(all="ignore"):
            return self.measure.distance(found, n_paths) * self._missed() * (LONE_MARGIN if n_paths == 1 else 1)

    def _missed(self) -> float:
        """The fine steps have an error too. Its random part is independent of the distance, and its bias is not."""
        k, outlook = self.refinement, self.outlook
        systematic = 1 / (1 - k**-outlook.bias_rate)
        return (
            systematic if self.measure.is_mean else max(1 / math.sqrt(1 - k ** (-2 * outlook.local_rate)), systematic)
        )
