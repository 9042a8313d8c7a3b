"""The mean of a step whose stiff drift changes in time, which is the propagator of x′ = B(t) x.

The exponential of B at the middle of the step misses how the slow modes turn with B. Collocation at Radau's nodes
follows that at any rate, but is not exact for a constant B. So the exponential is corrected by the difference that the
change of B makes to the collocation. Only values of B at single times are used: an average of a fast damping that turns
would damp the slow modes too.
"""

from collections.abc import Iterable
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ..base.grid import pieces
from ..base.limits import SCRATCH_BYTES

N_STAGES = 3  # which give order 5
N_PARTS = 4  # of a step. Collocation leaves at most 0.07 of a mode that should have died, and so four leave 2e-5
INSET = 1e-7  # of a step; its last node lies so far before its end, where the coefficients may jump
JUMP_DOUBT = 1e-11  # of the time since the start; a jump that was searched for is known to this


@cache
def radau(n_stages: int = N_STAGES) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes of Radau IIA on [0, 1], and the integral of each node's Lagrange polynomial up to each."""
    nodes = (1 + legendre.legroots([0] * (n_stages - 1) + [-1, 1])) / 2
    powers = np.arange(1, n_stages + 1)
    return nodes, nodes[:, None] ** powers / powers @ np.linalg.inv(np.vander(nodes, increasing=True))


def node_times(t: np.ndarray, h: np.ndarray, start: float) -> np.ndarray:
    """Return the times of the nodes, of shape (part, node, step), for steps from `t` in a run that began at `start`."""
    inset = np.maximum(INSET * h + JUMP_DOUBT * (t + h - start), 8 * np.spacing(abs(t + h)))
    shares = (np.arange(N_PARTS)[:, None] + radau()[0]) / N_PARTS
    return t + np.minimum(shares[..., None] * h, h - np.minimum(inset, h / (4 * N_PARTS)))


def mean_correction(middle: np.ndarray, parts: Iterable[np.ndarray]) -> np.ndarray:
    """Return what to add to exp(`middle`), which is h B at the middle of each step, of shape (step, d, d).

    Each of the `parts` is h B at its nodes, of shape (node, step, d, d). The slowest mode's growth is taken out of the
    collocation, so that a state keeps its relative accuracy however fast it grows or decays.
    """
    if not np.isfinite(middle).all():
        return np.zeros_like(middle)
    growth, changing = np.linalg.eigvals(middle).real.max(axis=-1)[:, None, None], np.eye(middle.shape[-1])
    shift = growth * changing
    for at_nodes in parts:
        changing = _collocated((at_nodes - shift) / N_PARTS) @ changing
    held = _collocated(np.broadcast_to((middle - shift) / N_PARTS, (N_STAGES, *middle.shape)))
    return (changing - np.linalg.matrix_power(held, N_PARTS)) * np.exp(growth)


def _collocated(y: np.ndarray) -> np.ndarray:
    """Return the last stage of X_i = 1 + Σ_j a_ij y_j X_j, for y of shape (node, step, d, d)."""
    d, found = y.shape[-1], np.empty(y.shape[1:], y.dtype)
    size, ones = N_STAGES * d, np.tile(np.eye(d), (N_STAGES, 1))
    for some in pieces(range(len(found)), SCRATCH_BYTES // (size**2 * y.itemsize)):
        rows = slice(some.start, some.stop)
        system = np.eye(size) - np.einsum("ij,jnab->niajb", radau()[1], y[:, rows]).reshape(-1, size, size)
        found[rows] = np.linalg.solve(system, ones)[:, -d:]
    return found
