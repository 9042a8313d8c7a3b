"""The Wiener chaos of a step, by repeated doubling of a step so short that the drift hardly acts on it.

This is scaling and squaring for a random matrix. The work grows as the logarithm of the fastest rate, and the levels on
the way are the steps of a graded grid. The letters are B in Itô's form and then each A_j, in an array of shape (letter,
row, d, d).
"""

from collections.abc import Hashable, Iterator
from functools import lru_cache
from typing import NamedTuple, Protocol, Self, TypeVar, cast

import numpy as np

from ..base import legendre
from ..base.exponential import MatrixExponential, halvings
from .hermite import Chaos, unseen_by_whole

# Halvings past ‖B‖h = 1. The shortest step is a splitting, whose relative error is the square of what is left.
SPARE_HALVINGS, SPARE_ADDITIVE_HALVINGS = 16, 22
LARGE_COEFFICIENT = 512  # With so many entries, a product of two coefficients outlasts the overhead of a call.
MOST_KEPT_ENTRIES = 1 << 13  # A sequence is cached if each of its levels has at most so many entries.


class Doublable(Protocol):
    """A step from which the step of twice the length follows."""

    def doubled(self) -> Self:
        """Return the step of twice the length."""

    def terms(self) -> np.ndarray:
        """Return the matrix of each monomial, with shape (monomial, row, d, d)."""


AnyStep = TypeVar("AnyStep", bound=Doublable)


class ChaosStep(NamedTuple):
    """The matrix Σ g_α He_α(ξ) of a step. `mean` is g₀, in a form that keeps its digits when it is squared."""

    chaos: Chaos
    mean: MatrixExponential
    g: np.ndarray

    def doubled(self) -> "ChaosStep":
        first, second = (self.chaos.halves @ self.g.reshape(len(self.g), -1)).reshape(2, *self.g.shape)
        g, mean = _product(self.chaos, second, first), self.mean.squared()
        g[0] = mean.matrix
        return ChaosStep(self.chaos, mean, g)

    def terms(self) -> np.ndarray:
        return self.g


def _product(chaos: Chaos, second: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return the coefficients of the product of two polynomials. Large ones are formed singly, to stay in the cache."""
    left, right, starts = chaos.splits
    if first[0].size < LARGE_COEFFICIENT:
        return np.add.reduceat(second[left] @ first[right], starts)
    found, term = np.zeros_like(first), np.empty_like(first[0])
    for target, a, b in zip(np.repeat(range(len(starts)), np.diff(starts, append=len(left))), left, right):
        found[target] += np.matmul(second[a], first[b], out=term)
    return found


class AdditiveStep(NamedTuple):
    """A step with additive noise alone, where each Gaussian adds a vector to the state.

    The covariance that the Gaussians miss is accumulated without cancellation. For a complex equation it has separate
    rows for the real and the imaginary parts.
    """

    mean: MatrixExponential
    vectors: np.ndarray  # (row, d, noise, mode)
    missed: np.ndarray  # (row, d, d): the covariance that the Gaussians leave out

    def doubled(self) -> "AdditiveStep":
        (n, d, _, modes), mean = self.vectors.shape, self.mean.matrix
        carried = (mean @ self.vectors.reshape(n, d, -1)).reshape(self.vectors.shape)
        both = np.concatenate([carried, self.vectors], axis=-1).reshape(-1, 2 * modes)
        lost, carry = (both @ unseen_by_whole(modes)).reshape(n, d, -1), mean
        if mean.dtype.kind == "c":
            lost = np.concatenate([lost.real, lost.imag], axis=1)
            carry = np.block([[mean.real, -mean.imag], [mean.imag, mean.real]])
        vectors = (both @ legendre.even_joining(2, 0, 2, modes).reshape(-1, modes)).reshape(self.vectors.shape)
        return AdditiveStep(self.mean.squared(), vectors, carry @ self.missed @ carry.mT + self.missed + lost @ lost.mT)

    def terms(self) -> np.ndarray:
        n, d = self.vectors.shape[:2]
        pushes = as_last_columns(np.moveaxis(self.vectors.reshape(n, d, -1), -1, 0))
        return np.concatenate([self.mean.matrix[None], pushes])


def as_last_columns(vectors: np.ndarray) -> np.ndarray:
    """Return matrices that are zero but for these last columns, so that they act as offsets."""
    matrices = np.zeros((*vectors.shape, vectors.shape[-1]), vectors.dtype)
    matrices[..., -1] = vectors
    return matrices


def chaos_steps(chaos: Chaos, letters: np.ndarray, h: np.ndarray, least: int = 0) -> Iterator[tuple[int, ChaosStep]]:
    """Yield each level l and the step of length `h` / 2ˡ, from a level above `least` down to 0."""
    depth, u, half = _shortest(letters[0], h, least, SPARE_HALVINGS)
    g = np.zeros((len(chaos), *half.matrix.shape), letters.dtype)
    g[0] = np.eye(g.shape[-1])
    for k, ways in chaos.of_increments:  # the Taylor coefficients of exp(√u Σ θ_j A_j)
        g[k] = sum(letters[1 + j] @ g[rest] for j, rest in ways) * (np.sqrt(u) / len(chaos.monomials[k]))
    return _doublings(ChaosStep(chaos, half.squared(), half.matrix @ g @ half.matrix), depth, _key(chaos, letters, u))


def additive_steps(
    modes: int, letters: np.ndarray, h: np.ndarray, least: int = 0
) -> Iterator[tuple[int, AdditiveStep]]:
    """Yield the same as `chaos_steps`, for an equation whose noise is all additive."""
    depth, u, half = _shortest(letters[0], h, least, SPARE_ADDITIVE_HALVINGS)
    (n, d, _), parts = half.matrix.shape, 1 + (letters.dtype.kind == "c")
    vectors = np.zeros((n, d, len(letters) - 1, modes), letters.dtype)
    vectors[..., 0] = half.matrix @ np.moveaxis(letters[1:, ..., -1], 0, -1) * np.sqrt(u)
    first = AdditiveStep(half.squared(), vectors, np.zeros((n, parts * d, parts * d)))
    return _doublings(first, depth, _key(modes, letters, u))


def _shortest(drift: np.ndarray, h: np.ndarray, least: int, spare: int) -> tuple[int, np.ndarray, MatrixExponential]:
    """Return the number of doublings, the length of the shortest step, and the drift's exponential over half of it."""
    depth = max(halvings(drift * h[:, None, None]), least) + spare
    u = h[:, None, None] * 0.5**depth
    return depth, u, MatrixExponential.of(drift * (u / 2))


def _key(kind: Chaos | int, letters: np.ndarray, u: np.ndarray) -> Hashable | None:
    """Return the cache key of a sequence, or None if it is too large. Lengths that differ by a power of 2 share one."""
    if len(u) > 1 or letters[0].size * (kind if isinstance(kind, int) else len(kind)) > MOST_KEPT_ENTRIES:
        return None
    return kind, letters.shape, letters.dtype, letters.tobytes(), u.item()


def _doublings(step: AnyStep, depth: int, key: Hashable | None) -> Iterator[tuple[int, AnyStep]]:
    """Double the step `depth` times, and yield each result with the number of doublings that remain."""
    known = cast(dict[int, AnyStep], _kept(key)) if key else {}
    for k in range(depth):
        step = known[k] if k in known else step.doubled()
        if key:
            known[k] = step
        yield depth - 1 - k, step


@lru_cache(maxsize=8)
def _kept(key: Hashable) -> dict[int, Doublable]:
    """Return the levels computed so far, which the two runs of a pilot and the real run share."""
    return {}
