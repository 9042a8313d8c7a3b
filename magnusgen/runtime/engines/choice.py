"""Which engine runs a step, given how its matrices are stored and on which device."""

import numpy as np

from ..base.limits import LARGEST_DIM
from ..equations.algebra import Algebra
from ..jit.program import Sums
from ..schemes.costs import fits_lanes
from ..schemes.forced_recipe import ForcedStep
from ..schemes.step import Step
from . import rows
from .blas import Blas
from .engine import Engine
from .fused import Fused
from .summers import KernelSummer, LibrarySummer, Summer


def engine_for(
    backend: str, step: Step, x0: np.ndarray, algebra: Algebra, pathwise: bool, generator: str | None = None
) -> Engine:
    """Return the engine that runs `step` on states like `x0`.

    With `pathwise`, each path has its own matrices. `generator` is the source of a kernel that can evaluate them.
    """
    if backend == "cuda":
        from .cuda.engines import DeviceForced, DeviceFused, DeviceSparse

        if isinstance(step, ForcedStep):
            return DeviceForced(step, x0)
        return DeviceSparse(step, x0, pathwise) if algebra.fills_in else DeviceFused(step, x0, pathwise, generator)
    if isinstance(step, ForcedStep):
        from .sparse.forced import Forced
        from .sparse.mass import MassForced

        return MassForced(step, x0) if step.mass else Forced(step, x0)
    if algebra.fills_in:
        from .sparse.engine import Sparse

        return Sparse(step, x0, pathwise)
    if fits_lanes(x0, algebra):
        return Fused(step, x0, pathwise, generator)
    return Blas(step, x0, pathwise) if pathwise or max(x0.shape) > rows.MOST_ROWS else rows.Rows(step, x0)


def summer_for(backend: str, sums: Sums, size: int, dtype: np.dtype, algebra: Algebra) -> Summer:
    """Return the object that extends the running sums of `expand`, which are matrices of this size."""
    if algebra.fills_in:
        return LibrarySummer(sums, size, in_blocks=True)
    if backend == "cuda":
        from .cuda.engines import DeviceSummer

        return DeviceSummer(sums, size, dtype)
    return LibrarySummer(sums, size, in_blocks=False) if size > LARGEST_DIM else KernelSummer(sums, size, dtype)
