"""The orthonormal Legendre polynomials φ_m on [0, 1], in which noise and coefficients are written on a step."""

from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import legendre


@cache
def gauss(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of the n-point Gauss–Legendre rule on [0, 1]."""
    nodes, weights = legendre.leggauss(n)
    return (nodes + 1) / 2, weights / 2


def values(s: np.ndarray, modes: int) -> np.ndarray:
    """Return φ_m(s) for m below `modes`, with m on a new last axis."""
    return legendre.legvander(2 * s - 1, modes - 1) * np.sqrt(2 * np.arange(modes) + 1)


@cache
def analysis(n: int) -> np.ndarray:
    """Return the matrix (node, k) from values at n Gauss nodes to the coefficients of P_k = φ_k / √(2k + 1)."""
    nodes, weights = gauss(n)
    return weights[:, None] * values(nodes, n) * np.sqrt(2 * np.arange(n) + 1)


@cache
def path_at_nodes(n: int, modes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return what each Gaussian adds to W and to dW/ds at n Gauss nodes of [0, 1], as two arrays (node, m)."""
    nodes, (inner, weights) = gauss(n)[0], gauss(modes)
    integrals = nodes[:, None] * np.einsum("i,nim->nm", weights, values(nodes[:, None] * inner, modes))
    return integrals, values(nodes, modes)


def joining(lefts: np.ndarray, widths: np.ndarray, modes: int) -> np.ndarray:
    """Return the share of Gaussian n of each piece in Gaussian m of all of [0, 1], as an array (piece, n, m).

    Over all pieces its columns are orthonormal, since φ_m is on each piece a polynomial of no higher degree.
    """
    nodes, weights = gauss(modes)
    whole = values(lefts[:, None] + widths[:, None] * nodes, modes) * np.sqrt(widths)[:, None, None]
    return (weights[:, None] * values(nodes, modes)).T @ whole


@lru_cache(maxsize=8)
def even_joining(count: int, first: int, last: int, modes: int) -> np.ndarray:
    """Return `joining` for the pieces in range(first, last), out of `count` equal ones."""
    return joining(np.arange(first, last) / count, np.full(last - first, 1 / count), modes)


@cache
def area_form(modes: int) -> np.ndarray:
    """Return the matrix (m, n) of the coefficients of ξ_im ξ_jn in the Lévy area ½∫(W_i dW_j − W_j dW_i).

    Only n = m ± 1 contributes, since the integral of φ_m holds no other polynomials.
    """
    below = np.diag(0.5 / np.sqrt(4.0 * np.arange(1, modes) ** 2 - 1), -1)
    return below.T - below
