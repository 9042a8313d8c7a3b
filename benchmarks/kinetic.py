"""The kinetic SPDE against Milstein's method in SciPy: `python benchmarks/kinetic.py`.

Each takes the fewest steps that reach the error.
du = (−v u_x + (a/2) u_vv) dt + σ u_v dW on [−4, 4]², from u = exp(−(x² + v²)/2).
"""

import multiprocessing
import resource
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import sympy
from measure import machine, side_by_side
from scipy import sparse

import magnusgen as mg

A, SIGMA, N_PATHS, FINE = 1.1, 10**-0.5, 32, 9600
TARGETS = {100: 8.5e-4, 200: 2.3e-4}


def equation(n: int) -> tuple[Any, np.ndarray]:
    x, v = sympy.symbols("x v")
    u = sympy.Function("u")(x, v)
    grid = {x: (-4, 4, n), v: (-4, 4, n)}
    sde: Any = mg.discretize(u, drift=-v * u.diff(x) + A / 2 * u.diff(v, 2), diffusion=SIGMA * u.diff(v), grid=grid)
    return sde, np.exp(-np.add.outer(sde.points[0] ** 2, sde.points[1] ** 2) / 2).ravel()


def error(sde: Any, u: np.ndarray, w: np.ndarray) -> float:
    """Against the solution on the whole plane, at T = 1 on |x|, |v| ≤ 0.5."""
    x, v = (axis.ravel() for axis in np.meshgrid(*sde.points, indexing="ij"))
    near, nu = np.maximum(abs(x), abs(v)) <= 0.5, A - SIGMA**2
    c = np.array([[2 + nu / 3, 1 + nu / 2], [1 + nu / 2, 1 + nu]])
    z = np.stack([x[near] + SIGMA * np.trapezoid(w, dx=1 / FINE)[:, None], v[near] + SIGMA * w[:, -1:]], axis=-1)
    exact = np.exp(-(z @ np.linalg.inv(c) * z).sum(axis=-1) / 2) / np.sqrt(np.linalg.det(c))
    return float(np.mean(np.linalg.norm(u[:, near] - exact, axis=1) / np.linalg.norm(exact, axis=1)))


def milstein(sde: Any, u0: np.ndarray, w: np.ndarray, n_steps: int) -> np.ndarray:
    a = sde.diffusion[0]
    step = (sparse.eye_array(len(u0)) + (sde.drift - a @ a / 2) / n_steps).tocsr()
    u = np.tile(u0[:, None], len(w))
    for dw in np.diff(w[:, :: FINE // n_steps]).T:
        pushed = (a @ u) * dw
        u = step @ u + pushed + (a @ pushed) * (dw / 2)
    return u.T


def magnus(sde: Any, u0: np.ndarray, brownian: mg.Brownian, n_steps: int) -> np.ndarray:
    return mg.solve(sde, [0, 1], x0=u0, brownian=brownian, dt=1 / n_steps).xs[:, 1]


def race(n: int) -> None:
    sde, u0 = equation(n)
    w = np.append(np.zeros((N_PATHS, 1)), np.random.default_rng(3).standard_normal((N_PATHS, FINE)), axis=1)
    w = w.cumsum(axis=1) / np.sqrt(FINE)
    brownian = mg.Brownian.from_values(np.linspace(0, 1, FINE + 1), w[..., None])

    def fewest(name: str, solver: Callable[[int], np.ndarray], least: int) -> tuple[Callable[[], Any], int]:
        for n_steps in (k for k in range(least, FINE) if FINE % k == 0):
            if (found := error(sde, solver(n_steps), w)) <= TARGETS[n]:
                print(f"{n}² points, {name}: {n_steps} steps, error {found:.2e}")
                return partial(solver, n_steps), N_PATHS
        raise RuntimeError(f"{name} does not reach {TARGETS[n]}")

    limit = int(A * ((n + 1) / 8) ** 2)  # below which Milstein's method is unstable
    runs = (
        fewest("magnusgen", partial(magnus, sde, u0, brownian), 1),
        fewest("Milstein", partial(milstein, sde, u0, w), limit),
    )
    ours, theirs = side_by_side(*runs, rounds=5 if n == 100 else 2)
    print(f"{n}² points: {ours * 1e3:.1f} against {theirs * 1e3:.0f} ms/path, {theirs / ours:.1f}×")


def memory() -> None:
    sde, u0 = equation(300)
    sol = mg.solve(sde, [0, 1], x0=u0, n_paths=100, rng=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"300² points, 100 paths, the default tol: {sol.stats['n_steps']} steps, {peak:.2f} GB at the process's peak")


if __name__ == "__main__":
    print(machine())
    process = multiprocessing.get_context("spawn").Process(target=memory)
    process.start()
    process.join()
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # from the steps that are too long
        for n in TARGETS:
            race(n)
