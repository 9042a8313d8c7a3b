"""Two damped qubits against dynamiqs and QuTiP, at equal standard error: `python benchmarks/qubits.py [PEER]`.

The populations at the end are wanted to STDERR. Each peer gets the fewest steps at which its bias stays below that, as
`qubits.py steps` finds them, and magnusgen gets `tol`. It runs twice: `trajectories` draws paths of equal weight as the
peers do, and `estimate` averages the linear equation, whose paths scatter more.
"""

import sys
from functools import partial

import numpy as np
from measure import machine, side_by_side
from monitored import fewest_steps, seconds
from unravellings import SOLVERS, Magnusgen, Problem, lowering

import magnusgen as mg

STDERR, MANY = 5e-3, 200_000
X, Z, ONE, LOWER = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.eye(2), np.sqrt(0.1) * lowering(2)
H = np.kron(Z, Z) - (np.kron(X, ONE) + np.kron(ONE, X)) / 2
JUMPS = [np.kron(LOWER, ONE), np.kron(ONE, LOWER)]
QUBITS = Problem(H, JUMPS, 1.0, np.eye(4)[3], [np.diag(row) for row in np.eye(4)], 25.0)
EXACT = QUBITS.exact()
STEPS = [186, 249, 286, 189]  # of each peer, in the order of SOLVERS


def by_trajectories(n_paths: int) -> tuple[np.ndarray, np.ndarray, int]:
    """The means, the standard deviations of a path, and the steps. `tol` is relative to a population."""
    tol = STDERR / EXACT.max()
    result = Magnusgen().call(QUBITS, [0, QUBITS.end], n_paths, observables=QUBITS.observables, tol=tol)
    return result.expectations[:, -1].mean(axis=0), result.expectations[:, -1].std(axis=0), result.stats["n_steps"]


def by_estimate(n_paths: int) -> tuple[np.ndarray, np.ndarray, int]:
    sde = mg.LinearSDE(drift=-1j * H - sum(a.T @ a for a in JUMPS) / 2, diffusion=JUMPS)
    keywords = {"x0": QUBITS.state, "n_paths": n_paths, "tol": STDERR, "rng": 1, "progress": False}
    found = mg.estimate(sde, [0, QUBITS.end], lambda xs: abs(xs[:, -1]) ** 2, **keywords)
    return found.mean, found.stderr * np.sqrt(n_paths), found.stats["n_steps"]


def race(words: list[str]) -> None:
    ours, needed = {}, {}
    for call in (by_trajectories, by_estimate):
        mean, spread, n_steps = call(MANY)
        needed[call] = n_paths = int((spread.max() / STDERR) ** 2)
        ours[call.__name__] = whole = side_by_side((partial(call, n_paths), 1))[0]
        print(f"{call.__name__:24}{n_steps:6} steps {n_paths:7,} paths {whole * 1e3:8.1f} ms", end="; ")
        print(f"bias {abs(mean - EXACT).max():.1e} ± {spread.max() / np.sqrt(MANY):.1e}")
    for peer, n_steps in zip(SOLVERS, STEPS):
        if not words or any(word in peer.name for word in words):
            whole = seconds(peer, QUBITS, n_steps) * (n_paths := needed[by_trajectories])
            ratios = ", ".join(f"{whole / own:.1f}× {name}" for name, own in ours.items())
            print(f"{peer.name:24}{n_steps:6} steps {n_paths:7,} paths {whole * 1e3:8.1f} ms; {ratios}")


if __name__ == "__main__":
    print(machine())
    if "steps" in sys.argv:
        for solver in SOLVERS[:-1]:
            print(f"{solver.name}: {fewest_steps(solver, QUBITS, 1.0, (STDERR,))}", flush=True)
    else:
        race(sys.argv[1:])
