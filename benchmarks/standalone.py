"""The emitted module on its own: `step` in a user's loop, and `simulate` against a hand-written solver.

Both solvers take one path at a time on one core, draw from the same NumPy Generator, and reach a mean relative error
of 1e-4 at T = 1. The peer has its sizes fixed when it is compiled, and the module has not. The last column is for
the same peer with a path in each vector lane and Gaussians of its own, as time on one core.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import numba
import numpy as np
from measure import machine, mean_error, peer_errors, side_by_side, steps_for
from peers import CORES, ByHand
from problems import RACE, random_problem

import magnusgen as mg

sys.path.insert(0, str(Path(__file__).parents[1] / "generated"))
import magnus4  # noqa: E402

TOL = 1e-4
PROBLEMS = {
    "paper-2x2": RACE["paper-2x2"][:2],
    "dense-3x3": random_problem(3, 3),
    "dense-4x4": random_problem(4, 4),
    "dense-6x6": random_problem(6, 6),
    "dense-8x8": RACE["dense-8x8"][:2],
}


@numba.njit
def own_loop(x0: np.ndarray, terms: np.ndarray, xi: np.ndarray) -> np.ndarray:
    """A user's loop over given Gaussians, of shape (paths, steps, noises, GAUSSIANS)."""
    xs, scratch = np.empty((len(xi), *x0.shape)), magnus4.workspace(x0, terms)
    for path, x in enumerate(xs):
        x[:] = x0
        for k in range(xi.shape[1]):
            magnus4.step(x, terms, xi[path, k], scratch)
    return xs


def one_path_peer(d: int) -> Callable[..., np.ndarray]:
    """Itô–Taylor 1.5 on [0, 1] for one noise and this size, given the matrices of `ByHand`."""

    @numba.njit(nogil=True, fastmath=True)
    def run(m: np.ndarray, n_paths: int, n_steps: int, rng: np.random.Generator) -> np.ndarray:
        out, root = np.empty((n_paths, d, d)), np.sqrt(1.0 / n_steps)
        x, step, new, f = np.empty((d, d)), np.empty((d, d)), np.empty((d, d)), np.ones(5)
        for p in range(n_paths):
            x[:] = np.eye(d)
            for _ in range(n_steps):
                u, v = root * rng.standard_normal(), root / np.sqrt(12.0) * rng.standard_normal()
                f[1], f[2], f[3], f[4] = u, u * u, u * u * u, v
                for i in range(d):
                    for j in range(d):
                        total = 0.0
                        for c in range(5):
                            total += m[c, i, j] * f[c]
                        step[i, j] = total
                for i in range(d):
                    for j in range(d):
                        total = 0.0
                        for c in range(d):
                            total += step[i, c] * x[c, j]
                        new[i, j] = total
                for i in range(d):
                    for j in range(d):
                        x[i, j] = new[i, j]
            out[p] = x
        return out

    return run


def module_steps(drift: np.ndarray, diffusion: np.ndarray) -> int:
    """The fewest steps that reach TOL, against the same noise cut 16 times finer. `solve` runs the same weights."""
    sde, n_steps, error = mg.LinearSDE(drift=drift, diffusion=diffusion), 0, np.inf
    while error > TOL:
        n_steps += 1
        coarse = magnus4.solve(sde, [0, 1], dt=1 / n_steps, n_paths=200, rng=1)
        error = mean_error(coarse.xs[:, 1], magnus4.solve(sde, [0, 1], brownian=coarse.brownian.refine(16)).xs[:, 1])
    return n_steps


def row(name: str, drift: np.ndarray, diffusion: np.ndarray) -> str:
    peer, x0, rng = ByHand(drift, diffusion), np.eye(len(drift)), np.random.Generator(np.random.SFC64(1))
    ours, theirs = module_steps(drift, diffusion), steps_for(peer_errors(drift, diffusion, TOL, 64)(peer), TOL)
    kernel, matrices, n_paths = one_path_peer(len(drift)), peer.matrices(1 / theirs), 2000
    terms, xi = magnus4.brackets(drift, diffusion, 0.01), rng.standard_normal((100, 100, 1, magnus4.GAUSSIANS))
    step, simulate, by_hand, in_lanes = side_by_side(
        (lambda: own_loop(x0, terms, xi), 100 * 100),
        (lambda: magnus4.simulate(drift, diffusion, x0, np.array([0.0, 1.0]), n_paths, 1 / ours, rng), n_paths),
        (lambda: kernel(matrices, n_paths, theirs, rng), n_paths),
        peer.timed(theirs),
    )
    cells = f"{ours}, {simulate * 1e6:.2f} | {theirs}, {by_hand * 1e6:.1f} | {by_hand / simulate:.1f}"
    return f"| `{name}` | {step * 1e9:.0f} | {cells} | {CORES * in_lanes / simulate:.1f} |"


if __name__ == "__main__":
    start = time.process_time()
    magnus4.simulate(*PROBLEMS["paper-2x2"], np.eye(2), np.array([0.0, 1.0]), 1, 0.5, np.random.default_rng())
    print(f"One of {machine()}. The first call of simulate compiles for {time.process_time() - start:.1f} s.\n")
    print("| | `step`, ns | `simulate`: steps, µs a path | The peer: steps, µs a path | Ratio | To the peer in lanes |")
    print("|---|---|---|---|---|---|")
    for name, matrices in PROBLEMS.items():
        print(row(name, *matrices), flush=True)
