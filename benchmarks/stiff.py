"""How the default call's time grows with the fastest rate: `python benchmarks/stiff.py [NAME ...]`.

The names are those in `PARTS`. True errors are against `stiff_peers.conditional_mean` on the refined noise.
"""

import sys
from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np
import stiff_peers
from measure import machine, side_by_side
from peers import Timed
from scipy.linalg import expm
from stiff_peers import conditional_mean, flow

import magnusgen as mg

A, PUSH, X0 = np.array([[0.3, 0.2], [-0.4, 0.5]]), np.array([1, 0.5]), np.ones(2)
X, Z = np.array([[0, 1.0], [1, 0]]), np.diag([1.0, -1])
RATES = (1e2, 1e3, 1e4, 1e5, 1e6, 1e8)
PATHS, CHECKED = 100_000, 64
CALLS = count()
FINE_STEPS = 200_000  # of a reference, over all intervals


def drift(k: float) -> np.ndarray:
    return np.array([[-k, k], [0, -1.0]])


def relaxation(k: float) -> dict[str, np.ndarray]:
    return {"drift": drift(k), "diffusion": A}


def tracking(k: float) -> dict[str, np.ndarray]:
    return {"drift": drift(k), "diffusion_offset": PUSH}


def homogeneous(equation: dict[str, np.ndarray], x0: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """B, A and x0, with a last component of 1 for an offset to act on."""
    if "diffusion" in equation:
        return equation["drift"], equation["diffusion"], x0
    a = np.zeros((len(x0) + 1,) * 2)
    a[:-1, -1] = equation["diffusion_offset"]
    return np.pad(equation["drift"], (0, 1)), a, np.append(x0, 1)


def whole_call(
    run: Callable[..., Any], equation: dict, *arguments: Any, n_paths: int = PATHS, **keywords: Any
) -> Timed:
    def call() -> Any:
        moved = equation | {"drift": equation["drift"] * (1 + 1e-12 * next(CALLS))}  # so that nothing is remembered
        return run(mg.LinearSDE(**moved), *arguments, n_paths=n_paths, rng=1, progress=False, **keywords)

    return call, n_paths


def relative(xs: np.ndarray, exact: np.ndarray) -> float:
    return float(np.linalg.norm(xs - exact, axis=1).mean() / np.linalg.norm(exact, axis=1).mean())


def true_error(equation: dict[str, np.ndarray], x0: np.ndarray, tol: float, n_fine: int = FINE_STEPS) -> float:
    sol = whole_call(mg.solve, equation, [0, 1], x0=x0, tol=tol, n_paths=CHECKED)[0]()
    fine = sol.brownian.refine(max(n_fine // sol.stats["n_steps"], 16))
    exact = flow(conditional_mean, *homogeneous(equation, x0), fine.t, fine.values()[..., 0])
    return relative(sol.xs[:, 1], exact[:, : len(x0)])


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def growth(label: str, calls: list[Timed], errors: list[str]) -> None:
    seconds = side_by_side(*calls, rounds=3)
    row(label, *(f"{s * n * 1e3:.0f} ms, {s / seconds[0]:.1f}×" for s, (_, n) in zip(seconds, calls)))
    row("scheme, steps", *("{scheme}, {n_steps}".format(**call().stats) for call, _ in calls))
    row("error", *errors)


def paths() -> None:
    row("k", *(f"{k:.0e}" for k in RATES))
    for make, tol in ((tracking, 1e-3), (relaxation, 1e-2), (relaxation, 1e-3)):
        calls = [whole_call(mg.solve, make(k), [0, 1], x0=X0, tol=tol) for k in RATES]
        growth(f"{make.__name__}, {tol:g}", calls, [f"{true_error(make(k), X0, tol):.1e}" for k in RATES])
    call = whole_call(mg.solve, {"drift": np.diag([-1e9, -1]), "diffusion": X}, [0, 1], x0=[0, 1])
    print(f"diag(-1e9, -1): {call[0]().xs[:, 1, 1].mean():.5f} in {side_by_side(call)[0] * PATHS * 1e3:.0f} ms")


def missed(call: Timed, exact: np.ndarray) -> str:
    found = call[0]()
    return "{:.0e} ± {:.0e}".format(
        *(np.linalg.norm(x) / np.linalg.norm(exact) for x in (found.mean - exact, found.stderr))
    )


def means() -> None:
    row("k", *(f"{k:.0e}" for k in RATES))
    for make in (relaxation, tracking):
        calls, errors = [], []
        for k in RATES:
            b, a, x0 = homogeneous(make(k), X0)
            one = np.eye(len(b))
            moment = expm(np.kron(b, one) + np.kron(one, b) + np.kron(a, a)) @ np.kron(x0, x0)
            calls.append(whole_call(mg.estimate, make(k), [0, 1], lambda xs: xs[:, 1] ** 2, x0=X0))
            errors.append(missed(calls[-1], moment[:: len(b) + 1][:2]))
        growth(make.__name__, calls, errors)
    speeds = (10, 30, 100, 1e3, 1e4)
    qubits = [{"drift": -0.5j * w * Z - 0.045 * np.eye(2), "diffusion": 0.3j * X} for w in speeds]
    calls = [whole_call(mg.estimate, q, [0, 10], lambda xs: abs(xs[:, 1, 0]) ** 2, x0=[1, 0]) for q in qubits]
    row("ω", *speeds)
    growth("fast-qubit", calls, [missed(call, (1 + np.exp(-1.8)) / 2) for call in calls])


def peers(k: float = 1e4, tol: float = 1e-2) -> None:
    t = np.linspace(0, 1, (1 << 16) + 1)
    w = np.pad(np.random.default_rng(1).normal(0, t[1] ** 0.5, (256, len(t) - 1)).cumsum(axis=1), ((0, 0), (1, 0)))
    exact = flow(conditional_mean, drift(k), A, X0, t, w)
    for method in (stiff_peers.implicit_milstein, stiff_peers.exponential_milstein, stiff_peers.exponential_euler):
        grids = (
            np.linspace(0, len(t) - 1, n + 1).round().astype(int) for n in np.unique(np.int_(1.1 ** np.arange(80)))
        )
        at = next(at for at in grids if relative(flow(method, drift(k), A, X0, t[at], w[:, at]), exact) <= tol)
        for n in (PATHS, 10 * PATHS):
            ours = whole_call(mg.solve, relaxation(k), [0, 1], x0=X0, tol=tol, n_paths=n)
            ours, theirs = side_by_side(ours, stiff_peers.timed(method, drift(k), A, X0, len(at) - 1, n), rounds=5)
            row(
                method.__name__,
                f"{len(at) - 1} steps",
                f"{n:,} paths",
                f"{ours * n * 1e3:.0f} ms",
                f"{theirs / ours:.2f}×",
            )


def random_system(d: int, seed: int, fastest: float) -> dict[str, np.ndarray]:
    """Rates from 1 to `fastest`, evenly spread in their logarithm, with eigenvectors that are not orthogonal."""
    rng = np.random.default_rng(seed)
    vectors, a = np.eye(d) + 0.6 * rng.standard_normal((d, d)) / np.sqrt(d), rng.standard_normal((d, d))
    b = vectors * -np.geomspace(1, fastest, d) @ np.linalg.inv(vectors)
    return {"drift": b, "diffusion": 0.7 * a / np.linalg.norm(a, 2)}


def systems(tol: float = 1e-2) -> None:
    row("d", "fastest rate 1e2", "1e4", "1e8", "steps", "error / tol at 1e8")
    for d in (3, 5, 10, 20, 50):
        each, x0 = [random_system(d, d, fastest) for fastest in (1e2, 1e4, 1e8)], np.ones(d)
        calls = [whole_call(mg.solve, equation, [0, 1], x0=x0, tol=tol, n_paths=10_000) for equation in each]
        times = (f"{seconds * 1e7:.0f} ms" for seconds in side_by_side(*calls, rounds=1))
        steps = ", ".join(str(call().stats["n_steps"]) for call, _ in calls)
        row(d, *times, steps, f"{true_error(each[-1], x0, tol, FINE_STEPS // d) / tol:.2f}")


PARTS = (paths, means, peers, systems)

if __name__ == "__main__":
    print(machine())
    for part in PARTS:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
