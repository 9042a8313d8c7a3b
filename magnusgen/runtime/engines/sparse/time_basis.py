"""The functions of time in which a step's noise is written, so that a few Gaussians give every rate its variance.

A mode with the rate z gets ∫ exp(z(1 − s)) dW(s) from a step of length 1. The step's own Gaussians belong to Legendre's
polynomials. What those leave of such exponentials is spanned by about log |z| more functions, whose Gaussians are
independent of the path's.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...base import legendre

LARGEST_ANGLE = 16.0  # the angle by which a mode may turn in one piece, beyond as much as it decays
NODES = 16  # on each panel; panels halve toward the end of the step
SAMPLES = 6  # rates for each factor of 2
NEGLECTED_SHARE = 1e-4  # of a mode's standard deviation, and so 1e-8 of its variance


class TimeBasis(NamedTuple):
    """A quadrature rule for orthonormal functions ψ_k on [0, 1]: ∫ f(1 − s) ψ_k(s) ds = `weights[k] @ f(lags)`."""

    lags: np.ndarray
    weights: np.ndarray


def time_basis(fastest: float, turns: bool, modes: int) -> TimeBasis:
    """Return the basis for rates up to `fastest` in size, which are real unless `turns` is set.

    The first `modes` functions are Legendre's polynomials.
    """
    return _time_basis(int(np.log2(max(fastest, 1))) + 1, turns, modes)


@lru_cache(maxsize=128)
def _time_basis(octaves: int, turns: bool, modes: int) -> TimeBasis:
    edges, (nodes, shares) = np.append(0, 2.0 ** np.arange(-octaves, 1)), legendre.gauss(NODES)
    lags = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
    roots = np.sqrt(np.diff(edges)[:, None] * shares).ravel()
    decays = np.geomspace(1 / 8, 2.0**octaves, SAMPLES * (octaves + 3))
    rates = np.append(-decays, decays[decays <= LARGEST_ANGLE])
    if turns:
        angle = min(LARGEST_ANGLE, 2.0**octaves)
        rates = np.concatenate([rates, 1j * (angle + decays) - decays, 1j * np.linspace(0, angle, 2 * NODES)])
    curves = np.exp(np.outer(rates, lags)) * roots
    curves /= np.linalg.norm(curves, axis=1, keepdims=True)
    known = legendre.values(1 - lags, modes).T * roots
    curves = np.vstack([curves.real, curves.imag][: 1 + turns])
    _, sizes, more = np.linalg.svd(curves - curves @ known.T @ known, full_matrices=False)
    more = more[sizes > NEGLECTED_SHARE]
    more *= np.sign(more[:, :1])  # so that the same Gaussians give the same path with any LAPACK
    return TimeBasis(lags, np.vstack([known, more]) * roots)


@cache
def products(modes: int, degrees: int) -> np.ndarray:
    """Return ∫ φ_j φ_l φ_k as an array (j, l, k), for k below `modes`.

    Slice j takes the Gaussians of dW to those of the noise φ_j dW.
    """
    nodes, weights = legendre.gauss(degrees + modes)
    values = legendre.values(nodes, degrees)
    return np.einsum("n,nj,nl,nk->jlk", weights, values, values, legendre.values(nodes, modes), optimize=True)


@cache
def bridge_products(modes: int, degrees: int) -> np.ndarray:
    """Return the like of `products` for the noise (W̄ − W) dZ.

    Here j counts the Gaussians of W, and W̄ is the mean of W over the step.
    """
    (nodes, weights), path = legendre.gauss(degrees + 1), legendre.path_at_nodes(degrees + 1, degrees)[0]
    below_mean = (weights @ path - path).T * weights @ legendre.values(nodes, degrees + 1)
    return np.ascontiguousarray(np.tensordot(below_mean, products(modes, degrees + 1)[:, :-1], 1))


@cache
def halving(modes: int) -> np.ndarray:
    """Return the orthogonal map from an interval's Gaussians, and as many free ones, to those of its two halves."""
    joining = legendre.even_joining(2, 0, 2, modes).reshape(2 * modes, modes)
    # Mirroring an interval changes the sign of the odd Gaussians, so the free ones can come from the first half's.
    free = linalg.polar(np.eye(2 * modes, modes) - joining @ joining[:modes].T)[0]
    return np.hstack([joining, free])
