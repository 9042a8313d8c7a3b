"""The CPU's engines with CUDA kernels in place of Numba's. They pack the same jobs."""

from collections.abc import Callable, Iterable
from functools import cached_property
from types import ModuleType

import numpy as np
from scipy import sparse

from ...base import checks
from ...base.grid import pieces
from ...jit import bridge, launch
from ...jit.routine import Routine
from ...noise.sources import Drawn
from ...schemes.forced_recipe import ForcedStep
from ...schemes.step import Step
from ..fused import Fused, side_by_side
from ..sparse.bands import Bands
from ..sparse.chebyshev import ChebyshevSeries
from ..sparse.engine import Sparse
from ..sparse.forced import Forced
from ..sparse.layout import Launch, SparseLayout
from ..summers import KernelSummer
from ..work import Trouble, Work
from . import device, shapes, watchdog
from .launch import CudaKernel, draw

SPARSE_PRODUCT = 0.2  # nanoseconds of one core, for an entry times a number


class DeviceFused(Fused):
    """The fused engine on a GPU, where it serves dense matrices of every size. Its results stay on the device."""

    def _lanes(self) -> int:
        return self.kernel(False).lanes

    def _variant(self, **constants: int) -> launch.Kernel:
        step, source = self.step, self.step.cuda_source
        if not (source or step.product):  # a product's terms are picked at run time, so its weights stay in a table
            # Every step gets its own kernel, since only weights that are written out can stay in registers.
            source = bridge.cuda.steps_module(step.channels, step.modes, step.weights, self.pathwise, self.generator)
        settings = shapes.dense(self.shape[0], self.shape[1], self.dtype)
        settings |= {name: int(value) for name, value in constants.items()}
        return CudaKernel("steps", settings, self.dtype, source).for_engine()

    @cached_property
    def routine(self) -> Routine:
        return Routine(0)

    def advance(self, work: Work) -> Trouble:
        watchdog.check_indivisible(self.cost)
        return super().advance(work)

    def matrices(self, work: Work) -> device.Array:
        if self.pathwise and not self.evaluates:
            return side_by_side(work.matrices, len(work.out), work.n_letter_steps, self.dtype, device.cupy())
        return super().matrices(work)


class DeviceMachine:
    """Runs the sparse engine's kernel on a GPU."""

    is_host = False

    def __init__(self) -> None:
        self._kernel: CudaKernel | None = None

    def operator(self, matrices: list[sparse.csr_array], dtype: np.dtype, is_reused: bool) -> SparseLayout:
        return Bands(matrices, dtype, 1, shapes.BAND)

    def kernel(self, setup: Launch, size: int, dtype: np.dtype) -> launch.Kernel:
        settings = shapes.sparse(size, dtype)
        if self._kernel is None or self._kernel.settings != settings:
            self._kernel = CudaKernel("chebyshev", settings, dtype)
        return self._kernel.for_engine()

    def run(self, call: Callable[[], None], job: np.ndarray, n_products: int) -> None:
        """Make the call in this thread, whose device and stream the caller chose."""
        call()

    def cuts(
        self, operator: SparseLayout, series: ChebyshevSeries, n_rows: int, n_pieces: int
    ) -> Iterable[tuple[slice, int]]:
        """Cut the rows and the pieces into launches that are short enough for a display watchdog."""
        piece = SPARSE_PRODUCT * len(series.factors) * (operator.n_products + 4 * operator.matrices[0].shape[0])
        watchdog.check_indivisible(piece)
        fitting = max(1.0, watchdog.longest_launch() / piece)
        for some in pieces(range(n_pieces), fitting):
            for rows in pieces(range(n_rows), fitting / len(some)):
                yield slice(rows.start, rows.stop), len(some)


class DeviceSparse(Sparse):
    """The state stays on the device. The host weighs each step, since it chooses the series from the weights."""

    def __init__(self, step: Step, x0: np.ndarray, pathwise: bool) -> None:
        super().__init__(step, x0, pathwise, DeviceMachine())

    def advance(self, work: Work) -> Trouble:
        xi = work.noise
        if isinstance(xi, Drawn):
            xi = draw(xi.key, work.paths, self.step.channels, work.intervals, self.step.modes)
        return super().advance(work._replace(noise=checks.on_host(xi)))

    def _blow_up(
        self,
        brackets: list[sparse.csr_array],
        weights: np.ndarray,
        before: device.Array,
        after: device.Array,
        is_saved: bool,
    ) -> Trouble:
        """Test for spurious growth on the host, fetching only the vectors that grew."""
        if not brackets:
            return Trouble.NONE
        old, new = ((abs(x) ** 2).sum(axis=1).get() for x in (before, after))
        grown = np.flatnonzero(new > old)
        if not len(grown):
            return Trouble.NONE
        rows = device.cupy().asarray(grown)
        return super()._blow_up(brackets, weights[grown], before[rows].get(), after[rows].get(), is_saved)


class DeviceForced(Forced):
    """The device applies the exponentials. The host adds the sources and the additive noise, and so holds the state."""

    def __init__(self, step: ForcedStep, x0: np.ndarray) -> None:
        super().__init__(step, x0, DeviceMachine())

    def advance(self, work: Work) -> Trouble:
        first = max(work.source, 0)
        slots = work.out[:, first : int(work.schedule[-1, 1]) + 1]
        held, schedule = checks.on_host(slots), np.where(work.schedule < 0, -1, work.schedule - [0, first])
        trouble = super().advance(work._replace(out=held, source=min(work.source, 0), schedule=schedule))
        slots[:] = device.cupy().asarray(held)
        return trouble


class DeviceSummer(KernelSummer):
    """The sums, and what is read from them, stay on the device."""

    def _lanes(self) -> int:
        return self.kernel.lanes

    def _kernel(self) -> launch.Kernel:
        return CudaKernel("series", shapes.dense(self.size, self.size, self.dtype), self.dtype).for_engine()

    def extend(self, state: np.ndarray, n_paths: int, inputs: list[device.Array], slots: np.ndarray) -> np.ndarray:
        watchdog.check_indivisible(self.cost, "one interval of the series")
        return super().extend(state, n_paths, inputs, slots)

    @property
    def arrays(self) -> ModuleType:
        return device.cupy()
