"""NumPy stands in for a kernel while a job is too small to repay compiling it. The two agree to rounding."""

from typing import NamedTuple

import numpy as np

from ..base import gaussians
from ..base.cost_table import NUMPY_CALL, NUMPY_ENTRY, NUMPY_PRODUCT, NUMPY_STEP_RATIO
from ..jit import launch, payoff
from .blas import Blas
from .complex_step import ComplexStep
from .engine import Engine
from .fused import Fused
from .rows import Rows
from .summers import KernelSummer, LibrarySummer, Summer

EXPONENTIAL_PRODUCTS = 10  # An exponential takes as long as so many products of matrices.
STEP_OPERATIONS = 10  # A factor that is formed as a matrix acts on the state in so many NumPy operations.
SERIES_OPERATIONS = 120  # One that acts as a series takes so many.
TERM_OPERATIONS = 3  # One term of a program takes so many.
SUMMED_AT_ONCE = 2048  # So many paths hide the overhead of an operation.


class Workload(NamedTuple):
    """The size of a whole run. All its slices and threads get the engine that is chosen for it."""

    n_paths: int
    n_steps: int
    normalises: bool = False


def quickest_engine(engine: Engine, x0: np.ndarray, load: Workload) -> Engine:
    """Return `engine`, or its twin in NumPy if the job does not repay compiling the kernel."""
    if isinstance(engine, ComplexStep):
        return engine.around(quickest_engine(engine.inner, engine.x0, load))
    if not isinstance(engine, Fused) or type(engine) not in (Fused, Rows):  # others have no twin in NumPy
        return engine

    def twin() -> Blas:
        return Blas(engine.step, x0, engine.pathwise, load.n_paths)

    if payoff.repays(lambda: engine.kernel(load.normalises), lambda: _steps_time(engine, twin(), load), launch.noise):
        return engine
    return twin()


def quickest_summer(summer: Summer, load: Workload) -> Summer:
    """Return `summer`, or its twin in NumPy if the job does not repay compiling the kernel."""
    if type(summer) is not KernelSummer:
        return summer
    n_terms, size, grain = len(summer.sums.extend.factors), summer.size, min(load.n_paths, SUMMED_AT_ONCE)
    term = TERM_OPERATIONS * (NUMPY_CALL / grain + NUMPY_ENTRY * size**2) + NUMPY_PRODUCT * (size > 1)
    if payoff.repays(lambda: summer.kernel, lambda: load.n_paths * load.n_steps * (n_terms * term + summer.cost)):
        return summer
    twin = LibrarySummer(summer.sums, size, in_blocks=False)
    twin.grain = grain
    return twin


def _steps_time(engine: Fused, twin: Blas, load: Workload) -> float:
    """Return the nanoseconds that `twin` is predicted to take for the whole job."""
    step, count = engine.step, load.n_paths * load.n_steps
    products = sum(EXPONENTIAL_PRODUCTS if factor.is_exponential else 1 for factor in step.factors)
    products += 4 * len(step.tree.powers) * engine.pathwise
    each = (
        NUMPY_STEP_RATIO * engine.cost
        + NUMPY_PRODUCT * products
        + TERM_OPERATIONS * NUMPY_ENTRY * len(step.weights.factors)
    )
    overhead = NUMPY_CALL * len(step.factors) * (SERIES_OPERATIONS if twin.is_narrow else STEP_OPERATIONS)
    return count * (each + overhead / twin.grain) + gaussians.nanoseconds(count * step.channels, step.modes)
