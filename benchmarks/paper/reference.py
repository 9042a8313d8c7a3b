"""Reference paths of a 2×2 equation. They share no code with magnusgen."""

import numba
import numpy as np

from .problems import Problem


def motions(rng: np.random.Generator, n_paths: int, n_steps: int, mesh: float) -> np.ndarray:
    """Brownian paths from 0, with shape (n_paths, n_steps + 1)."""
    w = np.zeros((n_paths, n_steps + 1))
    np.cumsum(rng.normal(scale=np.sqrt(mesh), size=(n_paths, n_steps)), axis=1, out=w[:, 1:])
    return w


def solution(problem: Problem, t: np.ndarray, w: np.ndarray, every: int) -> np.ndarray:
    """X at `t[::every]`, as the product of exp((B − A²/2) Δt + A ΔW) with A at each midpoint: strong order 1."""
    a = problem.diffusion_at((t[1:] + t[:-1]) / 2)
    drift = (problem.drift - a @ a / 2) * np.diff(t)[:, None, None]
    xs = np.empty((len(w), len(a) // every + 1, 4))
    _multiply(drift.reshape(-1, 4), a.reshape(-1, 4), np.ascontiguousarray(w), every, xs)
    return xs.reshape(len(w), -1, 2, 2)


@numba.njit
def _multiply(drift: np.ndarray, a: np.ndarray, w: np.ndarray, every: int, xs: np.ndarray) -> None:
    for path in range(len(w)):
        x = (1.0, 0.0, 0.0, 1.0)
        xs[path, 0] = x
        for k in range(len(a)):
            dw, b = w[path, k + 1] - w[path, k], drift[k]
            p, q, r, s = _exp(b[0] + a[k, 0] * dw, b[1] + a[k, 1] * dw, b[2] + a[k, 2] * dw, b[3] + a[k, 3] * dw)
            x = (p * x[0] + q * x[2], p * x[1] + q * x[3], r * x[0] + s * x[2], r * x[1] + s * x[3])
            if (k + 1) % every == 0:
                xs[path, (k + 1) // every] = x


@numba.njit
def _exp(p: float, q: float, r: float, s: float) -> tuple[float, float, float, float]:
    """A 2×2 matrix is m I + N with N² = z I, so its exponential is eᵐ (cosh √z · I + sinh √z / √z · N)."""
    m, n = (p + s) / 2, (p - s) / 2
    z = n * n + q * r
    even = odd = 1.0
    for k in range(10, 0, -2):  # both series to z⁵, which is exact to rounding for |z| < 0.01
        even, odd = 1 + even * z / (k * (k - 1)), 1 + odd * z / (k * (k + 1))
    even, odd = even * np.exp(m), odd * np.exp(m)
    return even + odd * n, odd * q, odd * r, even - odd * n
