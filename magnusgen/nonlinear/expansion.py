"""What `derive` returns for an `SDE`: the brackets as explicit vector fields, with their weights on a step."""

import os
import re
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial
from pathlib import Path

import sympy

from ..codegen import schemes
from ..codegen.weights import labels
from ..runtime.base import checks
from ..symbolic import names
from ..symbolic.symbols import t
from .brackets import Word, brackets_of
from .dynamics import MIDDLE, Field
from .statement import StatedSDE

NOTEBOOK_ROWS = 24


@dataclass(frozen=True, repr=False)
class FieldExpansion:
    """A step of length h takes x along the vector field Y = Y¹ + … + Y^order for unit time. Make one with `derive`.

    Y is a sum of Lie brackets [u, v] = Du v − Dv u, each with the weight that its commutator has in a linear equation.
    Their letters are the Stratonovich drift C, along which time moves too, and the diffusion A_j of each noise.
    Correlated noises are first made independent.

    Example:
        >>> import magnusgen as mg, sympy
        >>> x = sympy.Symbol("x")
        >>> mg.derive(2, sde=mg.SDE([x], drift=[-x**3], diffusion=[1])).brackets
        {'C': Matrix([[-x**3]]), 'A': Matrix([[1]]), '[C, A]': Matrix([[-3*x**2]])}
    """

    order: int
    sde: StatedSDE

    @property
    def n_noises(self) -> int:
        return self.sde.n_noises

    @cached_property
    def brackets(self) -> dict[str, sympy.ImmutableMatrix]:
        """Each bracket that does not vanish, under a name such as "[C, [C, A]]", as a column of formulas."""
        own, given = self.sde.dynamics, self.sde
        by_name = {symbol.name: symbol for symbol in given.parameter_symbols}
        symbols = dict(
            zip((*own.state, *own.parameters, MIDDLE), (*given.state, *map(by_name.get, given.parameters), t))
        )
        columns = (
            [_tidy(field.get(i, sympy.S.Zero), symbols) for i in range(given.dim)] for field in self._members.values()
        )
        return dict(zip(labels(schemes.tree_of(list(self._members))), map(sympy.ImmutableMatrix, columns)))

    @cached_property
    def weights(self) -> dict[str, sympy.Expr]:
        """Each bracket's weight, as a formula in the length h of the step and in standard Gaussians.

        W_j grows by √h xi_j0, and xi_jm is the factor of dW_j in Legendre's polynomial m. As many of those are shown
        as the order is high, and solvers may add the terms in further ones.
        """
        is_taken = "h" in {*self.sde.parameters, *map(str, self.sde.state)}
        h, found = sympy.Symbol("Delta" if is_taken else "h", positive=True), []
        weights, _ = schemes.polynomials(tuple(self._members), self.n_noises, self.order, False, False)
        xi = {(j, m): sympy.Symbol(f"xi_{j}{m}") for j in range(1, self.n_noises + 1) for m in range(self.order)}
        for word, weight in zip(self._members, weights):
            total = sympy.Add(*(_surd(c) * sympy.Mul(*map(xi.get, monomial)) for monomial, c in weight.items()))
            found.append(sympy.sqrt(h) ** sum(1 if j else 2 for j, _ in word) * total)
        return dict(zip(self.brackets, found))

    def term(self, n: int) -> sympy.ImmutableMatrix:
        """Yⁿ: the brackets of n letters with their weights, as a column of formulas."""
        n, zero = checks.integer("n", n, 1, self.order), sympy.ImmutableMatrix.zeros(self.sde.dim, 1)
        return sum(
            (self.weights[k] * self.brackets[k] for k, word in zip(self.brackets, self._members) if len(word) == n),
            zero,
        )

    @property
    def total(self) -> sympy.ImmutableMatrix:
        """Y¹ + … + Y^order."""
        return sum(map(self.term, range(2, self.order + 1)), self.term(1))

    def text(self) -> str:
        """Each bracket with its weight and the components that are not zero, in ASCII."""

        def show(formula: sympy.Expr) -> str:
            return str(formula.xreplace({s: sympy.Symbol(names.plain(s.name)) for s in formula.free_symbols - {t}}))

        lines = []
        for name, weight in self.weights.items():
            lines += [f"{name}, with the weight {show(weight)}"]
            lines += [f"    {show(x)}: {show(entry)}" for x, entry in self._rows(name)]
        return "\n".join(lines)

    def latex(self) -> str:
        """The same in an `align*` environment, for a document that loads amsmath."""
        return "\\begin{align*}\n" + " \\\\\n".join(self._latex_rows()) + "\n\\end{align*}"

    def emit(
        self, directory: str | os.PathLike[str], *, name: str | None = None, dim: int | None = None, force: bool = False
    ) -> list[Path]:
        """Write a Numba module that stands alone and the LaTeX into `directory`, and return the paths.

        A file that magnusgen did not generate is replaced only with `force`.
        """
        from .emitting import emit

        if dim not in (None, self.sde.dim):
            raise ValueError(f"dim must be {self.sde.dim}, as the equation has, got {checks.show(dim)}")
        return emit(self.sde, self.order, (self.text, self.latex), Path(directory), name, force)

    def __repr__(self) -> str:
        return f"FieldExpansion(order={self.order}, sde={self.sde!r})"

    def _repr_latex_(self) -> str:
        rows = self._latex_rows()
        shown = rows[:NOTEBOOK_ROWS] + [r"&\;\;\vdots"] * (len(rows) > NOTEBOOK_ROWS)
        return "$$\\begin{aligned}\n" + " \\\\\n".join(shown) + "\n\\end{aligned}$$"

    @property
    def _members(self) -> dict[Word, Field]:
        return brackets_of(self.sde.dynamics).up_to(self.order)

    def _rows(self, name: str) -> list[tuple[sympy.Symbol, sympy.Expr]]:
        return [(x, entry) for x, entry in zip(self.sde.state, self.brackets[name]) if entry != 0]

    def _latex_rows(self) -> list[str]:
        """Return a row for each component of each bracket, and one for its weight."""
        symbols = {symbol: names.latex(symbol.name) for symbol in (*self.sde.state, *self.sde.parameter_symbols)}
        show = partial(sympy.latex, symbol_names=symbols)
        rows = []
        for name in self.brackets:
            label = "{" + re.sub(r"A(\d+)", r"A_{\1}", name) + "}"
            parts = [rf"\left({show(entry)}\right) \partial_{{{show(x)}}}" for x, entry in self._rows(name)] or ["0"]
            rows += [f"{label} &= {parts[0]}", *(rf"&\quad + {part}" for part in parts[1:])]
            rows.append(rf"&\qquad \text{{with the weight }} {show(self.weights[name])}")
        return rows


def _tidy(formula: sympy.Expr, symbols: dict[sympy.Symbol, sympy.Symbol | None]) -> sympy.Expr:
    """Return a formula in the user's symbols, with long fractions as the decimals that they came from."""
    long = {number: sympy.Float(number) for number in formula.atoms(sympy.Rational) if number.q > 10**6}
    return formula.xreplace(symbols | long)


def _surd(number: float) -> sympy.Expr:
    """Return the signed root of a fraction that a weight's factor is."""
    square = Fraction(number**2).limit_denominator(10**12)
    return (1 if number > 0 else -1) * sympy.sqrt(sympy.Rational(square.numerator, square.denominator))
