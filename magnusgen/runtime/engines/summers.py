"""Extending the running sums of a series: in a kernel for small matrices, and through BLAS or SciPy for others."""

import operator
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ..base import threads
from ..jit import launch
from ..jit.jobs import SeriesJob, packed
from ..jit.program import Sums
from .fused import side_by_side


class Summer(Protocol):
    """Extends the running sums of `expand` interval by interval, and reads the terms of Y from them."""

    grain: int
    cost: float  # nanoseconds for one path and interval
    in_blocks: bool  # whether its sums are `Blocks`, which come one interval at a time and cannot be sliced

    def start(self, n_paths: int) -> Any: ...

    def extend(self, state: Any, n_paths: int, inputs: list[Any], slots: np.ndarray) -> Any: ...


class KernelSummer:
    """Keeps the sums of small dense matrices, or of numbers, in the kernel `series`."""

    in_blocks = False

    def __init__(self, sums: Sums, size: int, dtype: np.dtype) -> None:
        self.sums, self.size, self.dtype = sums, size, dtype
        self.grain = self._lanes()
        self.cost = 10 * size**2 + len(sums.extend.factors) * (0.2 + 0.05 * size**3)

    @cached_property
    def kernel(self) -> launch.Kernel:
        return self._kernel()

    def _lanes(self) -> int:
        return launch.sizes(self.size, self.size, self.dtype)["LANES"]

    def _kernel(self) -> launch.Kernel:
        return launch.kernel("series", self.size, self.size, self.dtype)

    @property
    def arrays(self) -> Any:
        """The module whose arrays hold the sums."""
        return np

    def start(self, n_paths: int) -> np.ndarray:
        return self.arrays.zeros(n_paths * self.sums.n_sums * self.size**2, self.dtype)

    def extend(self, state: np.ndarray, n_paths: int, inputs: list[Any], slots: np.ndarray) -> np.ndarray:
        """Add intervals to `state`, and return (paths, slots, outputs, size, size) for the `slots` that are not −1."""
        extend, read = self.sums.extend, self.sums.read
        out = self.arrays.empty((n_paths, int(slots.max()) + 1, read.n_outputs, self.size, self.size), self.dtype)
        self.kernel.call(
            out.reshape(-1), state, side_by_side(inputs, n_paths, len(slots), self.dtype, self.arrays), slots,
            extend.table, extend.factors, read.table, read.factors, packed(self.job(n_paths, slots)),
            self.kernel.scratch(read.n_registers * self.size**2),
        )  # fmt: skip
        return out

    def job(self, n_paths: int, slots: np.ndarray) -> SeriesJob:
        n_inputs, n_sums, extend, read = self.sums
        return SeriesJob(
            n_paths, len(slots), int(slots.max()) + 1, n_inputs, n_sums, len(extend.rows), len(read.rows),
            read.n_registers, read.n_outputs,
        )  # fmt: skip


class LibrarySummer:
    """Keeps the sums in NumPy or SciPy. Sparse inputs come one interval at a time, and give Y as `Blocks`."""

    grain = 1

    def __init__(self, sums: Sums, size: int, in_blocks: bool) -> None:
        self.sums, self.in_blocks = sums, in_blocks
        self.cost = len(sums.extend.factors) * (300 * size if in_blocks else size**2 + 0.05 * size**3)

    def start(self, n_paths: int) -> dict[int, Any]:
        return {}

    def extend(self, state: dict[int, Any], n_paths: int, inputs: list[Any], slots: np.ndarray) -> Any:
        sums, found = self.sums, []
        if not self.in_blocks:
            inputs = [np.broadcast_to(x, (n_paths, len(slots), *x.shape[-2:])) for x in inputs]
        for step, slot in enumerate(slots):
            threads.checkpoint()
            z = dict(enumerate(inputs if self.in_blocks else [x[:, step] for x in inputs], 1))
            kept = range(1 + sums.n_inputs, 1 + sums.n_inputs + sums.n_sums)
            z |= state or dict.fromkeys(kept, z[1] * 0.0)
            sums.extend.run(z, operator.matmul)
            state.update({register: z[register] for register in kept})
            if slot >= 0:
                found += sums.read.run(z, operator.matmul)
        if not found:
            return None
        return found[0] if self.in_blocks else np.stack(found, axis=1)
