"""From a linear SPDE to a sparse linear SDE, by finite differences."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from numpy.typing import ArrayLike

from ..runtime.base import checks
from ..runtime.equations.coefficients import SparseFormula
from ..runtime.equations.equation import LinearSDE
from ..runtime.equations.field_noise import FieldNoise
from ..runtime.equations.inputs import EntryLike
from .assembly import Assembly
from .covariance import Covariance, field_noise_on
from .grid import SpatialGrid, make_grid
from .operators import Affine, axes_of, read_formula, read_operator
from .parabolicity import Parabolicity
from .walls import BoundaryLike, read_ends, walls_on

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
    diffusion: EntryLike | Sequence[EntryLike] | None = None,
    grid: Mapping[sympy.Symbol, tuple[float, float, int]],
    boundary: BoundaryLike = "dirichlet",
    field_noise: EntryLike | None = None,
    covariance: Covariance | None = None,
    first_derivative: str = "central",
    accuracy: int = 2,
    calculus: str = "ito",
    correlation: ArrayLike | None = None,
) -> DiscretizedSDE:
    """Return the sparse equation for du = drift dt + Σ_j diffusion[j] dW_j + field_noise dW(t, x) on a grid.

    A divergence form is expanded by the product rule, so a factor inside a derivative must be continuous.

    Parameters
    ----------
    u : sympy.Expr
        An undefined function of one to three axes, such as `sympy.Function("u")(x, v)`.
    drift : sympy.Expr, optional
        An expression linear in u and its derivatives; a term without u is a source. Factors may hold the axes,
        `mg.t`, `mg.W(mg.t)` and other symbols, which are parameters.
    diffusion : sympy.Expr or list, optional
        Such an expression, or a list with one for each noise.
    grid : dict
        `{axis: (lo, hi, n)}`, for n unknowns along each axis.
    boundary : str, tuple or dict
        "dirichlet", "neumann" or "periodic", or `{axis: kind}`, or `{axis: (kind at lo, kind at hi)}`.
        `(kind, value)` in place of a kind sets u, or its derivative along the axis, which is 0 otherwise.
    field_noise : number or sympy.Expr, optional
        A factor, which multiplies a noise that varies in space.
    covariance : callable, optional
        That noise's covariance at a distance r, as a NumPy function. Without it the noise is white.
    first_derivative : {"central", "backward", "forward"}
        The last two are one order less accurate. Mixed derivatives are always central.
    accuracy : {2, 4, 6}
        The power of the spacing in the error, next to the walls too.
    calculus, correlation
        As in `LinearSDE`.

    Returns
    -------
    LinearSDE
        Its state is the values of u on the grid, flattened in C order. Its `points` are the grid's axes.

    Warns
    -----
    UserWarning
        If the equation is not parabolic, since its solution then grows without bound as the grid is refined.
        Where parameters decide that, the call that gives their values warns.

    Examples
    --------
    >>> import sympy, magnusgen as mg
    >>> x = sympy.Symbol("x")
    >>> u = sympy.Function("u")(x)
    >>> mg.discretize(u, drift=u.diff(x, 2), diffusion=0.1 * u, grid={x: (0, 1, 3)}).points
    (array([0.25, 0.5 , 0.75]),)
    """
    checks.choice("first_derivative", first_derivative, ("central", "backward", "forward"))
    accuracy = int(checks.choice("accuracy", accuracy, (2, 4, 6)))
    ends = read_ends(boundary, axes := axes_of(u))
    mesh = make_grid(axes, grid, [(lo.kind, hi.kind) for lo, hi in ends], accuracy + 1 if accuracy > 2 else 1)
    named = _named(drift, diffusion, field_noise)
    parts = [_checked_orders(name, read_operator(name, given, u, mesh), mesh) for name, given in named.items()]
    strength = None if field_noise is None else read_formula("field_noise", field_noise, u, mesh)
    assembly = Assembly(mesh, walls_on(mesh, ends, u), parts, strength, accuracy, first_derivative)
    (b, *a), (source, *offsets) = map(assembly.matrix, parts), map(assembly.offset, parts)
    sde = DiscretizedSDE(
        mesh.points,
        drift=b,
        diffusion=a or None,
        drift_offset=source,
        diffusion_offset=_rows(offsets, mesh),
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


def _named(drift: object, diffusion: object, field_noise: object) -> dict[str, object]:
    """Return the drift and then each noise, under the names that errors use for them."""
    if isinstance(diffusion, list | tuple):
        noises = {f"diffusion[{j}]": given for j, given in enumerate(diffusion)}
    else:
        noises = {} if diffusion is None else {"diffusion": diffusion}
    if drift is None and not noises and field_noise is None:
        raise ValueError("give a drift, a diffusion or a field_noise")
    return {"drift": 0 if drift is None else drift, **noises}


def _checked_orders(name: str, part: Affine, grid: SpatialGrid) -> Affine:
    """Return the part, after refusing derivatives of an order that the walls or the stencils cannot serve."""
    for axis, periodic, order in zip(grid.symbols, grid.periodic, map(max, zip(*part.operator))):
        if order > 2 and not periodic:
            raise ValueError(
                f"{name} has a derivative of order {order}, which needs more than one condition at each wall; "
                f'use boundary="periodic" along {axis}'
            )
        if order > MOST_DERIVATIVES:
            raise ValueError(f"{name} has a derivative of order {order}; the limit is {MOST_DERIVATIVES}")
    return part


def _rows(
    offsets: list[np.ndarray | SparseFormula | None], grid: SpatialGrid
) -> list[np.ndarray | SparseFormula] | None:
    """Return an offset for each noise, with zeros for those that have none, or None if no noise has one."""
    if all(offset is None for offset in offsets):
        return None
    return [np.zeros(grid.size) if offset is None else offset for offset in offsets]


def _field_noise(assembly: Assembly, strength: sympy.Expr | None, covariance: Covariance | None) -> FieldNoise | None:
    """Return the field noise, if any. White noise is averaged over the cell around each point."""
    if strength is None and covariance is not None:
        raise ValueError("covariance is that of field_noise, which is missing; give field_noise=1 or another size")
    cell = math.prod(assembly.grid.spacings) if covariance is None else 1.0
    scale = None if strength is None else assembly.offset(Affine({}, strength / math.sqrt(cell)))
    return None if scale is None else field_noise_on(assembly.grid, scale, covariance)
