"""Values of a formula that double precision loses on the way: by overflow, as 0/0, or by cancellation near that."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import mpmath
import numpy as np
import sympy

Function = Callable[..., np.ndarray | complex]  # takes whether the numbers are mpmath's, and then the arguments

DIGITS = 200
NUDGE = 1e-40  # of each argument, toward either side of a point at which a formula has no value
AGREEMENT = 1e-20  # of the values on the two sides, if the singularity can be removed
NEAR = 1e-4  # a special case closer than this may cost the general formula its digits
WIDEST_FACTOR = 1e100  # a number past this, or below its inverse, goes back into the exponential beside it


def special_cases(entry: sympy.Expr) -> list[sympy.Expr]:
    """Return expressions that vanish where `entry` has a case of its own, as SymPy's integrals do at w = 0."""
    return [edge.lhs - edge.rhs for edge in sorted(entry.atoms(sympy.Eq, sympy.Ne), key=sympy.default_sort_key)]


def undefined_where(condition: sympy.Basic, entry: sympy.Expr) -> sympy.Expr:
    """Return `entry` with NaN where the condition holds, so that `repair` evaluates it there."""
    return sympy.Piecewise((sympy.nan, condition), (entry, True))


def without_near_cases(entry: sympy.Expr) -> sympy.Expr:
    """Return `entry` with NaN close to each special case in which the general formula would divide by 0."""
    if not (gaps := special_cases(entry)):
        return entry
    divisors = sympy.Tuple(*(power.base for power in entry.atoms(sympy.Pow) if power.exp.is_negative))
    near = [(abs(gap) < NEAR) & (abs(gap) > 0) for gap in gaps if gap.free_symbols & divisors.free_symbols]
    return undefined_where(sympy.Or(*near), entry)


def with_whole_exponentials(entry: sympy.Expr) -> sympy.Expr:
    """Undo SymPy's splitting of exp(1012.0 − t/2) into 3e439 exp(−t/2), whose factors leave the range of a double."""

    def is_split(x: sympy.Basic) -> bool:
        return x.is_Mul and x.args[0].is_Float and not 1 / WIDEST_FACTOR < abs(x.args[0]) < WIDEST_FACTOR

    def joined(product: sympy.Expr) -> sympy.Expr:
        number, *rest = product.args
        if not (growth := next((x for x in rest if isinstance(x, sympy.exp) and x.free_symbols), None)):
            return product
        rest.remove(growth)  # SymPy splits off no rational term
        exponent = growth.args[0] + sympy.Rational(sympy.log(sympy.Float(abs(number), 30)))
        return sympy.Mul(sympy.sign(number), sympy.exp(exponent), *rest)

    return entry.replace(is_split, joined) if entry.has(sympy.exp) else entry


def repair(value: np.ndarray | complex, arguments: Sequence[object], function: Function) -> np.ndarray:
    """Return `value`, which is the function's at the `arguments`, with its infinities and NaNs evaluated again.

    NumPy's widest type is tried first, and then mpmath. The work ends at the first point that truly has no value.
    """
    value, *arrays = np.broadcast_arrays(value, *map(np.asarray, arguments))
    found, is_lost = np.array(value), ~np.isfinite(value)
    points = [array[is_lost] for array in arrays]
    with suppress(TypeError):  # SciPy's functions do not take that type
        found[is_lost] = function(False, *(x.astype(np.result_type(x, np.longdouble)) for x in points))
    for index in map(tuple, np.argwhere(~np.isfinite(found))):
        number = _limit(function, [array[index].item() for array in arrays])
        if number is None or (found.dtype.kind == "f" and abs(number.imag) > AGREEMENT):
            break
        found[index] = number if found.dtype.kind == "c" else number.real
    return found


def _limit(function: Function, point: list[complex]) -> complex | None:
    """Return the value at the point, or else the one that it is approached with from two sides, or else None."""

    def at(side: int) -> complex:
        moved = (mpmath.mpmathify(x) + side * NUDGE * (k + 2) ** 0.5 * (abs(x) or 1) for k, x in enumerate(point))
        try:
            return complex(function(True, *moved))
        except (ArithmeticError, NameError, NotImplementedError, TypeError, ValueError):
            return np.nan

    with mpmath.workdps(DIGITS):
        if np.isfinite(value := at(0)):
            return complex(value)
        above, below = at(1), at(-2)
    return complex(above) if np.abs(above - below) <= AGREEMENT + 1e-15 * np.abs(above) < np.inf else None
