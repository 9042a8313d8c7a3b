"""The algebra of sparse equations, whose stacks are `Blocks`."""

import numpy as np
from scipy import sparse

from ..base import cost_table
from .algebra import Matrices
from .blocks import Blocks


class SparseAlgebra:
    fills_in, has_dear_steps, small_dim, lane_dim = True, True, 66, 0
    letter_cost, path_entry_cost = cost_table.SPARSE_LETTER, 0.0

    def row_entries(self, dim: int) -> int:
        return 8  # a typical stencil

    def stack(self, matrices: Matrices) -> Blocks:
        return Blocks.of(matrices if isinstance(matrices, list) else list(matrices.reshape(-1, *matrices.shape[-2:])))

    def from_blocks(self, blocks: Blocks, lead: tuple[int, ...]) -> Blocks:
        return blocks

    def zero(self, rows: int) -> Blocks:
        return Blocks.of([sparse.csr_array((rows, rows))])

    def bordered(self, stack: Blocks, columns: np.ndarray) -> Blocks:
        if columns.size == stack.dim:
            return stack.bordered(columns.ravel())
        zero, ones = np.zeros(stack.dim), np.ones(stack.dim)
        padded = np.pad(columns.reshape(-1, stack.dim), ((0, 0), (0, 1)))
        return stack.bordered(zero) + self.zero(stack.dim).bordered(ones).rows_times(padded)

    def gathered(self, stacks: list[Blocks]) -> list[Blocks]:
        return stacks

    def dense(self, stack: Blocks) -> np.ndarray:
        return stack.toarray()

    def n_bytes(self, stack: Blocks) -> int:
        return 2 * stack.matrix.data.nbytes

    def stretches(self, members: list[Blocks], x0: np.ndarray) -> np.ndarray:
        """Measure on x0 alone, since a differential operator is huge on vectors that the solution never resembles."""
        x = x0 / (abs(x0).max() or 1)
        found = [np.linalg.norm(m.matrix @ np.tile(x, (m.count, 1))) ** 2 / m.count for m in members]
        return np.array(found) / (np.linalg.norm(x) ** 2 or 1)


SPARSE = SparseAlgebra()
