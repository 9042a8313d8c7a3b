"""Eigenvectors of an operator along one axis, where they are quick to find and safe to use."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, sparse

from . import axes, structure

LONGEST_DENSE_AXIS, LONGEST_GENERAL = 2048, 512  # axes whose eigenvectors take about a second
LONGEST_TRIDIAGONAL = 4096
SHORTEST_FFT, SHORTEST_SINES = 256, 1024  # below which a dense product is as quick
MOST_CONDITION = 1e5  # the worst condition number of eigenvectors; its square multiplies the rounding of a variance


class Eigenbasis(NamedTuple):
    """The eigenvalues of an operator, the map from a line to its coefficients, and the map back."""

    rates: np.ndarray
    analyse: axes.Map | None  # None is the identity
    compose: axes.Map | None
    is_fourier: bool = False  # whether the maps are `scipy.fft.fft` and its inverse


class Eigenvectors(NamedTuple):
    """A dense eigendecomposition: the operator is right @ diag(rates) @ left."""

    rates: np.ndarray
    left: np.ndarray
    right: np.ndarray


def basis_of(part: sparse.csr_array) -> Eigenbasis | None:
    """Return the operator's eigenbasis, or None if it would be slow to find or badly conditioned."""
    n, is_hermitian = part.shape[0], structure.is_hermitian(part)
    if not part.count_nonzero():
        return Eigenbasis(np.zeros(n), None, None)
    if (n >= SHORTEST_FFT or not is_hermitian) and (rates := structure.circulant_rates(part)) is not None:
        return Eigenbasis(
            rates.real if is_hermitian else rates, partial(fft.fft, axis=1), partial(fft.ifft, axis=1), True
        )
    if found := sines(part):
        return found
    scales = symmetric_scales(part, MOST_CONDITION)
    if scales is not None and n <= (LONGEST_TRIDIAGONAL if _is_tridiagonal(part) else LONGEST_DENSE_AXIS):
        vectors = symmetric_vectors(part, scales)
    elif n <= LONGEST_GENERAL:
        rates, right = np.linalg.eig(part.toarray())
        if not np.linalg.cond(right) < MOST_CONDITION:
            return None
        vectors = Eigenvectors(rates, linalg.inv(right), right)
    else:
        return None
    return Eigenbasis(vectors.rates, axes.by_matrix(vectors.left), axes.by_matrix(vectors.right))


def _is_tridiagonal(part: sparse.csr_array) -> bool:
    """Return whether the matrix is real and tridiagonal."""
    return part.dtype.kind == "f" and part.count_nonzero() == sum(
        np.count_nonzero(part.diagonal(k)) for k in (-1, 0, 1)
    )


def symmetric_scales(part: sparse.csr_array, most_spread: float) -> np.ndarray | None:
    """Return the scales s for which s_i M_ij / s_j is Hermitian, or None if none lie within `most_spread`.

    A diffusion with variable coefficients or with mild advection has such scales.
    """
    if structure.is_hermitian(part):
        return np.ones(part.shape[0])
    above, below = part.diagonal(1), part.diagonal(-1)
    if not (_is_tridiagonal(part) and (np.sign(above) * np.sign(below) > 0).all()):
        return None
    logs = np.append(0, np.log(above / below).cumsum() / 2)
    return np.exp(logs) if np.ptp(logs) <= np.log(most_spread) else None


def symmetric_vectors(part: sparse.csr_array, scales: np.ndarray) -> Eigenvectors:
    """Return the eigendecomposition of a matrix that `scales` make Hermitian."""
    if _is_tridiagonal(part):
        rates, vectors = linalg.eigh_tridiagonal(part.diagonal(), part.diagonal(1) * scales[:-1] / scales[1:])
    else:
        rates, vectors = np.linalg.eigh(part.toarray())
    return Eigenvectors(rates, vectors.conj().T * scales, vectors / scales[:, None])


def sines(part: sparse.csr_array) -> Eigenbasis | None:
    """Return a basis of fast sine or cosine transforms, or None if the operator has none or is short.

    The operator must be a D + b I, where D is the second difference between Dirichlet or Neumann walls.
    """
    if (n := part.shape[0]) <= SHORTEST_SINES or part.nnz > 3 * n:
        return None
    side, centre = part[1, 0], part[1, 1]
    is_neumann = [bool(abs(part[k, k] - centre) > abs(side) / 2) for k in (0, n - 1)]
    diagonal = np.full(n, centre)
    diagonal[[0, -1]] += side * np.array(is_neumann)
    plain = sparse.diags_array([side, diagonal, side], offsets=[-1, 0, 1], shape=part.shape)
    if not abs(part - plain).max() <= structure.EQUAL_ENTRIES * abs(centre):
        return None
    waves, transform = np.arange(n), partial(fft.dst, type=1, axis=1, norm="ortho")
    if all(is_neumann):
        angles, maps = waves / n, [partial(each, axis=1, norm="ortho") for each in (fft.dct, fft.idct)]
    elif any(is_neumann):
        way = -1 if is_neumann[0] else 1
        angles, maps = (
            (2 * waves + 1) / (2 * n + 1),
            [partial(each, transform, way) for each in (_to_mirrored, _from_mirrored)],
        )
    else:
        angles, maps = (waves + 1) / (n + 1), [transform] * 2
    return Eigenbasis(centre + 2 * side - 4 * side * np.sin(np.pi * angles / 2) ** 2, maps[0], maps[1])


def _to_mirrored(transform: axes.Map, way: int, x: np.ndarray) -> np.ndarray:
    """Return the coefficients of a line with one Dirichlet wall and one Neumann wall.

    The line and its mirror image in the Neumann wall lie between two Dirichlet walls, and hold every other sine.
    """
    return transform(np.concatenate([x[:, ::way], x[:, ::-way]], axis=1))[:, ::2]


def _from_mirrored(transform: axes.Map, way: int, sizes: np.ndarray) -> np.ndarray:
    """Return the line with these coefficients: the inverse of `_to_mirrored`."""
    every = np.zeros((len(sizes), 2 * sizes.shape[1], sizes.shape[2]), sizes.dtype)
    every[:, ::2] = sizes
    return transform(every)[:, : sizes.shape[1]][:, ::way]
