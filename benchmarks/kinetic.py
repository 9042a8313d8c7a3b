"""The kinetic SPDE against Milstein's method in SciPy: `python benchmarks/kinetic.py`.

Each takes its fastest number of steps that reaches the error.
du = (−v u_x + (a/2) u_vv) dt + σ u_v dW on [−4, 4]², from u = exp(−(x² + v²)/2).
"""

import multiprocessing
import warnings
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import sympy
from measure import machine, side_by_side
from peak import peak_megabytes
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
    with np.errstate(over="ignore"):  # steps that are too long blow up
        return float(np.mean(np.linalg.norm(u[:, near] - exact, axis=1) / np.linalg.norm(exact, axis=1)))


def milstein(sde: Any, u0: np.ndarray, w: np.ndarray, n_steps: int) -> np.ndarray:
    a = sde.diffusion[0]
    step = (sparse.eye_array(len(u0)) + (sde.drift - a @ a / 2) / n_steps).tocsr()
    u = np.tile(u0[:, None], len(w))
    for dw in np.diff(w[:, :: FINE // n_steps]).T:
        pushed = (a @ u) * dw
        u = step @ u + pushed + (a @ pushed) * (dw / 2)
    return u.T


def noise() -> np.ndarray:
    increments = np.random.default_rng(3).standard_normal((N_PATHS, FINE)) / np.sqrt(FINE)
    return np.append(np.zeros((N_PATHS, 1)), increments.cumsum(axis=1), axis=1)


def solver(name: str, n: int) -> Callable[[int], np.ndarray]:
    """From a number of steps to u at T = 1."""
    (sde, u0), w = equation(n), noise()
    brownian = mg.Brownian.from_values(np.linspace(0, 1, FINE + 1), w[..., None])

    def magnus(n_steps: int) -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # from steps that are too long
            return mg.solve(sde, [0, 1], x0=u0, brownian=brownian, dt=1 / n_steps).xs[:, 1]

    return magnus if name == "magnusgen" else partial(milstein, sde, u0, w)


def best_steps(name: str, n: int, least: int, n_tried: int) -> int:
    """The fastest of the first `n_tried` step counts that reach the error."""
    run, sde, w = solver(name, n), equation(n)[0], noise()
    errors = ((k, error(sde, run(k), w)) for k in range(least, FINE) if FINE % k == 0)
    passed = list(islice(((k, found) for k, found in errors if found <= TARGETS[n]), n_tried))
    times = side_by_side(*((partial(run, k), N_PATHS) for k, _ in passed), rounds=2) if n_tried > 1 else [0]
    n_steps, found = passed[np.argmin(times)]
    print(f"{n}² points, {name}: {n_steps} steps, error {found:.2e}")
    return n_steps


def seconds(n: int, steps: dict[str, int], keeps_memory: bool) -> list[float]:
    """Milstein's temporaries cost page faults, until glibc has seen a larger array freed and so keeps its heap."""
    if keeps_memory:
        np.empty(30 << 20, np.uint8)
    calls = [(partial(solver(name, n), n_steps), N_PATHS) for name, n_steps in steps.items()]
    return side_by_side(*calls, rounds=5 if n == 100 else 2)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def race(n: int) -> None:
    limit = int(A * ((n + 1) / 8) ** 2)  # below which Milstein's method is unstable
    steps = {"magnusgen": best_steps("magnusgen", n, 1, 5), "Milstein": best_steps("Milstein", n, limit, 1)}
    alone = [in_new_process(seconds, n, {name: n_steps}, False)[0] for name, n_steps in steps.items()]
    for label, (ours, theirs) in (("each alone", alone), ("heap kept", in_new_process(seconds, n, steps, True))):
        print(f"{n}² points, {label}: {ours * 1e3:.1f} against {theirs * 1e3:.0f} ms/path, {theirs / ours:.1f}×")


def memory() -> None:
    sde, u0 = equation(300)
    sol = mg.solve(sde, [0, 1], x0=u0, n_paths=100, rng=1)
    peak = peak_megabytes() / 1e3
    print(f"300² points, 100 paths, the default tol: {sol.stats['n_steps']} steps, {peak:.2f} GB at most", flush=True)


if __name__ == "__main__":
    print(machine())
    in_new_process(memory)
    for n in TARGETS:
        race(n)
