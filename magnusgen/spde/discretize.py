"""From a linear SPDE to a sparse linear SDE, by finite differences."""

import warnings
from collections.abc import Callable, Mapping
from functools import cache, reduce
from typing import Any

import numpy as np
import sympy
from scipy import sparse

from ..runtime.equations.coefficients import SparseFormula
from ..runtime.equations.equation import LinearSDE
from ..symbolic.symbols import t
from .grid import Grid, make_grid
from .operators import Operator, axes_of, read_operator
from .parabolicity import why_not_parabolic
from .stencils import difference

Differences = Callable[[tuple[int, ...]], sparse.csr_array]


class DiscretizedSDE(LinearSDE):
    """A `LinearSDE` for the values of u on a grid, in C order. `points` holds the grid's axes."""

    def __init__(self, points: tuple[np.ndarray, ...], **equation: Any) -> None:
        super().__init__(**equation)
        object.__setattr__(self, "points", points)


def discretize(
    u: sympy.Expr,
    *,
    drift: sympy.Expr | None = None,
    diffusion: Any = None,
    grid: Mapping[sympy.Symbol, tuple[float, float, int]],
    boundary: str = "dirichlet",
    first_derivative: str = "central",
    accuracy: int = 2,
    calculus: str = "ito",
    correlation: Any = None,
) -> DiscretizedSDE:
    """The sparse equation for du = drift dt + Σ_j diffusion[j] dW_j on a grid.

    Args:
        u: An undefined function of one to three axes, such as `sympy.Function("u")(x, v)`.
        drift: An expression linear in u and its derivatives. Factors may hold the axes, `mg.t` and `mg.W(mg.t)`.
        diffusion: Such an expression, or a list with one for each noise.
        grid: `{axis: (lo, hi, n)}`: n points strictly between lo and hi, or n points from lo if periodic.
        boundary: "dirichlet", for u = 0 at lo and hi, or "periodic".
        first_derivative: "central", or "backward" or "forward", which are one order less accurate. Mixed derivatives
            are always central.
        accuracy: 2, 4 or 6, the power of the spacing in the error, next to the walls too.
        calculus: As in `LinearSDE`.
        correlation: As in `LinearSDE`.

    A divergence form is expanded by the product rule, so a factor inside a derivative must be continuous.

    Warns when the equation is not parabolic, since its solution then grows without bound as the grid is refined.
    """
    _check_choice("boundary", boundary, ("dirichlet", "periodic"))
    _check_choice("first_derivative", first_derivative, ("central", "backward", "forward"))
    _check_choice("accuracy", accuracy, (2, 4, 6))
    periodic, accuracy = boundary == "periodic", int(accuracy)
    mesh = make_grid(axes_of(u), grid, periodic, min_points=accuracy + 1 if accuracy > 2 else 1)
    operators = {name: read_operator(name, given, u, mesh) for name, given in _named(drift, diffusion).items()}
    _check_orders(operators, periodic)
    differences = _differences(mesh, operators["drift"], accuracy, periodic, first_derivative)
    b, *a = (_coefficient(operator, mesh, differences) for operator in operators.values())
    sde = DiscretizedSDE(mesh.points, drift=b, diffusion=a or None, calculus=calculus, correlation=correlation)
    rho = np.eye(len(a)) if correlation is None else np.reshape(np.array(correlation, float), (len(a), len(a)))
    drift_operator, *noises = operators.values()
    if reason := why_not_parabolic(drift_operator, noises, mesh, rho, calculus == "stratonovich"):
        warnings.warn(
            f"the equation is not parabolic: {reason}. Short waves are not damped, so a finer grid may diverge",
            stacklevel=2,
        )
    return sde


def _check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if not np.isscalar(value) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def _named(drift: Any, diffusion: Any) -> dict[str, Any]:
    """The drift and then each noise, under the names that errors use."""
    if isinstance(diffusion, list | tuple):
        noises = {f"diffusion[{j}]": given for j, given in enumerate(diffusion)}
    else:
        noises = {} if diffusion is None else {"diffusion": diffusion}
    if drift is None and not noises:
        raise ValueError("give a drift, a diffusion or both")
    return {"drift": 0 if drift is None else drift, **noises}


def _check_orders(operators: dict[str, Operator], periodic: bool) -> None:
    for name, operator in operators.items():
        order = max(map(max, operator), default=0)
        if order > 2 and not periodic:
            raise ValueError(
                f"{name} has a derivative of order {order}, which needs more than u = 0 at the walls; "
                'use boundary="periodic"'
            )
        if order > 8:
            raise ValueError(f"{name} has a derivative of order {order}; the limit is 8")


def _differences(grid: Grid, drift: Operator, accuracy: int, periodic: bool, first_derivative: str) -> Differences:
    """The function from orders of differentiation to their matrix on the whole grid."""
    seconds = [drift.get(tuple(row)) for row in 2 * np.eye(len(grid.symbols), dtype=int)]
    damped = [factor is not None and np.isrealobj(grid.evaluate(factor, time=0.37)) for factor in seconds]

    @cache
    def matrix(orders: tuple[int, ...]) -> sparse.csr_array:
        side = first_derivative if sum(orders) == 1 else "central"
        along_axes = [
            difference(order, len(points), h, accuracy=accuracy, periodic=periodic, side=side, damped=diffuses)
            for order, points, h, diffuses in zip(orders, grid.points, grid.spacings, damped)
        ]
        return reduce(lambda left, right: sparse.kron(left, right, format="csr"), along_axes)

    return matrix


def _coefficient(operator: Operator, grid: Grid, differences: Differences) -> sparse.csr_array | SparseFormula:
    """Σ diag(factor) ∂^orders, with all that does not change in time multiplied into the matrices."""
    zero = sparse.csr_array((grid.size, grid.size))
    terms: dict[sympy.Expr, sparse.csr_array] = {}
    for orders, factor in operator.items():
        fixed, varying = factor.as_independent(t, as_Add=False)
        scaled = sparse.diags_array(grid.evaluate(fixed)) @ differences(orders)
        terms[varying] = terms.get(varying, zero) + scaled
    for matrix in terms.values():
        matrix.sum_duplicates()
    if not any(varying.has(t) for varying in terms):
        return terms.get(sympy.S.One, zero)
    return SparseFormula(tuple(terms.items()), grid.coordinates)
