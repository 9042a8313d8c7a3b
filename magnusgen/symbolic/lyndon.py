"""Lyndon words: those that are smaller than all their proper suffixes."""

from collections import Counter
from collections.abc import Iterator
from typing import Protocol, Self, TypeVar

Word = tuple[int, ...]


class Ordered(Protocol):
    def __lt__(self, other: Self, /) -> bool: ...
    def __ge__(self, other: Self, /) -> bool: ...


Letter = TypeVar("Letter", bound=Ordered)


def lyndon_words(weights: tuple[int, ...], limit: int) -> list[Word]:
    """The Lyndon words whose letters' weights sum to at most `limit`, by length and then lexicographically."""
    if any(weight < 1 for weight in weights):
        raise ValueError(f"weights must all be at least 1, got {weights}")

    # A prefix of a Lyndon word repeats a Lyndon word of length `period`; a larger letter ends the repetition.
    def extend(prefix: Word, period: int, room: int) -> Iterator[Word]:
        if period == len(prefix):
            yield prefix
        least = prefix[-period]
        for letter in range(least, len(weights)):
            if weights[letter] <= room:
                new_period = period if letter == least else len(prefix) + 1
                yield from extend((*prefix, letter), new_period, room - weights[letter])

    found = (word for a, weight in enumerate(weights) if weight <= limit for word in extend((a,), 1, limit - weight))
    return sorted(found, key=lambda word: (len(word), word))


def arrangements(letters: tuple[Letter, ...]) -> list[tuple[Letter, ...]]:
    """The Lyndon words that use exactly these letters, in lexicographic order."""

    def extend(prefix: tuple[Letter, ...], period: int, left: Counter[Letter]) -> Iterator[tuple[Letter, ...]]:
        if not left and period == len(prefix):
            yield prefix
        least = prefix[-period]
        for letter in sorted(left):
            if letter >= least:
                new_period = period if letter == least else len(prefix) + 1
                yield from extend((*prefix, letter), new_period, left - Counter([letter]))

    first, *rest = sorted(letters)
    return list(extend((first,), 1, Counter(rest)))


def split(word: tuple[Letter, ...]) -> tuple[tuple[Letter, ...], tuple[Letter, ...]]:
    """The standard factorisation w = uv, with v the smallest proper suffix. The bracket P_w is [P_u, P_v]."""
    cut = min(range(1, len(word)), key=lambda i: word[i:])
    return word[:cut], word[cut:]


def factors(word: tuple[Letter, ...]) -> tuple[tuple[Letter, ...], ...]:
    """The one way to cut any word into Lyndon words that do not increase."""
    if not word:
        return ()
    cut = min(range(len(word)), key=lambda i: word[i:])
    return (*factors(word[:cut]), word[cut:])
