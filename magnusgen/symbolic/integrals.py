"""Scalar processes in normal form, and their reduction by Itô's formula.

A form (j, f) is f dZ_j, where Z_0 is time, Z_j is W_j, and f is a monomial in both. A word of forms stands for
the iterated Itô integral I_w, first form innermost. Every I_w is one polynomial in the integrals of Lyndon
words, so a scalar is held as (f, Lyndon words): a product then only joins two lists.
"""

from collections.abc import Iterator, Mapping
from fractions import Fraction
from functools import cache
from itertools import chain

from . import functions
from .effort import Effort
from .lyndon import factors
from .process import Combination, Process, Rational, collect, linear

Form = tuple[int, str]
Iterated = tuple[Form, ...]
Scalar = tuple[str, tuple[Iterated, ...]]


class Integrals:
    """Multiplies and integrates one equation's scalars. `covariation[j, k]` is dW_j dW_k / dt, unless that is 0."""

    def __init__(
        self, covariation: Mapping[tuple[int, int], Rational], stratonovich: bool, reduce: bool, effort: Effort
    ) -> None:
        self._effort = effort
        self._product, self._antiderivative = cache(self._new_product), cache(self._new_antiderivative)
        self._covariation = covariation
        self._stratonovich = stratonovich
        self._reduce = reduce
        for name in ("_integrate_scalar", "_ito_integral", "_quasi_shuffle", "_multiplied_out", "_in_lyndon_words"):
            setattr(self, name, cache(getattr(self, name)))

    def multiply(self, x: Scalar, y: Scalar) -> Combination:
        self._effort.spend(1)
        words = tuple(sorted(x[1] + y[1]))
        return {(f, words): c for f, c in self._times(x[0], y[0]).items()}

    def integrate(self, x: Process, j: int) -> Process:
        """∫ x dZ_j in the equation's own calculus, written with Itô integrals."""
        return x.map_scalars(lambda scalar: self._integrate_scalar(scalar, j))

    def iterated(self, scalar: Scalar) -> Combination:
        """The same scalar as a sum of single iterated integrals."""
        f, words = scalar
        return {(f, (word,) if word else ()): c for word, c in self._multiplied_out(words).items()}

    def _times(self, f: str, g: str) -> Combination[str]:
        return self._product(f, g) if f <= g else self._product(g, f)

    def _new_product(self, f: str, g: str) -> Combination[str]:
        self._effort.spend(functions.effort_of_product(f, g))
        return functions.multiply(f, g)

    def _new_antiderivative(self, f: str, j: int) -> Combination[str] | None:
        self._effort.spend(functions.effort_of_antiderivative(f, j))
        return functions.antiderivative(f, j)

    def _integrate_scalar(self, scalar: Scalar, j: int) -> Combination:
        f, words = scalar
        integrands: Combination = {(f, word, j): c for word, c in self._multiplied_out(words).items()}
        if self._stratonovich and j:
            integrands = linear(lambda key: {key: 1, **self._stratonovich_correction(*key)}, integrands)
        integral = linear(lambda key: self._ito_integral(*key), integrands)
        return linear(lambda key: {(key[0], ws): c for ws, c in self._in_lyndon_words(key[1]).items()}, integral)

    def _stratonovich_correction(self, f: str, word: Iterated, j: int) -> Combination:
        """x ∘dW_j − x dW_j = ½ dx dW_j, for x = f I_word."""
        terms = self._differential(f, word)
        return collect(((g, w, 0), Fraction(c * self._covariation.get((k, j), 0), 2)) for (g, w, k), c in terms)

    def _ito_integral(self, f: str, word: Iterated, j: int) -> Combination:
        """∫ f I_word dZ_j, as a combination of (g, w) for g I_w.

        If f = ∂F/∂Z_j, this is F I_word less the integrals of the other parts of d(F I_word). Each F can remove
        only one form, and it removes that of its last variable: ∫ W₁ dW₂ goes, and ∫ W₂ dW₁ stays.
        """
        self._effort.spend(1)
        removable = self._reduce and all(k <= j for k in functions.variables_in(f))
        primitive = self._antiderivative(f, j) if removable else None
        if primitive is None:
            constant, varying = functions.separate(f)
            return {(constant, (*word, (j, varying))): 1}
        return linear(lambda F: collect(self._by_parts(F, word, j)), primitive)

    def _by_parts(self, F: str, word: Iterated, j: int) -> Iterator[tuple[tuple[str, Iterated], Rational]]:
        yield (F, word), 1
        if not word:
            yield from (((g, ()), -c) for g, c in functions.at_origin(F).items())
        for (g, w, k), a in collect(self._differential(F, word)).items():
            if (w, k) != (word, j):
                yield from ((key, -a * b) for key, b in self._ito_integral(g, w, k).items())

    def _differential(self, f: str, word: Iterated) -> Iterator[tuple[tuple[str, Iterated, int], Rational]]:
        """d(f I_word) = I df + f dI + df dI, by Itô's formula. A key (g, w, k) stands for g I_w dZ_k."""
        if word:
            last, h = word[-1]
            yield from (((g, word[:-1], last), c) for g, c in self._times(f, h).items())
        for j in functions.variables_in(f):
            for slope, a in functions.derivative(f, j).items():
                yield (slope, word, j), a
                for k in functions.variables_in(slope):
                    if rho := self._covariation.get((j, k)):
                        curvature = functions.derivative(slope, k)
                        yield from (((g, word, 0), Fraction(rho * a * b, 2)) for g, b in curvature.items())
                if word and (rho := self._covariation.get((j, last))):
                    yield from (((g, word[:-1], 0), rho * a * b) for g, b in self._times(slope, h).items())

    def _quasi_shuffle(self, u: Iterated, v: Iterated) -> Combination:
        """I_u I_v = ∫ I_v dI_u + ∫ I_u dI_v + ∫ dI_u dI_v."""
        if not u or not v:
            return {u + v: 1}
        (j, f), (k, g) = u[-1], v[-1]
        parts: list[tuple[Iterated, Iterated, Form, Rational]] = [(u[:-1], v, u[-1], 1), (u, v[:-1], v[-1], 1)]
        if rho := self._covariation.get((j, k)):
            parts += [(u[:-1], v[:-1], (0, h), rho * c) for h, c in self._times(f, g).items()]
        return collect(((*w, form), a * b) for x, y, form, a in parts for w, b in self._quasi_shuffle(x, y).items())

    def _multiplied_out(self, words: tuple[Iterated, ...]) -> Combination:
        if not words:
            return {(): 1}
        return linear(lambda word: self._quasi_shuffle(word, words[-1]), self._multiplied_out(words[:-1]))

    def _in_lyndon_words(self, word: Iterated) -> Combination:
        """The product of a word's Lyndon factors is a multiple of that word, plus shorter and smaller words."""
        words = factors(word)[::-1]
        product = self._multiplied_out(words)
        others = {w: -product[w] for w in sorted(product) if w != word}  # Smallest first keeps the stack shallow.
        total = chain([(words, 1)], linear(self._in_lyndon_words, others).items())
        return collect((key, Fraction(c, product[word])) for key, c in total)
