"""Exact arithmetic with one square root, which is all that the nodes of short Gauss rules need."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction


@dataclass(frozen=True)
class Surd:
    """a + b √d, where d is no square."""

    a: Fraction
    b: Fraction
    d: int

    def _like(self, x: Surd | Fraction | int) -> Surd:
        if not isinstance(x, Surd):
            return Surd(Fraction(x), Fraction(0), self.d)
        if x.d != self.d:
            raise ValueError(f"√{self.d} and √{x.d} cannot be mixed")
        return x

    def __add__(self, other: Surd | Fraction | int) -> Surd:
        x = self._like(other)
        return Surd(self.a + x.a, self.b + x.b, self.d)

    def __mul__(self, other: Surd | Fraction | int) -> Surd:
        x = self._like(other)
        return Surd(self.a * x.a + self.b * x.b * self.d, self.a * x.b + self.b * x.a, self.d)

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other: Surd | Fraction | int) -> Surd:
        return self + other * -1

    def __rsub__(self, other: Fraction | int) -> Surd:
        return self * -1 + other

    def __rtruediv__(self, other: Fraction | int) -> Surd:
        norm = self.a**2 - self.b**2 * self.d
        return Surd(self.a / norm, -self.b / norm, self.d) * other

    def __bool__(self) -> bool:
        return bool(self.a or self.b)

    def __float__(self) -> float:
        return float(self.a + self.b * Fraction(math.isqrt(self.d << 256), 1 << 128))  # rounded once
