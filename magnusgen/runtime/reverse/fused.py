"""The backward engine for small dense matrices: one kernel, with a path in each vector lane."""

from typing import NamedTuple

import numpy as np

from ..base.cost_table import NUMPY_CALL, NUMPY_PRODUCT, NUMPY_STEP_RATIO
from ..engines.fused import Fused
from ..engines.work import Work
from ..jit import launch, payoff
from ..jit.jobs import BackwardJob, packed
from ..jit.launch import NO_DOUBLES
from ..noise.sources import Drawn
from ..schemes import costs
from ..stepping.plan import Plan
from .backward import BACKWARD_RATIO
from .library import LibraryBackward
from .terms import DenseTerms, StepTerms
from .work import BackwardEngine, BackwardWork

# NumPy takes a factor back in so many operations, of which so many are a product of matrices for each path.
LIBRARY_OPERATIONS, LIBRARY_PRODUCTS = 150, 30
LIBRARY_STACK = 256  # paths that share each of those operations, about


class FusedTables(NamedTuple):
    matrices: np.ndarray
    slopes: np.ndarray  # conjugated, as real numbers
    rows: np.ndarray
    places: np.ndarray


class FusedBackward:
    """Takes whole steps back in the kernel `steps_back`."""

    is_fused = True

    def __init__(self, plan: Plan) -> None:
        self.step, self.x0, self.forward = plan.step, plan.x0, Fused(plan.step, plan.x0, pathwise=False)
        self.sizes = launch.sizes(len(self.x0), self.x0.shape[1], self.x0.dtype, 2 if len(self.x0) <= 2 else 1)
        self.grain = self.forward.grain
        self.forward.lanes = self.sizes["LANES"]  # for the routine of its weights

    def kernel(self) -> launch.Kernel:
        return launch.kernel("steps_back", self.x0.shape[0], self.x0.shape[1], self.x0.dtype, None, **self.sizes)

    def share(self, terms: StepTerms) -> FusedTables:
        """The rows are laid last first, so that the kernel reads on through memory, which is fetched ahead."""
        assert isinstance(terms.terms, DenseTerms)
        matrices, slopes = terms.terms
        if slopes is not None:
            slopes = np.ascontiguousarray(slopes[::-1].conj(), np.result_type(self.x0, float)).view(float).ravel()
        matrices = np.ascontiguousarray(matrices[::-1], self.x0.dtype).ravel()
        rows, places = len(terms.places) - 1 - terms.rows, terms.places[::-1].copy()
        return FusedTables(matrices, NO_DOUBLES if slopes is None else slopes, rows, places)

    def advance(self, work: BackwardWork, tables: FusedTables) -> None:
        kernel, weights, gradients = self.kernel(), self.step.weights, work.gradients
        schedule = np.column_stack([tables.rows, work.slots])
        steps = Work(work.states, work.x0, work.first_slot, schedule, None, work.noise, work.paths, work.intervals)
        sizes = BackwardJob(
            work.cotangents.shape[1], work.cotangents.shape[2], tables.places.shape[1], gradients.shape[2],
            path_stride=gradients[0].size * (len(gradients) > 1), has_slopes=tables.slopes.size > 0,
            n_table_rows=len(tables.places),
        )  # fmt: skip
        kernel.call(
            work.adjoints.reshape(-1), gradients.reshape(-1), work.states.ravel(), work.cotangents.ravel(),
            work.x0.ravel(), tables.matrices, tables.slopes, tables.places.ravel(), schedule.ravel(),
            NO_DOUBLES if isinstance(work.noise, Drawn) else work.noise.ravel(), weights.table, weights.factors,
            self.forward.job(steps).packed(*self.step.factor_table), packed(sizes), kernel.scratch(weights.n_registers),
            kernel.scratch(len(self.step.factors) * work.x0.size + weights.n_outputs * len(work.x0) ** 2),
            kernel.scratch(tables.places.size),
        )  # fmt: skip


def backward_engine(plan: Plan, n_paths: int, n_steps: int) -> BackwardEngine:
    """Return the kernel's engine if the matrices are small and the job repays compiling it, and else NumPy's.

    Each output of a path counts among the `n_paths`.
    """
    if costs.fits_lanes(plan.x0, plan.recipe.algebra):
        engine, n_factors = FusedBackward(plan), len(plan.step.factors)
        each = NUMPY_STEP_RATIO * BACKWARD_RATIO * engine.forward.cost + NUMPY_PRODUCT * LIBRARY_PRODUCTS * n_factors
        each += NUMPY_CALL * LIBRARY_OPERATIONS * n_factors / min(n_paths, LIBRARY_STACK)
        if payoff.repays(engine.kernel, lambda: n_paths * n_steps * each):
            return engine
    return LibraryBackward(plan.step)
