"""The matrices of some steps, laid out for the kernel and for NumPy."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..runtime.jit.lanes import ALIGNMENT
from .algebra import Entries, Matrices, entries

FORMED = -1.0  # stands for the norm of a matrix that is applied as it is, and is no logarithm


class Versions(NamedTuple):
    """Version k of a matrix is `matrices[rows[k]]`, or its only one. It may have paths in front."""

    matrices: Matrices
    rows: np.ndarray | slice = slice(None)
    norms: np.ndarray | float = FORMED  # one for each of `matrices`
    is_hermitian: bool = False  # then only its expectations are wanted, which its upper triangle gives

    def entries(self) -> Entries:
        """Return the entries, whose values have the shape (paths or 1, versions or 1, places)."""
        down, across, values = entries(self.matrices)
        if self.is_hermitian:
            kept = np.flatnonzero(down <= across)
            down, across, values = down[kept], across[kept], values[..., kept] * (1 + (down < across)[kept])
        values = values[None] if values.ndim == 2 else values
        return Entries(down, across, values[:, self.rows] if values.shape[1] > 1 else values)


class RowTable(NamedTuple):
    """Matrices one below another, in compressed rows."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray  # flat; for each vector of paths if they differ, each version, and each entry
    row_size: int  # the entries of one version, or 0 if there is only one
    group_size: int  # the entries for one vector of paths, or 0 if all paths share them


@dataclass(frozen=True, eq=False)
class MatrixList:
    """Matrices of `size` rows in `n_rows` versions. If `lanes` is not 0, each of `n_paths` has its own."""

    versions: list[Versions]
    size: int
    n_rows: int
    dtype: np.dtype
    lanes: int = 0
    n_paths: int = 0

    @cached_property
    def norms(self) -> np.ndarray:
        """The norms, with the shape (versions, matrices)."""
        found = np.empty((self.n_rows, len(self.versions)))
        for k, (_, rows, norms, _) in enumerate(self.versions):
            found[:, k] = np.asarray(norms)[rows] if np.size(norms) > 1 else norms
        return found

    @cached_property
    def table(self) -> RowTable:
        found = [own.entries() for own in self.versions]
        counts = np.concatenate([[0], *(np.bincount(own.down, minlength=self.size) for own in found)])
        columns = np.concatenate([np.empty(0, int), *(own.across for own in found)]).astype(np.uint32)
        n_rows = max((own.values.shape[1] for own in found), default=1)
        edges = np.cumsum([0, *(len(own.down) for own in found)])
        if self.lanes:
            values = self._in_lanes([own.values for own in found], edges, n_rows)
        else:
            values = np.empty((n_rows, len(columns)), self.dtype)
            for own, first, end in zip(found, edges, edges[1:]):
                values[:, first:end] = own.values[0]
        sizes = len(columns) * (n_rows > 1), len(columns) * n_rows * bool(self.lanes)
        return RowTable(counts.cumsum(), columns, values.reshape(-1), *sizes)

    def _in_lanes(self, values: list[np.ndarray], edges: np.ndarray, n_rows: int) -> np.ndarray:
        """Return vectors of real and imaginary parts, aligned as the kernel needs. Spare lanes repeat the last path."""
        n_groups = -(-self.n_paths // self.lanes)
        n_bytes = n_groups * n_rows * int(edges[-1]) * self.lanes * self.dtype.itemsize
        room = np.empty(n_bytes + ALIGNMENT, np.uint8)
        room = room[-room.ctypes.data % ALIGNMENT :][:n_bytes]
        vectors = room.view(np.finfo(self.dtype).dtype).reshape(n_groups, n_rows, edges[-1], 2, self.lanes)
        for own, first, end in zip(values, edges, edges[1:]):
            if len(own) > 1 and len(own) % self.lanes:
                own = own[np.minimum(np.arange(n_groups * self.lanes), len(own) - 1)]
            own = own.reshape(*((n_groups, self.lanes) if len(own) > 1 else (1, 1)), *own.shape[1:])
            own = own.transpose(0, 2, 3, 1)
            vectors[:, :, first:end, 0], vectors[:, :, first:end, 1] = own.real, own.imag
        return room.view(self.dtype)

    @cached_property
    def arrays(self) -> list[np.ndarray]:
        """Each matrix as an array (versions, size, size), with a last axis for the paths if they differ."""
        found = []
        for down, across, values in (own.entries() for own in self.versions):
            array = np.zeros((values.shape[1], self.size, self.size, len(values)), complex)
            array[:, down, across] = values.transpose(1, 2, 0)
            array = array[..., 0] if len(values) == 1 else array
            found.append(np.broadcast_to(array, (self.n_rows, *array.shape[1:])))
        return found
