"""From an SPDE to an equation for its values on a grid, by finite differences."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy
from numpy.typing import ArrayLike

from ..runtime.base import checks
from ..runtime.equations.coefficients import SparseFormula
from ..runtime.equations.equation import LinearSDE
from ..runtime.equations.field_noise import FieldNoise
from ..runtime.equations.inputs import EntryLike
from .assembly import Assembly, leading
from .covariance import Covariance, field_noise_on
from .factors import axes_of, read_fields
from .grid import SpatialGrid, make_grid
from .nonlinear.equation import SemilinearSDE
from .nonlinear.splitting import split
from .nonlinear.terms import nonlinear_terms
from .operators import ZERO, Form, OperatorReader
from .parabolicity import Parabolicity
from .soundness import Case, Check, Soundness
from .statement import Statement, read_statement
from .transport import Transport
from .walls import BoundaryLike, read_boundary, shared_kinds, walls_on

PartLike = EntryLike | Sequence[EntryLike]  # an expression, or with several fields one for each


class DiscretizedSDE(LinearSDE):
    """A `LinearSDE` for the values of the `fields` on a grid, one after another. `points` holds the grid's axes."""

    def __init__(self, points: tuple[np.ndarray, ...], fields: tuple[str, ...], **equation: Any) -> None:
        super().__init__(**equation)
        vars(self).update(points=points, fields=fields)


def discretize(
    u: sympy.Expr | Sequence[sympy.Expr],
    *,
    drift: PartLike | None = None,
    diffusion: PartLike | Sequence[PartLike] | None = None,
    grid: Mapping[sympy.Symbol, tuple[float, float, int]],
    boundary: BoundaryLike = "dirichlet",
    field_noise: PartLike | None = None,
    covariance: Covariance | None = None,
    first_derivative: str = "central",
    accuracy: int = 2,
    calculus: str = "ito",
    correlation: ArrayLike | None = None,
) -> Any:
    """Return the equation for du = drift dt + Σ_j diffusion[j] dW_j + field_noise dW(t, x) on a grid.

    Args:
        u: an undefined function of one to three axes, such as `sympy.Function("u")(x, v)`, or a list of such fields.
        drift: an expression in u and its derivatives, or a list with one for each field. Terms may be nonlinear in the
            fields and their first derivatives. `Derivative(D * u.diff(x), x)` and `Derivative(v * u, x)` are taken as
            differences of fluxes. Factors may hold the axes, `mg.t`, `mg.W(mg.t)` and parameters.
        diffusion: the like of `drift`, or a list with one of those for each noise.
        grid: `{axis: (lo, hi, n)}`, for n unknowns along each axis.
        boundary: "dirichlet", "neumann", "periodic", "outflow" or `("robin", (a, b, value))` for a u + b u_x = value.
            `(kind, value)` gives the first two a value other than 0. A pair gives the two ends, and a dict gives each
            axis, or each field, its own.
        field_noise: the factor of a noise that varies in space, which may hold u, in Itô's sense. With several fields
            it is a list, and each field has a noise of its own.
        covariance: that noise's covariance at a distance r, as a NumPy function. Without it the noise is white.
        first_derivative: "central", or "backward" or "forward", which are one order less accurate.
        accuracy: 2, 4 or 6: the power of the spacing in the error.
        calculus: as in `LinearSDE`.
        correlation: as in `LinearSDE`.

    Returns:
        A sparse `LinearSDE`, or if a term is nonlinear or the field noise holds u, a `SemilinearSDE`. Its state has the
        shape (fields × points,), with each field in C order. Its `points` are the grid's axes.

    Warns:
        If the equation is not parabolic, or if its walls or differences do not suit its flow. Where times, parameters
        or the start decide that, the call that gives them warns.

    Example:
        >>> import sympy, magnusgen as mg
        >>> x = sympy.Symbol("x")
        >>> u = sympy.Function("u")(x)
        >>> mg.discretize(u, drift=u.diff(x, 2) + u - u**3, field_noise=0.1, grid={x: (0, 1, 3)}).points
        (array([0.25, 0.5 , 0.75]),)
    """
    checks.choice("first_derivative", first_derivative, ("central", "backward", "forward"))
    accuracy, fields = int(checks.choice("accuracy", accuracy, (2, 4, 6))), read_fields(u)
    ends = read_boundary(boundary, fields, axes := axes_of(fields[0]))
    mesh = make_grid(axes, grid, kinds := shared_kinds(ends, axes), accuracy + 1 if accuracy > 2 else 1)
    reader = OperatorReader(fields, mesh, accuracy)
    whole = read_statement(reader, drift, diffusion, field_noise)
    if covariance is not None and field_noise is None:
        raise ValueError("covariance is that of field_noise, which is missing; give field_noise=1 or another size")
    walls = [walls_on(mesh, own, kinds, fields) for own in ends]
    assembly = Assembly(mesh, walls, [whole.drift, *whole.noises, whole.field_noise], accuracy, first_derivative)
    linear, rest = split(whole, reader, is_correlated=correlation is not None)
    is_driven = any(form.has_terms for form in whole.field_noise)
    unit_noise = _unit_noise(mesh, covariance) if is_driven else None
    sde = _linear_sde(assembly, linear, unit_noise, tuple(field.name for field in fields), calculus, correlation)
    soundness = _checked(assembly, whole, sde)
    if rest is None:
        vars(sde)["objection"] = soundness
        return sde
    return SemilinearSDE(sde, *nonlinear_terms(rest, reader, assembly, unit_noise, sde), soundness)


