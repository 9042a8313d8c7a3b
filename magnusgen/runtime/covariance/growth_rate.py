"""The rate at which E‖X‖² grows from the worst start: the rightmost eigenvalue of the operator L of the covariance.

L generates a flow that keeps matrices positive. So that eigenvalue is real, and its eigenvectors are positive matrices
(Damm, Rational Matrix Equations in Stochastic Control, chapter 3).
"""

from functools import cache, partial

import numpy as np

from .generator import MomentGenerator, adjoint, dense
from .linear_systems import MOST_WRITTEN_OUT, LyapunovSolver, coordinates_for, solve_coupled

NEAR = 1e-11  # of the norm of L: the distance from an eigenvalue at which its resolvent is taken
INVERSE_ITERATIONS = 2
FEW_ROWS = 4  # up to which balancing keeps the eigenvalues of a drift well conditioned, unless they are repeated


def growth_rate(generator: MomentGenerator, dtype: np.dtype) -> float:
    """Return the rightmost eigenvalue of L. That of a large L is the rate at which `_feedback` has the radius 1."""
    if not generator.diffusion:
        return 2 * float(np.linalg.eigvals(dense(generator.drift)).real.max())
    if (coordinates := coordinates_for(generator.dim, dtype)).size <= MOST_WRITTEN_OUT:
        return float(np.linalg.eigvals(coordinates.written_out(generator.apply)).real.max())
    from scipy.optimize import brentq

    solver = LyapunovSolver(generator.drift)
    plain, margin = 2 * float(solver.rates.real.max()), NEAR * generator.norm
    excess = cache(lambda rate: 1 / _feedback(generator, solver, dtype, rate)[0] - 1)
    if excess(plain + margin) >= 0:
        return plain
    highest = max(generator.numerical_range()[0, 1], plain) + 1e3 * margin
    return float(brentq(excess, plain + margin, highest, xtol=1e-15 * generator.norm, rtol=1e-12))


def rounding_of_growth_rate(generator: MomentGenerator) -> float:
    """Return how far the drift's part of the rate moves if its entries are rounded anew and put in reverse order."""
    drift = dense(generator.drift)
    if generator.dim <= FEW_ROWS or np.array_equal(drift, adjoint(drift)):
        return 0.0
    moved = drift * (1 + np.finfo(float).eps * np.random.default_rng(0).normal(size=drift.shape))
    first, second = (np.linalg.eigvals(each).real.max() for each in (drift, moved[::-1, ::-1]))
    return 2 * float(abs(first - second))


def growth_rate_slope(generator: MomentGenerator, tangent: MomentGenerator, rate: float, dtype: np.dtype) -> float:
    """Return ⟨W, ∂L V⟩ / ⟨W, V⟩ for the eigenvectors V of L and W of its adjoint. `tangent` is that of x above ∂x."""
    right, left = (_eigenvector(each, rate, dtype) for each in (generator, generator.transposed()))
    below = tangent.apply(np.pad(right, (0, generator.dim)))[generator.dim :, : generator.dim]
    return float(np.vdot(left, below + adjoint(below)).real / np.vdot(left, right).real)


def _eigenvector(generator: MomentGenerator, rate: float, dtype: np.dtype) -> np.ndarray:
    """Return a positive eigenvector of L. Inverse iteration from the identity finds one even for a repeated rate."""
    shift, found = np.array([[rate + NEAR * (generator.norm or 1)]]), np.eye(generator.dim, dtype=dtype)[None, None]
    if coordinates_for(generator.dim, dtype).size <= MOST_WRITTEN_OUT:
        invert = partial(solve_coupled, shift, [generator], solver=lambda: LyapunovSolver(generator.drift))
    elif rate > 2 * (solver := LyapunovSolver(generator.drift)).rates.real.max() + NEAR * generator.norm:
        return _feedback(generator, solver, dtype, rate)[1]
    else:  # the noise does not reach the mode that grows fastest
        invert = partial(solver.solve, shift)
    for _ in range(INVERSE_ITERATIONS):
        found = invert(found)
        found /= abs(found).max()
    return found[0, 0]


def _feedback(
    generator: MomentGenerator, solver: LyapunovSolver, dtype: np.dtype, rate: float
) -> tuple[float, np.ndarray]:
    """Return the spectral radius of (rate − L₀)⁻¹ N and its eigenvector, where N is the noise's part of L = L₀ + N.

    The radius falls as `rate` rises, and is 1 at the growth rate.
    """
    from scipy.sparse.linalg import LinearOperator, eigs

    coordinates = coordinates_for(generator.dim, dtype)

    def product(numbers: np.ndarray) -> np.ndarray:
        scattered = 2 * generator.half_scattered(coordinates.matrices(numbers))
        return coordinates.of(solver.solve(np.array([[rate]]), scattered[None])[0])

    first = product(coordinates.of(np.eye(generator.dim)))
    operator = LinearOperator((coordinates.size,) * 2, product, dtype=float)
    values, vectors = eigs(operator, 1, which="LR", v0=first, ncv=12, tol=1e-12)
    vector = vectors[:, 0] / vectors[abs(vectors[:, 0]).argmax(), 0]
    return max(float(values[0].real), 1e-300), coordinates.matrices(vector.real)
