"""Matrix polynomials rewritten in linearly independent commutators.

A bracket is a Lyndon word whose letters are pairs (matrix, power), with power 1 or, for a diffusion, 2.
Squares bring relations, [A, A²] = 0 first among them, so a basis is picked by elimination.
"""

from collections.abc import Callable, Container, Sequence
from fractions import Fraction
from functools import cache
from itertools import chain, product

from .lyndon import Word, arrangements, split
from .process import Combination, Process, collect, linear

Letter = int | tuple  # a matrix by its number, or an integral of general coefficients
Bracket = tuple[tuple[Letter, int], ...]


def in_brackets(x: Process, squared: Container[Letter] = ()) -> Process:
    """Rewrite `x` from words to brackets. It must be a Lie polynomial in its letters and the squares of `squared`."""

    def image(word: tuple) -> Combination:
        letters = sorted(set(word))
        pattern = tuple(map(letters.index, word))
        table = _coordinates(tuple(sorted(pattern)), tuple(letter in squared for letter in letters))
        return {tuple((letters[a], power) for a, power in b): c for b, c in table.get(pattern, {}).items()}

    return x.map_words(image)


@cache
def _multiplied_out(bracket: Bracket) -> Combination:
    if len(bracket) == 1:
        letter, power = bracket[0]
        return {(letter,) * power: 1}
    return commutator(*map(_multiplied_out, split(bracket)))


def commutator(left: Combination, right: Combination) -> Combination:
    """Return the commutator of two polynomials in words."""
    pairs = product(left.items(), right.items())
    return collect(term for (u, a), (v, b) in pairs for term in ((u + v, a * b), (v + u, -a * b)))


def _candidates(content: Word, squared: tuple[bool, ...]) -> list[Bracket]:
    """Every bracket with these letters, those with the fewest squares first."""
    counts = [content.count(a) for a in range(len(squared))]
    choices = product(*(range(n // 2 + 1 if allowed else 1) for n, allowed in zip(counts, squared)))
    return [
        bracket
        for squares in sorted(choices, key=sum)
        for bracket in arrangements(
            tuple(chain(*([(a, 1)] * (n - 2 * m) + [(a, 2)] * m for a, (n, m) in enumerate(zip(counts, squares)))))
        )
    ]


def _echelon(
    candidates: Sequence[Bracket], multiplied_out: Callable[[Bracket], Combination]
) -> dict[Word, tuple[Combination, Combination]]:
    """Row-reduce the brackets. Return for each pivot word a polynomial that it leads, in words and in brackets."""
    rows: dict[Word, tuple[Combination, Combination]] = {}
    for bracket in candidates:
        words = multiplied_out(bracket)
        brackets: Combination = {bracket: 1}
        while words and (pivot := min(words)) in rows:
            factor = words[pivot]
            words, brackets = (
                collect(chain(own.items(), ((key, -factor * c) for key, c in other.items())))
                for own, other in zip((words, brackets), rows[pivot])
            )
        if words:
            scale = Fraction(1, words[pivot])
            rows[pivot] = (
                collect((word, scale * c) for word, c in words.items()),
                collect((b, scale * c) for b, c in brackets.items()),
            )
    return rows


@cache
def _coordinates(content: Word, squared: tuple[bool, ...]) -> dict[Word, Combination]:
    return coordinates(_candidates(content, squared), _multiplied_out)


def coordinates(
    candidates: Sequence[Bracket], multiplied_out: Callable[[Bracket], Combination]
) -> dict[Word, Combination]:
    """A linear map on words that takes each basis bracket, multiplied out, to itself. It reads only pivot words."""
    table: dict[Word, Combination] = {}
    for pivot, (words, brackets) in sorted(_echelon(candidates, multiplied_out).items(), reverse=True):
        later = linear(table.__getitem__, {word: -c for word, c in words.items() if word in table})
        table[pivot] = collect(chain(brackets.items(), later.items()))
    return table
