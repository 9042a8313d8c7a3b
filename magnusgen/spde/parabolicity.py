"""Whether the drift's diffusion outweighs the noise, so that the equation is well posed."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from ..runtime.equations.samples import PerPath, Sampled, Value
from ..symbolic.symbols import t
from .grid import SpatialGrid
from .operators import Operator

# Relative margins: a = σ² must fail though rounded, and a direction with neither diffusion nor noise must pass.
_STRICT, _ROUNDING = 1e-9, 1e-13


class Parabolicity:
    """Tests whether an SPDE is parabolic, with its factors taken at t = 0 and W = 0.

    For du = ½ Σ a_ik u_ik dt + Σ σ_j·∇u dW_j, the mean square of the wave exp(iξ·x) grows at the rate ξᵀ(N − Re a)ξ.
    In Itô form N = Re Σ ρ_jl σ_j σ_l*. Stratonovich form adds Σ ρ_jl σ_j σ_lᵀ to a, which leaves
    N = 2 Σ ρ_jl Im σ_j Im σ_lᵀ.
    """

    def __init__(
        self, drift: Operator, noises: list[Operator], grid: SpatialGrid, correlation: np.ndarray, stratonovich: bool
    ) -> None:
        leading = [factor for orders, factor in drift.items() if sum(orders) > 1]
        leading += [factor for noise in noises for orders, factor in noise.items() if any(orders)]
        self.drift, self.noises, self.correlation, self.stratonovich = drift, noises, correlation, stratonovich
        self.grid = grid.thinned(leading)
        self.names = sorted({symbol.name for factor in leading for symbol in grid.parameters_in(factor)})
        self.varies = any(factor.has(t) for operator in [drift, *noises] for factor in operator.values())

    def objection(self, points: Iterable[Mapping[str, Value]]) -> str | None:
        """Return a warning for the first of these parameter values that makes the equation ill posed, or None."""
        if any(sum(orders) > 2 for orders in self.drift):
            return None
        for case in dict.fromkeys(case for point in points for case in _cases([point[name] for name in self.names])):
            given = dict(zip(self.names, case))
            if reason := self._reason(given):
                where = " for " * bool(given) + ", ".join(f"{name} = {value:.6g}" for name, value in given.items())
                return (
                    f"the equation is not parabolic{where}: {reason}. "
                    "Short waves are not damped, so a finer grid may diverge"
                )
        return None

    def _reason(self, given: Mapping[str, complex]) -> str | None:
        """Return why the equation is ill posed with these values of the parameters, or None if it is well posed."""
        grid = self.grid
        for orders, factor in (term for noise in self.noises for term in noise.items() if sum(term[0]) > 1):
            # In Stratonovich form a skew-adjoint noise, such as i u_xx, conserves the norm.
            turned = grid.evaluate(factor, given=given) * 1j ** sum(orders)
            is_off = bool(grid.parameters_in(factor)) and not turned.any()
            if turned.real.any() or not (self.stratonovich or is_off):
                return f"the noise has a derivative of order {sum(orders)}, which no second-order drift can damp"
        a, noise = self._forms(given)
        values, vectors = np.linalg.eigh(a - (1 + _STRICT) * noise)
        failing = values[:, 0] < -_ROUNDING * np.abs(a).max(axis=(1, 2))
        if not failing.any():
            return None
        point = int(np.where(failing, values[:, 0], np.inf).argmin())
        direction = vectors[point, :, 0]
        along = " and ".join(str(x) for x, share in zip(grid.symbols, direction) if abs(share) > 1e-6)
        return (
            f"written as du = ½a u'' dt + σ u' dW along {along}, it has a = {direction @ a[point] @ direction:.6g} ≤ "
            f"σ² = {direction @ noise[point] @ direction:.6g} at {grid.describe(point)}{', t = 0' * self.varies}"
        )

    def _forms(self, given: Mapping[str, complex]) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrices Re a and N at each point of the grid."""
        grid = self.grid
        unit = np.eye(len(grid.symbols), dtype=int)
        a = np.array([[_values(self.drift, i + k, grid, given).real * (1 + i @ k) for k in unit] for i in unit])
        a = a.transpose(2, 0, 1)
        sigma = np.array([[_values(noise, i, grid, given) for i in unit] for noise in self.noises])
        sigma = (np.sqrt(2) * sigma.imag if self.stratonovich else sigma).reshape(-1, len(unit), grid.size)
        noise = np.einsum("jl,jip,lkp->pik", self.correlation, sigma, sigma.conj()).real
        singular = ~np.isfinite(a + noise).all(axis=(1, 2))  # as 1/t is, which says nothing about later times
        a[singular] = noise[singular] = 0
        return a, noise


def _cases(values: list[Value]) -> Iterator[tuple[complex, ...]]:
    """Yield the values of the parameters to test, at the first time.

    Where each path has its own values, the paths with the least and the greatest of each parameter are taken.
    """
    columns = np.broadcast_arrays(*(np.ravel(_at_start(value)) for value in values))
    for row in sorted({int(k) for column in columns for k in (column.real.argmin(), column.real.argmax())}) or [0]:
        yield tuple(column[row] for column in columns)


def _at_start(value: Value) -> np.ndarray | np.number:
    if isinstance(value, Sampled):
        return value.values[..., 0, 0, 0]
    return value.values if isinstance(value, PerPath) else value


def _values(operator: Operator, orders: np.ndarray, grid: SpatialGrid, given: Mapping[str, complex]) -> np.ndarray:
    """Return the factor of one derivative on the grid. It is 0 if there is no such term, and NaN where singular."""
    if tuple(orders) not in operator:
        return np.zeros(grid.size)
    return np.nan_to_num(grid.evaluate(operator[tuple(orders)], given=given), nan=np.nan, posinf=np.nan, neginf=np.nan)
