"""The flow of M dX = K X dt + forces, by the restricted Padé approximation of Nørsett (1974).

It is a polynomial in s = 1/(1 − γz), for z = h M⁻¹K, so one sparse factorisation serves all its terms. It has order 5,
damps every decaying mode, and with the φ-functions that follow from it, is exact for solutions of degree 4 in time.
"""

from functools import cache, partial
from math import factorial

import numpy as np
from numpy.polynomial import Laguerre, Legendre, Polynomial
from scipy import sparse

from ...base import legendre
from ...equations.mass import Mass, Solver
from ...jit.factors import SparseFactors
from ...schemes.mass import N_POLES
from .cache import Cache

GAMMA = 1 / Laguerre.basis(N_POLES).roots()[2]  # of the five that give order 5, the one that is A-stable
FILL = 100  # bytes of the factors for each entry of the matrix, about


def _matching(derivatives: np.ndarray) -> np.ndarray:
    """Return the factors of s, s², … in the polynomial that has these derivatives in z at 0."""
    series = [[GAMMA**n * factorial(n + j) / factorial(j) for j in range(N_POLES)] for n in range(N_POLES)]
    return np.linalg.solve(series, derivatives)


FLOW_WEIGHTS = _matching(np.ones(N_POLES))


@cache
def source_weights() -> np.ndarray:
    """Return those factors for ∫ exp(z(1 − t)) φ_k(t) dt, with a row for each Legendre polynomial φ_k."""
    phis, s = [Polynomial([0, *FLOW_WEIGHTS])], Polynomial([0, 1])
    for _ in range(N_POLES):  # the next φ-function is (φ(z) − φ(0)) / z, and 1/z = γs / (s − 1)
        phis.append((phis[-1] - phis[-1](1)) // (s - 1) * s * GAMMA)
    powers = (Legendre.basis(k, [0, 1]).convert(kind=Polynomial).coef * np.sqrt(2 * k + 1) for k in range(N_POLES))
    responses = (sum((c * factorial(n) * phis[n + 1] for n, c in enumerate(own)), 0 * s) for own in powers)
    return np.array([each.coef[1:] for each in responses])


@cache
def noise_weights() -> np.ndarray:
    """Return the like of `source_weights` for a noise, whose high coefficients are as large as its mean.

    Each function must then be right to the same order in z, which those for a source are not.
    """
    nodes, weights = legendre.gauss(N_POLES)
    return _matching(np.vander(1 - nodes, N_POLES, True).T * weights @ legendre.values(nodes, N_POLES)).T


class RationalResponse:
    """What a step of one length makes of a state and of forces. Forces are not divided by M."""

    def __init__(self, mass: sparse.csr_array, solve: Solver, weights: np.ndarray) -> None:
        self.mass, self.solve, self.weights, self.n_functions = mass, solve, weights, len(weights)

    def total(self, forces: np.ndarray) -> np.ndarray:
        """Return Σ_k (Σ_j weights[k, j] sʲ⁺¹) M⁻¹ forces[:, k] by Horner's rule, in the shape (n, d)."""
        weights, forces = self.weights[: forces.shape[1]], forces[:, : self.n_functions]
        found = self.solve((weights[:, -1] @ forces).T)
        for own in weights.T[-2::-1]:
            found = self.solve(self.mass @ found + (own @ forces).T)
        return found.T


class RationalDrift:
    """Stands in for a `DriftOperator`. The drift is K − ½ Σ C M⁻¹ C, over the noises C in `corrected`.

    Those have their offsets as a last column, of which the drift's source holds the correction.
    """

    def __init__(self, mass: Mass, matrix: sparse.csr_array, corrected: list[sparse.csr_array]) -> None:
        self.mass, self.matrix, self.noises, self.spectrum = mass.matrix, matrix, [a[:, :-1] for a in corrected], self
        self.shift = -sum((a[:, :-1] @ mass.solve(a[:, [-1]].toarray()[:, 0]) / 2 for a in corrected), np.zeros(1))
        self._solvers = Cache(FILL * (1 + len(corrected)) ** 2 * mass.matrix.nnz)

    def halvings(self, length: float) -> int:
        return 0

    def response(self, length: float, modes: int) -> RationalResponse:
        return self.weighted(length, source_weights())

    def weighted(self, length: float, weights: np.ndarray) -> RationalResponse:
        return RationalResponse(self.mass, self._solvers.get(length, partial(self._solver, GAMMA * length)), weights)

    def flow(self, length: float, x: np.ndarray) -> np.ndarray:
        return self.weighted(length, FLOW_WEIGHTS[None]).total((self.mass @ x.T).T[:, None]) if x.any() else x

    def _solver(self, weight: float) -> Solver:
        """Return the solver for M − weight × drift. Each M⁻¹ C x is a further unknown, to keep it sparse."""
        n, q = self.mass.shape[0], len(self.noises)
        rows = [[self.mass - weight * self.matrix, *(weight / 2 * a for a in self.noises)]]
        rows += [[-a, *(self.mass if i == j else None for i in range(q))] for j, a in enumerate(self.noises)]
        try:
            solve = SparseFactors(sparse.block_array(rows, format="csr"))
        except RuntimeError:
            raise ValueError("a mode of the drift grows too fast for these steps; give a smaller dt, or tol") from None
        return (lambda columns: solve(np.pad(columns, [(0, q * n), (0, 0)]))[:n]) if q else solve
