"""Hand-written solvers for stiff equations with one noise. Each step is x ← (M₀ + M₁ ΔW + M₂ (ΔW² − h)) x."""

from collections.abc import Callable

import lanes
import numba
import numpy as np
from peers import Timed
from scipy.linalg import expm

Matrices = Callable[[np.ndarray, np.ndarray, float], np.ndarray]


def implicit_milstein(b: np.ndarray, a: np.ndarray, h: float) -> np.ndarray:
    return np.linalg.inv(np.eye(len(b)) - h * b) @ np.array([np.eye(len(b)), a, a @ a / 2])


def exponential_milstein(b: np.ndarray, a: np.ndarray, h: float) -> np.ndarray:
    return expm(h * b) @ np.array([np.eye(len(b)), a, a @ a / 2])


def exponential_euler(b: np.ndarray, a: np.ndarray, h: float) -> np.ndarray:
    return expm(h * b) @ np.array([np.eye(len(b)), a, 0 * a])


def conditional_mean(b: np.ndarray, a: np.ndarray, h: float) -> np.ndarray:
    """Of the true step given ΔW, to second degree, by Van Loan's block exponential. It converges for any rate."""
    d = len(b)
    blocks = expm(np.kron(np.eye(3), h * b) + np.kron(np.eye(3, k=1), a))
    return blocks[:d].reshape(d, 3, d).swapaxes(0, 1)


def flow(method: Matrices, b: np.ndarray, a: np.ndarray, x0: np.ndarray, t: np.ndarray, w: np.ndarray) -> np.ndarray:
    """The states at the last of the times `t`, on the paths `w` of shape (paths, times)."""
    h = np.diff(t)
    _, first, rows = np.unique(h.astype(np.float32), return_index=True, return_inverse=True)
    return _on_given(np.array([method(b, a, step) for step in h[first]]), rows, h, np.diff(w), x0)


@numba.njit
def _on_given(m: np.ndarray, rows: np.ndarray, h: np.ndarray, dw: np.ndarray, x0: np.ndarray) -> np.ndarray:
    out, new = np.empty((len(dw), len(x0))), np.empty(len(x0))
    for p in range(len(dw)):
        x = out[p]
        x[:] = x0
        for k, row in enumerate(rows):
            u, v = dw[p, k], dw[p, k] ** 2 - h[k]
            for i in range(len(x)):
                new[i] = 0
                for j in range(len(x)):
                    new[i] += (m[row, 0, i, j] + m[row, 1, i, j] * u + m[row, 2, i, j] * v) * x[j]
            x[:] = new
    return out


def timed(method: Matrices, b: np.ndarray, a: np.ndarray, x0: np.ndarray, n_steps: int, n_paths: int) -> Timed:
    """Return the call that runs until T = 1, with a path in each vector lane and on all cores."""
    h = 1 / n_steps
    step = lanes.linear_step(method(b, a, h), [f"{h**0.5} * z0", f"f1 * f1 - {h}"], columns=1)
    solve = lanes.compiled(x0, list(step), n_gaussians=1)
    return lambda: solve(n_paths, n_steps), n_paths
