"""The engine for sparse matrices: exp(Y) acts on blocks of paths, and no dense matrix is formed."""

from typing import Any

import numpy as np

from . import chebyshev, costs, launch, threads
from .launch import Job
from .scheme import Scheme
from .work import Trouble, Work

LANES = 16
BAND = 4  # as in the kernel
MOST_LOSS = 2e4  # by which rounding errors may grow before a step is done again in more pieces
MOST_PIECES = 10**6


class Operator:
    """Sparse matrices interleaved in bands of rows, so that one pass applies any weighted sum of them."""

    def __init__(self, matrices: list[Any], dtype: np.dtype) -> None:
        self.matrices, size = matrices, matrices[0].shape[0]
        counts = np.zeros((len(matrices), -(-size // BAND) * BAND), np.int64)
        counts[:, :size] = [np.diff(matrix.indptr) for matrix in matrices]
        self.starts = np.append(0, counts.reshape(len(matrices), -1, BAND).max(axis=2).T.cumsum())
        self.columns, self.values = np.zeros(self.starts[-1] * BAND, np.uint32), np.zeros(self.starts[-1] * BAND, dtype)
        rows = np.arange(size)
        self.reach = 64  # bands; more than the matrices need, where a pass would otherwise be too short to pay
        for r, matrix in enumerate(matrices):
            origins = (self.starts[rows // BAND * len(matrices) + r] - matrix.indptr[:-1]) * BAND + rows % BAND
            places = np.repeat(origins, counts[r, :size]) + BAND * np.arange(matrix.nnz)
            self.columns[places], self.values[places] = matrix.indices, matrix.data
            offsets = matrix.indices - np.repeat(rows, counts[r, :size])
            self.reach = max(self.reach, int(abs(offsets).max(initial=0)) // BAND + 1)
        self.boxes = np.array([chebyshev.box(matrix) for matrix in matrices])

    def box(self, weights: np.ndarray) -> np.ndarray:
        """One box for all rows of `weights`."""
        ends = np.sort(weights[:, :, None, None] * self.boxes, axis=-1).sum(axis=1)
        return np.stack([ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)], axis=-1)


class Sparse:
    """Works in double precision whatever the dtype of the result, since the series cancels."""

    is_fused = evaluates = False

    def __init__(self, scheme: Scheme, x0: np.ndarray, pathwise: bool) -> None:
        self.scheme, self.pathwise = scheme, pathwise
        self.dtype = np.result_type(x0, float)
        self.cost = costs.sparse_step(x0, scheme.weights.n_outputs) * (1 + 20 * pathwise)
        self.grain = LANES * int(np.clip(1e6 / (LANES * self.cost), 1, 64))  # each step has Python's overhead
        self._shared: tuple[Any, Any] = None, None

    def share(self, members: list[Any], scales: np.ndarray) -> tuple[Operator, np.ndarray]:
        known, operator = self._shared
        if known is not members:
            operator = Operator([member.matrix for member in members], self.dtype)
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
                    operator, n_plain, before = Operator(parts, self.dtype), 1, x.reshape(1, n * dim, columns)
                    weights = np.ones((1, 2))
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

    def _propagate(self, operator: Operator, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        """exp(Σ weights × matrices) on each row of x."""
        bounds, least_pieces = operator.box(weights), 1
        while True:
            series = chebyshev.series(bounds, least_pieces) if np.isfinite(bounds).all() else None
            if series is None or series.pieces > MOST_PIECES:
                raise ValueError(
                    f"one step's logarithm has a norm of about {abs(bounds).max():.1e}, too large to apply; "
                    "give a smaller dt, an earlier last time or a lower order"
                )
            result = x.copy()
            for _ in range(series.pieces):
                threads.checkpoint()
                loss = self.apply(operator, weights * series.scale, series, result)
                # A vector that decays far faster than the box says is lost in the rounding of the terms.
                if (loss > MOST_LOSS).any() and abs(bounds).max() > series.pieces:
                    break
                if not np.isfinite(result[:, 0]).any():
                    return result
            else:
                return result
            least_pieces = 2 * series.pieces

    def _kernel(self, x: np.ndarray) -> launch.Kernel:
        return launch.kernel("chebyshev", 1, 1, self.dtype, LANES=LANES if len(x) > 3 else 1)

    def apply(self, operator: Operator, weights: np.ndarray, series: chebyshev.Series, x: np.ndarray) -> np.ndarray:
        """Apply one piece to the rows of x in place, and return each row's loss."""
        kernel = self._kernel(x)
        numbers = np.concatenate([[series.shift, series.sign], series.factors])
        numbers = numbers if self.dtype.kind == "c" else numbers.real.copy()
        (n, size), n_terms, loss = x.shape, weights.shape[1], np.empty(len(x))
        job = Job(n, n_steps=len(series.factors), n_kept=size, n_rows=series.least, n_outputs=n_terms)
        job = job._replace(n_reach=operator.reach)
        kernel.call(
            x.reshape(-1), loss, operator.starts, operator.columns, operator.values, weights.ravel(), numbers,
            job.packed(), kernel.scratch(n_terms), kernel.scratch(3 * (size + BAND)),
        )  # fmt: skip
        return loss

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
