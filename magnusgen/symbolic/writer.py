"""Writing normal forms in a notation. Each bracket and integral is written once and then reused."""

from functools import cache
from itertools import groupby
from typing import Generic

from . import functions
from .brackets import Bracket, Letter
from .functions import ONE
from .integrals import Iterated, Scalar
from .lyndon import split
from .notation import Notation, Part, Text


class Writer(Generic[Part]):
    def __init__(self, notation: Notation[Part], stratonovich: bool) -> None:
        self.notation = notation
        self._stratonovich = stratonovich
        for name in ("bracket", "scalar", "_iterated", "_function"):
            setattr(self, name, cache(getattr(self, name)))

    def bracket(self, bracket: Bracket, depth: int = 0) -> Part:
        if len(bracket) > 1:
            return self.notation.bracket(*(self.bracket(half, depth) for half in split(bracket)))
        letter, power = bracket[0]
        return self._power(self._letter(letter, depth), power)

    def scalar(self, scalar: Scalar) -> Part:
        """Write a function times its iterated integrals. The scalar 1 is written as an empty product."""
        f, words = scalar
        parts = [self._power(self._iterated(word, 0), len(list(copies))) for word, copies in groupby(words)]
        return self._times(f, 0, parts)

    def _letter(self, letter: Letter, depth: int) -> Part:
        if isinstance(letter, int):
            return self.notation.matrix(letter)
        _, j, integrand = letter
        if not integrand:
            return self.notation.process(j, depth)
        return self.notation.integral(self.bracket(integrand, depth + 1), j, depth, self._stratonovich)

    def _iterated(self, word: Iterated, depth: int) -> Part:
        j, f = word[-1]
        if len(word) == 1 and f == ONE:
            (driver,) = functions.monomials(functions.variable(j))
            return self._function(driver, depth)
        inner = [self._iterated(word[:-1], depth + 1)] if len(word) > 1 else []
        return self.notation.integral(self._times(f, depth + 1, inner), j, depth)

    def _function(self, f: str, depth: int) -> Part:
        return self.notation.function(f, depth)

    def _times(self, f: str, depth: int, parts: list[Part]) -> Part:
        return self.notation.product(parts if f == ONE else [self._function(f, depth), *parts])

    def _power(self, x: Part, n: int) -> Part:
        return x if n == 1 else self.notation.power(x, n)


class TextWriter(Writer[str]):
    notation: Text
