"""The SymPy objects that formulas are written in: time, the noises and integrals."""

import re
from functools import cache
from numbers import Integral

import sympy
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.printer import Printer

from .lone_noise import mark_first_noise

t = sympy.Symbol("t", real=True)

_NOISE_NAME = re.compile(r"W([1-9][0-9]*)")


def noise(j: int) -> sympy.FunctionClass:
    """The Brownian motion W_j, counted from 1, as a SymPy function: `noise(2)(t)` is W₂(t).

    Args:
        j: the number of the noise, counted from 1. `mg.W` is `noise(1)`.

    Returns:
        A SymPy function, to be called with the time `mg.t`.

    Example:
        >>> import magnusgen as mg, sympy
        >>> volatility = 0.2 * sympy.exp(mg.noise(2)(mg.t))
        >>> mg.LinearSDE(diffusion=[volatility, 0]).n_noises
        2
    """
    if isinstance(j, bool) or not isinstance(j, Integral):
        raise TypeError(f"j must be an integer such as 1, got {j!r}")
    if j < 1:
        raise ValueError(f"j must be at least 1, since noises are counted from 1, got {j}")
    return _noise(int(j))


@cache
def _noise(j: int) -> sympy.FunctionClass:
    function = sympy.Function(f"W{j}", real=True)
    function.__module__ = __name__  # SymPy 1.13 pickles the class by name, which __getattr__ resolves.
    return function


def __getattr__(name: str) -> sympy.FunctionClass:
    if match := _NOISE_NAME.fullmatch(name):
        return _noise(int(match[1]))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


W = noise(1)
mark_first_noise(W)


def noise_index(expr: sympy.Basic) -> int | None:
    """j when `expr` is W_j(...), else None."""
    if isinstance(expr, AppliedUndef) and len(expr.args) == 1:
        match = _NOISE_NAME.fullmatch(expr.func.__name__)
        if match and expr.func == _noise(int(match[1])):
            return int(match[1])
    return None


class _NoiseIntegral(sympy.Expr):
    """What the two stochastic integrals share: the arguments (integrand, (s, lower, upper), j)."""

    precedence = PRECEDENCE["Mul"] + 1  # Parentheses under a power, and none in a product.
    _latex_differential = "d"

    def __new__(cls, function: sympy.Expr | complex, limits: tuple | list | sympy.Tuple, j: int = 1) -> sympy.Expr:
        noise(j)
        if not isinstance(limits, tuple | list | sympy.Tuple) or len(limits) != 3:
            raise TypeError(f"limits must be (variable, lower, upper), got {limits!r}")
        function, limits = sympy.sympify(function, strict=True), sympy.Tuple(*limits)
        if not isinstance(limits[0], sympy.Symbol):
            raise TypeError(f"limits must start with a SymPy symbol, got {limits[0]!r}")
        if isinstance(function, sympy.MatrixBase):
            return function.applyfunc(lambda entry: cls(entry, limits, j))
        if function == 0 or limits[1] == limits[2]:
            return sympy.S.Zero
        return super().__new__(cls, function, limits, sympy.Integer(j))

    @property
    def function(self) -> sympy.Expr:
        return self.args[0]

    @property
    def limits(self) -> tuple[sympy.Tuple]:
        """((s, lower, upper),), as for `sympy.Integral`."""
        return (self.args[1],)

    @property
    def variables(self) -> list[sympy.Symbol]:
        return [self.args[1][0]]

    bound_symbols = variables

    @property
    def noise(self) -> int:
        """The j of dW_j."""
        return int(self.args[2])

    @property
    def free_symbols(self) -> set[sympy.Symbol]:
        variable, lower, upper = self.args[1]
        return (self.function.free_symbols - {variable}) | lower.free_symbols | upper.free_symbols

    @property
    def is_number(self) -> bool:
        return False

    def _eval_is_commutative(self) -> bool | None:
        return self.function.is_commutative

    def _eval_subs(self, old: sympy.Basic, new: sympy.Basic) -> sympy.Expr:
        variable, lower, upper = self.args[1]
        bound = isinstance(old, sympy.Symbol) and old == variable
        function = self.function if bound else self.function._subs(old, new)
        return self.func(function, (variable, lower._subs(old, new), upper._subs(old, new)), self.noise)

    def _eval_expand_basic(self, **hints: bool) -> sympy.Expr:
        terms = (term.as_coeff_Mul() for term in sympy.Add.make_args(self.function))
        return sympy.Add(*(number * self.func(rest, *self.args[1:]) for number, rest in terms))

    def _pretty(self, printer: Printer) -> object:
        return printer._print_Function(self)

    def _latex(self, printer: LatexPrinter, exp: str | None = None) -> str:
        variable, lower, upper = self.args[1]
        body = printer.parenthesize(self.function, PRECEDENCE["Mul"], strict=True)
        differential = self._latex_differential + printer._print(noise(self.noise)(variable))
        text = rf"\int\limits_{{{printer._print(lower)}}}^{{{printer._print(upper)}}} {body}\, {differential}"
        return text if exp is None else rf"\left({text}\right)^{{{exp}}}"


class ItoIntegral(_NoiseIntegral):
    """`ItoIntegral(f, (s, a, b), j)` is ∫ f dW_j(s) from a to b, the limit of left-point sums.

    Example:
        >>> import magnusgen as mg
        >>> (area,) = mg.derive(2, n_noises=2).term(2).atoms(mg.ItoIntegral)
        >>> area.noise
        1
    """


class StratonovichIntegral(_NoiseIntegral):
    """`StratonovichIntegral(f, (s, a, b), j)` is ∫ f ∘dW_j(s) from a to b, the limit of trapezoid sums."""

    _latex_differential = r"\circ d"


class MatrixIntegral(sympy.Integral):
    """A `sympy.Integral` of commutators. SymPy's own `doit` can reorder their factors, and then returns 0."""

    def doit(self, **hints: bool) -> sympy.Expr:
        function = self.function
        if hints.get("deep", True):
            function = function.replace(lambda x: type(x) is sympy.Integral, lambda x: self.func(*x.args)).doit(**hints)
        if not hints.get("integrals", True):
            return lebesgue_integral(function, *self.limits)
        if function.is_commutative or function.is_Matrix:
            return sympy.Integral(function, *self.limits).doit(**hints)
        return sympy.Add(*(self._integrate_term(term) for term in sympy.Add.make_args(function.expand())))

    def _integrate_term(self, term: sympy.Expr) -> sympy.Expr:
        scalar, matrix = (sympy.Mul(*factors) for factors in term.args_cnc())
        if matrix.free_symbols.isdisjoint(self.variables):
            return sympy.integrate(scalar, *self.limits) * matrix
        number, rest = term.as_coeff_Mul()
        return number * lebesgue_integral(rest, *self.limits)


def lebesgue_integral(function: sympy.Expr, *limits: tuple | sympy.Tuple) -> sympy.Expr:
    """A plain `sympy.Integral` wherever there are no factors for it to reorder."""
    plain = function.is_commutative or function.is_Function or function.is_Pow
    return (sympy.Integral if plain else MatrixIntegral)(function, *limits)


def has_lone_noise(x: sympy.Basic) -> bool:
    """Return whether W₁ is the only noise in x, as a function or as the driver of an integral."""
    drivers = {integral.noise for integral in x.atoms(_NoiseIntegral)}
    return drivers | {noise_index(f) for f in x.atoms(AppliedUndef)} <= {1, None}
