"""Whether the drift's diffusion outweighs the noise, so that the equation is well posed."""

import numpy as np
import sympy

from ..symbolic.symbols import t
from .grid import SpatialGrid
from .soundness import Case

Factors = dict[tuple[int, ...], sympy.Expr]  # of the derivatives of one field, by their order along each axis

# Relative margins: a = σ² must fail though rounded, and a direction with neither diffusion nor noise must pass.
_STRICT, _ROUNDING = 1e-9, 1e-13


class Parabolicity:
    """Tests whether an SPDE is parabolic, with its factors taken at W = 0.

    For du = ½ Σ a_ik u_ik dt + Σ σ_j·∇u dW_j, the mean square of the wave exp(iξ·x) grows at the rate ξᵀ(N − Re a)ξ.
    In Itô form N = Re Σ ρ_jl σ_j σ_l*. Stratonovich form adds Σ ρ_jl σ_j σ_lᵀ to a, which leaves
    N = 2 Σ ρ_jl Im σ_j Im σ_lᵀ.
    """

    def __init__(
        self, drift: Factors, noises: list[Factors], grid: SpatialGrid, correlation: np.ndarray, stratonovich: bool
    ) -> None:
        leading = [factor for orders, factor in drift.items() if sum(orders) > 1]
        leading += [factor for noise in noises for orders, factor in noise.items() if any(orders)]
        self.drift, self.noises, self.correlation, self.stratonovich = drift, noises, correlation, stratonovich
        self.grid = grid.thinned(leading)
        self.names = sorted({symbol.name for factor in leading for symbol in grid.parameters_in(factor)})
        self.varies = any(factor.has(t) for factor in leading)

    def objection(self, case: Case, span: float = 0.0, x0: np.ndarray | None = None) -> str | None:
        """Return a warning if the equation is ill posed in this case, whatever the run is."""
        if any(sum(orders) > 2 for orders in self.drift) or not (reason := self._reason(case)):
            return None
        return (
            f"the equation is not parabolic{case.values}: {reason}. "
            "Short waves are not damped, so a finer grid may diverge"
        )

    def _reason(self, case: Case) -> str | None:
        """Return why the equation is ill posed in this case, or None if it is well posed."""
        grid = self.grid
        for orders, factor in (term for noise in self.noises for term in noise.items() if sum(term[0]) > 1):
            # In Stratonovich form a skew-adjoint noise, such as i u_xx, conserves the norm.
            turned = grid.evaluate(factor, case.time, given=case.given) * 1j ** sum(orders)
            is_off = bool(grid.parameters_in(factor)) and not turned.any()
            if turned.real.any() or not (self.stratonovich or is_off):
                return f"the noise has a derivative of order {sum(orders)}, which no second-order drift can damp"
        a, noise = self._forms(case)
        values, vectors = np.linalg.eigh(a - (1 + _STRICT) * noise)
        failing = values[:, 0] < -_ROUNDING * np.abs(a).max(axis=(1, 2))
        if not failing.any():
            return None
        point = int(np.where(failing, values[:, 0], np.inf).argmin())
        direction, when = vectors[point, :, 0], f", t = {case.time:g}" * self.varies
        along = " and ".join(str(x) for x, share in zip(grid.symbols, direction) if abs(share) > 1e-6)
        return (
            f"written as du = ½a u'' dt + σ u' dW along {along}, it has a = {direction @ a[point] @ direction:.6g} ≤ "
            f"σ² = {direction @ noise[point] @ direction:.6g} at {grid.describe(point)}{when}"
        )

    def _forms(self, case: Case) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrices Re a and N at each point of the grid."""
        grid = self.grid
        unit = np.eye(len(grid.symbols), dtype=int)
        a = np.array([[_values(self.drift, i + k, grid, case).real * (1 + i @ k) for k in unit] for i in unit])
        a = a.transpose(2, 0, 1)
        sigma = np.array([[_values(noise, i, grid, case) for i in unit] for noise in self.noises])
        sigma = (np.sqrt(2) * sigma.imag if self.stratonovich else sigma).reshape(-1, len(unit), grid.size)
        noise = np.einsum("jl,jip,lkp->pik", self.correlation, sigma, sigma.conj()).real
        singular = ~np.isfinite(a + noise).all(axis=(1, 2))  # as 1/t is, which says nothing about later times
        a[singular] = noise[singular] = 0
        return a, noise


def _values(operator: Factors, orders: np.ndarray, grid: SpatialGrid, case: Case) -> np.ndarray:
    """Return the factor of one derivative on the grid. It is 0 if there is no such term, and NaN where singular."""
    if tuple(orders) not in operator:
        return np.zeros(grid.size)
    values = grid.evaluate(operator[tuple(orders)], case.time, given=case.given)
    return np.nan_to_num(values, nan=np.nan, posinf=np.nan, neginf=np.nan)
