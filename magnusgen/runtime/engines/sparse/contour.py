"""The exponential of a long, symmetric band matrix, by Cauchy's integral on a parabola around its eigenvalues.

Each node takes one banded solve, so the cost follows neither the square of the size, as with eigenvectors, nor the root
of the norm, as with a Chebyshev series. The contour is that of Weideman and Trefethen (2007).
"""

import math
from functools import cached_property, partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import SuperLU, splu

from . import axes, structure

WIDEST_BAND = 8  # diagonals on each side of the main one
PARABOLA, RATE = (0.1309, 0.1194, 0.25), 2.85  # with n nodes, z = n (a − b θ² + i c θ) errs by the rate to the −n
MOST_NODES = 32  # which reach rounding
BISECTIONS = 50


def is_symmetric_band(matrix: sparse.csr_array) -> bool:
    entries = matrix.tocoo()
    is_narrow = abs(entries.row - entries.col).max(initial=0) <= WIDEST_BAND
    return bool(is_narrow) and matrix.dtype.kind == "f" and structure.is_hermitian(matrix)


class SymmetricBand:
    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix, self.norm = matrix, float(abs(matrix).sum(axis=1).max())

    @cached_property
    def slowest(self) -> float:
        """The largest eigenvalue, as the least shift that leaves the matrix negative definite."""
        upper = -np.array([np.pad(self.matrix.diagonal(k), (k, 0)) for k in range(WIDEST_BAND, -1, -1)])
        low, high = -self.norm, self.norm
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            fails = linalg.lapack.dpbtrf(np.vstack([upper[:-1], upper[-1] + middle]))[1]
            low, high = (middle, high) if fails else (low, middle)
        return high

    def exponential(self, weight: float, accuracy: float) -> axes.Map:
        """Return the map that applies exp(weight × matrix) to rows, to within `accuracy` of the slowest mode."""
        half = math.ceil(min(math.log(max(accuracy, 1e-300)) / -math.log(RATE), MOST_NODES) / 2)
        (a, b, c), angles = PARABOLA, (np.arange(half) + 0.5) * np.pi / half
        nodes = 2 * half * (a - b * angles**2 + 1j * c * angles) + weight * self.slowest
        factors = 2 * np.exp(nodes) * (c + 2j * b * angles)  # the nodes below the real axis give the conjugate
        identity = sparse.eye_array(self.matrix.shape[0])
        solvers = [splu(sparse.csc_array(z * identity - weight * self.matrix), "NATURAL") for z in nodes]
        return partial(_summed, factors, solvers)


def _summed(factors: np.ndarray, solvers: list[SuperLU], x: np.ndarray) -> np.ndarray:
    if x.dtype.kind == "c":
        return _summed(factors, solvers, x.real) + 1j * _summed(factors, solvers, x.imag)
    columns = x.T.astype(complex)
    terms = ((c * solver.solve(columns)).real.T for c, solver in zip(factors, solvers))
    return sum(terms, np.zeros(x.shape))
