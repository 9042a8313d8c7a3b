"""From a linear SPDE to a sparse linear SDE, by finite differences."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from ..runtime.base import checks
from ..runtime.equations.coefficients import SparseFormula
from ..runtime.equations.equation import LinearSDE
from ..runtime.equations.field_noise import FieldNoise
from .assembly import Assembly
from .covariance import Covariance, field_noise_on
from .grid import Grid, make_grid
from .operators import Affine, axes_of, read_formula, read_operator
from .parabolicity import Parabolicity
from .walls import read_ends, walls_on

MOST_DERIVATIVES = 8  # along a periodic axis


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
    boundary: Any = "dirichlet",
    field_noise: Any = None,
    covariance: Covariance | None = None,
    first_derivative: str = "central",
    accuracy: int = 2,
    calculus: str = "ito",
    correlation: Any = None,
) -> DiscretizedSDE:
    """The sparse equation for du = drift dt + Σ_j diffusion[j] dW_j + field_noise dW(t, x) on a grid.

    Args:
        u: An undefined function of one to three axes, such as `sympy.Function("u")(x, v)`.
        drift: An expression linear in u and its derivatives; a term without u is a source. Factors may hold the axes,
            `mg.t`, `mg.W(mg.t)` and other symbols, which are parameters.
        diffusion: Such an expression, or a list with one for each noise.
        grid: `{axis: (lo, hi, n)}`: n unknowns along each axis. `.points` says where they lie.
        boundary: "dirichlet", "neumann" or "periodic", or `{axis: kind}`, or `{axis: (kind at lo, kind at hi)}`.
            `(kind, value)` in place of a kind sets u, or its derivative along the axis, which is 0 otherwise.
        field_noise: A number or a formula like a factor, which multiplies a noise that varies in space.
        covariance: That noise's covariance at a distance r, as a NumPy function. Without it the noise is white.
        first_derivative: "central", or "backward" or "forward", which are one order less accurate. Mixed derivatives
            are always central.
        accuracy: 2, 4 or 6, the power of the spacing in the error, next to the walls too.
        calculus: As in `LinearSDE`.
        correlation: As in `LinearSDE`.

    A divergence form is expanded by the product rule, so a factor inside a derivative must be continuous.

    Warns when the equation is not parabolic, since its solution then grows without bound as the grid is refined.
    Where parameters decide that, the call that gives their values warns.
    """
    checks.choice("first_derivative", first_derivative, ("central", "backward", "forward"))
    accuracy = int(checks.choice("accuracy", accuracy, (2, 4, 6)))
    ends = read_ends(boundary, axes := axes_of(u))
    mesh = make_grid(axes, grid, [(lo.kind, hi.kind) for lo, hi in ends], accuracy + 1 if accuracy > 2 else 1)
    named = _named(drift, diffusion, field_noise)
    parts = [_within_reach(name, read_operator(name, given, u, mesh), mesh) for name, given in named.items()]
    strength = None if field_noise is None else read_formula("field_noise", field_noise, u, mesh)
    assembly = Assembly(mesh, walls_on(mesh, ends, u), parts, strength, accuracy, first_derivative)
    (b, *a), (source, *pushes) = map(assembly.matrix, parts), map(assembly.offset, parts)
    sde = DiscretizedSDE(
        mesh.points,
        drift=b,
        diffusion=a or None,
        drift_offset=source,
        diffusion_offset=_rows(pushes, mesh),
        calculus=calculus,
        correlation=correlation,
        field_noise=_field_noise(assembly, strength, covariance),
    )
    rho = np.eye(len(a)) if sde.correlation is None else sde.correlation
    first, *noises = (part.operator for part in parts)
    test = Parabolicity(first, noises, mesh, rho, calculus == "stratonovich")
    if test.names:
        object.__setattr__(sde, "objection", test.objection)
    elif objection := test.objection([{}]):
        warnings.warn(objection, stacklevel=2)
    return sde


def _named(drift: Any, diffusion: Any, field_noise: Any) -> dict[str, Any]:
    """The drift and then each noise, under the names that errors use."""
    if isinstance(diffusion, list | tuple):
        noises = {f"diffusion[{j}]": given for j, given in enumerate(diffusion)}
    else:
        noises = {} if diffusion is None else {"diffusion": diffusion}
    if drift is None and not noises and field_noise is None:
        raise ValueError("give a drift, a diffusion or a field_noise")
    return {"drift": 0 if drift is None else drift, **noises}


def _within_reach(name: str, part: Affine, grid: Grid) -> Affine:
    for axis, periodic, order in zip(grid.symbols, grid.periodic, map(max, zip(*part.operator))):
        if order > 2 and not periodic:
            raise ValueError(
                f"{name} has a derivative of order {order}, which needs more than one condition at each wall; "
                f'use boundary="periodic" along {axis}'
            )
        if order > MOST_DERIVATIVES:
            raise ValueError(f"{name} has a derivative of order {order}; the limit is {MOST_DERIVATIVES}")
    return part


def _rows(pushes: list[np.ndarray | SparseFormula | None], grid: Grid) -> list[np.ndarray | SparseFormula] | None:
    if all(push is None for push in pushes):
        return None
    return [np.zeros(grid.size) if push is None else push for push in pushes]


def _field_noise(assembly: Assembly, strength: sympy.Expr | None, covariance: Covariance | None) -> FieldNoise | None:
    """White noise is averaged over each point's cell."""
    if strength is None and covariance is not None:
        raise ValueError("covariance is that of field_noise, which is missing; give field_noise=1 or another size")
    cell = math.prod(assembly.grid.spacings) if covariance is None else 1.0
    scale = None if strength is None else assembly.offset(Affine({}, strength / math.sqrt(cell)))
    return None if scale is None else field_noise_on(assembly.grid, scale, covariance)
