"""Whether the drift's diffusion outweighs the noise, so that the equation is well posed."""

import numpy as np

from ..symbolic.symbols import t
from .grid import Grid
from .operators import Operator

# Relative margins: a = σ² must fail though rounded, and a direction with neither diffusion nor noise must pass.
_STRICT, _ROUNDING = 1e-9, 1e-13


def why_not_parabolic(
    drift: Operator, noises: list[Operator], grid: Grid, correlation: np.ndarray, stratonovich: bool
) -> str | None:
    """The reason, or None for a sound equation and where parameters decide. Factors are taken at t = 0 and W = 0.

    For du = ½ Σ a_ik u_ik dt + Σ σ_j·∇u dW_j, the mean square of the wave exp(iξ·x) grows at the rate ξᵀ(N − Re a)ξ.
    In Itô form N = Re Σ ρ_jl σ_j σ_l*. Stratonovich form adds Σ ρ_jl σ_j σ_lᵀ to a, which leaves
    N = 2 Σ ρ_jl Im σ_j Im σ_lᵀ.
    """
    leading = [factor for orders, factor in drift.items() if sum(orders) > 1]
    leading += [factor for noise in noises for orders, factor in noise.items() if any(orders)]
    if any(sum(orders) > 2 for orders in drift) or any(map(grid.parameters_in, leading)):
        return None
    grid = grid.thinned(leading)
    for orders, factor in (term for noise in noises for term in noise.items() if sum(term[0]) > 1):
        # In Stratonovich form a skew-adjoint noise, such as i u_xx, conserves the norm.
        if not stratonovich or (grid.evaluate(factor) * 1j ** sum(orders)).real.any():
            return f"the noise has a derivative of order {sum(orders)}, which no second-order drift can damp"
    unit = np.eye(len(grid.symbols), dtype=int)
    a = np.array([[_values(drift, i + k, grid).real * (1 + i @ k) for k in unit] for i in unit]).transpose(2, 0, 1)
    sigma = np.array([[_values(noise, i, grid) for i in unit] for noise in noises]).reshape(-1, len(unit), grid.size)
    if stratonovich:
        sigma = np.sqrt(2) * sigma.imag
    noise = np.einsum("jl,jip,lkp->pik", correlation, sigma, sigma.conj()).real
    singular = ~np.isfinite(a + noise).all(axis=(1, 2))  # as 1/t is, which says nothing about later times
    a[singular] = noise[singular] = 0
    values, vectors = np.linalg.eigh(a - (1 + _STRICT) * noise)
    failing = values[:, 0] < -_ROUNDING * np.abs(a).max(axis=(1, 2))
    if not failing.any():
        return None
    point = int(np.where(failing, values[:, 0], np.inf).argmin())
    direction = vectors[point, :, 0]
    along = " and ".join(str(x) for x, share in zip(grid.symbols, direction) if abs(share) > 1e-6)
    start = ", t = 0" if any(factor.has(t) for operator in [drift, *noises] for factor in operator.values()) else ""
    return (
        f"written as du = ½a u'' dt + σ u' dW along {along}, it has a = {direction @ a[point] @ direction:.6g} ≤ "
        f"σ² = {direction @ noise[point] @ direction:.6g} at {grid.describe(point)}{start}"
    )


def _values(operator: Operator, orders: np.ndarray, grid: Grid) -> np.ndarray:
    """A factor on the grid, which is 0 if it is absent and NaN where it is singular."""
    if tuple(orders) not in operator:
        return np.zeros(grid.size)
    return np.nan_to_num(grid.evaluate(operator[tuple(orders)]), nan=np.nan, posinf=np.nan, neginf=np.nan)
