"""A factor of a positive matrix that is too large to form, and nearly of low rank."""

from collections.abc import Callable

import numpy as np


def pivoted_cholesky(
    diagonal: np.ndarray, column: Callable[[int], np.ndarray], slack: np.ndarray | float, most: int
) -> np.ndarray | None:
    """Rows f with Σ f fᴴ short of the matrix by at most `slack` on the diagonal. None if that takes over `most`."""
    left, rows = np.array(diagonal, float), np.empty((0, len(diagonal)))
    for rank in range(most + 1):
        pivot = int((left / slack).argmax())
        if (left <= slack).all():
            return rows[:rank]
        row = (column(pivot) - rows[:rank, pivot].conj() @ rows[:rank]) / np.sqrt(left[pivot])
        if rank == len(rows):
            rows = np.concatenate([rows, np.empty((rank // 2 + 4, len(left)), row.dtype)])
        rows[rank], left = row, left - abs(row) ** 2
        left[pivot] = 0
    return None
