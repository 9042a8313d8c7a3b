"""Commutators that keep their value when matrices are put in for A and B, one after the other.

SymPy multiplies each entry of a matrix by any factor that is no matrix, even by one that does not commute. So once A
is a matrix and B is still a symbol, AB − BA would be 0. Here such a product waits until all its factors are matrices.
"""

import re

import sympy
from sympy.core.cache import clear_cache
from sympy.core.function import AppliedUndef
from sympy.physics import quantum

_LETTER = re.compile(r"A\d*|B")


class Commutator(quantum.Commutator):
    """Equal to SymPy's own, with which users write the terms that they compare."""

    def __new__(cls, x: sympy.Expr, y: sympy.Expr) -> sympy.Expr:
        x, y = sympy.sympify(x, strict=True), sympy.sympify(y, strict=True)
        return x * y - y * x if x.is_Matrix and y.is_Matrix else super().__new__(cls, x, y)

    def doit(self, **hints: bool) -> sympy.Expr:
        x, y = (half.doit(**hints) for half in self.args)
        return sympy.Add(sympy.Mul(x, y), sympy.Mul(-1, y, x))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, quantum.Commutator) and self.args == other.args

    __hash__ = quantum.Commutator.__hash__


def _becomes_matrix(factor: sympy.Expr) -> bool:
    if factor.is_commutative or factor.is_Matrix:
        return False
    letters = (x for x in factor.atoms(sympy.Symbol, AppliedUndef) if not x.is_commutative)
    return factor.has(sympy.MatrixExpr) or any(_LETTER.fullmatch(x.name) for x in letters)


def _keep_products_in_order() -> None:
    """A product has no hook for a symbol deep inside a factor, so this wraps the one that SymPy has for matrices."""
    hooks = sympy.Basic._constructor_postprocessor_mapping[sympy.MatrixExpr]
    hooks["Mul"] = [lambda x, hook=hook: x if any(map(_becomes_matrix, x.args)) else hook(x) for hook in hooks["Mul"]]
    clear_cache()


_keep_products_in_order()
