"""Formulas such as "cos(3*t)", read by a small grammar and never run as Python.

A formula without variables is computed in floating point, so that it does not load SymPy.
"""

import cmath
import difflib
import operator
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import numpy as np

from ..text import LOOKALIKES, shorten

if TYPE_CHECKING:
    import sympy

Value: TypeAlias = "float | complex | sympy.Expr"

MAX_LENGTH = 2000
MAX_DEPTH = 20
MAX_EXPONENT = 100
# Larger whole numbers become floats, so that SymPy never computes a huge power exactly.
MAX_EXACT = 1000

CONSTANTS = {"pi": cmath.pi, "π": cmath.pi, "e": cmath.e, "i": 1j, "j": 1j, "I": 1j}
# The name in a formula: the function for numbers, and SymPy's name for it.
FUNCTIONS: dict[str, tuple[Callable[..., Value], str]] = {
    **{name: (getattr(np, name), name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "sign")},
    "asin": (np.emath.arcsin, "asin"),
    "acos": (np.emath.arccos, "acos"),
    "atan": (np.arctan, "atan"),
    "log": (np.emath.log, "log"),
    "ln": (np.emath.log, "log"),
    "sqrt": (np.emath.sqrt, "sqrt"),
    "abs": (abs, "Abs"),
    "min": (min, "Min"),
    "max": (max, "Max"),
}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_NOISE = re.compile(r"W(?:_?([1-9][0-9]?|t))?")
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?:[ij]\b)?|[^\W\d]\w*|\S")


def parse_formula(text: str, variables: Mapping[str, Value] | None = None) -> Value:
    """Return a float or complex number, or a SymPy expression in t, the noises and the values of `variables`."""
    try:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"it is longer than {MAX_LENGTH} characters")
        return _FormulaParser(text, variables or {}).formula()
    except ValueError as error:
        raise ValueError(f"in the formula {shorten(text)}, {error}") from None


def is_reserved(name: str) -> bool:
    """Return whether no variable may take this name. One may hide e, i, j or I, which are common in physics."""
    return name in ("t", "pi", "π", *FUNCTIONS) or bool(_NOISE.fullmatch(name))


def substituted(formula: "sympy.Expr", numbers: "Mapping[sympy.Symbol, float | complex]") -> Value:
    """Return the formula with numbers in place of some symbols.

    It is rebuilt from the leaves up and checked at each node, so that SymPy never works with a huge number.
    """
    if formula in numbers:
        return numbers[formula]
    if formula.free_symbols.isdisjoint(numbers):
        return formula
    is_arithmetic = formula.is_Add or formula.is_Mul or formula.is_Pow
    build = partial(formula.func, evaluate=is_arithmetic)
    return _apply(build, *(to_sympy(substituted(part, numbers)) for part in formula.args))


def is_number(value: object) -> TypeGuard[float | complex]:
    return isinstance(value, int | float | complex)


