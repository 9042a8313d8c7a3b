"""Formulas for a whole class of equations, whose coefficients are sums of scalar functions times matrix symbols.

The recursion runs on words in the symbols. Its terms are Lie polynomials in a few generators: each product of symbols
that a coefficient holds, and the symmetric products of those in the diffusions, which Itô's correction brings.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product
from typing import cast

import sympy

from . import functions
from .brackets import Bracket, commutator, coordinates
from .effort import Effort
from .formulas import Covariation, Formulas, scalar_parts, with_scalars
from .lyndon import Word, arrangements, split
from .notation import Generator
from .process import Combination, Matrix, Process, add_word_product

MOST_FACTORS = 8  # the highest power of a matrix symbol in a coefficient


def matrix_symbols(coefficients: Sequence[sympy.Basic]) -> list[sympy.Symbol]:
    """Return the symbols that do not commute: those of the diffusions first, so that brackets read [A, B]."""
    drift, *diffusion = coefficients
    each = (sorted((x for x in c.free_symbols if not x.is_commutative), key=str) for c in (*diffusion, drift))
    return list(dict.fromkeys(x for symbols in each for x in symbols))


def summands(name: str, coefficient: sympy.Expr) -> dict[tuple[sympy.Symbol, ...], sympy.Expr]:
    """Return the scalar factor of each product of matrix symbols. The empty product is the identity."""
    functions.check_length(coefficient)
    plain = coefficient.replace(lambda x: type(x).__name__ in ("Commutator", "AntiCommutator"), lambda x: x.doit())
    found: dict[tuple[sympy.Symbol, ...], sympy.Expr] = {}
    for term in sympy.Add.make_args(plain.expand(power_exp=False, power_base=False, log=False)):
        scalars, matrices = term.args_cnc()
        powers = [matrix.as_base_exp() for matrix in matrices]
        for matrix, (base, n) in zip(matrices, powers):
            if not (base.is_Symbol and n.is_Integer and 0 < n <= MOST_FACTORS):
                raise ValueError(
                    f"{name} holds {matrix}, but it must be a sum of scalars times products of matrix symbols, "
                    f"in powers up to {MOST_FACTORS}; give that matrix a symbol of its own, or for any process pass "
                    "coefficients='general' in place of sde"
                )
        word = tuple(base for base, n in powers for _ in range(n))
        found[word] = found.get(word, 0) + sympy.Mul(*scalars)
    return {word: scalar for word, scalar in found.items() if scalar != 0}


class EquationClass:
    """The equations whose B, A₁, A₂, … are these polynomials in matrix symbols."""

    def __init__(
        self, coefficients: Sequence[tuple[str, sympy.Expr]], covariation: Covariation, stratonovich: bool
    ) -> None:
        self._covariation, self._stratonovich = covariation, stratonovich
        symbols = matrix_symbols([coefficient for _, coefficient in coefficients])
        self._summands = [
            {tuple(map(symbols.index, word)): scalar for word, scalar in summands(*named).items()}
            for named in coefficients
        ]
        self._generators = self._find_generators()
        self.generators: list[Generator] = [
            tuple(tuple(symbols[a] for a in word) for word in words) for words in self._generators
        ]
        self._coordinates, self._multiplied_out = cache(self._new_coordinates), cache(self._new_multiplied_out)

    @property
    def n_summands(self) -> int:
        return sum(map(len, self._summands))

    def formulas(self, reduce: bool) -> Formulas:
        """Set up the recursion. In its brackets, letter k is `generators[k]`."""
        processes = [self._process(parts) for parts in self._summands]
        plain = with_scalars(processes, add_word_product, self._covariation, self._stratonovich, reduce, Effort())
        return Formulas(plain.recursion, lambda x: plain.tidy(x.map_words(self._in_brackets)))

    def _process(self, parts: dict[Word, sympy.Expr]) -> Process:
        terms: dict[tuple, Matrix] = {}
        for word, scalar in parts.items():
            for f, c in scalar_parts(scalar, len(self._summands) - 1).items():
                terms.setdefault((f, ()), {})[word] = c
        return Process.of(terms)

    def _find_generators(self) -> list[tuple[Word, ...]]:
        """Return each generator as the words that it sums, with the shortest first."""
        found: set[tuple[Word, ...]] = {(word,) for parts in self._summands for word in parts}
        for j, k in () if self._stratonovich else self._covariation:
            found |= {tuple(sorted({u + v, v + u})) for u, v in product(self._summands[j], self._summands[k])}
        return sorted(found, key=lambda words: (len(words[0]), len(words), words))

    def _in_brackets(self, word: Word) -> Combination:
        if not word:  # the identity commutes with all, and so stands in no bracket
            return {((self._generators.index(((),)), 1),): 1}
        return self._coordinates(tuple(sorted(word))).get(word, {})

    def _new_coordinates(self, content: Word) -> dict[Word, Combination]:
        """Return the coordinates of words with these letters. Brackets of plain symbols are preferred to products."""
        choices = sorted(self._choices(Counter(content), 0), key=len, reverse=True)
        brackets = [bracket for choice in choices for bracket in arrangements(tuple((k, 1) for k in choice))]
        return coordinates(brackets, self._multiplied_out)

    def _new_multiplied_out(self, bracket: Bracket) -> Combination:
        if len(bracket) == 1:
            return dict.fromkeys(self._generators[cast(int, bracket[0][0])], 1)
        return commutator(*map(self._multiplied_out, split(bracket)))

    def _choices(self, letters: Counter[int], first: int) -> Iterator[Word]:
        """Yield the ways to use up exactly these letters with the generators from `first` on."""
        if not letters:
            yield ()
        for k in range(first, len(self._generators)):
            own = Counter(self._generators[k][0])
            if own and own <= letters:
                yield from ((k, *rest) for rest in self._choices(letters - own, k))
