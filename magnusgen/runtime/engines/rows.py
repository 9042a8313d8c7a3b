"""The engine for dense matrices too large to keep a path in each lane: one kernel, with vectors along the rows."""

import threading
from typing import NamedTuple

import numpy as np

from ..jit import launch
from ..jit.lanes import ALIGNMENT
from ..jit.launch import BATCH, NO_DOUBLES
from ..noise.sources import Drawn
from ..schemes import costs
from ..schemes.step import Step
from .blas import normalised
from .engine import Traits
from .fused import Fused, reported
from .work import Trouble, Work

MOST_ROWS = 384  # past this, BLAS makes better use of the caches


class Packed(NamedTuple):
    basis: np.ndarray
    scales: np.ndarray
    row_size: int  # vectors from one row of `basis` to the next


class Rows(Fused):
    """Takes whole steps in the kernel `row_steps`. The step must have no `mix`, and all paths share its matrices."""

    traits = Traits(only_scales=True)

    def __init__(self, step: Step, x0: np.ndarray) -> None:
        super().__init__(step, x0, pathwise=False)
        self.grain, self.cost = 1, costs.dense_factors(x0, step.factors)
        (dim, columns), lanes = x0.shape, self.lanes
        self.stride = max(-(-dim // lanes), 2)
        whole = np.lcm(launch.row_sizes(self.dtype)["TILE_ROWS"], BATCH)
        self.size, state = (int(-(-rows // whole) * whole * self.stride) for rows in (dim, columns))
        self.widest = max(self.size, state)
        self._shared: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._own = threading.local()

    def _lanes(self) -> int:
        return launch.row_sizes(self.dtype)["LANES"]

    def _variant(self, **constants: int) -> launch.Kernel:
        return launch.kernel("row_steps", 1, 1, self.dtype, **launch.row_sizes(self.dtype), **constants)

    def share(self, members: np.ndarray, scales: np.ndarray) -> Packed:
        if (shared := self._shared) is None or shared[0] is not members:
            flat, sizes = normalised(members, self.dtype)
            self._shared = shared = members, self._packed(flat, members.shape[-1]), sizes
        _, basis, sizes = shared
        return Packed(basis, (scales * sizes).ravel(), self.size * len(members) * (len(sizes) > 1))

    def _packed(self, flat: np.ndarray, dim: int) -> np.ndarray:
        """Rearrange (row, member, entry) into aligned bytes in the order (row, batch, member, vector, part, lane).

        A part is the real or the imaginary one.
        """
        lanes, lead = self.lanes, flat.shape[:2]
        padded = np.zeros((*lead, self.size // self.stride, self.stride * lanes), self.dtype)
        padded[..., :dim, :dim] = flat.reshape(*lead, dim, dim).swapaxes(2, 3)
        split = padded.view(padded.real.dtype).reshape(*lead, self.size // BATCH, BATCH, lanes, -1)
        split = split.transpose(0, 2, 1, 3, 5, 4)
        room = np.empty(padded.nbytes + ALIGNMENT, np.uint8)
        room[-room.ctypes.data % ALIGNMENT :][: padded.nbytes].view(split.dtype).reshape(split.shape)[:] = split
        return room

    def advance(self, work: Work) -> Trouble:
        weights, (basis, scales, row_size) = self.step.weights, work.matrices
        kernel, job = self.kernel(work.normalises), self.job(work).packed(*self.step.factor_table)
        if not hasattr(self._own, "scratch"):  # the kernel relies on its zeros, and keeps them
            self._own.scratch = np.zeros_like(kernel.scratch(2 * self.widest + 5 * self.size))
        kernel.call(
            work.out.reshape(-1), work.x0.ravel(), basis, scales, work.schedule.ravel(),
            NO_DOUBLES if isinstance(work.noise, Drawn) else work.noise.ravel(), weights.table, weights.factors,
            np.array([*work.x0.shape, self.stride, self.size, self.widest, row_size], np.int64), job,
            kernel.scratch(weights.n_registers + len(work.schedule) * weights.n_outputs), self._own.scratch,
        )  # fmt: skip
        return reported(job)
