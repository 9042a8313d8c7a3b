"""Linear systems in the operator L of the covariance. Small ones are written out, and large ones are iterated."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from .generator import Matrix, MomentGenerator, adjoint, dense

MOST_WRITTEN_OUT = 700  # unknowns of a system that is solved directly
WORST_BASIS = 1e7  # the condition number of eigenvectors, past which Schur vectors take their place
RESIDUAL = 1e-13  # relative, at which an iteration ends
RESTART, MOST_RESTARTS = 25, 40


class HermitianCoordinates:
    """Real coordinates of Hermitian matrices: the lower triangle, and then its imaginary parts if there are any."""

    def __init__(self, dim: int, is_complex: bool) -> None:
        self.dim, self.dtype = dim, np.dtype(complex if is_complex else float)
        self.rows, self.columns = np.tril_indices(dim)
        self.below = np.flatnonzero(self.rows > self.columns) if is_complex else np.empty(0, int)
        self.size = len(self.rows) + len(self.below)

    def of(self, matrices: np.ndarray) -> np.ndarray:
        lower: np.ndarray = matrices[..., self.rows, self.columns]
        return np.concatenate([lower.real, lower[..., self.below].imag], axis=-1) if len(self.below) else lower.real

    def matrices(self, coordinates: np.ndarray) -> np.ndarray:
        lower: np.ndarray = coordinates[..., : len(self.rows)].astype(self.dtype)
        if len(self.below):
            lower[..., self.below] += 1j * coordinates[..., len(self.rows) :]
        found = np.empty((*lower.shape[:-1], self.dim, self.dim), self.dtype)
        found[..., self.columns, self.rows], found[..., self.rows, self.columns] = lower.conj(), lower
        return found

    def written_out(self, operator: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the real matrix of a linear map between Hermitian matrices."""
        return self.of(operator(self.matrices(np.eye(self.size)))).T


@lru_cache(maxsize=16)
def coordinates_for(dim: int, dtype: np.dtype) -> HermitianCoordinates:
    return HermitianCoordinates(dim, dtype.kind == "c")


class LyapunovSolver:
    """A solver of Σ_j M_ij X_j − B X_i − X_i B† = R_i for a small real M, in the eigenvectors or Schur vectors of B."""

    def __init__(self, drift: Matrix) -> None:
        from scipy import linalg

        drift, self.triangle = dense(drift), None
        if np.array_equal(drift, adjoint(drift)):
            self.rates, self.basis = np.linalg.eigh(drift)
            self.inverse = adjoint(self.basis)
            return
        self.rates, self.basis = np.linalg.eig(drift)
        if np.linalg.cond(self.basis, 1) < WORST_BASIS:
            self.inverse = np.linalg.inv(self.basis)
        else:
            self.triangle, self.basis = linalg.schur(drift, "complex")
            self.inverse = adjoint(self.basis)

    def solve(self, mixing: np.ndarray, right: np.ndarray) -> np.ndarray:
        shifts, vectors = np.linalg.eig(mixing)
        parts = np.tensordot(np.linalg.inv(vectors), self.inverse @ right @ adjoint(self.inverse), 1)
        solved = np.tensordot(vectors, [self._shifted(shift, part) for shift, part in zip(shifts, parts)], 1)
        found = self.basis @ (solved if np.iscomplexobj(self.basis) or np.iscomplexobj(right) else solved.real)
        found = found @ adjoint(self.basis)
        found = found if np.iscomplexobj(right) else found.real
        return (found + adjoint(found)) / 2

    def _shifted(self, shift: complex, right: np.ndarray) -> np.ndarray:
        from scipy.linalg.lapack import ztrsyl

        if self.triangle is None:
            return right / (shift - self.rates[:, None] - self.rates.conj())
        found, scale, _ = ztrsyl(self.triangle - shift * np.eye(len(right)), self.triangle, -right, tranb="C")
        return found / scale


def solve_coupled(
    mixing: np.ndarray, generators: Sequence[MomentGenerator], right: np.ndarray,
    solver: Callable[[], LyapunovSolver],
) -> np.ndarray:  # fmt: skip
    """Solve Σ_j M_ij X_j − L_i X_i = R_i, for `right` of the shape (len(M), systems, d, d).

    A large system is solved by GMRES, with the `solver` for a drift near those of the generators as its preconditioner.
    """
    n, coordinates = len(mixing), coordinates_for(right.shape[-1], right.dtype)
    if n * coordinates.size > MOST_WRITTEN_OUT:
        return np.stack([_iterated(mixing, generators, each, solver()) for each in right.swapaxes(0, 1)], axis=1)
    system = mixing[:, None, :, None] * np.eye(coordinates.size)[:, None]
    for i, generator in enumerate(generators):
        system[i, :, i] -= coordinates.written_out(generator.apply)
    columns = coordinates.of(right).swapaxes(1, 2).reshape(n * coordinates.size, -1)
    found = np.linalg.solve(system.reshape(len(columns), -1), columns)
    return coordinates.matrices(found.reshape(n, coordinates.size, -1).swapaxes(1, 2))


def _iterated(
    mixing: np.ndarray, generators: Sequence[MomentGenerator], right: np.ndarray, solver: LyapunovSolver
) -> np.ndarray:
    from scipy.sparse.linalg import LinearOperator, gmres

    def stages(numbers: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(numbers).view(right.dtype).reshape(right.shape)

    def flat(matrices: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(matrices).ravel().view(float)

    def product(numbers: np.ndarray) -> np.ndarray:
        x = stages(numbers)
        x = (x + adjoint(x)) / 2
        return flat(solver.solve(mixing, np.tensordot(mixing, x, 1) - [g.apply(c) for g, c in zip(generators, x)]))

    first = flat(solver.solve(mixing, right))
    if not 0 < (size := abs(first).max()) < np.inf:
        return stages(first)
    operator = LinearOperator((len(first), len(first)), product, dtype=float)
    noise = np.finfo(float).eps * generators[0].norm / np.linalg.norm(mixing, 1)  # what rounding leaves of a residual
    accuracy = float(np.clip(noise, RESIDUAL, 1e4 * RESIDUAL))
    found, failed = gmres(operator, first / size, first / size, rtol=accuracy, restart=RESTART, maxiter=MOST_RESTARTS)
    return stages(found * (np.nan if failed else size))