def _unit_noise(grid: SpatialGrid, covariance: Covariance | None) -> FieldNoise:
    """Return W(t, x) for one field. White noise is averaged over the cell around each point."""
    cell = math.prod(grid.spacings) if covariance is None else 1.0
    return field_noise_on(grid, np.full(grid.size, 1 / math.sqrt(cell)), covariance)


def _linear_sde(
    assembly: Assembly, linear: Statement, unit_noise: FieldNoise | None, names: tuple[str, ...], calculus: str,
    correlation: ArrayLike | None,
) -> DiscretizedSDE:  # fmt: skip
    field, size = None, len(names) * assembly.grid.size
    if unit_noise and any(driven := tuple(form.has_terms for form in linear.field_noise)):
        unit = float(np.asarray(unit_noise.scale)[0])
        scale = assembly.offset([Form({}, form.source * unit) for form in linear.field_noise])
        field = replace(unit_noise, scale=scale, driven=driven)
    offsets: list[np.ndarray | SparseFormula | None] = list(map(assembly.offset, linear.noises))
    is_pushed = any(offset is not None for offset in offsets)
    return DiscretizedSDE(
        assembly.grid.points,
        names,
        drift=assembly.matrix(linear.drift, is_drift=True),
        diffusion=list(map(assembly.matrix, linear.noises)) or None,
        drift_offset=assembly.offset(linear.drift),
        diffusion_offset=[np.zeros(size) if offset is None else offset for offset in offsets] if is_pushed else None,
        calculus=calculus,
        correlation=correlation,
        field_noise=field,
    )


def _checked(assembly: Assembly, whole: Statement, sde: LinearSDE) -> Soundness | None:
    """Warn of what is unsound whatever the call is, and return the checks that must wait for one."""
    rho = np.eye(len(whole.noises)) if sde.correlation is None else sde.correlation[: len(whole.noises)]
    waiting: list[Check] = []
    for field, drift in enumerate(whole.drift):
        noises = [leading(noise[field], field) for noise in whole.noises]
        test = Parabolicity(leading(drift, field), noises, assembly.grid, rho, sde.calculus == "stratonovich")
        if test.names or test.varies:
            waiting.append(test)
        elif objection := test.objection(Case(0.0, {})):
            warnings.warn(objection, stacklevel=3)
        waiting += _transports(assembly, whole, field)
    return Soundness(waiting) if waiting else None


def _transports(assembly: Assembly, whole: Statement, field: int) -> Iterator[Transport]:
    """Yield a check for each axis along which a field's drift has its first derivative."""
    stencils, factors = assembly.stencils[field], leading(whole.drift[field], field)
    added = [whole.drift[field].source, *(wall.value for pair in stencils.walls for wall in pair)]
    for k, walls in enumerate(stencils.walls):
        first, second = (tuple(order * (i == k) for i in range(len(stencils.walls))) for order in (1, 2))
        if first in factors:
            pair, is_fed = (factors[first], factors.get(second, ZERO)), not all(term.is_zero for term in added)
            yield Transport(assembly.grid, field, walls, pair, stencils.side, is_fed)
