"""A commutator that keeps its value when matrices are substituted for its two halves, one after the other."""

import sympy
from sympy.physics import quantum

from .ordered import Add, Mul, ordered


class Commutator(quantum.Commutator):
    """It compares equal to SymPy's own commutator, with which users write the terms that they expect."""

    def __new__(cls, x: sympy.Expr, y: sympy.Expr) -> sympy.Expr:
        x, y = sympy.sympify(x, strict=True), sympy.sympify(y, strict=True)
        if x.is_Matrix and y.is_Matrix:
            return x * y - y * x
        result = super().__new__(cls, x, y)
        return result if isinstance(result, cls) else ordered(result)

    def doit(self, **hints: bool) -> sympy.Expr:
        x, y = (half.doit(**hints) for half in self.args)
        return Add(Mul(x, y), Mul(-1, y, x))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, quantum.Commutator) and self.args == other.args

    __hash__ = quantum.Commutator.__hash__
