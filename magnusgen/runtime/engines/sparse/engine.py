"""The engine for sparse matrices: exp(Y) acts on blocks of paths, and no dense matrix is formed."""

import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ...base import threads
from ...base.grid import lazy_pieces
from ...equations.blocks import Blocks
from ...jit import launch
from ...jit.launch import Job
from ...schemes import costs
from ...schemes.step import Step
from ..engine import Traits
from ..work import Trouble, Work
from . import chebyshev
from .bands import Bands
from .chebyshev import Launch, Operator
from .diagonals import along_diagonals

MOST_LOSS = 2e4  # by which rounding errors may grow before a step is done again in more pieces
MOST_PIECES = 10**6
PIECES_AT_ONCE = 8
LONG_CALL = 1e9  # products of an entry and a number, in a call that Ctrl-C should not have to wait for


class Sparse:
    """Works in double precision whatever the dtype of the result, since the series cancels."""

    is_fused = evaluates = False
    traits = Traits(only_scales=True, longest_stretches=(256, 1), state_copies=8, is_iterative=True)

    def __init__(self, step: Step, x0: np.ndarray, pathwise: bool) -> None:
        self.step, self.pathwise = step, pathwise
        self.dtype = np.result_type(x0, float)
        self.cost = costs.sparse_step(x0, step.weights.n_outputs) * (1 + 20 * pathwise)
        self.grain = self._grain(Bands.grain)
        self._shared: tuple[Any, Any] = None, None
        self._own = threading.local()

    def _grain(self, least: int) -> int:
        """Enough paths to outweigh Python's work on each step."""
        return max(least, 2 ** int(np.log2(np.clip(1e7 / self.cost, 1, 1024))))

    def _operator(self, matrices: list[Any]) -> Operator:
        stencil = along_diagonals(matrices) if self.dtype.kind == "f" and not self.pathwise else None
        return stencil or Bands(matrices, self.dtype, *launch.band_shape(self.dtype))

    def share(self, members: list[Blocks], scales: np.ndarray) -> tuple[list[Operator], np.ndarray]:
        """An operator for each factor. Factors with the same matrices have the same one."""
        known, operators = self._shared
        if known is not members:
            keys = [tuple(id(members[r]) for r in factor.terms) for factor in self.step.factors]
            distinct = {key: factor.terms for key, factor in zip(keys, self.step.factors)}
            made = {key: self._operator([members[r].matrix for r in terms]) for key, terms in distinct.items()}
            operators = [made[key] for key in keys]
            self._shared = members, operators
            self.grain = self._grain(max(operator.grain for operator in operators))
        return operators, scales

    def advance(self, work: Work) -> Trouble:
        xi, trouble = work.gaussians(self.step.channels, self.step.modes), Trouble.NONE
        x: Any = work.state().astype(self.dtype, copy=False)
        n, dim, columns = x.shape
        with np.errstate(all="ignore"):
            for k, (row, slot) in enumerate(work.schedule):
                # Paths with matrices of their own make one long vector, and their matrices one block diagonal.
                size = n * dim if self.pathwise else dim
                vectors = x.reshape(-1, size, columns).swapaxes(1, 2).reshape(-1, size)
                for operator, weights, n_plain in self._factors(work, row, self.step.weigh(xi[:, :, k])):
                    weights, before = np.repeat(weights, columns, axis=0), vectors
                    vectors = self._propagate(operator, weights, before)
                    trouble |= self._blow_up(
                        operator.matrices[n_plain:], weights[:, n_plain:], before, vectors, slot >= 0
                    )
                x = vectors.reshape(-1, columns, size).swapaxes(1, 2).reshape(x.shape)
                work.save(slot, x)
        return trouble | work.trouble()

    def _factors(self, work: Work, row: int, weights: np.ndarray) -> Iterator[tuple[Operator, np.ndarray, int]]:
        """Each factor's operator and weights, and how many of its matrices come before the commutators."""
        n_letters = len(self.step.tree.letters)
        if self.pathwise:
            whole, first = (self.step.logarithm(work.matrices, c) for c in (weights, weights[:, :n_letters]))
            parts: list[Any] = [first, whole - first]
            yield self._operator([part.repeated(len(weights)) for part in parts]), np.ones((1, 2)), 1
            return
        operators, scales = work.matrices
        for operator, factor in zip(operators, self.step.factors):
            yield operator, (weights * scales[row])[:, factor.terms], n_letters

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
            result, setup = x.copy(), operator.launch(weights * series.scale, series.shift)
            for some in lazy_pieces(range(series.pieces), PIECES_AT_ONCE):
                threads.checkpoint()
                loss = self._apply(operator, setup, series, result, len(some))
                # A vector that decays far faster than the box says is lost in the rounding of the terms.
                if (loss > MOST_LOSS).any() and abs(bounds).max() > series.pieces:
                    break
                if not np.isfinite(result[:, 0]).any():
                    return result
            else:
                return result
            least_pieces = 2 * series.pieces

    def _kernel(self, setup: Launch, size: int) -> launch.Kernel:
        return launch.kernel(setup.name, 1, 1, self.dtype, LANES=setup.lanes, BAND=setup.band)

    def _scratch(self, kernel: launch.Kernel, *counts: int) -> list[Any]:
        """Each thread keeps its own from step to step, since the first touch of a page costs many terms."""
        if getattr(self._own, "key", None) != (kernel, counts):
            self._own.key, self._own.scratch = (kernel, counts), [kernel.scratch(count) for count in counts]
        return self._own.scratch

    def _apply(
        self, operator: Operator, setup: Launch, series: chebyshev.Series, x: np.ndarray, n_pieces: int
    ) -> np.ndarray:
        """Apply some pieces to the rows of x in place, and return each row's loss."""
        (n, size), loss = x.shape, np.empty(len(x))
        kernel = self._kernel(setup, size)
        numbers = np.concatenate([[series.shift, series.sign], series.factors])
        numbers = numbers if self.dtype.kind == "c" else numbers.real.copy()
        job = setup.job._replace(n_steps=len(series.factors), n_kept=size, n_rows=series.least, n_registers=n_pieces)
        packed, n_vectors = job.packed(), (size // operator.height + 2) * setup.band
        call = partial(
            kernel.call, x.reshape(-1), loss, operator.starts, operator.columns, operator.values,
            setup.weights.ravel(), numbers, packed, *self._scratch(kernel, setup.n_scratch, 3 * n_vectors),
        )  # fmt: skip
        self._run(call, packed, max(n, 8) * n_pieces * series.least * (operator.n_products + 4 * size))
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
