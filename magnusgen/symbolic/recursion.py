"""The recursion of Kamm, Pagliarani and Pascucci for the terms of Y = log X."""

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import cache, partial
from itertools import product
from math import comb, factorial

from .process import ZERO, Process, ProcessAlgebra, Rational, weighted_sum

Degree = tuple[int, ...]
"""How many factors of each kind a term has. The paper's (r, k) counts the A_j and B."""
Series = Callable[[Degree], Process]
"""A process, given degree by degree."""


@cache
def bernoulli(n: int) -> Fraction:
    """β_n, with β₁ = −1/2."""
    return -sum(comb(n + 1, k) * bernoulli(k) for k in range(n)) / Fraction(n + 1) if n else Fraction(1)


@cache
def splits(degree: Degree) -> list[tuple[Degree, Degree]]:
    """The ways to write `degree` as a sum of two that are not zero."""
    parts = product(*(range(n + 1) for n in degree))
    return [(part, tuple(n - m for n, m in zip(degree, part))) for part in parts if any(part) and part != degree]


def _homogeneous(own_degree: Degree, x: Process, degree: Degree) -> Process:
    return x if degree == own_degree else ZERO


class Recursion:
    """Y, σ, μ, S and Q for dX = B X dt + Σ A_j X dW_j.

    `coefficients` holds B, A₁, A₂, …, each with its degree. `covariation[j, l]` is dW_j dW_l / dt.
    It is empty in Stratonovich form, where the chain rule has no second-order term and Q drops out.
    """

    def __init__(
        self,
        algebra: ProcessAlgebra,
        coefficients: Sequence[tuple[Degree, Process]],
        covariation: Mapping[tuple[int, int], Rational],
    ) -> None:
        self._algebra = algebra
        self._covariation = covariation
        self._noises = range(1, len(coefficients))
        for name in ("Y", "sigma", "mu", "S", "_corrected_drift", "_dexp"):
            setattr(self, name, cache(getattr(self, name)))
        self._coefficients: list[Series] = [partial(_homogeneous, *pair) for pair in coefficients]
        self._sigmas: dict[int, Series] = {j: partial(self.sigma, j) for j in self._noises}

    def Y(self, degree: Degree) -> Process:
        """∫ μ ds + Σ_j ∫ σ_j dW_j."""
        integrands = [self.mu(degree), *(self.sigma(j, degree) for j in self._noises)]
        return weighted_sum((1, self._algebra.integrate(x, driver)) for driver, x in enumerate(integrands))

    def sigma(self, j: int, degree: Degree) -> Process:
        """Σ_i β_i/i! · Sⁱ(A_j)."""
        A = self._coefficients[j]
        return weighted_sum((bernoulli(i) / factorial(i), self.S(A, degree, i)) for i in _bernoulli_indices(degree))

    def mu(self, degree: Degree) -> Process:
        """Σ_i β_i/i! · Sⁱ(B − ½ Σ_j Q_j)."""
        B = self._corrected_drift
        return weighted_sum((bernoulli(i) / factorial(i), self.S(B, degree, i)) for i in _bernoulli_indices(degree))

    def S(self, x: Series, degree: Degree, i: int) -> Process:
        """The part of ad_Yⁱ x = [Y, [Y, … [Y, x]]] that has this degree."""
        if i == 0:
            return x(degree)
        inner = ((outer, self.S(x, rest, i - 1)) for outer, rest in splits(degree) if sum(rest) >= i)
        return self._algebra.commutators((self.Y(outer), z) for outer, z in inner if z)

    def Q(self, j: int, k: int, degree: Degree) -> Process:
        """Σ_mn Sᵐ(σ_j) Sⁿ(σ_k) / ((m+1)! (n+1)!) + [Sᵐ(σ_j), Sⁿ(σ_k)] / ((m+n+2) (m+1)! n!)."""
        squares = ((self._dexp(j, a), self._dexp(k, b)) for a, b in splits(degree))
        brackets = (
            (left, self._partner(k, b, m))
            for a, b in splits(degree)
            for m in range(sum(a))
            if (left := self.S(self._sigmas[j], a, m))
        )
        return weighted_sum([(1, self._algebra.products(squares)), (1, self._algebra.commutators(brackets))])

    def _corrected_drift(self, degree: Degree) -> Process:
        corrections = ((Fraction(-rho, 2), self.Q(j, k, degree)) for (j, k), rho in self._covariation.items())
        return weighted_sum([(1, self._coefficients[0](degree)), *corrections])

    # The sums over n in Q are taken before the products, which saves a factor of the order in time.
    def _dexp(self, j: int, degree: Degree) -> Process:
        return self._ad_series(j, degree, lambda n: factorial(n + 1))

    def _partner(self, j: int, degree: Degree, m: int) -> Process:
        return self._ad_series(j, degree, lambda n: (m + n + 2) * factorial(m + 1) * factorial(n))

    def _ad_series(self, j: int, degree: Degree, divisor: Callable[[int], int]) -> Process:
        return weighted_sum((Fraction(1, divisor(n)), self.S(self._sigmas[j], degree, n)) for n in range(sum(degree)))


def _bernoulli_indices(degree: Degree) -> list[int]:
    """The i for which β_i Sⁱ can have a part of this degree."""
    return [i for i in range(sum(degree)) if bernoulli(i)]
