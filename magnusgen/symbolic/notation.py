"""Three ways to write the parts of a formula: as SymPy objects, as LaTeX and as plain text.

`depth` counts the integrals around a part, and so names its time: t outside them all, then s, u, v, s4, ….
Matrix j is A_j, or B when j is past the last noise.
"""

import re
from typing import Any

import sympy
from sympy.printing.str import StrPrinter

from . import functions
from .symbols import ItoIntegral, StratonovichIntegral, lebesgue_integral, noise

_NUMERAL = re.compile(r"\d|\\frac\{\d")  # Side by side, 3 and 2^W would read as 32^W.


def time_at(depth: int) -> Any:
    return sympy.Symbol("tsuv"[depth] if depth < 4 else f"s{depth}", real=True)


def _matrix_name(j: int, n_noises: int) -> str:
    return "B" if j > n_noises else "A" if n_noises == 1 else f"A{j}"


class Symbolic:
    def __init__(self, n_noises: int) -> None:
        self._n_noises = n_noises

    def matrix(self, j: int) -> Any:
        return sympy.Symbol(_matrix_name(j, self._n_noises), commutative=False)

    def process(self, j: int, depth: int) -> Any:
        return sympy.Function(_matrix_name(j, self._n_noises), commutative=False)(time_at(depth))

    def function(self, f: str, depth: int) -> Any:
        s = time_at(depth)
        values = {functions.variable(j): noise(j)(s) if j else s for j in functions.variables_in(f)}
        return functions.expression(f).xreplace(values)

    def integral(self, body: Any, j: int, depth: int, stratonovich: bool = False) -> Any:
        limits = (time_at(depth + 1), 0, time_at(depth))
        sign, body = body.as_coeff_Mul()
        if j == 0:
            return sign * lebesgue_integral(body, limits)
        return sign * (StratonovichIntegral if stratonovich else ItoIntegral)(body, limits, j)

    def bracket(self, x: Any, y: Any) -> Any:
        from .commutator import Commutator  # It takes half a second to load, and text does not need it.

        return Commutator(x, y)

    def power(self, x: Any, n: int) -> Any:
        return x**n

    def product(self, parts: list[Any]) -> Any:
        return sympy.Mul(*parts)


class Latex:
    def __init__(self, n_noises: int) -> None:
        self._n_noises = n_noises

    def matrix(self, j: int) -> str:
        return sympy.latex(sympy.Symbol(_matrix_name(j, self._n_noises)))

    def process(self, j: int, depth: int) -> str:
        return self._at(self.matrix(j), depth)

    def function(self, f: str, depth: int) -> str:
        names = {functions.variable(j): self._driver(j, depth) for j in functions.variables_in(f)}
        return sympy.latex(functions.expression(f), symbol_names=names)

    def integral(self, body: str, j: int, depth: int, stratonovich: bool = False) -> str:
        d = r"\circ d" if stratonovich and j else r"\,d"
        return rf"\int_0^{{{self._driver(0, depth)}}} {body}{d}{self._driver(j, depth + 1)}"

    def bracket(self, x: str, y: str) -> str:
        return rf"\Bigl[{x}, {y}\Bigr]" if r"\int" in x + y else f"[{x}, {y}]"

    def power(self, x: str, n: int) -> str:
        return rf"\Bigl({x}\Bigr)^{{{n}}}" if r"\int" in x else f"{x}^{{{n}}}"

    def product(self, parts: list[str]) -> str:
        return " ".join(rf"\cdot {part}" if i and _NUMERAL.match(part) else part for i, part in enumerate(parts))

    def number(self, numerator: int, denominator: int) -> str:
        return str(numerator) if denominator == 1 else rf"\tfrac{{{numerator}}}{{{denominator}}}"

    def _at(self, name: str, depth: int) -> str:
        s = sympy.latex(time_at(depth))
        return f"{name}_{{{s}}}" if self._n_noises == 1 else f"{name}({s})"

    def _driver(self, j: int, depth: int) -> str:
        if j == 0:
            return sympy.latex(time_at(depth))
        return self._at("W" if self._n_noises == 1 else f"W_{{{j}}}", depth)


class _Renaming(StrPrinter):
    def __init__(self, names: dict[Any, str]) -> None:
        super().__init__()
        self._names = names

    def _print_Symbol(self, symbol: Any) -> str:
        return self._names.get(symbol, symbol.name)


class Plain:
    """ASCII only, so that any terminal or pipe takes it."""

    def __init__(self, n_noises: int) -> None:
        self._n_noises = n_noises

    def matrix(self, j: int) -> str:
        return _matrix_name(j, self._n_noises)

    def process(self, j: int, depth: int) -> str:
        return f"{self.matrix(j)}({time_at(depth).name})"

    def function(self, f: str, depth: int) -> str:
        names = {functions.variable(j): self._driver(j, depth) for j in functions.variables_in(f)}
        return _Renaming(names).doprint(functions.expression(f)).replace("**", "^")

    def integral(self, body: str, j: int, depth: int, stratonovich: bool = False) -> str:
        d = "o d" if stratonovich and j else "d"
        return f"int_0^{self._driver(0, depth)}({body} {d}{self._driver(j, depth + 1)})"

    def bracket(self, x: str, y: str) -> str:
        return f"[{x}, {y}]"

    def power(self, x: str, n: int) -> str:
        return f"{x}^{n}"

    def product(self, parts: list[str]) -> str:
        return "*".join(parts)

    def number(self, numerator: int, denominator: int) -> str:
        return str(numerator) if denominator == 1 else f"{numerator}/{denominator}"

    def _driver(self, j: int, depth: int) -> str:
        s = time_at(depth).name
        return s if j == 0 else f"W({s})" if self._n_noises == 1 else f"W{j}({s})"
