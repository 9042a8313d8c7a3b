"""Reading and checking the fields of an SPDE, and the formulas in it that do not hold them."""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from ..symbolic.symbols import t
from .grid import SpatialGrid, noises_in

MOST_FIELDS = 16
# A factor that is finite at none of these (t, W) is singular in space. The times of the solve are not known yet.
_PROBES = ((0.0, 0.0), (0.37, 0.29), (2.3, -0.61), (171.0, 1.7), (-1.3, 0.0))


def read_fields(given: object) -> tuple[sympy.Expr, ...]:
    """Return the unknown fields, which are one function or a list of functions of the same axes."""
    fields = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not 1 <= len(fields) <= MOST_FIELDS:
        raise ValueError(f"u must be one field or a list of up to {MOST_FIELDS}, got {len(fields)}")
    if len(set(map(axes_of, fields))) > 1 or len({field.name for field in fields}) < len(fields):
        raise ValueError(f"the fields must have different names and the same arguments, got {list(fields)}")
    return fields


def axes_of(u: object) -> tuple[sympy.Symbol, ...]:
    """Return the arguments of u other than time, after checking that they can be the axes of a grid."""
    if not isinstance(u, AppliedUndef):
        raise TypeError(f'u must be an unknown function of the axes, such as sympy.Function("u")(x), got {u!r}')
    axes = tuple(axis for axis in u.args if axis != t)
    if not 1 <= len(axes) <= 3 or not all(axis.is_Symbol for axis in axes) or len(set(map(str, axes))) < len(axes):
        raise ValueError(f"u must have one to three different symbols as its arguments, got {u}")
    if t.name in map(str, axes):
        raise ValueError(f"u has an axis named {t.name}, which is the name of time; leave it out of {u}")
    return axes


def read_expression(name: str, value: object, wanted: str) -> sympy.Expr:
    if isinstance(value, int | float | complex | np.number) and not isinstance(value, bool):
        value = sympy.S(value)
    if not isinstance(value, sympy.Expr) or value.is_Matrix:
        raise TypeError(f"{name} must be {wanted}, got {type(value).__name__}")
    if value.has(sympy.nan, sympy.zoo):
        raise ValueError(f"{name} is not finite, got {value}")
    return value


def read_formula(
    name: str, value: object, fields: Sequence[sympy.Expr], grid: SpatialGrid,
    fixed: Mapping[sympy.Symbol, float] | None = None,
) -> sympy.Expr:  # fmt: skip
    """Read a number or a formula without the fields, in the grid's symbols. Those in `fixed` become numbers."""
    formula = read_expression(name, value, "a number or a SymPy expression")
    if held := [field.func for field in fields if formula.has(field.func)]:
        raise ValueError(f"{name} may not hold {held[0]}, got {formula}")
    formula = formula.xreplace(dict(zip(axes_of(fields[0]), grid.symbols))).doit()
    check_factor(name, formula, grid)
    return formula.subs(fixed or {})


def check_factor(name: str, factor: sympy.Expr, grid: SpatialGrid) -> None:
    """Refuse a factor that depends on anything unknown, or that is singular at a point of the grid."""
    if not factor.is_zero:
        check_symbols(name, factor, grid)
        _check_finite(name, factor, grid.thinned([factor]))


def check_symbols(name: str, factor: sympy.Expr, grid: SpatialGrid) -> None:
    noises, taken = noises_in(factor), {t.name, *map(str, grid.symbols)}
    unknown = {p for p in grid.parameters_in(factor) if p.name in taken} | (factor.atoms(AppliedUndef) - noises)
    unknown |= {w for w in noises if w.args != (t,)} | factor.atoms(sympy.Derivative, sympy.Integral)
    if unknown:
        raise ValueError(
            f"{name} depends on {', '.join(sorted(map(str, unknown)))}; a factor may depend only on "
            f"{', '.join(map(str, grid.symbols))}, mg.t, mg.W(mg.t) and parameters with other names"
        )
    if factor.has(sympy.DiracDelta):
        raise jump_error(name, factor)


def jump_error(name: str, factor: sympy.Expr) -> ValueError:
    return ValueError(
        f"{name} differentiates a factor that jumps, in {factor}; write it as a flux, such as "
        "sympy.Derivative(D * u.diff(x), x) or sympy.Derivative(v * u, x), or smooth the jump"
    )


def _check_finite(name: str, factor: sympy.Expr, grid: SpatialGrid) -> None:
    finite = np.zeros(grid.size, bool)
    for time, noise in _PROBES if factor.has(t) else _PROBES[:1]:
        finite |= np.isfinite(grid.evaluate(factor, time, noise))
        if finite.all():
            return
    raise ValueError(f"{name} has the factor {factor}, which is not finite at {grid.describe(int(finite.argmin()))}")
