"""The paper's three 2×2 equations."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

import magnusgen as mg

A = np.array([[0.335302, -0.645492], [-0.264419, 0.634641]])
B = np.array([[-0.0572262, 0.0493763], [-0.665366, 0.742744]])

_TIMES = (0.25, 0.5, 0.75, 1, 2, 3)
_TRIANGLE = sympy.Matrix([[2, mg.t], [0, -1]])
_SPECTRAL_NORM = sympy.sqrt((mg.t**2 + 5 + sympy.sqrt(mg.t**4 + 10 * mg.t**2 + 9)) / 2)


@dataclass(frozen=True)
class Problem:
    name: str
    drift: np.ndarray
    diffusion: Any  # an array, or a SymPy matrix in time
    times: tuple[float, ...]  # the columns of its table

    @property
    def sde(self) -> mg.LinearSDE:
        return mg.LinearSDE(drift=self.drift, diffusion=self.diffusion)

    def diffusion_at(self, t: np.ndarray) -> np.ndarray:
        """A at each time, with shape (len(t), 2, 2)."""
        entries = sympy.lambdify(mg.t, list(sympy.Matrix(self.diffusion)))(t)
        return np.stack(np.broadcast_arrays(t, *entries)[1:], axis=1, dtype=float).reshape(-1, 2, 2)


CONSTANT = Problem("constant", B, A, _TIMES)
TRIANGULAR = Problem("triangular", np.zeros((2, 2)), _TRIANGLE, _TIMES)
NORMALISED = Problem("normalised triangular", np.zeros((2, 2)), _TRIANGLE / _SPECTRAL_NORM, (*_TIMES, 10))
PROBLEMS = (CONSTANT, TRIANGULAR, NORMALISED)
