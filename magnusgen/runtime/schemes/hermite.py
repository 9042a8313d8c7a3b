"""The Hermite polynomials of a step's Gaussians that an exact step keeps, and how those of two halves make a whole's.

A step's matrix is Σ g_α He_α(ξ). The g_α are the Taylor coefficients in θ of the G that solves
G′ = (B + Σ θ_jm φ_m A_j / √h) G, so G over a step is the product of G over its halves, each at its own share of θ.
"""

import math
from collections import Counter
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement, product

import numpy as np

from ..base import legendre
from ..jit.program import Program

Monomial = tuple[tuple[int, int], ...]  # sorted pairs (noise, mode)


class Chaos:
    """A truncated Wiener chaos: the monomials in a step's Gaussians whose Hermite polynomials are kept.

    It has degree 1 in all `modes` Gaussians of each noise, and fewer monomials of each higher degree up to `order`.
    Lowering a mode or dropping a factor leads to another of them, which makes joining two halves exact.
    """

    def __init__(self, is_additive: tuple[bool, ...], order: int, modes: int) -> None:
        self.n_noises, self.modes = len(is_additive), modes
        paired = min(modes, max(5 - is_additive.count(False), 1))  # the modes that make pairs; those grow as a square
        self.monomials: list[Monomial] = [()]
        for degree in range(1, order + 1):
            most = {1: modes - 1, 2: 2 * paired}.get(degree, order - degree)  # of the sum of the modes
            variables = product(range(self.n_noises), range(min(modes if degree == 1 else paired, most + 1)))
            self.monomials += [
                monomial
                for monomial in combinations_with_replacement(variables, degree)
                if sum(m for _, m in monomial) <= most and sum(is_additive[j] for j, _ in monomial) < 2
            ]
        self.places = {monomial: k for k, monomial in enumerate(self.monomials)}

    def __len__(self) -> int:
        return len(self.monomials)

    @cached_property
    def norms(self) -> np.ndarray:
        """The root mean square of each polynomial."""
        return np.sqrt([math.prod(map(math.factorial, Counter(monomial).values())) for monomial in self.monomials])

    @cached_property
    def halves(self) -> np.ndarray:
        """The array whose entry (half, α, β) is what g_β of that half of the step adds to its coefficient of θ^α."""
        shares, found = legendre.even_joining(2, 0, 2, self.modes), np.zeros((2, len(self), len(self)))
        found[:, 0, 0] = 1
        for k, monomial in enumerate(self.monomials[1:], 1):
            (j, n), rest = monomial[-1], found[:, :, self.places[monomial[:-1]]]
            for i, m in product(np.flatnonzero(rest[0]), range(n, self.modes)):
                if (place := self.places.get(tuple(sorted((*self.monomials[i], (j, m)))))) is not None:
                    found[:, place, k] += shares[:, n, m] * rest[:, i]
        return found

    @cached_property
    def splits(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The two factors in every way to write a monomial as a product, and where each monomial's ways start."""
        left, right, starts = list[int](), list[int](), list[int]()
        for monomial in self.monomials:
            starts.append(len(left))
            powers = Counter(monomial)
            for taken in product(*(range(n + 1) for n in powers.values())):
                part = Counter(dict(zip(powers, taken)))
                left.append(self.places[tuple(part.elements())])
                right.append(self.places[tuple((powers - part).elements())])
        return np.array(left), np.array(right), np.array(starts)

    @cached_property
    def of_increments(self) -> list[tuple[int, list[tuple[int, int]]]]:
        """The index of each monomial in ΔW alone, with a pair (noise, index of the rest) for each of its noises."""
        plain = (monomial for monomial in self.monomials[1:] if not any(m for _, m in monomial))
        return [
            (self.places[a], [(j, self.places[a[: a.index((j, 0))] + a[a.index((j, 0)) + 1 :]]) for j, _ in set(a)])
            for a in plain
        ]

    def weights(self, n_extra: int) -> tuple[Program, int]:
        """Return the program for each He_α and for `n_extra` further Gaussians, and how many channels it reads."""
        channels = self.n_noises + -(-n_extra // self.modes)
        first, rows = 1 + channels * self.modes, [[(1.0, 0, 0)]]
        for monomial in self.monomials[1:]:
            (j, m), lower = monomial[-1], monomial.count(monomial[-1]) - 1
            rows.append([(1.0, 1 + j * self.modes + m, first + self.places[monomial[:-1]] if monomial[1:] else 0)])
            if lower:
                rows[-1].append((-float(lower), first + self.places[monomial[:-2]], 0))
        rows += [[(1.0, 1 + self.n_noises * self.modes + k, 0)] for k in range(n_extra)]
        return Program(list(enumerate(rows, first)), first + len(rows), len(rows)), channels


chaos = lru_cache(maxsize=64)(Chaos)


@lru_cache(maxsize=16)
def unseen_by_whole(modes: int) -> np.ndarray:
    """Return an orthonormal basis of the Gaussians of two half steps that those of the whole step do not determine.

    Each column is a basis vector, with an entry for each half and mode.
    """
    return np.linalg.svd(legendre.even_joining(2, 0, 2, modes).reshape(-1, modes))[0][:, modes:]
