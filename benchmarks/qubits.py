"""Two damped qubits against QuTiP's `ssesolve`, at equal standard error: `python benchmarks/qubits.py`.

Each solver gets its longest step whose bias in the populations stays below that standard error.
"""

import time

import numpy as np
import qutip
from measure import machine, side_by_side
from peers import CORES
from scipy.linalg import expm

import magnusgen as mg

END, STDERR, QUTIP_PATHS = 25.0, 5e-3, 400
X, Z, ONE, LOWER = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.eye(2), np.array([[0, 1], [0, 0]])
H = np.kron(Z, Z) - (np.kron(X, ONE) + np.kron(ONE, X)) / 2
JUMPS = np.sqrt(0.1) * np.array([np.kron(LOWER, ONE), np.kron(ONE, LOWER)])
DRIFT = -1j * H - sum(a.T @ a for a in JUMPS) / 2
START = np.array([0, 0, 0, 1])


def lindblad() -> np.ndarray:
    one = np.eye(4)
    generator = np.kron(DRIFT, one) + np.kron(one, DRIFT.conj()) + sum(np.kron(a, a) for a in JUMPS)
    return (expm(END * generator) @ np.kron(START, START)).reshape(4, 4).diagonal().real


def magnusgen(n_paths: int) -> mg.Estimate:
    sde = mg.LinearSDE(drift=DRIFT, diffusion=JUMPS)
    return mg.estimate(sde, [0, END], lambda xs: abs(xs[:, -1]) ** 2, x0=START, n_paths=n_paths, tol=STDERR, rng=1)


def ssesolve(method: str, dt: float, n_paths: int) -> tuple[np.ndarray, float]:
    """The populations of each path, and the seconds for a path on all cores."""
    options = {"method": method, "dt": dt, "map": "parallel", "num_cpus": CORES, "progress_bar": False}
    start = time.perf_counter()
    result = qutip.ssesolve(
        qutip.Qobj(H), qutip.basis(4, 3), [0, END], sc_ops=[qutip.Qobj(a) for a in JUMPS], ntraj=n_paths, seeds=1,
        e_ops=[qutip.projection(4, k, k) for k in range(4)], options=options | {"keep_runs_results": True},
    )  # fmt: skip
    return np.array(result.runs_expect)[..., -1].T, (time.perf_counter() - start) / n_paths


def best_qutip(method: str, exact: np.ndarray) -> float:
    """Seconds to reach STDERR. A step passes unless the sample shows its bias to be above it, which favours QuTiP."""
    for dt in (0.2, 0.1, 0.05, 0.025, 0.01, 0.005):
        with np.errstate(all="ignore"):
            populations, seconds = ssesolve(method, dt, QUTIP_PATHS)
            spread = populations.std(axis=0).max()
            gap = abs(populations.mean(axis=0) - exact).max()
        if gap <= STDERR + 2 * spread / np.sqrt(QUTIP_PATHS) and spread < 0.5:
            n_paths = (spread / STDERR) ** 2
            print(
                f"QuTiP {method}, dt {dt}: {seconds * 1e3:.2f} ms/path, {n_paths:,.0f} paths, {seconds * n_paths:.2f} s"
            )
            return seconds * n_paths
    return np.inf


if __name__ == "__main__":
    print(machine())
    exact, many = lindblad(), magnusgen(4_000_000)
    n_paths = int(many.n_paths * (many.stderr.max() / STDERR) ** 2)
    ours = side_by_side((lambda: magnusgen(n_paths), 1))[0]
    print(f"magnusgen: {many.stats['n_steps']} steps, {n_paths:,} paths, {ours:.3f} s for the whole call", end="; ")
    print(f"bias {abs(many.mean - exact).max():.1e} ± {many.stderr.max():.1e}")
    theirs = min(best_qutip(method, exact) for method in ("platen", "rouchon", "explicit1.5"))
    print(f"at a standard error of {STDERR:g}, magnusgen is {theirs / ours:.0f}× QuTiP")