class _FormulaParser:
    """A recursive descent parser, with one method for each rule of this grammar.

    sum     = product {(+|-) product}
    product = signed {(*|/) signed}
    signed  = {+|-} atom [^ signed]
    """

    def __init__(self, text: str, variables: Mapping[str, Value]) -> None:
        text = re.sub(r"\.(?=[*/^])", "", text.translate(LOOKALIKES)).replace("**", "^")  # MATLAB's .* ./ .^
        self.tokens = ["", *reversed(_TOKEN.findall(text))]
        self.variables = variables

    def formula(self) -> Value:
        value = self.sum(0)
        self.expect("")
        return value

    def take(self, *choices: str) -> str | None:
        return self.tokens.pop() if self.tokens[-1] in choices else None

    def expect(self, token: str) -> None:
        found = self.tokens[-1]
        if self.take(token) is not None:
            return
        if not found:
            raise ValueError(f"a {token!r} is missing")
        hint = "; write products with *, as in 2*t" if re.match(r"[\w(]", found) else ""
        raise ValueError(f"{found!r} is out of place" + ("; write decimals as 1.5" if found == "," else hint))

    def sum(self, depth: int) -> Value:
        value = self.product(depth)
        while sign := self.take("+", "-"):
            value = _apply(_OPERATORS[sign], value, self.product(depth))
        return value

    def product(self, depth: int) -> Value:
        value = self.signed(depth)
        while sign := self.take("*", "/"):
            value = _apply(_OPERATORS[sign], value, self.signed(depth))
        return value

    def signed(self, depth: int) -> Value:
        if depth > MAX_DEPTH:
            raise ValueError(f"the nesting is deeper than {MAX_DEPTH}")
        if sign := self.take("+", "-"):
            return _apply(_OPERATORS[sign], 0.0, self.signed(depth + 1))
        base = self.atom(depth)
        return _apply(operator.pow, base, self.signed(depth + 1)) if self.take("^") else base

    def atom(self, depth: int) -> Value:
        token = self.tokens.pop()
        if token == "(":
            value = self.sum(depth + 1)
            self.expect(")")
            return value
        if re.match(r"\.?[0-9]", token):
            return _checked(complex(token.replace("i", "j")))
        if token in FUNCTIONS:
            return self.call(token, depth)
        if isinstance(operation := self.variables.get(token), partial):  # such as an SPDE's d_x
            self.expect("(")
            value = _apply(operation, self.sum(depth + 1))
            self.expect(")")
            return value
        if re.match(r"\w", token):
            return self.name(token)
        raise ValueError(f"{token!r} is out of place" if token else "a number or name is missing at the end")

    def call(self, name: str, depth: int) -> Value:
        self.expect("(")
        arguments = [self.sum(depth + 1)]
        while name in ("min", "max") and self.take(","):
            arguments.append(self.sum(depth + 1))
        self.expect(")")
        if name in ("min", "max") and len(arguments) < 2:
            raise ValueError(f"{name} takes two or more arguments")
        function, sympy_name = FUNCTIONS[name]
        if all(map(is_number, arguments)):
            return _apply(function, *arguments)
        import sympy

        # Left unevaluated: SymPy's rules for abs, sign, min and the like take exponential time on nested input.
        return _apply(lambda *exact: getattr(sympy, sympy_name)(*exact, evaluate=False), *arguments)

    def name(self, name: str) -> Value:
        if name in self.variables:
            return self.variables[name]
        if name in CONSTANTS:
            return CONSTANTS[name]
        index = _NOISE.fullmatch(name)
        if name != "t" and not index:
            known = [*self.variables, "t", "W", *CONSTANTS, *FUNCTIONS]
            close = difflib.get_close_matches(name, known, 1) or difflib.get_close_matches(name.lower(), known, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"the names are {', '.join(known)}"
            raise ValueError(f"{shorten(name)} is unknown; {hint}")
        from ...symbolic.symbols import noise, t

        if not index:
            return t
        if self.take("(") and not (self.take("t") and self.take(")")):
            raise ValueError(f"the noise is known only at the present time; write {name} or {name}(t)")
        return noise(1 if index[1] in (None, "t") else int(index[1]))(t)


def _apply(function: Callable[..., Value], *arguments: Value) -> Value:
    """Apply an operator or a function, check the result, and put arithmetic errors into plain words."""
    if not all(map(is_number, arguments)):
        arguments = tuple(map(to_sympy, arguments))
    try:
        with np.errstate(all="ignore"):
            return _checked(function(*arguments))
    except ZeroDivisionError:
        raise ValueError("there is a division by zero") from None
    except OverflowError:
        raise ValueError("a value is too large for floating point") from None
    except TypeError:
        raise ValueError("min and max take real arguments") from None


def _checked(value: Value) -> Value:
    """Return a finite Python number, or an expression in which every number is of modest size."""
    if isinstance(value, int | float | complex | np.number) or not value.free_symbols:
        number = complex(value)
        if not cmath.isfinite(number):
            raise ValueError("a value is infinite or undefined")
        return number if number.imag else number.real
    import sympy

    if value.has(sympy.zoo, sympy.nan):
        raise ZeroDivisionError
    if any(power.exp.is_Number and abs(power.exp) > MAX_EXPONENT for power in value.atoms(sympy.Pow)):
        raise ValueError(f"a variable has a power above {MAX_EXPONENT}")
    numbers = value.atoms(sympy.Number)
    if not all(cmath.isfinite(float(number)) for number in numbers):
        raise OverflowError
    large = [number for number in numbers if number.is_Rational and max(abs(number.p), number.q) > MAX_EXACT]
    return value.xreplace({number: sympy.Float(number, 17) for number in large})


def to_sympy(value: Value) -> "sympy.Expr":
    """Convert a number to SymPy, keeping small whole parts exact. An expression is returned as it is."""
    import sympy

    if isinstance(value, complex):
        return to_sympy(value.real) + sympy.I * to_sympy(value.imag)
    if not isinstance(value, int | float):
        return value
    return sympy.Integer(int(value)) if abs(value) <= MAX_EXACT and value == int(value) else sympy.Float(value, 17)
