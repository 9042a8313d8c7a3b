"""Fields that the drift couples mode by mode, as in a wave equation.

The drift is then a table of blocks with one eigenbasis, and each mode of the grid has a small matrix of its own.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...base.exponential import exponential
from ...base.gershgorin import rough_vector
from . import axes, structure
from .bases import Eigenbasis, basis_of
from .cache import cache_of

MOST_FIELDS = 4
FEWEST_ROWS = 64  # up to which a dense exponential of the whole drift is as quick
COMMUTING = 1e-11  # the relative error to which the blocks must commute, and their eigenvalues must be found


class CoupledModes(NamedTuple):
    """An eigenbasis along each axis of the grid, and the matrix of each mode, in the shape (modes, fields, fields)."""

    bases: list[Eigenbasis]
    matrices: np.ndarray
    is_real: bool

    def analysed(self, states: np.ndarray) -> np.ndarray:
        """Return the sizes of the modes, of the shape (..., fields, modes), from states (..., fields × points)."""
        return _analysed(self.bases, states.reshape(*states.shape[:-1], -1, len(self.matrices)))

    def composed(self, sizes: np.ndarray, like: np.ndarray) -> np.ndarray:
        states = _composed(self.bases, sizes).reshape(*sizes.shape[:-2], -1)
        return states.real if self.is_real and like.dtype.kind == "f" else states

    def exponentials(self, times: np.ndarray | float) -> np.ndarray:
        """Return exp(time × matrix) in the shape (*times, fields, fields, modes).

        A wave's matrix has the entries 1 and ω², so it is balanced first, to entries of the size ω.
        """
        sizes, scales = abs(self.matrices) * (1 - np.eye(self.matrices.shape[1])), np.ones(self.matrices.shape[:2])
        for field in [*range(sizes.shape[1])] * 2:
            row, column = np.vecdot(sizes[:, field], scales), np.vecdot(sizes[..., field], 1 / scales)
            np.sqrt(np.divide(row, column, out=scales[:, field], where=row * column > 0), out=scales[:, field])
        ratios = scales[:, :, None] / scales[:, None]
        found = exponential(np.multiply.outer(times, self.matrices / ratios)) * ratios
        return np.ascontiguousarray(np.moveaxis(found, -3, -1))

    def flow(self, length: float) -> axes.Map:
        """Return the map that applies exp(length × drift) to each row of an array."""
        return partial(self._moved, self.exponentials(length))

    def _moved(self, factors: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.composed(np.einsum("abk,nbk->nak", factors, self.analysed(x)), x)

    def commutes(self, operator: axes.Map) -> bool:
        """Return whether a linear map of one field takes each mode to a multiple of itself."""
        return _rates(self.bases, operator) is not None

    @property
    def is_orthogonal(self) -> bool:
        """Whether the basis keeps angles, so that white noise drives the modes independently."""
        probes = np.stack([probe := rough_vector(len(self.matrices)), probe[::-1], np.ones_like(probe)])
        sizes = _analysed(self.bases, probes)
        before, after = probes @ probes.T, sizes.conj() @ sizes.T
        return bool(np.allclose(after / after[0, 0], before / before[0, 0], rtol=0, atol=math.sqrt(COMMUTING)))


def coupled_modes(drift: sparse.csr_array) -> CoupledModes | None:
    """Return the modes if the drift couples a few fields both ways, by blocks with one eigenbasis, and else None."""
    return cache_of(drift).get("coupled modes", partial(_searched, drift))


def _searched(drift: sparse.csr_array) -> CoupledModes | None:
    size = drift.shape[0]
    for n_fields in (n for n in range(2, MOST_FIELDS + 1) if size > FEWEST_ROWS and size % n == 0):
        n = size // n_fields
        rows = (drift.indices[slice(*drift.indptr[k * n + n // 2 :][:2])] for k in range(n_fields))
        if any((columns // n != k).any() for k, columns in enumerate(rows)):  # a quick look at each field's middle
            parts = [slice(k * n, (k + 1) * n) for k in range(n_fields)]
            if found := _modes_of([[sparse.csr_array(drift[a, b]) for b in parts] for a in parts]):
                return found
    return None


def _modes_of(blocks: list[list[sparse.csr_array]]) -> CoupledModes | None:
    counts = np.array([[block.count_nonzero() for block in row] for row in blocks])
    each = [block for row in blocks for block in row]
    widest, probe = each[int(counts.argmax())], rough_vector(each[0].shape[0])
    if not np.triu(counts * counts.T, 1).any():
        return None
    if not all(_agree(block @ (widest @ probe), widest @ (block @ probe)) for block in each):
        return None
    found = [basis_of(part) for part in structure.along_axes(widest)]
    if len(bases := [basis for basis in found if basis]) < len(found):
        return None
    if len(rates := [own for block in each if (own := _rates(bases, block.dot)) is not None]) < len(each):
        return None
    return CoupledModes(bases, np.transpose(rates).reshape(-1, *counts.shape), widest.dtype.kind == "f")


def _rates(bases: list[Eigenbasis], operator: axes.Map) -> np.ndarray | None:
    """Return the operator's eigenvalue for each mode, or None if the modes are not its eigenvectors."""
    probe = rough_vector(math.prod(len(basis.rates) for basis in bases))
    rates = _analysed(bases, operator(_composed(bases, np.ones(len(probe)))))
    return rates if _agree(_analysed(bases, operator(probe)), rates * _analysed(bases, probe)) else None


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(abs(first - second).max() <= COMMUTING * abs(first).max())


def _analysed(bases: list[Eigenbasis], fields: np.ndarray) -> np.ndarray:
    return axes.along([basis.analyse for basis in bases], [len(basis.rates) for basis in bases], fields)


def _composed(bases: list[Eigenbasis], sizes: np.ndarray) -> np.ndarray:
    return axes.along([basis.compose for basis in bases], [len(basis.rates) for basis in bases], sizes)
