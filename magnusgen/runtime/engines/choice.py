"""Which engine runs a scheme."""

from typing import Any, Protocol

import numpy as np

from ..jit.launch import LARGEST_DIM
from ..jit.program import Sums
from ..schemes.step import Scheme
from . import rows
from .blas import Blas
from .fused import Fused
from .summers import KernelSummer, LibrarySummer
from .work import Trouble, Work


class Engine(Protocol):
    grain: int  # paths are best handed over in multiples of this
    cost: float  # nanoseconds for one path and step, the Gaussians and weights aside
    is_fused: bool  # whether Gaussians and weights stay inside its kernel
    evaluates: bool  # whether it makes each path's letters itself, from formulas

    def share(self, members: Any, scales: np.ndarray) -> Any:
        """Prepare the matrices that all paths share: members (member, row or 1, d, d), times scales (row, member)."""

    def advance(self, work: Work) -> Trouble: ...


def fits_lanes(x0: np.ndarray, is_sparse: bool) -> bool:
    return not is_sparse and max(x0.shape) <= LARGEST_DIM


def engine_for(
    backend: str, scheme: Scheme, x0: np.ndarray, is_sparse: bool, pathwise: bool, generator: str | None = None
) -> Engine:
    if backend == "cuda":
        from .cuda.engines import DeviceFused, DeviceSparse

        return DeviceSparse(scheme, x0, pathwise) if is_sparse else DeviceFused(scheme, x0, pathwise, generator)
    if is_sparse:
        from .sparse.engine import Sparse

        return Sparse(scheme, x0, pathwise)
    if fits_lanes(x0, is_sparse):
        return Fused(scheme, x0, pathwise, generator)
    return Blas(scheme, x0, pathwise) if pathwise or max(x0.shape) > rows.LARGEST_DIM else rows.Rows(scheme, x0)


def summer_for(backend: str, sums: Sums, size: int, dtype: np.dtype, is_sparse: bool) -> Any:
    """What extends running sums that are matrices of this size."""
    if backend == "cuda" and not is_sparse:
        from .cuda.engines import DeviceSummer

        return DeviceSummer(sums, size, dtype)
    if is_sparse or size > LARGEST_DIM:
        return LibrarySummer(sums, size, is_sparse)
    return KernelSummer(sums, size, dtype)
