"""The engine for sparse matrices: exp(Y) acts on blocks of paths, and no dense matrix is formed."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from . import chebyshev, costs, launch, threads
from .bands import Bands
from .grid import lazy_pieces
from .launch import Job
from .scheme import Scheme
from .work import Trouble, Work

MOST_LOSS = 2e4  # by which rounding errors may grow before a step is done again in more pieces
MOST_PIECES = 10**6
PIECES_AT_ONCE = 8
LONG_CALL = 1e9  # products of an entry and a number, in a call that Ctrl-C should not have to wait for


class Sparse:
    """Works in double precision whatever the dtype of the result, since the series cancels."""

    is_fused = evaluates = False

    def __init__(self, scheme: Scheme, x0: np.ndarray, pathwise: bool) -> None:
        self.scheme, self.pathwise = scheme, pathwise
        self.dtype = np.result_type(x0, float)
        self.cost = costs.sparse_step(x0, scheme.weights.n_outputs) * (1 + 20 * pathwise)
        self.lanes, self.height = self._shape()
        self.grain = 16 * int(np.clip(1e6 / (16 * self.cost), 1, 64))  # each step has Python's overhead
        self._shared: tuple[Any, Any] = None, None
        self._own = threading.local()

    def _shape(self) -> tuple[int, int]:
        return launch.band_shape(self.dtype)

    def share(self, members: list[Any], scales: np.ndarray) -> tuple[Bands, np.ndarray]:
        known, operator = self._shared
        if known is not members:
            operator = Bands([member.matrix for member in members], self.dtype, self.height)
            self._shared = members, operator
        return operator, scales

    def advance(self, work: Work) -> Trouble:
        xi, trouble = work.gaussians(self.scheme.channels, self.scheme.modes), Trouble.NONE
        x: Any = work.state().astype(self.dtype, copy=False)
        (n, dim, columns), n_letters = x.shape, len(self.scheme.tree.letters)
        with np.errstate(all="ignore"):
            for step, (row, slot) in enumerate(work.schedule):
                weights = self.scheme.weigh(xi[:, :, step])
                if self.pathwise:  # the paths make one long vector, and their matrices one block diagonal
                    whole = self.scheme.logarithm(work.matrices, weights)
                    first = self.scheme.logarithm(work.matrices, weights[:, :n_letters])
                    parts = [first.repeated(n), (whole - first).repeated(n)]
                    operator, weights = Bands(parts, self.dtype, self.height), np.ones((1, 2))
                    n_plain, before = 1, x.reshape(1, n * dim, columns)
                else:
                    operator, scales = work.matrices
                    weights, n_plain, before = weights * scales[row], n_letters, x
                weights, before = (
                    np.repeat(weights, columns, axis=0),
                    before.swapaxes(1, 2).reshape(-1, before.shape[1]),
                )
                after = self._propagate(operator, weights, before)
                trouble |= self._blow_up(operator.matrices[n_plain:], weights[:, n_plain:], before, after, slot >= 0)
                x = after.reshape(-1, columns, after.shape[1]).swapaxes(1, 2).reshape(x.shape)
                work.save(slot, x)
        return trouble | work.trouble()

    def _propagate(self, operator: Bands, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        """exp(Σ weights × matrices) on each row of x."""
        bounds, least_pieces = operator.box(weights), 1
        while True:
            series = chebyshev.series(bounds, least_pieces) if np.isfinite(bounds).all() else None
            if series is None or series.pieces > MOST_PIECES:
                raise ValueError(
                    f"one step's logarithm has a norm of about {abs(bounds).max():.1e}, too large to apply; "
                    "give a smaller dt, an earlier last time or a lower order"
                )
            result, factors = x.copy(), operator.nested(weights * series.scale)
            for some in lazy_pieces(range(series.pieces), PIECES_AT_ONCE):
                threads.checkpoint()
                loss = self._apply(operator, factors, series, result, len(some))
                # A vector that decays far faster than the box says is lost in the rounding of the terms.
                if (loss > MOST_LOSS).any() and abs(bounds).max() > series.pieces:
                    break
                if not np.isfinite(result[:, 0]).any():
                    return result
            else:
                return result
            least_pieces = 2 * series.pieces

    def _kernel(self, x: np.ndarray) -> launch.Kernel:
        return launch.kernel("chebyshev", 1, 1, self.dtype, LANES=self.lanes if len(x) > 3 else 1, BAND=self.height)

    def _scratch(self, kernel: launch.Kernel, n_vectors: int) -> Any:
        """Each thread keeps its own from step to step, since the first touch of a page costs many terms."""
        if getattr(self._own, "key", None) != (kernel, n_vectors):
            self._own.key, self._own.scratch = (kernel, n_vectors), kernel.scratch(n_vectors)
        return self._own.scratch

    def _apply(
        self, operator: Bands, factors: np.ndarray, series: chebyshev.Series, x: np.ndarray, n_pieces: int
    ) -> np.ndarray:
        """Apply some pieces to the rows of x in place, and return each row's loss."""
        kernel = self._kernel(x)
        numbers = np.concatenate([[series.shift, series.sign], series.factors])
        numbers = numbers if self.dtype.kind == "c" else numbers.real.copy()
        (n, size), n_terms, loss = x.shape, factors.shape[1], np.empty(len(x))
        job = Job(n, n_steps=len(series.factors), n_kept=size, n_rows=series.least, n_outputs=n_terms)
        packed = job._replace(n_reach=operator.reach, n_registers=n_pieces).packed()
        call = partial(
            kernel.call, x.reshape(-1), loss, operator.starts, operator.columns, operator.values, factors.ravel(),
            numbers, packed, kernel.scratch(n_terms), self._scratch(kernel, 3 * (size + self.height)),
        )  # fmt: skip
        self._run(call, packed, max(n, 8) * n_pieces * series.least * (len(operator.values) + 4 * size))
        return loss

    def _run(self, call: Callable[[], None], job: np.ndarray, n_products: int) -> None:
        if n_products < LONG_CALL:
            call()
        else:
            threads.watched(call, lambda: job.put(Job._fields.index("n_steps"), 0))

    def _blow_up(
        self, brackets: list[Any], weights: np.ndarray, before: np.ndarray, after: np.ndarray, is_saved: bool
    ) -> Trouble:
        """Whether a vector grew, in a direction that the commutators alone stretch by more than e² in one step.

        Slight growth at a wall is damped again by the next steps, so it only counts in a result.
        """
        if not brackets:
            return Trouble.NONE
        sizes = np.vecdot(after, after).real
        grown = np.flatnonzero(sizes > np.vecdot(before, before).real * (1 if is_saved else 10))
        if not len(grown):
            return Trouble.NONE
        x = after[grown]
        rates = sum(c * np.vecdot(x, (matrix @ x.T).T).real for c, matrix in zip(weights[grown].T, brackets))
        return (
            Trouble.NONE if (rates <= 2 * sizes[grown]).all() and np.isfinite(sizes[grown]).all() else Trouble.BLOW_UP
        )
