"""Formulas in the fields and the coefficients, as NumPy functions of a block of paths."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import sympy
from sympy.printing.numpy import SciPyPrinter

MOST_PRODUCTS = 8  # a whole power up to this is multiplied out, which is many times quicker than NumPy's power

Arrays = Sequence[np.ndarray]
ArrayFunction = Callable[..., list[np.ndarray | complex]]


class _ArrayPrinter(SciPyPrinter):
    """Prints what broadcasts, so that fields, coefficients and numbers can meet in any function."""

    def _print_Pow(self, power: sympy.Pow, rational: bool = False) -> str:
        if power.exp.is_Integer and 1 < power.exp <= MOST_PRODUCTS and power.base.is_Symbol:
            return f"({'*'.join([self._print(power.base)] * int(power.exp))})"
        return super()._print_Pow(power, rational)

    def _print_Float(self, number: sympy.Float) -> str:
        return repr(float(number))

    def _nested(self, function: str, operands: Sequence[sympy.Basic]) -> str:
        first, *others = operands
        if not others:
            return self._print(first)
        return f"{self._module_format(f'numpy.{function}')}({self._print(first)}, {self._nested(function, others)})"

    def _print_Max(self, node: sympy.Basic) -> str:
        return self._nested("maximum", node.args)

    def _print_Min(self, node: sympy.Basic) -> str:
        return self._nested("minimum", node.args)

    def _print_And(self, node: sympy.Basic) -> str:
        return self._nested("logical_and", node.args)

    def _print_Or(self, node: sympy.Basic) -> str:
        return self._nested("logical_or", node.args)


def with_real_roots(formula: sympy.Expr) -> sympy.Expr:
    """Return the formula with the root of a negative number taken as 0, since a step may pass 0 by its own error."""
    return formula.replace(
        lambda part: part.is_Pow and part.exp.is_positive and part.exp.is_number and float(part.exp) % 1 != 0,
        lambda part: sympy.Pow(sympy.Max(part.base, 0, evaluate=False), part.exp, evaluate=False),
    )


@lru_cache(maxsize=256)
def array_function(formulas: tuple[sympy.Expr, ...], symbols: tuple[sympy.Symbol, ...], is_real: bool) -> ArrayFunction:
    """Return the function from the values of the symbols to those of the formulas. No user's name becomes code."""
    plain = {symbol: sympy.Dummy() for symbol in symbols}
    bodies = [formula.xreplace(plain) for formula in formulas]
    bodies = list(map(with_real_roots, bodies)) if is_real else bodies
    return sympy.lambdify(
        list(plain.values()), bodies, ["scipy", "numpy"], _ArrayPrinter, cse=not is_real or len(bodies) > 1
    )


def of_paths(values: Arrays, rows: np.ndarray) -> list[np.ndarray]:
    """Return these rows of the values that each path has for itself. Those with one row are shared by all paths."""
    return [value if len(value) == 1 else value[rows] for value in values]
