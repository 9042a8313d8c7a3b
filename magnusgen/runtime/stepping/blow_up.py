"""Telling from its result that one series has blown up at a wall.

Commutators are largest there, and can give Y a growing mode that the equation itself would damp at once.
"""

from typing import TYPE_CHECKING

import numpy as np

from ..schemes.stiffness import Stiffness

if TYPE_CHECKING:
    from scipy.sparse import csr_array

SIGMAS = 5.0  # of each noise, that may work against the damping
MOST_STRETCH = 2.0  # that Y may add to the logarithm of the norm, beyond half of the damping
ROUGH = 5e-3  # of the drift's fastest rate; a state that is damped more slowly holds no such mode


class UnitStates:
    """States of shape (paths, times, rows, columns), scaled to the norm 1 and padded to the model's size."""

    def __init__(self, states: np.ndarray, dim: int) -> None:
        x = np.zeros((*states.shape[:2], dim, states.shape[3]), np.result_type(states, float))
        x[:, :, : states.shape[2]] = states / abs(states).max(axis=(2, 3), keepdims=True)
        self.x = x / np.linalg.norm(x, axis=(2, 3), keepdims=True)

    def rates(self, matrix: "np.ndarray | csr_array") -> np.ndarray:
        """Return Re ⟨x, M x⟩ for each state. M is one for all, a stack with one for each, or their block diagonal."""
        x = self.x
        if isinstance(matrix, np.ndarray) and matrix.ndim > 2:
            moved = matrix @ x
        elif matrix.shape[0] > x.shape[2]:
            moved = (matrix @ x.reshape(-1, x.shape[3])).reshape(x.shape)
        else:
            rows_first = np.moveaxis(x, 2, 0)
            moved = np.moveaxis((matrix @ rows_first.reshape(x.shape[2], -1)).reshape(rows_first.shape), 0, 2)
        return np.einsum("ptij,ptij->pt", x.conj(), moved).real

    def have_blown_up(self, stiffness: Stiffness, spans: np.ndarray, stretches: np.ndarray) -> bool:
        """Return whether a state lies where the equation damps fast, though Y does not. `stretches` are Y's `rates`."""
        found = np.array([[self.rates(letter) for letter in letters] for letters in stiffness.letters])
        drifts, noises = found[:, 0].max(axis=0), abs(found[:, 1:]).sum(axis=1).max(axis=0)
        own = drifts * spans + SIGMAS * np.sqrt(spans) * noises
        return bool(((drifts < -ROUGH * stiffness.norm) & (own < 0) & (stretches > own / 2 + MOST_STRETCH)).any())
