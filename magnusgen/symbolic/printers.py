"""SymPy's printers for the scalar functions in a term. Users' names stay text, and a derivative in time is a prime."""

import sympy
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from . import names


def _primed(x: sympy.Expr) -> tuple[str, str, sympy.Expr]:
    """Return the name, the primes and the argument of an undefined function of time, or of its derivative."""
    if isinstance(x, sympy.Subs):
        return *_primed(x.expr)[:2], x.point[0]
    if isinstance(x, sympy.Derivative):
        return x.expr.name, "'" * int(x.derivative_count), x.expr.args[0]
    return x.name, "", x.args[0]


def _is_primed(x: sympy.Expr) -> bool:
    return isinstance(x, sympy.Subs) or (isinstance(x, sympy.Derivative) and isinstance(x.expr, AppliedUndef))


class PlainFunctions(StrPrinter):
    """Prints in ASCII, but for users' names. `shown` has the text of some symbols."""

    def __init__(self, shown: dict[sympy.Expr, str]) -> None:
        super().__init__()
        self._shown = shown

    def _print_Symbol(self, symbol: sympy.Symbol) -> str:
        return self._shown.get(symbol) or names.plain(symbol.name)

    _print_Dummy = _print_Symbol

    def _print_Function(self, x: sympy.Expr) -> str:
        return self._print_Subs(x) if isinstance(x, AppliedUndef) else super()._print_Function(x)

    def _print_Derivative(self, x: sympy.Expr) -> str:
        return self._print_Subs(x) if _is_primed(x) else super()._print_Derivative(x)

    def _print_Subs(self, x: sympy.Expr) -> str:
        name, primes, argument = _primed(x)
        return f"{names.plain(name)}{primes}({self._print(argument)})"


class LatexFunctions(LatexPrinter):
    def _print_Function(self, x: sympy.Expr, exp: str | None = None) -> str:
        return self._print_Subs(x, exp) if isinstance(x, AppliedUndef) else super()._print_Function(x, exp)

    def _print_Derivative(self, x: sympy.Expr) -> str:
        return self._print_Subs(x) if _is_primed(x) else super()._print_Derivative(x)

    def _print_Subs(self, x: sympy.Expr, exp: str | None = None) -> str:
        name, primes, argument = _primed(x)
        return f"{names.latex(name)}{primes}({self._print(argument)})" + (f"^{{{exp}}}" if exp else "")
