"""The recursion set up for each kind of coefficient: constant symbols, general processes, explicit matrices."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import sympy

from . import functions
from .brackets import Bracket, in_brackets
from .effort import Effort
from .functions import ONE
from .integrals import Integrals
from .process import Combination, Matrix, Process, ProcessAlgebra, Rational, add_entry_product, add_word_product
from .recursion import Recursion
from .symbols import noise, t

Covariation = Mapping[tuple[int, int], Rational]
UNIT = (ONE, ())


@dataclass(frozen=True)
class Formulas:
    """A recursion, and the map that takes its processes to the form in which they are shown."""

    recursion: Recursion
    tidy: Callable[[Process], Process]

    def terms(self, x: Process) -> dict[tuple, Combination]:
        """The scalar factor of each bracket, or of each entry of an explicit matrix."""
        return self.tidy(x).by_word()


def constant(n_noises: int, stratonovich: bool, reduce: bool) -> Formulas:
    """Set up the recursion for constant symbols. Letter j is A_j, and B comes last, so that brackets read [A, B]."""
    letters = [n_noises + 1, *range(1, n_noises + 1)]
    matrices = [Process({UNIT: {(letter,): 1}}) for letter in letters]
    plain = with_scalars(matrices, add_word_product, independent(n_noises), stratonovich, reduce, Effort())
    squared = () if stratonovich else letters[1:]
    return Formulas(plain.recursion, lambda x: plain.tidy(in_brackets(x, squared)))


def general(n_noises: int, stratonovich: bool) -> Formulas:
    """Set up the recursion for coefficients that are arbitrary processes.

    Each integral of a bracket is a new letter, (order, j, bracket), and a coefficient is (0, its number, ()).
    """
    letters = [(0, letter, ()) for letter in (n_noises + 1, *range(1, n_noises + 1))]
    squared = () if stratonovich else letters[1:]

    def integrate(x: Process, j: int) -> Process:
        return in_brackets(x, squared).map_words(lambda bracket: {((_order(bracket), j, bracket),): 1})

    algebra = ProcessAlgebra(lambda *_: {UNIT: 1}, add_word_product, integrate)
    matrices = [Process({UNIT: {(letter,): 1}}) for letter in letters]
    recursion = _recursion(algebra, matrices, {} if stratonovich else independent(n_noises))
    return Formulas(recursion, lambda x: in_brackets(x, squared))


def explicit(
    matrices: Sequence[sympy.ImmutableMatrix],
    covariation: Covariation,
    stratonovich: bool,
    reduce: bool,
    effort: Effort,
) -> Formulas:
    """Set up the recursion for the exact matrices B, A₁, A₂, …, whose zero entries cost nothing."""
    processes = [_entries(matrix, len(matrices) - 1) for matrix in matrices]
    return with_scalars(processes, add_entry_product, covariation, stratonovich, reduce, effort)


def independent(n_noises: int) -> Covariation:
    return {(j, j): 1 for j in range(1, n_noises + 1)}


def with_scalars(
    matrices: list[Process],
    add_product: Callable[..., None],
    covariation: Covariation,
    stratonovich: bool,
    reduce: bool,
    effort: Effort,
) -> Formulas:
    """Set up the recursion for matrices whose scalar factors are functions of t and the noises."""
    integrals = Integrals(covariation, stratonovich, reduce, effort)
    algebra = ProcessAlgebra(integrals.multiply, add_product, integrals.integrate)
    recursion = _recursion(algebra, matrices, {} if stratonovich else covariation)
    return Formulas(recursion, lambda x: x if reduce else x.map_scalars(integrals.iterated))


def _recursion(algebra: ProcessAlgebra, matrices: list[Process], covariation: Covariation) -> Recursion:
    drift, *diffusion = matrices
    return Recursion(algebra, [((0, 1), drift), *(((1, 0), A) for A in diffusion)], covariation)


def _order(bracket: Bracket) -> int:
    return sum(max(letter[0], 1) * power for letter, power in bracket if isinstance(letter, tuple))


def scalar_parts(scalar: sympy.Expr, n_noises: int) -> Combination:
    """Return a function of t and the noises as a combination of monomials."""
    if isinstance(scalar, sympy.Rational):
        return {ONE: Fraction(scalar.p, scalar.q)}
    functions.check_length(scalar)
    return functions.monomials(scalar.xreplace({noise(j)(t): functions.variable(j) for j in range(1, n_noises + 1)}))


def _entries(matrix: sympy.ImmutableMatrix, n_noises: int) -> Process:
    terms: dict[tuple, Matrix] = {}
    for position, entry in matrix.todok().items():
        for f, c in scalar_parts(entry, n_noises).items():
            terms.setdefault((f, ()), {})[position] = c
    return Process.of(terms)
