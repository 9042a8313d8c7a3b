"""Matrix-valued processes in normal form: exact sums of scalar × matrix word."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from math import gcd, lcm
from typing import TypeVar, cast

Rational = int | Fraction
Key = TypeVar("Key", bound=Hashable)
Image = TypeVar("Image", bound=Hashable)
Combination = dict[Key, Rational]
"""A linear combination: the weight of each key."""
Matrix = dict[tuple, Rational]
"""The numerator of each matrix word, or of each entry (row, column) of an explicit matrix."""


def collect(pairs: Iterable[tuple[Key, Rational]]) -> Combination[Key]:
    """Add the weights of equal keys, and drop the zeros."""
    total: Combination[Key] = {}
    for key, weight in pairs:
        total[key] = total.get(key, 0) + weight
    return {key: weight.numerator if weight.denominator == 1 else weight for key, weight in total.items() if weight}


def linear(image: Callable[[Key], Combination[Image]], combination: Combination[Key]) -> Combination[Image]:
    """Extend `image` from keys to their linear combinations."""
    return collect((new, a * b) for key, a in combination.items() for new, b in image(key).items())


@dataclass(frozen=True)
class Process:
    """Σ terms[scalar][word] · scalar · word / denominator. Integers are many times faster than fractions."""

    terms: dict[tuple, Matrix]
    denominator: int = 1

    @classmethod
    def of(cls, terms: Mapping[tuple, Matrix], denominator: int = 1) -> "Process":
        """The process in lowest terms, from numerators that may be zero or fractions."""
        kept = {scalar: row for scalar, matrix in terms.items() if (row := {w: c for w, c in matrix.items() if c})}
        values = [c for matrix in kept.values() for c in matrix.values()]
        if Fraction in map(type, values):
            scale = lcm(*(c.denominator for c in values))
            return cls.of({s: {w: int(c * scale) for w, c in m.items()} for s, m in kept.items()}, denominator * scale)
        if (common := gcd(denominator, *cast(list[int], values))) > 1:
            kept = {scalar: {w: c // common for w, c in matrix.items()} for scalar, matrix in kept.items()}
        return cls(kept, denominator // common)

    def __bool__(self) -> bool:
        return bool(self.terms)

    def map_scalars(self, image: Callable[[tuple], Combination[tuple]]) -> "Process":
        """Apply a linear map to the scalars."""
        images, scale = _over_one_denominator({scalar: image(scalar) for scalar in self.terms})
        total: dict[tuple, Matrix] = defaultdict(dict)
        for scalar, matrix in self.terms.items():
            for new, weight in images[scalar].items():
                _add(total[new], matrix, weight)
        return Process.of(total, self.denominator * scale)

    def map_words(self, image: Callable[[tuple], Combination[tuple]]) -> "Process":
        """Apply a linear map to the matrix words."""
        images, scale = _over_one_denominator({word: image(word) for word in set().union(*self.terms.values())})
        total: dict[tuple, Matrix] = defaultdict(dict)
        for scalar, matrix in self.terms.items():
            for word, weight in matrix.items():
                _add(total[scalar], images[word], weight)
        return Process.of(total, self.denominator * scale)

    def by_word(self) -> dict[tuple, Combination]:
        """The scalar factor of each matrix word."""
        factors: dict[tuple, Combination] = defaultdict(dict)
        for scalar, matrix in self.terms.items():
            for word, weight in matrix.items():
                factors[word][scalar] = Fraction(weight, self.denominator)
        return dict(factors)


ZERO = Process({})


def weighted_sum(parts: Iterable[tuple[Rational, Process]]) -> Process:
    scaled = [(Fraction(weight, x.denominator), x) for weight, x in parts if weight and x]
    denominator = lcm(*(weight.denominator for weight, _ in scaled))
    total: dict[tuple, Matrix] = defaultdict(dict)
    for weight, x in scaled:
        numerator = int(weight * denominator)
        for scalar, matrix in x.terms.items():
            _add(total[scalar], matrix, numerator)
    return Process.of(total, denominator)


def add_word_product(total: Matrix, x: Matrix, y: Matrix, weight: Rational) -> None:
    """total += weight · xy for symbolic matrices, whose words concatenate."""
    for u, a in x.items():
        a *= weight
        for v, b in y.items():
            word = u + v
            total[word] = total.get(word, 0) + a * b


def add_entry_product(total: Matrix, x: Matrix, y: Matrix, weight: Rational) -> None:
    """total += weight · xy for explicit matrices, held as their non-zero entries."""
    rows = defaultdict(list)
    for (k, j), b in y.items():
        rows[k].append((j, b))
    for (i, k), a in x.items():
        a *= weight
        for j, b in rows.get(k, ()):
            total[i, j] = total.get((i, j), 0) + a * b


@dataclass(frozen=True)
class ProcessAlgebra:
    """How processes multiply and integrate. Driver 0 is time and driver j is W_j."""

    multiply_scalars: Callable[[tuple, tuple], Combination[tuple]]
    add_matrix_product: Callable[[Matrix, Matrix, Matrix, Rational], None]
    integrate: Callable[[Process, int], Process]

    def products(self, pairs: Iterable[tuple[Process, Process]], commutator: bool = False) -> Process:
        """Σ xy over the pairs, or Σ [x, y]."""
        pairs = [(x, y) for x, y in pairs if x and y]
        denominator = lcm(*(x.denominator * y.denominator for x, y in pairs))
        total: dict[tuple, Matrix] = defaultdict(dict)
        for x, y in pairs:
            scale = denominator // (x.denominator * y.denominator)
            for f, left in x.terms.items():
                for g, right in y.terms.items():
                    for scalar, weight in self.multiply_scalars(f, g).items():
                        self.add_matrix_product(total[scalar], left, right, scale * weight)
                        if commutator:
                            self.add_matrix_product(total[scalar], right, left, -scale * weight)
        return Process.of(total, denominator)

    def commutators(self, pairs: Iterable[tuple[Process, Process]]) -> Process:
        return self.products(pairs, commutator=True)


def _add(total: Matrix, matrix: Matrix, weight: Rational) -> None:
    for word, c in matrix.items():
        total[word] = total.get(word, 0) + weight * c


def _over_one_denominator(images: Mapping[tuple, Combination[tuple]]) -> tuple[dict[tuple, Matrix], int]:
    scale = lcm(*{c.denominator for image in images.values() for c in image.values()})
    return {
        key: {new: c.numerator * (scale // c.denominator) for new, c in image.items()} for key, image in images.items()
    }, scale
