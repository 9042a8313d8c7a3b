"""Solving with a sparse matrix, by SciPy's LU factors. Several right-hand sides at once go to a kernel."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..base import cost_table
from . import launch, payoff

if TYPE_CHECKING:
    from scipy.sparse import csr_array

LANES = 16
FEWEST_SIDES = 3  # for which the kernel is quicker than SciPy, which solves for one after another


def _kernel() -> launch.Kernel:
    return launch.kernel("triangular", 1, 1, np.dtype(float), LANES=LANES)


class SparseFactors:
    """Calling it returns the matrix's inverse times a vector or some columns. A singular one raises RuntimeError."""

    def __init__(self, matrix: "csr_array") -> None:
        from scipy.sparse.linalg import splu

        # Finite elements have a symmetric pattern, for which this ordering and pivots near the diagonal fill in least.
        self.lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.1, options={"SymmetricMode": True})
        self.is_real = matrix.dtype.kind == "f"

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        if self.is_real and columns.dtype.kind == "c":
            return self(columns.real) + 1j * self(columns.imag)
        n_sides = columns.size // len(columns)
        cost = cost_table.LU_ENTRY * self.lu.nnz * n_sides
        if not (self.is_real and n_sides >= FEWEST_SIDES and payoff.repays(_kernel, lambda: cost)):
            return self.lu.solve(columns)
        sides, call = np.empty(columns.shape[::-1]), np.array(columns.shape[::-1], np.int64)
        sides.T[self.lu.perm_r] = columns
        _kernel().call(sides.ravel(), *self._substitutions, call, _kernel().scratch(len(columns)))
        return sides.T[self.lu.perm_c]

    @cached_property
    def _substitutions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The starts, the columns and the values of the sparse rows that the kernel `triangular` reads."""
        from scipy import sparse

        lower, upper = self.lu.L, self.lu.U
        identity, inverse = sparse.eye_array(lower.shape[0]), sparse.diags_array(1 / upper.diagonal())
        backward = sparse.csr_array(inverse @ (identity - sparse.triu(upper, 1)))[::-1]
        rows = sparse.vstack([identity - sparse.tril(lower, -1), backward], format="csr")
        return rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data
