"""Steps that are exact in the drift, made by doubling one so short that the drift hardly acts on it.

The work grows as the logarithm of the fastest rate, and the rungs on the way are the steps of a graded grid.
Letters are B in Itô's form and then each A_j, in an array (letter, row, d, d).
"""

from collections.abc import Hashable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from ..base import legendre
from ..base.exponential import MatrixExponential, halvings
from .hermite import Chaos, unseen_by_whole

# Halvings past ‖B‖h = 1. The first rung is a splitting, whose relative error is the square of what is left.
SPARE_RUNGS, SPARE_ADDITIVE_RUNGS = 16, 22
MOST_KEPT_ENTRIES = 1 << 13  # in one rung


class Doublable(Protocol):
    def doubled(self) -> Self: ...

    def terms(self) -> np.ndarray:
        """The matrix of each monomial, with shape (monomial, row, d, d)."""


AnyStep = TypeVar("AnyStep", bound=Doublable)


class ChaosStep(NamedTuple):
    chaos: Chaos
    mean: MatrixExponential
    g: np.ndarray

    def doubled(self) -> "ChaosStep":
        first, second = (self.chaos.halves @ self.g.reshape(len(self.g), -1)).reshape(2, *self.g.shape)
        left, right, starts = self.chaos.splits
        g, mean = np.add.reduceat(second[left] @ first[right], starts), self.mean.squared()
        g[0] = mean.matrix
        return ChaosStep(self.chaos, mean, g)

    def terms(self) -> np.ndarray:
        return self.g


class AdditiveStep(NamedTuple):
    """For additive noise alone, where each Gaussian adds a vector. What they miss is known without cancellation.

    A complex equation has its real and imaginary parts as rows of their own in `missed`.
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
    matrices = np.zeros((*vectors.shape, vectors.shape[-1]), vectors.dtype)
    matrices[..., -1] = vectors
    return matrices


def expansions(chaos: Chaos, letters: np.ndarray, h: np.ndarray, least: int = 0) -> Iterator[tuple[int, ChaosStep]]:
    """Each rung up to the lengths `h`, with the doublings that are still to come: `least` or more at first."""
    depth, u, half = _foot(letters[0], h, least, SPARE_RUNGS)
    g = np.zeros((len(chaos), *half.matrix.shape), letters.dtype)
    g[0] = np.eye(g.shape[-1])
    for k, ways in chaos.of_increments:  # the Taylor coefficients of exp(√u Σ θ_j A_j)
        g[k] = sum(letters[1 + j] @ g[rest] for j, rest in ways) * (np.sqrt(u) / len(chaos.monomials[k]))
    return _climbed(ChaosStep(chaos, half.squared(), half.matrix @ g @ half.matrix), depth, _key(chaos, letters, u))


def pushes(modes: int, letters: np.ndarray, h: np.ndarray, least: int = 0) -> Iterator[tuple[int, AdditiveStep]]:
    depth, u, half = _foot(letters[0], h, least, SPARE_ADDITIVE_RUNGS)
    (n, d, _), parts = half.matrix.shape, 1 + (letters.dtype.kind == "c")
    vectors = np.zeros((n, d, len(letters) - 1, modes), letters.dtype)
    vectors[..., 0] = half.matrix @ np.moveaxis(letters[1:, ..., -1], 0, -1) * np.sqrt(u)
    first = AdditiveStep(half.squared(), vectors, np.zeros((n, parts * d, parts * d)))
    return _climbed(first, depth, _key(modes, letters, u))


def _foot(drift: np.ndarray, h: np.ndarray, least: int, spare: int) -> tuple[int, np.ndarray, MatrixExponential]:
    """The doublings, the length of the first rung, and the drift's exponential over half of that."""
    depth = max(halvings(drift * h[:, None, None]), least) + spare
    u = h[:, None, None] * 0.5**depth
    return depth, u, MatrixExponential.of(drift * (u / 2))


def _key(kind: Chaos | int, letters: np.ndarray, u: np.ndarray) -> Hashable | None:
    """What fixes a ladder that is small enough to keep. Steps that differ by a power of two have the same."""
    if len(u) > 1 or letters[0].size * (kind if isinstance(kind, int) else len(kind)) > MOST_KEPT_ENTRIES:
        return None
    return kind, letters.shape, letters.dtype, letters.tobytes(), u.item()


def _climbed(rung: AnyStep, depth: int, key: Hashable | None) -> Iterator[tuple[int, AnyStep]]:
    known = _kept(key) if key else {}
    for k in range(depth):
        rung = known[k] if k in known else rung.doubled()
        if key:
            known[k] = rung
        yield depth - 1 - k, rung


@lru_cache(maxsize=8)
def _kept(key: Hashable) -> dict[int, Any]:
    """The rungs so far, which a pilot's two runs and the run itself share."""
    return {}
