"""exp(Y) on blocks of vectors by a Chebyshev series in Y, for any sparse matrices."""

import threading
from collections.abc import Callable, Iterable
from functools import partial
from typing import Protocol

import numpy as np
from scipy import sparse

from ...base import threads
from ...base.grid import lazy_pieces
from ...jit import launch
from ...jit.jobs import ChebyshevJob, packed
from . import chebyshev, structure, tiles
from .bands import Bands
from .cache import Cache
from .chebyshev import ChebyshevSeries
from .diagonals import along_diagonals
from .layout import Launch, SparseLayout

MOST_LOSS = 2e4  # at full accuracy, a step whose rounding errors grow by more is done again in more pieces
MOST_PIECES = 10**6
PIECES_AT_ONCE = 8
LONGEST_ON_DEVICE = 5000  # half the interval of one piece, since a launch cannot be cut within one
LONG_CALL = 1e9  # a call with more multiplications than this is watched, so that Ctrl-C can end it


class Machine(Protocol):
    """The processor or the GPU on which the Chebyshev kernels run."""

    is_host: bool

    def operator(self, matrices: list[sparse.csr_array], dtype: np.dtype, is_reused: bool) -> SparseLayout: ...

    def kernel(self, setup: Launch, size: int, dtype: np.dtype) -> launch.Kernel: ...

    def run(self, call: Callable[[], None], job: np.ndarray, n_products: int) -> None: ...

    def cuts(
        self, operator: SparseLayout, series: ChebyshevSeries, n_rows: int, n_pieces: int
    ) -> Iterable[tuple[slice, int]]:
        """Return the rows and the number of pieces for each call of the kernel."""


class HostMachine:
    """Runs the kernels on the CPU, where Ctrl-C can end a long call."""

    is_host = True

    def operator(self, matrices: list[sparse.csr_array], dtype: np.dtype, is_reused: bool) -> SparseLayout:
        stencil = along_diagonals(matrices) if dtype.kind == "f" and is_reused else None
        return stencil or Bands(matrices, dtype, *launch.band_shape(dtype))

    def kernel(self, setup: Launch, size: int, dtype: np.dtype) -> launch.Kernel:
        return launch.kernel(setup.name, 1, 1, dtype, LANES=setup.lanes, BAND=setup.band)

    def run(self, call: Callable[[], None], job: np.ndarray, n_products: int) -> None:
        if n_products < LONG_CALL:
            call()
        else:
            threads.watched(call, lambda: job.put(ChebyshevJob._fields.index("n_coefficients"), 0))

    def cuts(
        self, operator: SparseLayout, series: ChebyshevSeries, n_rows: int, n_pieces: int
    ) -> Iterable[tuple[slice, int]]:
        return [(slice(None), n_pieces)]


def series_for(
    bounds: np.ndarray, accuracy: float, least_pieces: int = 1, longest: float = chebyshev.LONGEST_REAL
) -> ChebyshevSeries:
    """Return the series for this box, or raise a ValueError if the matrix is too large for any."""
    found = (
        chebyshev.series(bounds, accuracy, least_pieces, MOST_PIECES, longest) if np.isfinite(bounds).all() else None
    )
    if found is None:
        raise ValueError(
            f"one step's logarithm has a norm of about {abs(bounds).max():.1e}, too large to apply; "
            "give a smaller dt, an earlier last time or a lower order, or dense matrices if the rates lie far apart"
        )
    return found


class ChebyshevFlow:
    """The flow of any sparse matrices, by a Chebyshev series in a kernel.

    The matrices are laid out on the first call, unless `cache` has their layout. Without `is_reused`, the layout is the
    one that is quickest to make.
    """

    def __init__(
        self,
        machine: Machine,
        matrices: list[sparse.csr_array],
        dtype: np.dtype,
        accuracy: float,
        is_reused: bool = True,
        cache: Cache | None = None,
    ) -> None:
        self.machine, self.dtype, self.is_graded = machine, dtype, structure.is_graded(matrices[0].diagonal())
        self.accuracy = 0.0 if self.is_graded else accuracy
        self.longest = chebyshev.LONGEST_REAL if machine.is_host else LONGEST_ON_DEVICE
        self.is_tiled = machine.is_host and is_reused and matrices[0].shape[0] >= tiles.LEAST_TILED_ROWS
        lay_out, key = partial(machine.operator, matrices, dtype, is_reused), (type(machine), dtype, matrices[0].shape)
        self._lay_out, self._own = partial((cache or Cache(0)).get, key, lay_out), threading.local()

    @property
    def operator(self) -> SparseLayout:
        return self._lay_out()

    @property
    def grain(self) -> int:
        return 1 if self.is_tiled else self.operator.grain

    def __call__(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        bounds, least_pieces = self.operator.box(weights), 1
        while True:
            series, result = series_for(bounds, self.accuracy, least_pieces, self.longest), x.copy()
            for some in lazy_pieces(range(series.pieces), PIECES_AT_ONCE):
                threads.checkpoint()
                # A vector that decays far faster than the box says is lost in the rounding of the terms.
                is_lost = (
                    self._pieces(weights, series, result, len(some))
                    > MOST_LOSS * series.accuracy / chebyshev.SMALLEST_TERM
                )
                if is_lost.any() and abs(bounds).max() > series.pieces:
                    break
                if not np.isfinite(result[:, 0]).any():
                    return result
            else:
                return result
            least_pieces = 2 * series.pieces

    def _pieces(self, weights: np.ndarray, series: ChebyshevSeries, x: np.ndarray, n_pieces: int) -> np.ndarray:
        """Apply some pieces to the rows of x in place. Return the factor by which each row's rounding has grown."""
        if self.is_tiled:
            each = (tiles.Tiles(self.operator, own, series, self.dtype) for own in weights)
            return np.array([tiled.apply(row, n_pieces) for tiled, row in zip(each, x)])
        loss = np.zeros(len(x))
        for rows, count in self.machine.cuts(self.operator, series, len(x), n_pieces):
            setup = self.operator.launch(weights[rows] * series.scale, series.shift)
            loss[rows] = np.maximum(loss[rows], self._apply(setup, series, x[rows], count))
        return loss

    def _scratch(self, kernel: launch.Kernel, *counts: int) -> list[np.ndarray]:
        """Return this thread's scratch memory. It is kept between steps, since touching a new page costs many terms."""
        if getattr(self._own, "key", None) != (kernel, counts):
            self._own.key, self._own.scratch = (kernel, counts), [kernel.scratch(count) for count in counts]
        return self._own.scratch

    def _apply(self, setup: Launch, series: ChebyshevSeries, x: np.ndarray, n_pieces: int) -> np.ndarray:
        (n, size), loss, operator = x.shape, np.empty(len(x)), self.operator
        kernel = self.machine.kernel(setup, size, self.dtype)
        job = setup.job._replace(
            state_size=size, n_pieces=n_pieces, n_coefficients=len(series.factors), least_terms=series.least
        )
        integers, n_vectors = packed(job), (3 * job.n_bands + 4 * job.margin) * setup.band
        call = partial(
            kernel.call, x.reshape(-1), loss, operator.starts, operator.columns, operator.values,
            setup.weights.ravel(), series.numbers(self.dtype), integers,
            *self._scratch(kernel, setup.n_scratch, n_vectors),
        )  # fmt: skip
        self.machine.run(call, integers, max(n, 8) * n_pieces * series.least * (operator.n_products + 4 * size))
        return loss
