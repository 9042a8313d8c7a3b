"""The entries of explicit terms as Python, with their integrals as running sums.

Only numbers and the names in this file are printed, so nothing that a user wrote becomes code. Parameter k is `pk`.
"""

import cmath
from collections.abc import Iterable
from typing import NamedTuple

import sympy

from ..symbolic.symbols import ItoIntegral, noise_index

MOST_OPERATIONS = 2500  # Numba compiles so many in about ten seconds, and its time grows faster than the count
_STATEMENT = 12  # what a store or a running sum counts as
_WIDTH = 96  # of a line of a sum, without its indent

_ANALYTIC = {
    **{getattr(sympy, name): f"np.{name}" for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{getattr(sympy, f"a{name}"): f"np.arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    sympy.Abs: "abs",
}
_OF_REALS = {
    sympy.atan2: "np.arctan2", sympy.erf: "erf", sympy.sign: "np.sign", sympy.floor: "np.floor",
    sympy.ceiling: "np.ceil", sympy.Min: "min", sympy.Max: "max",
}  # fmt: skip
_CONDITIONS = {
    sympy.StrictLessThan: " < ", sympy.LessThan: " <= ", sympy.StrictGreaterThan: " > ", sympy.GreaterThan: " >= ",
    sympy.And: " and ", sympy.Or: " or ",
}  # fmt: skip
_CONSTANTS = {sympy.pi: "np.pi", sympy.E: "np.e", sympy.I: "1j"}


class Unprintable(Exception):
    """The formulas are too large, or hold something that Numba lacks."""


class _RunningSum(NamedTuple):
    number: int
    integrand: str
    noise: int  # 0 for a Lebesgue integral
    start: str  # the integrand at time 0


def signed(terms: Iterable[str], continues: bool = False) -> list[str]:
    """Return the terms of a sum, each with its sign as an operator. The first has one only if the sum `continues`."""
    terms = list(terms)
    pieces = [f"- {term[1:]}" if term.startswith("-") else f"+ {term}" for term in terms]
    return pieces if continues else [terms[0], *pieces[1:]]


def _wrapped(pieces: list[str]) -> list[str]:
    lines = pieces[:1]
    for piece in pieces[1:]:
        if len(lines[-1]) + len(piece) < _WIDTH:
            lines[-1] += f" {piece}"
        else:
            lines.append(piece)
    return lines


def _number(x: sympy.Expr) -> str:
    """Print a short fraction as a quotient, and any other number as a float."""
    if x.is_Rational and x.q > 1 and max(abs(x.p), x.q) < 10**5:
        return f"{x.p} / {x.q}"
    if not cmath.isfinite(value := float(x)):
        raise Unprintable
    return repr(value)


def _is_process(x: sympy.Expr) -> bool:
    return isinstance(x, sympy.Integral | ItoIntegral) or noise_index(x) is not None


class EntryPrinter:
    """Collects the Python statements for the entries of explicit terms.

    An integrand depends only on its own variable of integration. The kernel advances all integrals together, so each
    such variable is printed as the present time, `s`.
    """

    def __init__(self, parameters: dict[sympy.Symbol, str]) -> None:
        self._parameters = parameters
        self.integrals: dict[tuple[str, int], _RunningSum] = {}  # inner ones first
        self.entries: dict[tuple[int, int], list[str]] = {}  # the lines of each sum
        self.shared: dict[str, str] = {}  # the variable that holds each function's value
        self.fixed: dict[str, str] = {}  # the same for those that do not change with time
        self.names: set[str] = set()
        self._known: dict[sympy.Expr, str] = {}
        self._operations = 0

    def add_term(self, n: int, matrix: sympy.ImmutableMatrix) -> None:
        for position, entry in sorted(matrix.todok().items()):
            lines = self.entries.setdefault(position, [])
            self._count(0 if lines else _STATEMENT)
            pieces = signed(map(self._product, sympy.Add.make_args(entry)), continues=bool(lines))
            lines += [f"# Y{n}", *_wrapped(pieces)]

    def _count(self, operations: int) -> None:
        self._operations += operations
        if self._operations > MOST_OPERATIONS:
            raise Unprintable

    def _sum(self, x: sympy.Expr) -> str:
        return " ".join(signed(map(self._product, sympy.Add.make_args(x))))

    def _product(self, x: sympy.Expr) -> str:
        number, rest = x.as_coeff_Mul()
        factors = [] if rest == 1 else [self._power(factor) for factor in sympy.Mul.make_args(rest)]
        self._count(1 + len(factors))
        if abs(number) != 1 or not factors:
            factors.insert(0, _number(abs(number)))
        return "-" * bool(number.is_negative) + " * ".join(factors)

    def _power(self, x: sympy.Expr) -> str:
        base, exponent = x.args if x.is_Pow else (x, sympy.S.One)
        if exponent.is_Integer and 0 < exponent < 10**5:
            self._count(int(exponent.p > 1))
            return self._atom(base) + f"**{exponent.p}" * (exponent.p > 1)
        return self._variable(x)

    def _atom(self, x: sympy.Expr) -> str:
        """Print `x` as text that needs no parentheses around it."""
        if x.is_Number:
            return f"({self._product(x)})"
        if x.is_Symbol:
            return self._parameters.get(x, "s")
        if j := noise_index(x):
            return f"w{j}"
        if x in _CONSTANTS:
            self.names.add(_CONSTANTS[x])
            return _CONSTANTS[x]
        return self._variable(x)

    def _variable(self, x: sympy.Expr) -> str:
        """Terms repeat a few integrals and functions many times, so each is computed once."""
        if x not in self._known:
            if isinstance(x, sympy.Integral | ItoIntegral):
                self._known[x] = self._integral(x)
            else:
                text = self._sum(x) if x.is_Add or x.is_Mul else self._call(x)
                variables = self.fixed if x.free_symbols <= self._parameters.keys() else self.shared
                self._known[x] = variables.setdefault(text, f"c{len(self.fixed) + len(self.shared) + 1}")
        return self._known[x]

    def _integral(self, x: sympy.Expr) -> str:
        """Return the variable of the integral's running sum. Several limits give that many nested sums."""
        text, start = self._sum(x.function), self._at_origin(x.function)
        noise = x.noise if isinstance(x, ItoIntegral) else 0
        for _ in x.limits:
            if (text, noise) not in self.integrals:
                self._count(_STATEMENT)
                self.integrals[text, noise] = _RunningSum(len(self.integrals) + 1, text, noise, start)
            text, start = f"i{self.integrals[text, noise].number}", "0.0"
        return text

    def _at_origin(self, integrand: sympy.Expr) -> str:
        """Print the integrand at time 0. Where it has no value there, as with W/√s, the sum leaves that point out."""
        parts = {x for x in sympy.preorder_traversal(integrand) if x.is_Symbol or _is_process(x)}
        try:
            start = integrand.xreplace(dict.fromkeys(parts - self._parameters.keys(), sympy.S.Zero))
            if start.free_symbols and not start.has(sympy.nan, sympy.zoo):
                return f"finite({self._sum(start)})"
            value = complex(start)
        except (TypeError, ValueError):  # SymPy cannot compare an infinite value, as in Min(1/s, 1)
            return "0.0"
        return repr(value if value.imag else value.real) if cmath.isfinite(value) else "0.0"

    def _call(self, x: sympy.Expr) -> str:
        if x.is_Pow and x.exp == sympy.S.Half:
            return f"np.sqrt({self._sum(x.base)})"
        if x.is_Pow:  # a float exponent, since an integer one raises at 1/0
            return f"{self._atom(x.base)} ** {self._atom(x.exp)}"
        if isinstance(x, sympy.Heaviside):
            level, at_zero = x.args
            return self._cases(((sympy.S.One, level > 0), (sympy.S.Zero, level < 0), (at_zero, sympy.true)))
        if isinstance(x, sympy.Piecewise):
            return self._cases(x.args)
        name = _ANALYTIC.get(x.func) or (None if x.has(sympy.I) else _OF_REALS.get(x.func))
        if name is None:
            raise Unprintable
        self.names.add(name)
        return f"{name}({', '.join(map(self._sum, x.args))})"

    def _cases(self, cases: tuple[tuple[sympy.Expr, sympy.Basic], ...]) -> str:
        if not cases:
            return "np.nan"
        value, condition = cases[0]
        if condition is sympy.false:
            return self._cases(cases[1:])
        if condition is sympy.true:
            return self._atom(value)
        self._count(8)
        return f"({self._sum(value)} if {self._condition(condition)} else {self._cases(cases[1:])})"

    def _condition(self, x: sympy.Basic) -> str:
        if x.func not in _CONDITIONS or x.has(sympy.I):
            raise Unprintable
        return f"({_CONDITIONS[x.func].join(map(self._sum if x.is_Relational else self._condition, x.args))})"
