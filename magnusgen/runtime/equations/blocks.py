"""A stack of sparse matrices that behaves like an array of shape (..., d, d)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Blocks:
    """A stack of sparse matrices, stored as one block-diagonal matrix.

    The leading axes of the stack are flattened. In arithmetic, the shorter of two stacks is repeated.
    """

    matrix: sparse.csr_array
    dim: int
    __array_ufunc__ = None

    @classmethod
    def of(cls, matrices: list[np.ndarray | sparse.csr_array]) -> "Blocks":
        first = sparse.csr_array(matrices[0])  # SciPy 1.18 warns unless one of the blocks is sparse
        joined = first if len(matrices) == 1 else sparse.block_diag([first, *matrices[1:]], format="csr")
        return cls(sparse.csr_array(joined), first.shape[0])

    @property
    def count(self) -> int:
        return self.matrix.shape[0] // self.dim

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    def repeated(self, count: int) -> sparse.csr_array:
        """Return the block-diagonal matrix with its blocks repeated until there are `count` of them."""
        copies, m = count // self.count, self.matrix
        if copies <= 1:
            return m
        shifts = np.arange(copies)[:, None]
        starts = np.append((m.indptr[:-1] + shifts * m.nnz).ravel(), copies * m.nnz)
        columns = (m.indices + shifts * m.shape[0]).ravel()
        return sparse.csr_array((np.tile(m.data, copies), columns, starts), shape=(count * self.dim,) * 2)

    def rows_times(self, factors: np.ndarray) -> "Blocks":
        """Return the stack with its rows scaled by `factors`, of shape (..., d)."""
        count = max(self.count, factors.size // self.dim)
        m = self.repeated(count)
        scaled = m.data * np.repeat(np.resize(factors, m.shape[0]), np.diff(m.indptr))
        return Blocks(sparse.csr_array((scaled, m.indices.copy(), m.indptr.copy()), shape=m.shape), self.dim)

    def bordered(self, column: np.ndarray) -> "Blocks":
        """Return each matrix with `column` on its right and a row of zeros below."""
        m, d = self.matrix.tocoo(), self.dim
        body = sparse.csr_array((m.data, (m.row + m.row // d, m.col + m.col // d)), shape=(self.count * (d + 1),) * 2)
        border = sparse.csr_array((column, (np.arange(d), np.full(d, d))), shape=(d + 1, d + 1))
        return Blocks(body, d + 1) + Blocks(border, d + 1)

    def toarray(self) -> np.ndarray:
        m, d = self.matrix.tocoo(), self.dim
        dense = np.zeros((self.count * d, d), m.dtype)
        np.add.at(dense, (m.row, m.col % d), m.data)
        return dense.reshape(-1, d, d)

    def __add__(self, other: "Blocks") -> "Blocks":
        return Blocks(self.repeated(other.count) + other.repeated(self.count), self.dim)

    def __sub__(self, other: "Blocks") -> "Blocks":
        return Blocks(self.repeated(other.count) - other.repeated(self.count), self.dim)

    def __matmul__(self, other: "Blocks") -> "Blocks":
        return Blocks(self.repeated(other.count) @ other.repeated(self.count), self.dim)

    def __mul__(self, factor: complex | np.ndarray) -> "Blocks":
        """Multiply by a number, or by an array of shape (..., 1, 1) with a number for each matrix."""
        if np.size(factor) == 1:
            return Blocks(self.matrix * np.asarray(factor).item(), self.dim)
        return self.rows_times(np.repeat(factor, self.dim))

    def __abs__(self) -> "Blocks":
        return Blocks(abs(self.matrix), self.dim)
