"""The expansion in Stratonovich form as a Lie series, from which the kernels take their coefficients."""

from fractions import Fraction
from functools import cache
from itertools import chain

from .brackets import in_brackets
from .lyndon import Word
from .process import ZERO, Combination, Process, ProcessAlgebra, add_word_product, collect
from .recursion import Recursion


def bracket_integrals(word: Word) -> dict[Word, Fraction]:
    """The weight of each iterated integral J_u in the factor of the bracket P_word in log X.

    The equation is dX = Σ_a M_a X ∘dZ_a with constant M_a, and `word` is a Lyndon word.
    J_u is the integral of ∘dZ_u₁(s₁) … ∘dZ_uₙ(sₙ) over s₁ < … < sₙ.
    """
    letters = sorted(set(word))
    factors = _factors(tuple(map(word.count, letters))) if word else {}
    bracket = tuple((letters.index(a), 1) for a in word)
    if bracket not in factors:
        raise ValueError(f"word must be a Lyndon word such as (0, 0, 1), got {word}")
    return {tuple(letters[a] for a in u): Fraction(c) for u, c in sorted(factors[bracket].items())}


@cache
def _factors(counts: tuple[int, ...]) -> dict[tuple[tuple[int, int], ...], Combination]:
    return in_brackets(_recursion(len(counts)).Y(counts)).by_word()


@cache
def _recursion(n_letters: int) -> Recursion:
    """Each letter is a noise with a degree of its own, so only words with the letters asked for are made."""
    units = [tuple(int(a == b) for b in range(n_letters)) for a in range(n_letters)]
    letters = [(unit, Process({(): {(a,): 1}})) for a, unit in enumerate(units)]
    return Recursion(ProcessAlgebra(_shuffle, add_word_product, _integrate), [((), ZERO), *letters], covariation={})


def _integrate(x: Process, driver: int) -> Process:
    return Process({(*u, driver - 1): matrix for u, matrix in x.terms.items()}, x.denominator)


@cache
def _shuffle(u: Word, v: Word) -> Combination:
    """J_u J_v, by the product rule."""
    if not u or not v:
        return {u + v: 1}
    return collect(
        chain(
            ((w + u[-1:], c) for w, c in _shuffle(u[:-1], v).items()),
            ((w + v[-1:], c) for w, c in _shuffle(u, v[:-1]).items()),
        )
    )
