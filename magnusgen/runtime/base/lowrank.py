"""The pivoted Cholesky factorisation, for a positive matrix that is too large to form and is nearly of low rank."""

from collections.abc import Callable

import numpy as np

TIE = 1e-6  # pivots within this share of the largest count as equal, so that rounding does not choose among them


def pivoted_cholesky(
    diagonal: np.ndarray,
    column: Callable[[int], np.ndarray],
    tolerance: np.ndarray | float,
    most: int,
    tie: float = TIE,
) -> np.ndarray | None:
    """Return rows f such that Σ f fᴴ falls short of the matrix's diagonal by at most `tolerance`.

    `column(i)` returns column i of the matrix. The result is None if more than `most` rows would be needed.
    """
    left, rows = np.array(diagonal, float), np.empty((0, len(diagonal)))
    for rank in range(most + 1):
        scores = left / tolerance
        pivot = int((scores >= (1 - tie) * scores.max()).argmax())
        if (left <= tolerance).all():
            return rows[:rank]
        row = (column(pivot) - rows[:rank, pivot].conj() @ rows[:rank]) / np.sqrt(left[pivot])
        if rank == len(rows):
            rows = np.concatenate([rows, np.empty((rank // 2 + 4, len(left)), row.dtype)])
        rows[rank], left = row, left - abs(row) ** 2
        left[pivot] = 0
    return None
