"""Sums and products that keep the order of their factors while matrices replace the symbols one after another.

SymPy multiplies each entry of a matrix by any factor that is not a matrix, even by one that does not commute. So once
A is a matrix and B is still a symbol, AB − BA would become 0. The classes here hold such a matrix back until all its
neighbours are matrices too. They have the names of SymPy's classes, because SymPy hashes and sorts by name, and so
they compare equal to the sums and products that a user writes.
"""

from collections.abc import Callable

import sympy
from sympy.printing.printer import Printer

from .lone_noise import term_hook
from .symbols import has_lone_noise


class HeldMatrix(sympy.Expr):
    """A matrix that SymPy takes for an ordinary factor that does not commute."""

    is_commutative = False

    def _eval_power(self, exponent: sympy.Expr) -> sympy.Expr:
        return HeldMatrix(self.args[0] ** exponent)

    def _sympystr(self, printer: Printer) -> str:
        return printer._print(self.args[0])

    _latex = _pretty = _sympystr


def ordered(x: sympy.Expr) -> sympy.Expr:
    """Return `x` with each sum and product that does not commute replaced by its counterpart from this module."""
    if not isinstance(x, sympy.Expr) or x.is_commutative or not x.args or _is_matrix(x):
        return x
    args = [ordered(arg) for arg in x.args]
    kind = {sympy.Add: Add, sympy.Mul: Mul}.get(type(x), x.func)
    return x if kind is x.func and all(new is old for new, old in zip(args, x.args)) else kind(*args)


def _is_matrix(x: sympy.Expr) -> bool:
    return isinstance(x, HeldMatrix | sympy.MatrixExpr)


def _keeping_order(name: str) -> Callable[..., sympy.Expr]:
    """Return SymPy's method of this name, whose result is made of plain sums and products, followed by `ordered`."""

    def method(self: "_Ordered", *args: object, **hints: object) -> sympy.Expr:
        return ordered(getattr(super(_Ordered, self), name)(*args, **hints))

    return method


class _Ordered(sympy.Expr):
    _plain: type[sympy.Expr]
    _op_priority = 10.0005  # above that of other expressions, and below that of matrices

    def __new__(cls, *args: sympy.Expr, **options: bool) -> sympy.Expr:
        parts = [sympy.sympify(arg, strict=True) for arg in args]
        if all(part.is_commutative or _is_matrix(part) for part in parts):
            return cls._plain(*(part.args[0] if isinstance(part, HeldMatrix) else part for part in parts), **options)
        held = (HeldMatrix(part) if isinstance(part, sympy.MatrixExpr) else part for part in parts)
        result = super().__new__(cls, *held, **options)
        return result if isinstance(result, cls) else ordered(result)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, self._plain) and not other.is_Matrix and self.args == other.args

    __hash__ = sympy.Expr.__hash__

    __add__, __radd__, __sub__, __rsub__ = map(_keeping_order, ("__add__", "__radd__", "__sub__", "__rsub__"))
    __mul__, __rmul__, __truediv__, __neg__ = map(_keeping_order, ("__mul__", "__rmul__", "__truediv__", "__neg__"))
    doit, expand, simplify = map(_keeping_order, ("doit", "expand", "simplify"))


class Add(_Ordered, sympy.Add):
    """A sum with terms that do not commute."""

    _plain = sympy.Add
    _sympystr = _latex = _pretty = term_hook(sympy.Add, has_lone_noise)


class Mul(_Ordered, sympy.Mul):
    """A product with factors that do not commute."""

    _plain = sympy.Mul
    _sympystr = _latex = _pretty = term_hook(sympy.Mul, has_lone_noise)
    _eval_expand_mul = _keeping_order("_eval_expand_mul")  # for the expansion of an integral around it
