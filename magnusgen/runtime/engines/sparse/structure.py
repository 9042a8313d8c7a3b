"""Finding the grid in a sparse matrix: its diagonals, its lines, and whether it acts along one axis at a time."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...base import threads
from ...base.grid import pieces

BLOCK_ROWS = 1 << 14  # whose indices stay in the cache
MOST_STORED = 8  # numbers in the diagonals for each non-zero; past that the entries count as scattered
GRADED = 1e8  # the spread of rates past which a series, whose error is in norm, may lose whole components
EQUAL_ENTRIES = 2e-15  # by which entries that should be equal may differ, since products of matrices sum in any order


class Stencil(NamedTuple):
    """Matrix r has `entries[k, r, i]` in row i and column i + offsets[k]. The first offset is 0."""

    offsets: np.ndarray
    entries: np.ndarray

    def discs(self, r: int) -> np.ndarray:
        """Return what `gershgorin.discs` gives for matrix r, which must be real."""
        own, size = dict(zip(self.offsets.tolist(), self.entries[:, r])), self.entries.shape[2]
        found, none = np.zeros((2, 2, size)), np.zeros(size)
        found[0, 0] = own[0]
        for gap in sorted({abs(offset) for offset in own} - {0}):
            above, below = own.get(gap, none)[:-gap], own.get(-gap, none)[gap:]
            for radii, combine in zip(found[:, 1], (np.add, np.subtract)):
                half = abs(combine(above, below))
                half /= 2
                radii[:-gap] += half
                radii[gap:] += half
        return found


def stencil_of(matrices: list[sparse.csr_array], places: np.ndarray, size: int) -> Stencil | None:
    """Return the matrices by diagonals, or None if their entries are scattered over too many.

    Index i moves to `places[i]`, in matrices with `size` rows.
    """
    blocks = [(r, rows) for r in range(len(matrices)) for rows in pieces(range(len(places)), BLOCK_ROWS)]
    is_used = np.zeros(2 * size, bool)  # a negative offset counts from the end
    is_used[0] = True

    def located(r: int, rows: range) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the row, the diagonal and the value of each entry in these rows of matrix r."""
        matrix, ends = matrices[r], matrices[r].indptr[rows.start : rows.stop + 1]
        row, own = np.repeat(places[rows.start : rows.stop], np.diff(ends)), slice(ends[0], ends[-1])
        return row, places.take(matrix.indices[own]) - row, matrix.data[own]

    def mark(block: tuple[int, range]) -> None:
        is_used[located(*block)[1]] = True

    threads.each(mark, blocks)
    used = np.flatnonzero(is_used)
    if len(used) * size > MOST_STORED * (max(matrix.nnz for matrix in matrices) + size):
        return None
    origins = np.zeros(2 * size, np.intp)
    origins[used] = np.arange(len(used)) * len(matrices) * size
    entries = np.zeros((len(used), len(matrices), size), np.result_type(*(matrix.dtype for matrix in matrices)))

    def fill(block: tuple[int, range]) -> None:
        row, diagonal, values = located(*block)
        entries.reshape(-1)[block[0] * size :][origins[diagonal] + row] = values

    threads.each(fill, blocks)
    return Stencil(np.where(used < size, used, used - 2 * size), entries)


def line_length(matrix: sparse.csr_array) -> int:
    """Guess the number of points along the grid's last axis, from the first neighbours that are not linked.

    The result always divides the size of the matrix.
    """
    size = matrix.shape[0]
    middle = slice(*matrix.indptr[size // 2 : size // 2 + 2])
    gaps = abs(matrix.indices[middle] - size // 2)
    length = int(gaps[gaps > 0].min(initial=size))
    if length == 1:
        length = 1 + int(np.append((matrix.diagonal(1) == 0) & (matrix.diagonal(-1) == 0), True).argmax())
    return length if length > 1 and size % length == 0 else size


def along_axes(matrix: sparse.csr_array) -> list[sparse.csr_array]:
    """Split a matrix into a Kronecker sum, with one term for each axis of a grid in C order.

    If it is no such sum, the list holds the matrix alone. Constants on the diagonal go to the last term, so that no
    exponential overflows while another underflows.
    """
    size, length = matrix.shape[0], line_length(matrix)
    if length == size:
        return [matrix]
    last, first = matrix[:length, :length], matrix[::length][:, ::length]
    first = first - matrix[0, 0] * sparse.eye_array(size // length)
    if not _is_sum(matrix, first, last):
        return [matrix]
    level = np.median(first.sum(axis=1).real)
    shifted = sparse.csr_array(first - level * sparse.eye_array(size // length))
    return [*along_axes(shifted), sparse.csr_array(last + level * sparse.eye_array(length))]


def _is_sum(matrix: sparse.csr_array, first: sparse.csr_array, last: sparse.csr_array) -> bool:
    """Return whether the matrix is first ⊗ I + I ⊗ last. One row is tried first, which rejects most matrices."""
    shape = first.shape[0], last.shape[0]
    i, j = shape[0] // 3, shape[1] // 3
    row = matrix[[i * shape[1] + j]].toarray().reshape(shape)
    if not np.allclose(np.delete(row[:, j], i), np.delete(first[[i]].toarray(), i), rtol=EQUAL_ENTRIES, atol=0):
        return False
    found = stencil_of([matrix], np.arange(matrix.shape[0], dtype=matrix.indices.dtype), matrix.shape[0])
    if found is None:
        return False
    for offset, entries in zip(found.offsets.tolist(), found.entries.reshape(-1, *shape)):
        across = _diagonal(first, offset // shape[1])[:, None] * (offset % shape[1] == 0)
        if not (abs(across + _diagonal(last, offset) - entries) <= EQUAL_ENTRIES * abs(entries)).all():
            return False
    return True


def _diagonal(matrix: sparse.csr_array, offset: int) -> np.ndarray:
    """Return the entry of one diagonal in each row, with zeros where it leaves the matrix."""
    entries, found = np.zeros(matrix.shape[0], matrix.dtype), matrix.diagonal(offset)
    entries[max(-offset, 0) :][: len(found)] = found
    return entries


def circulant_rates(matrix: sparse.csr_array) -> np.ndarray | None:
    """Return the eigenvalues of a circulant matrix in the order of `scipy.fft.fft`, or None for any other."""
    if np.ptp(np.diff(matrix.indptr)):
        return None
    size, entries = matrix.shape[0], matrix.tocoo()
    column = matrix[:, [0]].toarray().ravel()
    if matrix.nnz != size * np.count_nonzero(column):
        return None
    if not (abs(column[(entries.row - entries.col) % size] - entries.data) <= EQUAL_ENTRIES * abs(entries.data)).all():
        return None
    return np.fft.fft(column)


def is_hermitian(matrix: sparse.csr_array) -> bool:
    return bool(abs(matrix - matrix.conj().T).max() <= EQUAL_ENTRIES * abs(matrix).max())


def is_graded(diagonal: np.ndarray) -> bool:
    """Return whether the non-zero rates on this diagonal span so many orders of magnitude that a series may fail."""
    rates = abs(diagonal)
    return bool(rates.max() > GRADED * rates[rates > 0].min(initial=np.inf))
