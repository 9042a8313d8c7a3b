"""Three ways to write the parts of a formula: as SymPy objects, as LaTeX and as plain text.

`depth` counts the integrals around a part, and so names its time: t outside them all, then s, u, v, s4, …,
but for the names that parameters have.
Matrix j is A_j, or B when j is past the last noise. For a class of equations it is generator j.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, count, groupby, islice
from typing import Protocol, TypeVar

import sympy

from . import functions, names
from .printers import LatexFunctions, PlainFunctions
from .symbols import ItoIntegral, StratonovichIntegral, lebesgue_integral, noise, t

_NUMERAL = re.compile(r"\d|\\frac\{\d")  # Side by side, 3 and 2^W would read as 32^W.


Part = TypeVar("Part")
Generator = tuple[tuple[sympy.Symbol, ...], ...]  # a sum of products of matrix symbols


class Notation(Protocol[Part]):
    def matrix(self, j: int) -> Part: ...
    def process(self, j: int, depth: int) -> Part: ...
    def function(self, f: str, depth: int) -> Part: ...
    def integral(self, body: Part, j: int, depth: int, stratonovich: bool = False) -> Part: ...
    def bracket(self, x: Part, y: Part) -> Part: ...
    def power(self, x: Part, n: int) -> Part: ...
    def product(self, parts: list[Part]) -> Part: ...


class Text(Notation[str], Protocol):
    def number(self, numerator: int, denominator: int) -> str: ...


class Alphabet:
    """The names that all notations share."""

    def __init__(
        self, n_noises: int, parameters: Iterable[sympy.Symbol] = (), generators: Sequence[Generator] = ()
    ) -> None:
        self._n_noises, self._parameters, self._generators = n_noises, set(parameters), generators

    def _time(self, depth: int) -> sympy.Symbol:
        taken = {symbol.name for symbol in self._parameters}
        inner = (name for name in chain("suv", map("s{}".format, count(4))) if name not in taken)
        return sympy.Symbol(next(islice(inner, depth - 1, None)), real=True) if depth else t

    def _matrix_name(self, j: int) -> str:
        return "B" if j > self._n_noises else "A" if self._n_noises == 1 else f"A{j}"


class Symbolic(Alphabet):
    def matrix(self, j: int) -> sympy.Expr:
        if self._generators:
            return sympy.Add(*(sympy.Mul(*word) for word in self._generators[j]))
        return sympy.Symbol(self._matrix_name(j), commutative=False)

    def process(self, j: int, depth: int) -> sympy.Expr:
        return sympy.Function(self._matrix_name(j), commutative=False)(self._time(depth))

    def function(self, f: str, depth: int) -> sympy.Expr:
        s = self._time(depth)
        values = {functions.variable(j): noise(j)(s) if j else s for j in functions.variables_in(f)}
        return functions.expression(f).xreplace(values)

    def integral(self, body: sympy.Expr, j: int, depth: int, stratonovich: bool = False) -> sympy.Expr:
        limits = (self._time(depth + 1), 0, self._time(depth))
        sign, body = body.as_coeff_Mul()
        if j == 0:
            return sign * lebesgue_integral(body, limits)
        return sign * (StratonovichIntegral if stratonovich else ItoIntegral)(body, limits, j)

    def bracket(self, x: sympy.Expr, y: sympy.Expr) -> sympy.Expr:
        from .commutator import Commutator  # It takes half a second to load, and text does not need it.

        return Commutator(x, y)

    def power(self, x: sympy.Expr, n: int) -> sympy.Expr:
        return x**n

    def product(self, parts: list[sympy.Expr]) -> sympy.Expr:
        return sympy.Mul(*parts)


class Latex(Alphabet):
    def matrix(self, j: int) -> str:
        if self._generators:
            return _written(self._generators[j], self, names.latex)
        return sympy.latex(sympy.Symbol(self._matrix_name(j)))

    def process(self, j: int, depth: int) -> str:
        return self._at(self.matrix(j), depth)

    def function(self, f: str, depth: int) -> str:
        shown = {functions.variable(j): self._driver(j, depth) for j in functions.variables_in(f)}
        shown |= {symbol: names.latex(symbol.name) for symbol in self._parameters}
        return LatexFunctions({"symbol_names": shown}).doprint(functions.expression(f))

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
        s = sympy.latex(self._time(depth))
        return f"{name}_{{{s}}}" if self._n_noises == 1 else f"{name}({s})"

    def _driver(self, j: int, depth: int) -> str:
        if j == 0:
            return sympy.latex(self._time(depth))
        return self._at("W" if self._n_noises == 1 else f"W_{{{j}}}", depth)


class Plain(Alphabet):
    """ASCII only, but for the names of parameters, so that any terminal or pipe takes it."""

    def matrix(self, j: int) -> str:
        return _written(self._generators[j], self, names.plain) if self._generators else self._matrix_name(j)

    def process(self, j: int, depth: int) -> str:
        return f"{self.matrix(j)}({self._time(depth).name})"

    def function(self, f: str, depth: int) -> str:
        shown = {functions.variable(j): self._driver(j, depth) for j in functions.variables_in(f)}
        return PlainFunctions(shown).doprint(functions.expression(f)).replace("**", "^")

    def coefficient(self, matrix: sympy.ImmutableMatrix) -> str:
        """An explicit matrix, row by row."""
        noises = {noise(j)(t): functions.variable(j) for j in range(1, self._n_noises + 1)}
        printer = PlainFunctions({functions.variable(j): self._driver(j, 0) for j in range(self._n_noises + 1)})
        entries = {at: printer.doprint(entry.xreplace(noises)) for at, entry in matrix.todok().items()}
        rows = (", ".join(entries.get((i, j), "0") for j in range(matrix.cols)) for i in range(matrix.rows))
        return f"[[{'], ['.join(rows)}]]".replace("**", "^")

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
        s = self._time(depth).name
        return s if j == 0 else f"W({s})" if self._n_noises == 1 else f"W{j}({s})"


def _written(generator: Generator, notation: Text, name: Callable[[str], str]) -> str:
    """Write a sum of products of matrix symbols. The empty product is the identity, I."""

    def power(symbol: sympy.Symbol, n: int) -> str:
        return name(symbol.name) if n == 1 else notation.power(name(symbol.name), n)

    words = [notation.product([power(x, len(list(copies))) for x, copies in groupby(word)]) for word in generator]
    return (words[0] or "I") if len(words) == 1 else f"({' + '.join(words)})"
